"""Europeans and digitals, which a fit's implied vols value with no simulation."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from ivi_jax.analytic.black import quiet_implied_vol
from ivi_jax.analytic.plain_black import numpy_black, numpy_vega
from ivi_jax.calibration.refit import Fitted
from ivi_jax.checks.data import as_arrays
from ivi_jax.desk.scenarios.moves import Smile
from ivi_jax.products.european import European

_SKEW_STEP = 0.005  # In log strike, at a maturity of a year.
_SHORTEST, _LOWEST = 1e-6, 1e-9  # A maturity that has a vol, and a strike over the forward.
_MOST_RETREATS = 30
_PAGE = 512  # Options. Fewer share its compiled program.


def smile_of(fitted: Fitted) -> Smile:
    """The model's implied vols. A strike whose price vanishes takes that of a nearer one."""

    def vols(strikes: np.ndarray, maturities: np.ndarray) -> np.ndarray:
        strikes, maturities = np.broadcast_arrays(strikes, np.maximum(maturities, _SHORTEST))
        shape, size = strikes.shape, _PAGE * -(-strikes.size // _PAGE)
        strikes, maturities = (np.resize(x, size) for x in (strikes, maturities))
        forwards, found = fitted.market.forward(maturities), np.full(size, np.nan)
        logs = np.log(np.maximum(strikes / forwards, _LOWEST))
        for retreat in range(_MOST_RETREATS):
            options = as_arrays(
                European(forwards * np.exp(logs / 2**retreat), maturities, logs > 0)
            )
            own = quiet_implied_vol(fitted.europeans(options), options, fitted.market)[0]
            found = np.where(np.isnan(found), own, found)
            if not np.isnan(found).any():
                break
        return found[: math.prod(shape)].reshape(shape)

    return vols


def strikes_around(strikes: np.ndarray, maturities: np.ndarray) -> np.ndarray:
    """On a first axis: a little below, at, and a little above each."""
    steps = _SKEW_STEP * np.sqrt(np.maximum(maturities, _SHORTEST))
    return strikes * np.exp(np.multiply.outer([-1, 0, 1], steps + 0 * strikes))


class BlackLaw(NamedTuple):
    """As much of `products.law.Law` as an option on one date reads."""

    forwards: np.ndarray  # With a last axis for that one date.
    time: np.ndarray  # That is left.
    vol: np.ndarray  # At each option's own strike,
    skew: np.ndarray  # and its slope in log strike.

    def _terms(self, level: Any, strike: Any) -> tuple[np.ndarray, np.ndarray]:
        return np.maximum(strike / level, 1e-300), self.vol * np.sqrt(self.time) + 1e-12

    def vanilla(self, level: Any, strike: Any, sign: Any) -> np.ndarray:
        return level * numpy_black(*self._terms(level, strike), np.asarray(sign))

    def digital(self, level: Any, strike: Any, sign: Any) -> np.ndarray:
        """Minus the call's slope in the strike, along which the vol moves too."""
        (moneyness, deviation), sign = self._terms(level, strike), np.asarray(sign)
        flat = ndtr(-sign * (np.log(moneyness) / deviation + deviation / 2))
        return (
            flat - sign * numpy_vega(moneyness, self.vol, self.time + 1e-24) * self.skew / moneyness
        )
