"""Running compiled calls side by side. One core for each call beats all cores for each loop."""

import contextlib
import importlib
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
    """The cores that this process may use: under a scheduler, fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def with_one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread. Our matrices are small, and its idle threads spin on the cores."""
    importlib.import_module("scipy.linalg")  # JAX would load its BLAS later, and so unlimited.
    with threadpool_limits(1, "blas"):
        yield


def side_by_side(*jobs: Callable[[], Any]) -> list[Any]:
    """The jobs' results, from threads. Jobs that mostly compile gain most: that takes one core."""
    return list(map_on_cores(lambda job: job(), jobs))


def map_on_cores(
    function: Callable[[Item], Result], items: Sequence[Item], most: int | None = None
) -> Iterator[Result]:
    """`map` on up to `most` threads, in order, and with the caller's settings of JAX."""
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
