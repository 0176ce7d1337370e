"""The correlation of several assets' returns, which random vols put under that of their noise."""

import jax
import numpy as np

from ivi_jax.checks.errors import InputError
from ivi_jax.models.multi_asset import MultiAsset
from ivi_jax.montecarlo.simulation import simulate
from ivi_jax.multi_market import MultiMarket, with_each
from ivi_jax.numerics.correlation import as_matrix, is_valid, nearest

_DAYS, _PATHS = 252, 2**12  # A million daily returns leave an error of about 0.002.
_ACCURACY, _MOST_ROUNDS = 1e-3, 8


def return_correlation(
    key: jax.Array, model: MultiAsset, market: MultiMarket, days: int = 1
) -> np.ndarray:
    """The correlations of log returns over this many working days, pooled over the coming year."""
    market = with_each(market, lambda own: own.replace(cash_dividends=None))
    times = np.arange(_DAYS + 1) / _DAYS
    spots = np.asarray(simulate(key, model, times, market, paths=_PATHS).spot)
    return correlation_of(np.log(spots), days)


def correlation_of(log_prices: np.ndarray, days: int) -> np.ndarray:
    """That of the overlapping changes over `days` rows. The last axes are (day, asset)."""
    returns = log_prices[..., days:, :] - log_prices[..., :-days, :]
    return np.corrcoef(returns.reshape(-1, returns.shape[-1]), rowvar=False)


def with_return_correlation(
    key: jax.Array, model: MultiAsset, market: MultiMarket, days: int = 1
) -> MultiAsset:
    """The model whose returns have the correlations that `model` gives its Brownian motions."""
    size = len(model.models)
    wanted = np.asarray(as_matrix(np.asarray(model.correlation, float), size))
    # A pair's returns are about proportional to its own correlation. The probe measures the ratio.
    probe = return_correlation(key, model.replace(correlation=0.7), market, days)
    ratios = np.clip(probe / 0.7, 0.1, 1.0)
    guess = wanted / ratios
    for _ in range(_MOST_ROUNDS):
        usable = guess if is_valid(guess, size) else nearest(guess)
        misses = wanted - return_correlation(key, model.replace(correlation=usable), market, days)
        if abs(misses).max() < _ACCURACY:
            return model.replace(correlation=usable)
        guess = usable + misses / ratios
    first, second = np.unravel_index(abs(misses).argmax(), misses.shape)
    raise InputError(
        f"with these random vols, the returns of assets {first + 1} and {second + 1} come no "
        f"nearer to {wanted[first, second]:.3f} than {(wanted - misses)[first, second]:.3f}. Raise "
        f"the vols' correlation, or lower their vol-of-vol"
    )
