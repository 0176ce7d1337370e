"""How one leg of the time grid is cut into steps."""

import dataclasses
from typing import Any

import numpy as np

from ivi_jax.checks.data import Array, Real, namespace

EVEN, GRADED, FRONT_LOADED = GRIDS = "even", "graded", "front-loaded"
BY_TRADE = "by-trade"  # A portfolio's own grid, each step of which is cut into even ones.
FRONT = 1 / 8  # The share of a leg in which a front-loaded grid has shorter steps.


@dataclasses.dataclass(frozen=True)
class Stepping:
    """The user's `steps` and `grid`, which is one of the `GRIDS`.

    Graded: step i of n ends at the share 1 - (1 - i/n)^2. A step leaves V at about a dt / 2 or
    more, which on real fits is above most of its mass. So whatever depends on V at a date needs
    short steps just before it.

    Front-loaded: the steps are even in `front_clock`. An option near its exercise boundary reaches
    it within hours, so its Greeks need short steps just after today.
    """

    steps: int
    grid: str = EVEN

    def remaining(self, left: Any = None) -> np.ndarray:
        """The share of the leg that remains after each step, or with `left` steps to go."""
        even = np.asarray(np.arange(self.steps - 1, -1, -1) if left is None else left) / self.steps
        if self.grid == FRONT_LOADED:
            return np.asarray(1 - front_time((1 - even) * (1 + FRONT), FRONT))
        return even**2 if self.grid == GRADED else even

    def shares(self) -> np.ndarray:
        """The share of the leg that each step takes."""
        if self.grid == GRADED:
            return np.arange(2 * self.steps - 1, 0, -2) / float(self.steps) ** 2
        if self.grid == FRONT_LOADED:
            return -np.diff(self.remaining(), prepend=1.0)
        return np.full(self.steps, 1 / self.steps)

    def longest_share(self) -> float:
        """The longest step is the first or the last."""
        return float(max(1 - self.remaining(self.steps - 1), self.remaining(1)))

    def are_equal(self) -> bool:
        return self.grid not in (GRADED, FRONT_LOADED)

    def with_steps(self, steps: int) -> "Stepping":
        return dataclasses.replace(self, steps=steps)


def front_clock(time: Real, front: Real) -> Array:
    """2 sqrt(time front) until `front`, and from there on time + front."""
    xp = namespace(time, front)
    return xp.where(time < front, 2 * xp.sqrt(xp.maximum(time, 0.0) * front), time + front)


def front_time(clock: Real, front: Real) -> Array:
    """The inverse of `front_clock`."""
    xp = namespace(clock, front)
    return xp.where(clock < 2 * front, clock**2 / xp.where(front > 0, 4 * front, 1), clock - front)
