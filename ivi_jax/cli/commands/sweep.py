"""`ivi-jax sweep`."""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.errors import InputError, warn
from ivi_jax.checks.rules import require_choice
from ivi_jax.cli.assets import input_files
from ivi_jax.cli.checkpoint import Checkpoint
from ivi_jax.cli.config import STRUCK_ON_SPOT, load_config
from ivi_jax.cli.destinations import require_destinations
from ivi_jax.cli.job import Job, make_job, make_product, terms_of, with_grid
from ivi_jax.cli.points import sweep_points
from ivi_jax.cli.reports.output import show_json, show_line, with_progress
from ivi_jax.cli.reports.tables import write_csv
from ivi_jax.models.base import number_fields
from ivi_jax.montecarlo.greeks import greeks
from ivi_jax.montecarlo.pricing import price
from ivi_jax.products.base import Product, price_shape
from ivi_jax.request.sensitivities import each_greek, greek_units

_BATCH = 16
_OF_SEVERAL = ["correlation", "vol_correlation"]  # Each is one number for all pairs.


def run(arguments: argparse.Namespace) -> int:
    config = load_config(arguments)
    require_destinations(arguments, config["sweep"].get("points"), *input_files(config["assets"]))
    job, quantity = make_job(config), config["sweep"].get("quantity", "price")
    product = make_product(config, job.market)
    if job.options["steps"] is None:
        job = with_grid(job, product)
    require_choice("quantity", quantity, greek_units(job.model, job.names()))
    fields = [*number_fields(job.model), *vars(job.market)]
    points = sweep_points(config["sweep"], _OF_SEVERAL if job.assets else fields)
    if config["assets"].get("match_returns"):
        raise InputError("a sweep sets the Brownian motions' correlations: drop --match-returns")
    count, elements = len(next(iter(points.values()))), int(np.prod(price_shape(product)))
    unstruck = "strike" not in config["product"] and "spot" not in config["market"]
    if (
        "spot" in points
        and unstruck
        and config["product"].get("type", "european") in STRUCK_ON_SPOT
    ):
        raise InputError("with a spot that varies, give --strike")
    is_grid = "points" not in config["sweep"]
    if arguments.plot and len(points) > 1 and not (len(points) == 2 and is_grid):
        raise InputError("--plot needs one parameter, or a grid of two")
    size = min(_BATCH, count)
    # Compiling checks the input, which must come before anything is written.
    evaluate = _batch_function(job, product, quantity).lower(_batch(points, 0, size)).compile()
    identity = [jax.random.key_data(job.key), job[1:4], product, quantity, points]
    checkpoint = Checkpoint(arguments.output, identity, 2 * elements)
    resumed = len(checkpoint)
    for start in with_progress(range(resumed, count, size), "Sweep"):
        checkpoint.append(np.asarray(evaluate(_batch(points, start, size)))[: count - start])
    value, stderr = checkpoint.rows().reshape(count, 2, elements).swapaxes(0, 1)
    terms = terms_of(product)
    columns = {name: np.repeat(column, elements) for name, column in points.items()}
    columns |= {name: np.tile(term, count) for name, term in terms.items()}
    results: dict[str, Any] = {
        "quantity": [quantity] * value.size,
        "value": value.ravel(),
        "stderr": stderr.ravel(),
    }
    write_csv(arguments.output, columns | results)
    if arguments.plot:
        from ivi_jax.cli.reports.plots import draw_sweep

        draw_sweep(arguments.plot, quantity, points, terms, value, stderr)
    checkpoint.path.unlink()
    invalid = int(np.isnan(value).any(1).sum())
    if invalid:
        first = ", ".join(
            f"--{k} {v[np.isnan(value).any(1).argmax()]:g}" for k, v in points.items()
        )
        warn(f"{invalid} of {count} points are NaN: ivi-jax greeks with {first} tells why")
    if arguments.json:
        show_json(
            {"output": arguments.output, "points": count, "invalid": invalid, "resumed": resumed}
        )
    else:
        earlier = f", {resumed} of them from an earlier run" * bool(resumed)
        show_line(f"{count} points are in {arguments.output}{earlier}; {invalid} are NaN")
    return 0


def _batch(points: dict[str, np.ndarray], start: int, size: int) -> dict[str, np.ndarray]:
    return {name: np.resize(column[start : start + size], size) for name, column in points.items()}


def _batch_function(job: Job, product: Product, quantity: str) -> Any:
    """A jitted function from a batch of points to a row for each: its values, then their errors."""
    position = list(greek_units(job.model, job.names())).index(quantity)
    function: Callable[..., Any] = greeks if position else price

    def row(point: dict[str, jax.Array]) -> jax.Array:
        # A field with several pieces keeps its shape, so each Greek keeps its position.
        fields = {
            n: jnp.full(() if job.assets else np.shape(x), point[n])
            for n, x in vars(job.model).items()
            if n in point
        }
        model = job.model.replace(**fields)
        market = job.market.replace(**{name: point[name] for name in point.keys() - fields.keys()})
        estimate = function(job.key, model, product, market, **job.options)
        return jnp.concatenate(
            [(each_greek(x)[position] if position else x).ravel() for x in estimate]
        )

    return jax.jit(jax.vmap(row))
