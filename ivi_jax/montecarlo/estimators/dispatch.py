"""One compiled program, run from Python on as many blocks as there are, and on every core.

The parts are fixed by the work alone and merged in order, so the threads do not change the result.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ivi_jax.montecarlo.estimators.blocks import MOST_VALUES, Moments, Span
from ivi_jax.runtime.threads import core_count, map_on_cores

_LEAST_WORK = 2**17  # Path-steps in one call, which then takes far longer than making it.
_FEWEST_THREADS = 4  # That must fit in memory, or the blocks take turns.
_PARTS = 8  # At first. Their number then grows as the root of the work, as does their length.


def spans_of(count: int, block: int, work: int, devices: int) -> list[Span]:
    """For `count` samples, where a block takes `work` path-steps."""
    blocks = -(-count // (block * devices))
    least = _LEAST_WORK * (1 if jax.default_backend() == "cpu" else 2**10) / work
    each = math.ceil(max(least, math.sqrt(blocks * least / _PARTS)))
    return [
        Span(
            np.uint32(done * block * devices), np.int32(min(each, blocks - done)), np.uint32(count)
        )
        for done in range(0, blocks, each)
    ]


def thread_count(values: int, devices: int) -> int:
    """For blocks that hold this many `values`. XLA itself shares a large one between cores."""
    is_one_cpu = devices == 1 and jax.default_backend() == "cpu"
    fitting = MOST_VALUES // values
    return min(core_count(), fitting) if is_one_cpu and fitting >= _FEWEST_THREADS else 1


def pooled_moments(run: Callable[[Span], Moments], spans: list[Span], threads: int) -> Moments:
    """In NumPy's float64."""

    def part(span: Span) -> Any:
        return jax.tree.map(lambda x: np.asarray(x, float), run(span))

    with np.errstate(all="ignore"):
        return functools.reduce(Moments.merged, map_on_cores(part, spans, threads))
