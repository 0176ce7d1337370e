"""A portfolio's grid: at each time, as fine as the most demanding trade that is still alive."""

import math
from typing import Any

import jax
import numpy as np

from ivi_jax.checks.data import Array, is_traced, known_values, namespace, without_derivatives
from ivi_jax.products.base import Contract
from ivi_jax.request.calendar import Calendar, Spacing
from ivi_jax.schemes.stepping import FRONT, front_clock

_MOST_STEPS = 4096  # Besides one for each date.
_FINEST = 256  # Steps in one trade's life. Those that ask for more have graded ones too.
_FEWEST_GRADED, _FEWEST_BETWEEN = 8, 32  # Up to a graded trade's date, and between two of them.


def spacing_of(calendar: Calendar, contracts: list[Contract[Any]]) -> Spacing:
    grid = without_derivatives(known_values(calendar.dates)[0])
    xp, places = namespace(grid, calendar.columns), np.arange(len(grid))
    density, graded, wished, graded_dates = xp.zeros(len(grid)), places < 0, 0, 0
    urgency = xp.zeros(len(grid))  # A front-loaded grid begins with a density of sqrt(this / time).

    def densest(first: Array, last: Array, steps: int) -> Array:
        """Of `steps` between each pair of places. Today's is -1."""
        span = grid[last] - xp.where(first < 0, 0.0, grid[first])
        inside = (first[:, None] < places) & (places <= last[:, None])
        return xp.where(inside, (steps / xp.where(span > 0, span, np.inf))[:, None], 0).max(0)

    members = [member for contract in contracts for member in contract.members()]
    for member, columns in zip(members, jax.tree.leaves(calendar.columns), strict=True):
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
    lengths = xp.diff(grid, prepend=0.0)
    fronts = xp.nan_to_num(urgency / xp.where(density > 0, density, 1.0) ** 2)
    spans = front_clock(grid, fronts) - front_clock(grid - lengths, fronts)
    wanted = xp.nan_to_num(spans * density).clip(0, _MOST_STEPS)
    wanted *= _MOST_STEPS / xp.maximum(wanted.sum(), _MOST_STEPS)
    counts = xp.maximum(xp.ceil(wanted - 1e-3), 1)
    counts = xp.where(graded, xp.maximum(2 * counts, _FEWEST_GRADED), counts)
    counts = xp.where(lengths > 0, counts, 0).astype(np.int32)
    most = (min(wished, _MOST_STEPS) + len(grid)) * (1 + bool(graded_dates))
    size = most + _FEWEST_GRADED * graded_dates if is_traced(counts) else int(counts.sum())
    return Spacing(counts, graded, fronts, np.zeros(len(grid)), np.zeros(size, bool))
