"""Compiled calls side by side: a core for each is quicker than all cores for each of its loops."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import jax.numpy as jnp

Item = TypeVar("Item")
Result = TypeVar("Result")


def core_count() -> int:
    """Those that this process may use, which under a scheduler are fewer than the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_on_cores(
    function: Callable[[Item], Result], items: Sequence[Item], most: int | None = None
) -> list[Result]:
    """In the order of `items`, on up to `most` threads, and in the caller's precision."""
    is_double = jnp.result_type(float) == jnp.float64

    def on_thread(item: Item) -> Result:
        with jax.enable_x64(is_double):  # Each thread has its own setting.
            return function(item)

    if (threads := min(core_count(), len(items), most or len(items))) <= 1:
        return list(map(function, items))
    with ThreadPoolExecutor(threads) as pool:  # An interrupt cancels the items still to come.
        return list(pool.map(on_thread, items))
