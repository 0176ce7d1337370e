"""`ivi-jax greeks`."""

import argparse
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ivi_jax.analytic.pricing import exact_greeks
from ivi_jax.checks.errors import InputError
from ivi_jax.cli.assets import input_files
from ivi_jax.cli.config import load_config
from ivi_jax.cli.destinations import require_destinations
from ivi_jax.cli.job import bias_of, fits_of, make_job, make_product, terms_of, with_grid
from ivi_jax.cli.reports.output import show_results, stages
from ivi_jax.cli.reports.tables import write_csv
from ivi_jax.cli.reports.vegas import VegaReport, find_vegas, require_one_price
from ivi_jax.desk.risk import risk
from ivi_jax.desk.vegas import BANDS
from ivi_jax.montecarlo.estimators.bias import NOT_COMPUTED
from ivi_jax.montecarlo.greeks import greeks
from ivi_jax.request.sensitivities import each_greek, greek_units


def run(arguments: argparse.Namespace) -> int:
    config = load_config(arguments)
    require_destinations(arguments, *input_files(config["assets"]))
    job, bias = make_job(config), NOT_COMPUTED
    product = make_product(config, job.market)
    sticky = arguments.sticky or "model"
    wants_vegas = arguments.quote_vegas or arguments.output or arguments.plot
    if wants_vegas:
        require_one_price(product)
        fits_of(arguments, job, "vegas to the quotes")  # It refuses before any work is done.
    if job.assets and arguments.plot:
        raise InputError("--plot draws the vegas of one underlying: with several, use --output")
    units = greek_units(job.model, job.names())
    if sticky == "strike":
        saved, options = fits_of(arguments, job, "Greeks under sticky strike")
        estimate = risk(job.key, saved, product, **options)
        units = _units_of_risk(units, job.names(), saved)
    else:
        job, simulated = with_grid(job, product), functools.partial(greeks, sticky=sticky)
        estimate = simulated(job.key, job.model, product, job.market, **job.options)
        if not arguments.no_bias:
            bias = bias_of(job, product, estimate, simulated, exact_greeks)
    numbers = {
        name: np.stack(each_greek(tree), -1).ravel()
        for name, tree in (estimate._asdict() | bias.columns()).items()
    }
    elements = estimate.value.price.size
    columns = {name: np.repeat(term, len(units)) for name, term in terms_of(product).items()}
    columns |= {"greek": np.tile(list(units), elements), **numbers}
    columns["unit"] = np.tile(list(units.values()), elements)
    if not wants_vegas:
        show_results(job, product, bias.method, columns, arguments.json, sticky=sticky)
        return 0
    with stages() as say:
        vegas = find_vegas(arguments, job, product, say)
    more = {"sticky": sticky, "quote_vegas": vegas.as_json()}
    show_results(job, product, bias.method, columns, arguments.json, **more)
    if not arguments.json:
        vegas.show()
    if arguments.output:
        write_csv(arguments.output, vegas.columns())
    if arguments.plot and isinstance(vegas, VegaReport):
        from ivi_jax.cli.reports.plots import draw_vegas

        labels = [expiry.label for expiry in vegas.fit.expiries]
        draw_vegas(arguments.plot, labels, BANDS, vegas.by_band(), *vegas.by_expiry())
    return 0


def _units_of_risk(units: dict[str, str], names: Sequence[str], fits: Any) -> dict[str, str]:
    """`risk` has no derivatives in a model's parameters, but has that in any cash dividends."""
    own = {
        name: "per 1 of every quoted vol" if name.startswith("vega") else unit
        for name, unit in units.items()
        if not name.startswith("d_")
    }
    for name, fit in zip(names, fits, strict=True) if names else [("", fits)]:
        if fit.market.cash_dividends:
            own[f"d_cash_dividends_{name}".rstrip("_")] = "per 1 of a factor on them all"
    return own | {name: unit for name, unit in units.items() if name.startswith("d_correlation")}
