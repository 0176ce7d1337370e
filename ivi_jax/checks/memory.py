"""Refusing work that cannot fit in memory."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from ivi_jax.checks.errors import InputError


def _capacity(mesh: Mesh | None) -> float:
    """The bytes that one device holds, or all those of `mesh`, where the system tells."""
    devices = [jax.local_devices()[0]] if mesh is None else list(mesh.devices.flat)
    if devices[0].platform != "cpu":
        stats = jax.local_devices()[0].memory_stats() or {}
        return stats.get("bytes_limit", math.inf) * len(devices)
    limits = [math.inf, *group_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits) * len({device.process_index for device in devices})


def group_limits(membership: Path, root: Path) -> Iterator[int]:
    """The memory limits of this process's cgroup and of each one above it, in v1 or v2."""
    lines = ["0::/"]
    with contextlib.suppress(OSError):
        lines += membership.read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        path = Path(group.lstrip("/"))
        for folder in (path, *path.parents):  # A container sees its own group as the root.
            with contextlib.suppress(OSError, ValueError):
                yield int((root / controllers / folder / name).read_text())


def require_memory(numbers: float, what: str, advice: str, mesh: Mesh | None = None) -> None:
    """Raise unless `numbers` floats fit in memory at once: on one device, or spread over `mesh`."""
    size = numbers * jnp.result_type(float).itemsize
    if size > 1e8 and size > (capacity := _capacity(mesh)):
        raise InputError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, and there are "
            f"{capacity / 1e9:,.1f} GB: {advice}"
        )
