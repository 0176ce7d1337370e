"""De-Americanisation: taking the early-exercise premium out of quotes, and out of parity.

The premium comes from a binomial tree at the quote's own vol, with a constant rate and yield.
"""

from typing import NamedTuple

import numpy as np

from ivi_jax.analytic.plain_black import numpy_black
from ivi_jax.quotes.cleaning.vols import Terms, implied_vols
from ivi_jax.quotes.curves.parity import Pairs
from ivi_jax.quotes.hints import Reading
from ivi_jax.quotes.parsing.values import Values

_STEPS, _CHUNK = 48, 2048
_MOST_PAIRS = 14  # Taken near the money: a deep option is mostly exercised, and tells little.


def _premium(spot: float, terms: Terms, vol: np.ndarray, sign: np.ndarray) -> np.ndarray:
    """The American's value less the European's, on one tree whose last step is Black's."""
    strike, maturity, forward, discount = terms
    jump, growth = vol * np.sqrt(maturity / _STEPS), (forward / spot) ** (1 / _STEPS)
    discount, up, down = discount ** (1 / _STEPS), 1 + np.tanh(jump), 1 - np.tanh(jump)
    ups = np.arange(_STEPS)[:, None]
    spots = spot * (growth * up) ** ups * (growth * down) ** (_STEPS - 1 - ups)
    european = discount * growth * spots * numpy_black(strike / (growth * spots), jump, sign)
    premium = np.maximum(sign * (spots - strike) - european, 0.0)
    for _ in range(_STEPS - 1):
        spots = spots[:-1] / (growth * down)
        european = discount * (european[1:] + european[:-1]) / 2
        held = discount * (premium[1:] + premium[:-1]) / 2
        premium = np.maximum(held, sign * (spots - strike) - european)
    return np.nan_to_num(premium[0])


def _vols(
    spot: float, terms: Terms, price: np.ndarray, sign: np.ndarray, rounds: int = 2
) -> np.ndarray:
    """The Americans' implied vols, by fixed-point iteration, which is slow in the money."""
    intrinsic = terms.discount * np.maximum(sign * (terms.forward - terms.strike), 0.0)
    everywhere = np.ones(len(price), bool)
    vol = implied_vols(everywhere, terms, price - intrinsic)
    for _ in range(rounds):
        vol = implied_vols(everywhere, terms, price - intrinsic - _premium(spot, terms, vol, sign))
    return vol


def as_european(spot: float, terms: Terms, values: Values, reading: Reading) -> Values:
    """The prices less their early-exercise premiums. Those too near exercise are dropped.

    An option in the money is left alone if its expiry has both calls and puts, as it is not used.
    """
    kept, in_the_money = reading.kept, values.sign * (terms.forward - terms.strike) > 0
    calls, puts = (terms.maturity[kept & (values.sign == side)] for side in (1, -1))
    has_both = np.isin(terms.maturity, np.intersect1d(calls, puts))
    wanted, premium = np.flatnonzero(kept & ~(in_the_money & has_both)), np.zeros(len(kept))
    is_flat = np.zeros(len(kept), bool)
    for rows in np.split(wanted, range(_CHUNK, len(wanted), _CHUNK)):
        chunk, sign = Terms(*(column[rows] for column in terms)), values.sign[rows]
        vol = _vols(spot, chunk, values.mid[rows], sign, 12 if in_the_money[rows].any() else 2)
        premium[rows], lower = (_premium(spot, chunk, x * vol, sign) for x in (1.0, 0.9))
        ours, less = (
            numpy_black(chunk.strike / chunk.forward, x * vol * np.sqrt(chunk.maturity), sign)
            for x in (1.0, 0.9)
        )
        # Next to exercise a lower vol only moves value from the European to the premium.
        is_flat[rows] = lower - premium[rows] > 0.6 * chunk.discount * chunk.forward * (ours - less)
    reading.drop(is_flat & in_the_money, "too near exercise")
    return values.mapped(lambda price: price - premium)


class AmericanPairs(NamedTuple):
    """One expiry's calls and puts, with `Pairs`' methods. Both kinds share each strike's vol."""

    pairs: Pairs
    spot: float
    maturity: float

    @classmethod
    def of(cls, pairs: Pairs, spot: float, maturity: float) -> "AmericanPairs":
        # Exercise bends parity little below the money, so those strikes are what shows the rate.
        reach = 3 * np.min(2 * pairs.put + pairs.gap, initial=np.inf)
        near = np.flatnonzero((pairs.gap < reach) & (pairs.gap > -reach / 3))
        near = near[np.argsort(pairs.strike[near])] if len(near) > 2 else np.arange(len(pairs.gap))
        picks = np.linspace(0, len(near) - 1, min(len(near), _MOST_PAIRS)).round().astype(int)
        return cls(pairs.at(near[np.unique(picks)]), spot, maturity)

    @property
    def strike(self) -> np.ndarray:
        return self.pairs.strike

    def european(self, discount: float, forward: float) -> Pairs:
        """The pairs, with the early-exercise premiums taken out of call less put."""
        strike, gap, _, put, _ = self.pairs
        terms = Terms(strike, *np.full((3, len(strike)), [[self.maturity], [forward], [discount]]))
        price, sign = np.where(gap < 0, put + gap, put), np.where(gap < 0, 1.0, -1.0)
        vols = np.tile(_vols(self.spot, terms, price, sign), 2)
        both = Terms(*(np.tile(column, 2) for column in terms))
        signs = np.repeat([1.0, -1.0], len(strike))
        calls, puts = _premium(self.spot, both, vols, signs).reshape(2, -1)
        return self.pairs._replace(gap=gap - calls + puts)

    def discount(self) -> tuple[float, float]:
        """The discount factor that fits parity best, and its standard error."""
        strike, noise = self.pairs.strike, self.pairs.noise
        if len(strike) < 3:
            return np.nan, np.inf

        def misses(logs: np.ndarray) -> np.ndarray:
            discount, forward = np.exp(logs[0]), self.spot * np.exp(logs[1])
            return (self.european(discount, forward).gap - discount * (forward - strike)) / noise

        first = np.exp(-0.03 * self.maturity)
        start = np.log([first, self.forward(first) / self.spot])
        if not np.isfinite(start).all():
            return np.nan, np.inf
        bounds = start - 0.01 - self.maturity / 2, start + 0.01 + self.maturity / 2
        from scipy.optimize import least_squares  # Slow to import, and few files need it.

        fit = least_squares(
            misses, start, bounds=bounds, loss="soft_l1", xtol=1e-4, ftol=1e-3, max_nfev=12
        )
        spread = np.linalg.pinv(fit.jac.T @ fit.jac)[0, 0] * 2 * fit.cost / (len(strike) - 2)
        return float(np.exp(fit.x[0])), float(np.sqrt(spread))

    def forward(self, discount: float) -> float:
        forward = self.pairs.forward(discount)
        for _ in range(8):
            if not forward > 0:
                return np.nan
            forward, last = self.european(discount, forward).forward(discount), forward
            if abs(forward / last - 1) < 2e-5:
                break
        return forward
