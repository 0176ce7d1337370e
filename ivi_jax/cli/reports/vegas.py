"""Vegas to the quotes of a saved fit as a table and as JSON, for `ivi-jax greeks` and `risk`."""

import argparse
from typing import Any, NamedTuple

import numpy as np

from ivi_jax.calibration.result import Calibration
from ivi_jax.calibration.vegas import vega_samples_by_asset
from ivi_jax.checks.errors import InputError
from ivi_jax.cli.job import Job, fits_of
from ivi_jax.cli.reports.output import as_rows, error_columns, show_line, show_table, with_error
from ivi_jax.desk.vega_hedge import liquid_hedge
from ivi_jax.desk.vegas import BANDS, QuoteVegas, per_point
from ivi_jax.products.base import Product, price_shape
from ivi_jax.runtime.progress import Say

_OF_OPTION = "expiry", "maturity", "strike", "black_vega"
_CLEAR_OF_NOISE = 3.0  # Standard errors. Two would not do, since the options are the best of many.


class VegaReport(QuoteVegas):
    def as_json(self) -> dict[str, Any]:
        sums = {"total": self.total(), "by_expiry": self.by_expiry()}
        return {"unit": "per vol point", **sums, "quotes": self.columns(), "hedge": self._hedge()}

    def _hedge(self) -> dict[str, Any]:
        hedge, columns = liquid_hedge(self), self.columns()
        options = {name: np.take(columns[name], hedge.quotes) for name in _OF_OPTION}
        options["type"] = np.where(hedge.is_call, "call", "put")
        return {
            "options": as_rows(options | error_columns({"to_buy": hedge.to_buy})),
            "unhedged_share": hedge.unhedged_share,
            "unhedged_by_expiry": hedge.unhedged_by_expiry,
        }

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
        hedge = self._hedge()
        if not (options := hedge["options"]):
            return
        show_line("A hedge of that vega in liquid options, with standard errors in brackets:")
        shown = {name: [x[name] for x in options] for name in ("expiry", "type", "strike")}
        show_table(
            shown | {"to_buy": [with_error(x["to_buy"], x["to_buy_stderr"]) for x in options]}
        )
        left = hedge["unhedged_by_expiry"]
        show_line(
            f"It leaves {hedge['unhedged_share']:.0%} of the risk, as a standard deviation under "
            f"smooth moves of the vols, and a vega of {left.sum():.3g} to all quotes together."
        )
        if any(abs(x["to_buy"]) < _CLEAR_OF_NOISE * x["to_buy_stderr"] for x in options):
            show_line("Noise may have chosen some of these options: give more --paths.")


class VegasByName(NamedTuple):
    """A `VegaReport` for each of several underlyings."""

    reports: dict[str, VegaReport]

    @classmethod
    def of(cls, fits: dict[str, Calibration], samples: dict[str, np.ndarray]) -> "VegasByName":
        return cls({name: VegaReport(*per_point(fits[name], x)) for name, x in samples.items()})

    def as_json(self) -> dict[str, Any]:
        return {name: report.as_json() for name, report in self.reports.items()}

    def columns(self) -> dict[str, Any]:
        each = [{"underlying": [n] * len(x.surface)} | x.columns() for n, x in self.reports.items()]
        return {heading: np.concatenate([own[heading] for own in each]) for heading in each[0]}

    def show(self) -> None:
        for name, report in self.reports.items():
            show_line(f"{name}:")
            report.show()


def require_one_price(product: Product) -> None:
    if np.prod(price_shape(product)) > 1:
        raise InputError("vegas to the quotes need one strike and one maturity")


def find_vegas(
    arguments: argparse.Namespace, job: Job, product: Product, say: Say
) -> VegaReport | VegasByName:
    fit, options = fits_of(arguments, job, "vegas to the quotes")
    say("taking the derivatives back through the calibration")
    samples = vega_samples_by_asset(job.key, fit, product, say, **options)
    if job.assets is None:
        return VegaReport(*per_point(fit, samples[0]))
    return VegasByName.of(job.assets.names.fits, dict(zip(job.names(), samples, strict=True)))
