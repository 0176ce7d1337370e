"""Vega to each quote of a saved fit, for `ivi-jax greeks`. All of it is for one vol point."""

import argparse
import itertools
from typing import Any, NamedTuple

import numpy as np

from ivi_jax.calibration.local.local_vol import surface_vegas
from ivi_jax.calibration.result import Calibration, quotes_of
from ivi_jax.calibration.vegas import mean_of_batches, vega_samples
from ivi_jax.checks.errors import InputError
from ivi_jax.cli.config import saved_fit
from ivi_jax.cli.job import Job
from ivi_jax.cli.reports.output import show_line, show_table
from ivi_jax.products.base import Product, price_shape
from ivi_jax.quotes.surface import Surface
from ivi_jax.request.records import as_record

_EDGES = [70, 85, 95, 100, 105, 115, 130]  # Of strike / spot, in percent.
BANDS = ["<70%", *(f"{a}-{b}%" for a, b in itertools.pairwise(_EDGES)), ">130%"]


class QuoteVegas(NamedTuple):
    fit: Calibration
    surface: Surface
    samples: np.ndarray  # A row for each batch of paths.

    def _sums(self, groups: np.ndarray, count: int) -> Any:
        return mean_of_batches(np.array([np.bincount(groups, row, count) for row in self.samples]))

    def _expiry(self) -> np.ndarray:
        return np.unique(self.surface.maturity, return_inverse=True)[1]

    def total(self) -> Any:
        return mean_of_batches(self.samples.sum(1))

    def by_expiry(self) -> Any:
        return self._sums(self._expiry(), len(self.fit.expiries))

    def by_band(self) -> np.ndarray:
        """A row for each expiry, and a column for each of `BANDS`."""
        band = np.digitize(100 * self.surface.strike / self.surface.market.spot, _EDGES)
        count = len(self.fit.expiries) * len(BANDS)
        return self._sums(self._expiry() * len(BANDS) + band, count).value.reshape(-1, len(BANDS))

    def columns(self) -> dict[str, Any]:
        vega, stderr = mean_of_batches(self.samples)
        labels = [self.fit.expiries[index].label for index in self._expiry()]
        quotes = {
            name: getattr(self.surface, name) for name in ("maturity", "strike", "implied_vol")
        }
        surface = self.surface
        black = surface_vegas(surface, surface.implied_vol) * surface.forward * surface.discount
        hedge = {"black_vega": black / 100, "to_buy": -100 * vega / np.maximum(black, 1e-100)}
        return {"expiry": labels, **quotes, **hedge, "vega": vega, "stderr": stderr}

    def as_json(self) -> dict[str, Any]:
        sums = {"total": self.total(), "by_expiry": self.by_expiry()}
        return {"unit": "per vol point", **sums, "quotes": self.columns()}

    def show(self) -> None:
        (totals, errors), bands = self.by_expiry(), self.by_band()
        rows = np.flatnonzero(bands.any(1) | np.isnan(totals))
        size = np.nanmax(abs(bands), initial=1e-12)
        digits = int(np.clip(3 - np.floor(np.log10(size)), 0, 12))
        numbers = {**dict(zip(BANDS, bands.T, strict=True)), "total": totals, "stderr": errors}
        show_line("Vega for one vol point in the quotes, by expiry and by strike / spot:")
        show_table(
            {"expiry": [self.fit.expiries[row].label for row in rows]}
            | {name: [f"{x:z.{digits}f}" for x in column[rows]] for name, column in numbers.items()}
        )
        total, error = self.total()
        show_line(f"all quotes together: {total:.5g} with a standard error of {error:.2g}")


def fit_for_vegas(arguments: argparse.Namespace, job: Job, product: Product) -> Calibration:
    """Check the request before any work is done."""
    fit = saved_fit(arguments)
    if fit is None:
        raise InputError("vegas to the quotes need a saved calibration: name one as a config")
    if as_record([job.model, job.market]) != as_record([fit.model, fit.market]):
        raise InputError("vegas to the quotes need the saved model and market, with no changes")
    if np.prod(price_shape(product)) > 1:
        raise InputError("vegas to the quotes need one strike and one maturity")
    quotes_of(fit)
    return fit


def find_vegas(fit: Calibration, job: Job, product: Product) -> QuoteVegas:
    samples = vega_samples(job.key, fit, product, **job.options)
    return QuoteVegas(fit, quotes_of(fit)[0], samples.reshape(len(samples), -1) / 100)
