"""Vega to a fit's quotes, for one vol point: by expiry, by band of strikes, and as a hedge."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from ivi_jax.calibration.local.local_vol import surface_vegas
from ivi_jax.calibration.result import Calibration, quotes_of
from ivi_jax.calibration.vegas import mean_of_batches
from ivi_jax.quotes.surface import Surface

_EDGES = [70, 85, 95, 100, 105, 115, 130]  # Of strike / spot, in percent.
BANDS = ["<70%", *(f"{a}-{b}%" for a, b in itertools.pairwise(_EDGES)), ">130%"]


class QuoteVegas(NamedTuple):
    fit: Calibration
    surface: Surface
    samples: np.ndarray  # Vegas for one vol point: a row for each batch, a column for each quote.

    def sums(self, groups: np.ndarray, count: int) -> np.ndarray:
        """Each batch's vegas, summed into `count` groups. `groups` has each quote's group."""
        return np.array([np.bincount(groups, row, count) for row in self.samples])

    def _expiry(self) -> np.ndarray:
        return np.unique(self.surface.maturity, return_inverse=True)[1]

    def total(self) -> Any:
        return mean_of_batches(self.samples.sum(1))

    def by_expiry(self) -> Any:
        return mean_of_batches(self.sums(self._expiry(), len(self.fit.expiries)))

    def by_band(self) -> np.ndarray:
        """The mean vegas, with a row for each expiry and a column for each of `BANDS`."""
        band = np.digitize(100 * self.surface.strike / self.surface.market.spot, _EDGES)
        count = len(self.fit.expiries) * len(BANDS)
        return self.sums(self._expiry() * len(BANDS) + band, count).mean(0).reshape(-1, len(BANDS))

    def black_vegas(self) -> np.ndarray:
        """Black's vega of each quoted option, for one vol point."""
        surface = self.surface
        each = surface_vegas(surface, surface.implied_vol) * surface.forward * surface.discount
        return np.maximum(each / 100, 1e-100)

    def columns(self) -> dict[str, Any]:
        """A row for each quote. Buying `to_buy` of each quoted option hedges the vega."""
        surface, (vega, stderr) = self.surface, mean_of_batches(self.samples)
        black = self.black_vegas()
        return {
            "expiry": [self.fit.expiries[index].label for index in self._expiry()],
            **{name: getattr(surface, name) for name in ("maturity", "strike", "implied_vol")},
            "black_vega": black,
            "to_buy": -vega / black,
            "vega": vega,
            "stderr": stderr,
        }


def per_point(fit: Calibration, samples: np.ndarray) -> QuoteVegas:
    """From one product's `vega_samples_by_asset`, which are for a change of 1."""
    return QuoteVegas(fit, quotes_of(fit)[0], samples.reshape(len(samples), -1) / 100)
