"""The bias of a grid: exact where a law is known, and measured by simulation elsewhere."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ivi_jax.analytic.pricing import require_exact
from ivi_jax.analytic.transforms import Transform
from ivi_jax.checks.errors import NoExactPriceError
from ivi_jax.cli.job import Job, checked
from ivi_jax.montecarlo.estimators.blocks import Estimate
from ivi_jax.montecarlo.estimators.convergence import fitted_bias
from ivi_jax.montecarlo.settings import Settings
from ivi_jax.montecarlo.tolerance import FITTED_GRID
from ivi_jax.products.base import Product
from ivi_jax.request.checked import Request
from ivi_jax.request.grid import fewest_steps


class Bias(NamedTuple):
    method: str
    columns: dict[str, Any]


def grid_bias(
    job: Job,
    product: Product,
    estimate: Estimate[Any],
    simulated: Callable[..., Estimate[Any]],
    exact: Callable[..., list[Any]],
) -> Bias:
    """`simulated` is `price` or `greeks`, and `exact` its counterpart without noise."""
    request, settings = checked(job, product)
    if request.process.is_fitted_to_its_grid:
        return Bias(FITTED_GRID, {})
    try:
        require_exact(request)
        (truth,) = exact(request)
    except NoExactPriceError:
        return _measured(job, product, estimate, simulated, request, settings)
    try:
        grids, weights = zip(*settings.levels(), strict=True)
        means = [exact(request, Transform(settings.stepper, stepping))[0] for stepping in grids]
    except NoExactPriceError:
        bias = jax.tree.map(np.subtract, estimate.value, truth)
        columns = {"bias": bias, "bias_stderr": estimate.stderr, "fourier": truth}
        return Bias("the estimate less the Fourier value", columns)
    bias = jax.tree.map(lambda true, *own: np.tensordot(weights, own, 1) - true, truth, *means)
    return Bias("exact, from the scheme's law", {"bias": bias, "fourier": truth})


def _measured(
    job: Job,
    product: Product,
    estimate: Estimate[Any],
    simulated: Callable[..., Estimate[Any]],
    request: Request,
    settings: Settings,
) -> Bias:
    own = settings.stepping.steps
    others = _other_steps(request, settings)
    runs = [estimate]
    for steps in others:
        key, options = jax.random.fold_in(job.key, steps), job.options | {"steps": steps}
        runs.append(simulated(key, job.model, product, job.market, **options))
    fastest = settings.stepper.scheme.weak_order + settings.extrapolate + 0.1
    # One row for each run, and in it an `Estimate` for each Greek.
    table = [map(Estimate, *map(jax.tree.leaves, run)) for run in runs]
    fits = [fitted_bias([own, *others], each, own, fastest) for each in zip(*table, strict=True)]
    layout = jax.tree.structure(estimate.value)
    bias, noise = (jax.tree.unflatten(layout, part) for part in zip(*fits, strict=True))
    method = f"fitted to this run and two more, with steps {others[0]} and {others[1]}"
    return Bias(method, {"bias": bias, "bias_stderr": noise})


def _other_steps(request: Request, settings: Settings) -> tuple[int, int]:
    """Finer grids are the better guide, but past a fine one they cost much and show only noise."""
    steps = settings.stepping.steps
    if request.process.own_steps():
        return 2 * steps, 4 * steps
    in_all = steps * request.calendar.dates.shape[-1]
    fewest = fewest_steps(request, settings.stepper, settings.stepping.grid) or steps
    if in_all >= 256 and steps // 16 >= fewest:
        return steps // 16, steps // 4
    return (4 * steps, 16 * steps) if in_all <= 16 else (2 * steps, 4 * steps)
