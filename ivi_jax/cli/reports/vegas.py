"""Vegas to the quotes of a saved fit as a table and as JSON, for `ivi-jax greeks` and `risk`."""

import argparse
from typing import Any

import numpy as np

from ivi_jax.calibration.result import Calibration, quotes_of
from ivi_jax.checks.errors import InputError
from ivi_jax.cli.config import saved_fit
from ivi_jax.cli.job import Job
from ivi_jax.cli.reports.output import show_line, show_table
from ivi_jax.desk.vegas import BANDS, QuoteVegas, vegas_to_quotes
from ivi_jax.products.base import Product, price_shape
from ivi_jax.request.records import as_record

__all__ = ["BANDS", "find_vegas", "fit_for_vegas"]


class VegaReport(QuoteVegas):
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


def find_vegas(fit: Calibration, job: Job, product: Product) -> VegaReport:
    return VegaReport(*vegas_to_quotes(job.key, fit, product, **job.options))
