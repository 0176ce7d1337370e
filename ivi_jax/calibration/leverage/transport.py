"""The leverage for a local vol that has moved a little, without new particles or their noise.

The leverage is the local vol over sqrt(E[V | S]). As the surface moves, so does the law of S, but
the variance that goes with each of its quantiles hardly does. So E[V | S] is carried over from the
spot that had the same quantile, at the same time from today.
"""

import numpy as np

from ivi_jax.analytic.pde import chances_below
from ivi_jax.market import Market
from ivi_jax.models.table import SpotTable

_TIE_BREAK = 1e-6  # Keeps the chances increasing in the tails, where they are all 0 or all 1.


class LeverageTransport:
    def __init__(self, leverage: SpotTable, vol: SpotTable, market: Market) -> None:
        self.times = np.asarray(leverage.times)
        self._quantiles = _quantiles(vol, market, self.times)
        self._log_ratios = np.log(leverage.values / _on_steps(vol, self.times))

    def __call__(self, vol: SpotTable, market: Market, times: np.ndarray) -> SpotTable:
        """The leverage for the moved `vol`, on steps that end at `times`, one for each old step."""
        old, new = _middles(self.times), _middles(times)
        places = np.interp(new, old, np.arange(len(old)))
        ratios = np.zeros_like(self._log_ratios)
        for ratio, place, wanted in zip(
            ratios, places, _quantiles(vol, market, times), strict=True
        ):
            for row in {int(np.floor(place)), int(np.ceil(place))}:
                carried = np.interp(wanted, self._quantiles[row], self._log_ratios[row])
                ratio += (1 - abs(place - row)) * carried
        return vol.replace(times=times, values=_on_steps(vol, times) * np.exp(ratios))


def _middles(times: np.ndarray) -> np.ndarray:
    return times - np.diff(times, prepend=0.0) / 2


def _on_steps(vol: SpotTable, times: np.ndarray) -> np.ndarray:
    return np.asarray(vol.values)[np.searchsorted(vol.times[:-1], _middles(times))]


def _quantiles(vol: SpotTable, market: Market, times: np.ndarray) -> np.ndarray:
    chances = np.asarray(chances_below(vol, market, times))
    return chances + np.linspace(0, _TIE_BREAK, chances.shape[1])
