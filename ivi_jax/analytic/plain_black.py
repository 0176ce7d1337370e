"""Black's formula in NumPy, for quotes. All is undiscounted, and in units of the forward."""

import numpy as np
from scipy.special import ndtr

from ivi_jax.checks.data import Real


def numpy_black(moneyness: Real, deviation: Real, sign: Real) -> np.ndarray:
    """Black's price, at moneyness = K / F and deviation = vol sqrt(T). `sign` is 1 for a call."""
    d1 = -np.log(moneyness) / deviation + deviation / 2
    return np.asarray(sign * (ndtr(sign * d1) - moneyness * ndtr(sign * (d1 - deviation))))


def numpy_vega(moneyness: Real, vol: Real, maturity: Real) -> np.ndarray:
    root_time = np.sqrt(maturity)
    d1 = -np.log(moneyness) / (vol * root_time) + vol * root_time / 2
    return np.asarray(np.exp(-d1 * d1 / 2) * root_time / np.sqrt(2 * np.pi))
