"""`ivi-jax greeks`."""

import argparse

import numpy as np

from ivi_jax.analytic.pricing import exact_greeks
from ivi_jax.cli.bias import Bias, grid_bias
from ivi_jax.cli.config import load_config
from ivi_jax.cli.job import make_job, make_product, terms_of, with_grid
from ivi_jax.cli.output import show_results
from ivi_jax.montecarlo.greeks import greeks
from ivi_jax.request.sensitivities import each_greek, greek_units


def run(arguments: argparse.Namespace) -> int:
    config = load_config(arguments)
    job, bias = make_job(config), Bias("not computed", {})
    product = make_product(config, job.market)
    job = with_grid(job, product)
    estimate = greeks(job.key, job.model, product, job.market, **job.options)
    if not arguments.no_bias:
        bias = grid_bias(job, product, estimate, greeks, exact_greeks)
    numbers = {
        name: np.stack(each_greek(tree), -1).ravel()
        for name, tree in (estimate._asdict() | bias.columns).items()
    }
    units, elements = greek_units(job.model), estimate.value.price.size
    columns = {name: np.repeat(term, len(units)) for name, term in terms_of(product).items()}
    columns |= {"greek": np.tile(list(units), elements), **numbers}
    columns["unit"] = np.tile(list(units.values()), elements)
    show_results(job, product, bias.method, columns, arguments.json)
    return 0
