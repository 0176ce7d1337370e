"""Put-call parity: call - put = discount (forward - strike)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ivi_jax.quotes.parsing.stubs import STUB_RATIO
from ivi_jax.quotes.parsing.values import Values

_MOST_PAIRS = 120
_SCATTER_IF_UNKNOWN = 0.1


class Pairs(NamedTuple):
    """The strikes nearest the money that have both a call and a put."""

    strike: np.ndarray
    gap: np.ndarray  # Call less put.
    noise: np.ndarray  # The gap's error, up to a common factor, judged by the bid-ask spreads.
    put: np.ndarray
    half_spread: np.ndarray  # Half the gap's bid-ask spread, or NaN.

    @classmethod
    def of(cls, rows: np.ndarray, strike: np.ndarray, values: Values) -> "Pairs":
        rows = rows[~(values.ask[rows] > STUB_RATIO * values.bid[rows])]
        calls, puts = rows[values.sign[rows] > 0], rows[values.sign[rows] < 0]
        common, i, j = np.intersect1d(strike[calls], strike[puts], return_indices=True)
        gap = values.mid[calls[i]] - values.mid[puts[j]]
        spreads = [values.ask[side] - values.bid[side] for side in (calls[i], puts[j])]
        noise = np.nan_to_num(np.hypot(*spreads), nan=1.0)
        nearest = np.argsort(abs(gap))[:_MOST_PAIRS]
        noise = noise + 0.1 * (np.median(noise) if len(noise) else 0) + 1e-12
        return cls(common, gap, noise, values.mid[puts[j]], np.mean(spreads, 0)).at(nearest)

    def at(self, where: np.ndarray) -> "Pairs":
        return Pairs(*(column[where] for column in self))

    def discount(self) -> tuple[float, float]:
        """The discount factor, which is minus the gap's slope in strike, and its standard error.

        Siegel's (1982) repeated median finds the inliers, and weighted least squares fits them.
        """
        if len(self.strike) < 2:
            return np.nan, np.inf
        others = ~np.eye(len(self.strike), dtype=bool)
        runs, rises = (np.subtract.outer(x, x)[others] for x in (self.strike, self.gap))
        slope = -np.median(np.median((rises / runs).reshape(len(others), -1), 1))
        strike, gap, noise, *_ = self.at(self._inliers(slope))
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
        strike, gap, noise, *_ = self.at(self._inliers(discount))
        return float(np.average(strike + gap / discount, weights=noise**-2))

    def rate_below_the_money(self, maturity: float) -> tuple[float, float]:
        """The rate and its error, from strikes below the forward, which exercise affects least."""
        discount, error = (below := self.at(self.gap > 0)).discount()
        if np.isfinite(error):  # Mids may lean within their spreads, and tilt the line.
            error = np.fmax(error, np.median(below.half_spread) / np.ptp(below.strike) / 3)
        return -np.log(discount) / maturity, error / maturity

    def scatter(self, discount: float) -> float:
        """The gaps' standard deviation about parity, in units of `noise`. NaN for one pair."""
        if len(self.strike) < 2:
            return np.nan
        strike, gap, noise, *_ = self.at(self._inliers(discount))
        misses = (gap - discount * (self.forward(discount) - strike)) / noise
        return float(np.sqrt(misses @ misses / max(len(gap) - 1, 1)))

    def scatter_of_ticks(self) -> float:
        """The `scatter` due to ticks alone. It is a floor, as a few gaps may line up by chance."""
        if len(self.strike) < 2:
            return 0.0
        prices = np.r_[self.put, self.put + self.gap].clip(0, 1e9)
        tick = np.gcd.reduce(np.round(1e6 * prices).astype(np.int64)) / 1e6
        return float(min(tick, 0.01 * prices.min()) / np.sqrt(6) / np.median(self.noise))

    def _inliers(self, discount: float) -> np.ndarray:
        level = self.gap + discount * self.strike
        misses = abs(level - np.median(level)) / self.noise
        return misses <= 5 * np.median(misses) + 1e-12 * abs(level).max() / self.noise


def _believable(scatters: np.ndarray, pairs: Sequence[Pairs]) -> np.ndarray:
    """The scatters, floored at their median and the ticks' own: a few strikes may fit by luck."""
    known = scatters[np.isfinite(scatters)]
    usual = np.median(known) if known.size else _SCATTER_IF_UNKNOWN
    return np.fmax(scatters, [max(usual, expiry.scatter_of_ticks()) for expiry in pairs])


def discount_errors(errors: np.ndarray, pairs: Sequence[Pairs]) -> np.ndarray:
    """The discount factors' standard errors, with low or infinite ones made `_believable`."""
    centred = (x.strike - np.average(x.strike, weights=x.noise**-2) for x in pairs)
    leverage = np.sqrt([x.noise**-2 @ k**2 for x, k in zip(pairs, centred, strict=True)])
    return _believable(np.where(np.isfinite(errors), errors * leverage, np.nan), pairs) / leverage


def forward_errors(discounts: np.ndarray, pairs: Sequence[Pairs]) -> tuple[np.ndarray, np.ndarray]:
    """Each forward's standard error, and how far it can move with calls and puts still meeting."""
    measured = [expiry.scatter(x) for expiry, x in zip(pairs, discounts, strict=True)]
    scatters = _believable(np.array(measured), pairs)
    errors = scatters / np.sqrt([np.sum(expiry.noise**-2) for expiry in pairs])
    tightest = np.array([expiry.half_spread.min() for expiry in pairs])
    of_one_pair = scatters * [expiry.noise.min() for expiry in pairs]
    # Well within the bid-ask of parity, unless the forward is not known that well.
    reach = np.where(tightest > 0, np.clip(3 * errors, tightest / 4, tightest), of_one_pair)
    return errors / discounts, reach / discounts
