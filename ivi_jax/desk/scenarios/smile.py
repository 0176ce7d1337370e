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
# The least maturity, and the least strike over the forward, at which a vol is implied.
_SHORTEST, _LOWEST = 1e-6, 1e-9
_MOST_RETREATS = 30
_PAGE = 512  # Options are padded to a multiple of this, so that calls share a compiled program.


def smile_of(fitted: Fitted) -> Smile:
    """The model's implied vols. Where a price gives none, a strike nearer the forward is used."""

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
    """Strikes just below, at and just above each, on a new first axis: for the smile's slope."""
    steps = _SKEW_STEP * np.sqrt(np.maximum(maturities, _SHORTEST))
    return strikes * np.exp(np.multiply.outer([-1, 0, 1], steps + 0 * strikes))


class BlackLaw(NamedTuple):
    """Black's formula at the smile's vols: the part of `products.law.Law` that one date needs."""

    forwards: np.ndarray  # With a last axis of length 1, for the date.
    time: np.ndarray  # Years to expiry.
    vol: np.ndarray  # The implied vol at each option's strike.
    skew: np.ndarray  # That vol's slope in log strike.

    def _terms(self, level: Any, strike: Any) -> tuple[np.ndarray, np.ndarray]:
        return np.maximum(strike / level, 1e-300), self.vol * np.sqrt(self.time) + 1e-12

    def vanilla(self, level: Any, strike: Any, sign: Any) -> np.ndarray:
        return level * numpy_black(*self._terms(level, strike), np.asarray(sign))

    def digital(self, level: Any, strike: Any, sign: Any) -> np.ndarray:
        """The vanilla's slope in the strike, times -sign: Black's digital, plus the skew's term."""
        (moneyness, deviation), sign = self._terms(level, strike), np.asarray(sign)
        flat = ndtr(-sign * (np.log(moneyness) / deviation + deviation / 2))
        return (
            flat - sign * numpy_vega(moneyness, self.vol, self.time + 1e-24) * self.skew / moneyness
        )
