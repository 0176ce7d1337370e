"""How many steps to take: the user's choice, or what the products ask for."""

import math
from typing import Any

import jax
import numpy as np

from ivi_jax.checks.data import Array, is_traced, known_values, namespace, without_derivatives
from ivi_jax.checks.rules import require_choice
from ivi_jax.products.base import Contract, Traits
from ivi_jax.request.schedule import Schedule
from ivi_jax.request.time_grid import StepCounts
from ivi_jax.schemes.stepping import (
    BY_TRADE,
    EVEN,
    FRONT,
    FRONT_LOADED,
    GRADED,
    GRIDS,
    Stepping,
    front_clock,
)

MOST_STEPS = 2**24  # On one path.
_DEFAULT_RANGE = 32, 256  # Default steps between dates. Even among many, one gap may be long.

# For a portfolio:
_MOST_SHARED = 4096  # The most steps in all, before rounding up at each date, and before grading.
_FINEST = 256  # Steps in one trade's life. Those that ask for more have graded ones too.
_FEWEST_GRADED, _FEWEST_BETWEEN = 8, 32  # Up to a graded trade's date, and between two of them.


def takes_book_grid(wishes: list[Traits]) -> bool:
    return any(wish.by_trade or wish.steps_by_time for wish in wishes)


def choose_stepping(
    steps: int | None, grid: str | None, wishes: list[Traits], dates: int
) -> Stepping:
    """The user's `steps` and `grid`. Where they are None, the `wishes` of the products decide."""
    has_book = takes_book_grid(wishes)
    require_choice("grid", grid, (None, *GRIDS, *[BY_TRADE] * has_book))
    if steps is not None:
        return Stepping(steps, grid or EVEN)
    if has_book and grid in (None, BY_TRADE):
        return Stepping(1, BY_TRADE)
    usual = FRONT_LOADED if any(wish.front_loaded for wish in wishes) else EVEN
    grid = grid or (GRADED if any(wish.graded for wish in wishes) else usual)
    steps = int(np.clip(-(-max(wish.steps for wish in wishes) // dates), *_DEFAULT_RANGE))
    if grid == FRONT_LOADED:  # Its later steps are then as long as even ones.
        steps = round(steps * (1 + FRONT))
    return Stepping(steps, grid)


def steps_by_trade(schedule: Schedule, members: list[Contract[Any]]) -> tuple[StepCounts, int]:
    """A portfolio's steps up to each date, and their total, which for traced dates is a bound.

    At each time the steps are as fine as the most demanding trade that is still alive asks.
    """
    dates = without_derivatives(known_values(schedule.dates)[0])
    xp, places = namespace(dates, schedule.columns), np.arange(len(dates))
    density, graded, wished, graded_dates = xp.zeros(len(dates)), places < 0, 0, 0
    # A front-loaded grid begins with sqrt(urgency / time) steps a year.
    urgency = xp.zeros(len(dates))

    def densest(first: Array, last: Array, steps: int) -> Array:
        """Steps a year before each date, to give every pair of places `steps`. Today's is -1."""
        span = dates[last] - xp.where(first < 0, 0.0, dates[first])
        inside = (first[:, None] < places) & (places <= last[:, None])
        return xp.where(inside, (steps / xp.where(span > 0, span, np.inf))[:, None], 0).max(0)

    for member, columns in zip(members, jax.tree.leaves(schedule.columns), strict=True):
        traits, own = member.traits(), columns.reshape(-1, columns.shape[-1])
        steps, trades = min(traits.steps, _FINEST), len(own)
        own = own if is_traced(own) else np.unique(own, axis=0)
        own_density = densest(np.full(len(own), -1), own[:, -1], steps)
        density, wished = xp.maximum(density, own_density), wished + steps * trades
        if traits.front_loaded:
            urgency = xp.maximum(urgency, FRONT * steps * own_density)
            wished += math.ceil(FRONT * steps) * trades
        if traits.graded:
            if own.shape[1] == 2:
                density = xp.maximum(density, densest(own[:, 0], own[:, 1], _FEWEST_BETWEEN))
            graded = graded | xp.isin(places, own)
            wished, graded_dates = wished + _FEWEST_BETWEEN * trades, graded_dates + columns.size
    lengths = xp.diff(dates, prepend=0.0)
    fronts = xp.nan_to_num(urgency / xp.where(density > 0, density, 1.0) ** 2)
    spans = front_clock(dates, fronts) - front_clock(dates - lengths, fronts)
    wanted = xp.nan_to_num(spans * density).clip(0, _MOST_SHARED)
    wanted *= _MOST_SHARED / xp.maximum(wanted.sum(), _MOST_SHARED)
    counts = xp.maximum(xp.ceil(wanted - 1e-3), 1)
    counts = xp.where(graded, xp.maximum(2 * counts, _FEWEST_GRADED), counts)
    counts = xp.where(lengths > 0, counts, 0).astype(np.int32)
    most = (min(wished, _MOST_SHARED) + len(dates)) * (1 + bool(graded_dates))
    size = most + _FEWEST_GRADED * graded_dates if is_traced(counts) else int(counts.sum())
    return StepCounts(counts, graded, fronts, np.zeros(len(dates))), size
