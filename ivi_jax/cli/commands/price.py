"""`ivi-jax price`."""

import argparse

import numpy as np

from ivi_jax.analytic.pricing import exact_price
from ivi_jax.checks.errors import InputError
from ivi_jax.cli.config import load_config
from ivi_jax.cli.job import bias_of, make_job, make_product, terms_of, with_grid
from ivi_jax.cli.reports.output import show_results
from ivi_jax.montecarlo.estimators.bias import NOT_COMPUTED, Bias
from ivi_jax.montecarlo.estimators.moments import Estimate
from ivi_jax.montecarlo.pricing import price
from ivi_jax.montecarlo.tolerance import price_to_tolerance

_KEPT = {"seed", "scheme"}  # The settings that --tolerance leaves to the user.


def run(arguments: argparse.Namespace) -> int:
    config = load_config(arguments)
    job, bias, status = make_job(config), NOT_COMPUTED, 0
    product = make_product(config, job.market)
    terms = job.key, job.model, product, job.market
    if arguments.tolerance is None:
        job = with_grid(job, product)
        value, stderr = price(*terms, **job.options)
        if not arguments.no_bias:
            bias = bias_of(job, product, Estimate(value, stderr), price, exact_price)
    else:
        if chosen := sorted((config["simulation"] | config["estimator"]).keys() - _KEPT):
            raise InputError(f"--tolerance makes its own choice of {', '.join(chosen)}")
        scheme = config["simulation"].get("scheme", "fastest")
        result = price_to_tolerance(*terms, tolerance=arguments.tolerance, scheme=scheme)
        value, stderr, status = result.value, result.stderr, int(not result.converged)
        job, bias = job._replace(options=result.settings), Bias(result.message, result.bias)
    numbers = {"price": value, "stderr": stderr} | bias.columns()
    columns = terms_of(product) | {name: np.ravel(column) for name, column in numbers.items()}
    show_results(job, product, bias.method, columns, arguments.json)
    return status
