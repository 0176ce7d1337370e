"""De-Americanisation: taking the early-exercise premium out of quotes, and out of parity.

The premium is that at the quote's own vol, with any cash dividends, and a constant rate and yield.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from ivi_jax.analytic.early_exercise import Americans, exercise_premiums
from ivi_jax.analytic.plain_black import numpy_black
from ivi_jax.market import Dividends
from ivi_jax.quotes.cleaning.vols import Terms, implied_vols
from ivi_jax.quotes.curves.parity import Pairs
from ivi_jax.quotes.hints import Reading
from ivi_jax.quotes.parsing.values import Values

_MOST_PAIRS = 14  # Taken near the money: a deep option is mostly exercised, and tells little.
_CHUNK, _SLOTS = 2 * _MOST_PAIRS, 16  # Options and dividends are padded, to share one program.
_MOST_ROUNDS, _SETTLED = 12, 2e-5  # Of the searches for a vol and for a forward.


class Stock(NamedTuple):
    spot: float
    dividends: Dividends | None


class _Options:
    """American options, as functions of the constant vol of a spot that drops by its dividends."""

    def __init__(self, stock: Stock, terms: Terms, sign: np.ndarray) -> None:
        self.stock, self.terms, self.sign = stock, terms, sign
        (strike, maturity, forward, _), cash = terms, stock.dividends or Dividends([], [])
        is_due = np.asarray(cash.times) <= maturity.max(initial=0.0)
        times, amounts = (np.asarray(x)[is_due] for x in (cash.times, cash.amounts))
        self.cash = [np.pad(x, (0, -len(x) % _SLOTS)) for x in (times, amounts / stock.spot)]
        self.drift, shares = np.log(forward / stock.spot) / maturity, times / maturity[:, None]
        for _ in range(6):  # The drift that gives each forward.
            carried = amounts * (shares <= 1) * np.exp((self.drift * maturity) * (1 - shares).T).T
            self.drift = np.log((forward + carried.sum(1)) / stock.spot) / maturity
        # A European's price is then about Black's at this vol, if both its forward and its strike
        # are raised by the later part of each dividend (Bos and Vandermark, 2002).
        later = (carried * shares).sum(1)
        self.raised = terms._replace(strike=strike + later, forward=forward + later)

    def premiums(self, vol: np.ndarray) -> np.ndarray:
        """The Americans' values less the Europeans'. It is 0 where `vol` is NaN."""
        (strike, maturity, _, discount), spot = self.terms, self.stock.spot
        each = strike / spot, maturity, self.sign, vol, -np.log(discount) / maturity, self.drift
        wanted, premiums = np.flatnonzero(vol > 0), np.zeros(len(vol))
        for start in range(0, len(wanted), _CHUNK):
            rows = np.resize(wanted[start : start + _CHUNK], _CHUNK)
            with jax.enable_x64(True):
                premiums[rows] = exercise_premiums(Americans(*(x[rows] for x in each)), *self.cash)
        return spot * np.nan_to_num(premiums)

    def europeans(self, vol: np.ndarray) -> np.ndarray:
        strike, maturity, forward, discount = self.raised
        deviation = vol * np.sqrt(maturity)
        return discount * forward * numpy_black(strike / forward, deviation, self.sign)

    def vols(self, price: np.ndarray) -> np.ndarray:
        """The vols that give these prices: each is the fixed point of Black's, less its premium."""
        strike, _, forward, discount = self.terms
        time_value = price - discount * np.maximum(self.sign * (forward - strike), 0.0)
        is_open = np.ones(len(price), bool)
        vol, last = implied_vols(is_open, self.raised, time_value), None
        for _ in range(_MOST_ROUNDS):
            premiums = self.premiums(np.where(is_open, vol, np.nan))
            miss = implied_vols(is_open, self.raised, time_value - premiums) - vol
            step, last = _secant_step(vol, miss, last), (vol, miss)
            vol = np.where(is_open, np.maximum(vol + step, vol / 2), vol)
            # Unless the premium is large, the next step is far smaller than this one.
            is_open &= abs(step) * premiums > _SETTLED * vol * time_value
            if not is_open.any():
                break
        return vol


