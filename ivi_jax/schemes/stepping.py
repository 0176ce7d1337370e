"""How the interval between two dates is cut into steps."""

import dataclasses

import numpy as np

GRIDS = ("even", "graded")
BY_TRADE = "by-trade"  # A portfolio's own grid, each step of which is cut into even ones.


@dataclasses.dataclass(frozen=True)
class Stepping:
    """`steps` even steps, or graded ones: step i of n then ends at the share 1 - (1 - i/n)^2.

    A step leaves V at about a dt / 2 or more, which on real fits is above most of its mass. So
    whatever depends on V at a date needs short steps just before it.
    """

    steps: int
    grid: str = "even"

    def remaining(self) -> np.ndarray:
        """The share of the interval that is left after each step."""
        left = np.arange(self.steps - 1, -1, -1) / self.steps
        return left**2 if self.grid == "graded" else left

    def shares(self) -> np.ndarray:
        """The share of the interval that each step takes."""
        if self.grid == "graded":
            return np.arange(2 * self.steps - 1, 0, -2) / float(self.steps) ** 2
        return np.full(self.steps, 1 / self.steps)

    def longest_share(self) -> float:
        return (2 - 1 / self.steps if self.grid == "graded" else 1) / self.steps

    def with_steps(self, steps: int) -> "Stepping":
        return dataclasses.replace(self, steps=steps)
