"""Refusing work that cannot fit in memory."""

import contextlib
import math
import os
from pathlib import Path

import jax
import jax.numpy as jnp

from ivi_jax.checks.errors import InputError


def _capacity() -> float:
    """The bytes that all devices hold, where the system tells."""
    if jax.default_backend() != "cpu":
        stats = jax.local_devices()[0].memory_stats() or {}
        return stats.get("bytes_limit", math.inf) * jax.device_count()
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits) * jax.process_count()


def require_memory(numbers: float, what: str, advice: str) -> None:
    """`numbers` is how many floats must be held at once."""
    size = numbers * jnp.result_type(float).itemsize
    if size > 1e8 and size > (capacity := _capacity()):
        raise InputError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, and there are "
            f"{capacity / 1e9:,.1f} GB: {advice}"
        )
