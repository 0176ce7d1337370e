"""`ivi-jax price`."""

import argparse
from typing import Any

import numpy as np

from ivi_jax.analytic.pricing import fourier_price, scheme_price
from ivi_jax.cli.config import load_config
from ivi_jax.cli.job import make_job, make_product, terms_of
from ivi_jax.cli.output import describe, rounded, show_json, show_line, show_table
from ivi_jax.montecarlo.estimator import DEFAULT_PATHS, DEFAULT_STEPS
from ivi_jax.montecarlo.pricing import price


def run(arguments: argparse.Namespace) -> int:
    config = load_config(arguments)
    key, model, market, options = make_job(config)
    product = make_product(config, market)
    options = {"paths": DEFAULT_PATHS, "steps": DEFAULT_STEPS, "scheme": "ivi", **options}
    estimate = price(key, model, product, market, **options)
    exact = fourier_price(model, product, market)
    bias = np.subtract(scheme_price(model, product, market, steps=options["steps"]), exact)
    columns: dict[str, Any] = {"price": estimate.value, "stderr": estimate.stderr}
    columns |= {"bias": bias, "fourier": exact}
    columns = terms_of(product) | {name: np.ravel(column) for name, column in columns.items()}
    if arguments.json:
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        show_json({"model": model, "market": market, "simulation": options, "results": rows})
        return 0
    show_line(describe(model))
    show_line(", ".join(f"{name} {value}" for name, value in options.items()))
    show_table(columns | {name: rounded(columns[name]) for name in ("stderr", "bias")})
    return 0