def _secant_step(point: Any, miss: Any, last: tuple[Any, Any] | None) -> Any:
    """The step to a fixed point, from what the iteration adds here, and added at a `last` point."""
    if last is None:
        return miss
    return miss * np.clip(np.nan_to_num((point - last[0]) / (last[1] - miss), nan=1.0), 0.3, 5.0)


def as_european(stock: Stock, terms: Terms, values: Values, reading: Reading) -> Values:
    """The prices less their early-exercise premiums. Those too near exercise are dropped.

    An option in the money is left alone if its expiry has both calls and puts, as it is not used.
    """
    kept, in_the_money = reading.kept, values.sign * (terms.forward - terms.strike) > 0
    calls, puts = (terms.maturity[kept & (values.sign == side)] for side in (1, -1))
    has_both = np.isin(terms.maturity, np.intersect1d(calls, puts))
    rows = np.flatnonzero(kept & ~(in_the_money & has_both))
    options = _Options(stock, Terms(*(column[rows] for column in terms)), values.sign[rows])
    vol, premium, is_flat = options.vols(values.mid[rows]), np.zeros(len(kept)), np.zeros_like(kept)
    premium[rows] = options.premiums(vol)
    # Next to exercise a lower vol only moves value from the European to the premium.
    lost = options.europeans(vol) - options.europeans(0.9 * vol)
    could_exercise = values.sign[rows] * (stock.spot - terms.strike[rows]) > 0
    gained = options.premiums(np.where(could_exercise, 0.9 * vol, np.nan)) - premium[rows]
    is_flat[rows] = could_exercise & (gained > 0.6 * lost)
    reading.drop(is_flat, "too near exercise")
    return values.mapped(lambda price: price - premium)


class AmericanPairs(NamedTuple):
    """One expiry's calls and puts, with `Pairs`' methods. Both kinds share each strike's vol."""

    pairs: Pairs
    stock: Stock
    maturity: float

    @classmethod
    def of(cls, pairs: Pairs, stock: Stock, maturity: float) -> "AmericanPairs":
        # Exercise bends parity little below the money, so those strikes are what shows the rate.
        reach = 3 * np.min(2 * pairs.put + pairs.gap, initial=np.inf)
        near = np.flatnonzero((pairs.gap < reach) & (pairs.gap > -reach / 3))
        near = near[np.argsort(pairs.strike[near])] if len(near) > 2 else np.arange(len(pairs.gap))
        picks = np.linspace(0, len(near) - 1, min(len(near), _MOST_PAIRS)).round().astype(int)
        return cls(pairs.at(near[np.unique(picks)]), stock, maturity)

    @property
    def strike(self) -> np.ndarray:
        return self.pairs.strike

    def european(self, discount: float, forward: float) -> Pairs:
        """The pairs, with the early-exercise premiums taken out of call less put."""
        strike, gap, _, put, _ = self.pairs
        terms = Terms(strike, *np.full((3, len(strike)), [[self.maturity], [forward], [discount]]))
        price, sign = np.where(gap < 0, put + gap, put), np.where(gap < 0, 1.0, -1.0)
        vols = np.tile(_Options(self.stock, terms, sign).vols(price), 2)
        both = Terms(*(np.tile(column, 2) for column in terms))
        signs = np.repeat([1.0, -1.0], len(strike))
        calls, puts = _Options(self.stock, both, signs).premiums(vols).reshape(2, -1)
        return self.pairs._replace(gap=gap - calls + puts)

    def discount(self) -> tuple[float, float]:
        """The discount factor that fits parity best, and its standard error."""
        strike, noise = self.pairs.strike, self.pairs.noise
        if len(strike) < 3:
            return np.nan, np.inf

        def misses(logs: np.ndarray) -> np.ndarray:
            discount, forward = np.exp(logs[0]), self.stock.spot * np.exp(logs[1])
            return (self.european(discount, forward).gap - discount * (forward - strike)) / noise

        first = np.exp(-0.03 * self.maturity)
        start = np.log([first, self.forward(first) / self.stock.spot])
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
        forward, last = self.pairs.forward(discount), None
        for _ in range(_MOST_ROUNDS):
            if not forward > 0:
                return np.nan
            miss = self.european(discount, forward).forward(discount) - forward
            step, last = _secant_step(forward, miss, last), (forward, miss)
            if abs(step) < _SETTLED * (forward := float(forward + step)):
                break
        return forward
