"""Put-call parity: call - put = discount (forward - strike)."""

from typing import NamedTuple

import numpy as np

from ivi_jax.quotes.values import Values

_MOST_PAIRS = 120


class Pairs(NamedTuple):
    """The strikes nearest the money that have both a call and a put."""

    strike: np.ndarray
    gap: np.ndarray  # Call less put.
    noise: np.ndarray  # In proportion to the spreads.
    put: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, strike: np.ndarray, values: Values) -> "Pairs":
        calls, puts = rows[values.sign[rows] > 0], rows[values.sign[rows] < 0]
        common, i, j = np.intersect1d(strike[calls], strike[puts], return_indices=True)
        gap = values.mid[calls[i]] - values.mid[puts[j]]
        spreads = (values.ask[own] - values.bid[own] for own in (calls[i], puts[j]))
        noise = np.nan_to_num(np.hypot(*spreads), nan=1.0)
        nearest = np.argsort(abs(gap))[:_MOST_PAIRS]
        noise = noise + 0.1 * (np.median(noise) if len(noise) else 0) + 1e-12
        return cls(common[nearest], gap[nearest], noise[nearest], values.mid[puts[j]][nearest])

    def discount(self) -> tuple[float, float]:
        """The slope and its standard error: a median of slopes, refined on its inliers."""
        if len(self.strike) < 2:
            return np.nan, np.inf
        others = ~np.eye(len(self.strike), dtype=bool)
        runs, rises = (np.subtract.outer(x, x)[others] for x in (self.strike, self.gap))
        slope = -np.median(np.median((rises / runs).reshape(len(others), -1), 1))
        strike, gap, noise, _ = (x[self._inliers(slope)] for x in self)
        if len(strike) < 3:
            return float(slope), np.inf
        centred = (strike - np.average(strike, weights=noise**-2)) / noise
        slope = -(centred @ (gap / noise)) / (centred @ centred)
        level = gap + slope * strike
        misses = (level - np.average(level, weights=noise**-2)) / noise
        return float(slope), float(np.sqrt(misses @ misses / (len(gap) - 2) / (centred @ centred)))

    def forward(self, discount: float) -> float:
        if not len(self.strike):
            return np.nan
        strike, gap, noise, _ = (x[self._inliers(discount)] for x in self)
        return float(np.average(strike + gap / discount, weights=noise**-2))

    def _inliers(self, discount: float) -> np.ndarray:
        level = self.gap + discount * self.strike
        misses = abs(level - np.median(level)) / self.noise
        return misses <= 5 * np.median(misses) + 1e-12 * abs(level).max() / self.noise
