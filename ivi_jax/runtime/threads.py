"""Compiled calls side by side: a core for each is quicker than all cores for each of its loops."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from threadpoolctl import threadpool_limits

from ivi_jax.runtime.jax_settings import local_settings

Item = TypeVar("Item")
Result = TypeVar("Result")


def core_count() -> int:
    """Those that this process may use, which under a scheduler are fewer than the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def with_one_blas_thread() -> Iterator[None]:
    """Our matrices are small. BLAS's idle threads spin, and take the cores from the real work."""
    with threadpool_limits(1, "blas"):
        yield


def side_by_side(*jobs: Callable[[], Any]) -> list[Any]:
    """Their results. Compiling keeps to one core, so jobs that mostly compile gain the most."""
    return list(map_on_cores(lambda job: job(), jobs))


def map_on_cores(
    function: Callable[[Item], Result], items: Sequence[Item], most: int | None = None
) -> Iterator[Result]:
    """In the order of `items`, on up to `most` threads, and with the caller's settings of JAX."""
    threads = min(core_count(), len(items), most or len(items))
    if threads <= 1 or not jax.sharding.get_abstract_mesh().empty:  # A mesh is the thread's own.
        yield from map(function, items)
        return
    callers = jax.config.values

    def on_thread(item: Item) -> Result:
        own = jax.config.values  # A new thread has the global ones.
        with local_settings({name: x for name, x in callers.items() if x != own[name]}):
            return function(item)

    with ThreadPoolExecutor(threads) as pool:  # An interrupt cancels the items still to come.
        yield from pool.map(on_thread, items)
