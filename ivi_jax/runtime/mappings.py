"""Dropping compiled programs before their memory mappings run out, which would end the process.

A program holds hundreds, and Linux allows a process 65,530 by default. The mappings themselves are
counted, since their number varies too much between programs, and JAX keeps programs of its own.
"""

import functools
import gc
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

_SHARE = 0.6  # The share of the free mappings that compiled programs may take.


def mapping_count() -> int:
    """The number of this process's memory mappings, or 0 where the system does not tell."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


@functools.cache
def mapping_limit() -> float:
    try:
        return int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return 65_530 if mapping_count() else math.inf


class MappingBudget:
    """Calls `drop_ours` when mappings run short. If that is not enough, JAX's programs go too."""

    def __init__(self, drop_ours: Callable[[], None]) -> None:
        self.drop_ours = drop_ours
        self.held = 0  # The mappings left after the last clearing, which another would not free.
        self.has_grown = False
        jax.monitoring.register_event_duration_secs_listener(self._note)

    def _note(self, event: str, *_: Any, **__: Any) -> None:
        self.has_grown |= event.endswith("backend_compile_duration")

    def make_room(self) -> None:
        if not self.has_grown:  # Counting takes milliseconds.
            return
        self.has_grown, count = False, mapping_count()
        self.held = min(self.held, count)
        allowed = _SHARE * (mapping_limit() - self.held)
        if count - self.held <= allowed:
            return
        for drop in (self.drop_ours, jax.clear_caches):
            drop()
            gc.collect()
            if (count := mapping_count()) - self.held <= allowed / 2:
                break
        self.held = count if count - self.held > allowed / 2 else self.held
