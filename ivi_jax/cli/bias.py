"""The bias of a grid: exact where a law is known, and measured by simulation elsewhere."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ivi_jax.cli.job import Job, checked
from ivi_jax.montecarlo.blocks import Estimate
from ivi_jax.products.base import Product
from ivi_jax.support.errors import NoExactPriceError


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
    try:
        (truth,) = exact(request)
    except NoExactPriceError:
        finer = job.options | {"steps": 2 * settings.steps}
        value, stderr = simulated(job.key, job.model, product, job.market, **finer)
        scale = 1 / (1 - 0.5 ** (settings.scheme.weak_order + settings.extrapolate))
        bias = jax.tree.map(lambda x, y: scale * np.subtract(x, y), estimate.value, value)
        noise = jax.tree.map(lambda x, y: scale * np.hypot(x, y), estimate.stderr, stderr)
        return Bias("from a second run with twice the steps", {"bias": bias, "bias_stderr": noise})
    try:
        steps, weights = zip(*settings.levels(), strict=True)
        means = [exact(request, settings.scheme, count)[0] for count in steps]
    except NoExactPriceError:
        bias = jax.tree.map(np.subtract, estimate.value, truth)
        columns = {"bias": bias, "bias_stderr": estimate.stderr, "fourier": truth}
        return Bias("the estimate less the Fourier value", columns)
    bias = jax.tree.map(lambda true, *own: np.tensordot(weights, own, 1) - true, truth, *means)
    return Bias("exact, from the scheme's law", {"bias": bias, "fourier": truth})
