"""The option `control`: control variates, whose exact mean is known (Glasserman, 2004, 4.1).

A product with a control of its own, such as the geometric Asian for the arithmetic one, is split in
two. Any other on the spot is regressed on Europeans that end with it.
"""

from typing import Annotated, Any, NamedTuple

import jax
import numpy as np

from ivi_jax.analytic.pricing import exact_price
from ivi_jax.checks.data import Array, namespace, without_derivatives
from ivi_jax.montecarlo.settings import Settings
from ivi_jax.products.base import Product
from ivi_jax.products.machinery.vanillas import Vanillas, takes_vanillas
from ivi_jax.request.request import Request

# The puts' strikes, in deviations of log S from the forward. -inf stands for the spot itself.
_SCORES = np.array([-np.inf, -2.0, -1.3, -0.8, -0.4, -0.15, 0.1, 0.35, 0.65, 1.0])
_RIDGE = 1e-4
_FEWEST_PATHS = 20  # A control whose variance comes from fewer paths is dropped as unreliable.


class Regression(NamedTuple):
    """The weights and exact means of one product's European controls, along a first axis."""

    weights: jax.Array
    means: jax.Array

    def gain(self, values: jax.Array) -> jax.Array:
        """Each path's sum of weight (control - mean). It has no derivative: controls have kinks."""
        excess = values - self.means[..., None]
        return jax.lax.stop_gradient((self.weights[..., None] * excess).sum(0))


def regressed_places(request: Request, settings: Settings) -> list[int]:
    each = enumerate(request.positions if settings.control else [])
    return [index for index, position in each if takes_vanillas(position)]


def with_controls(request: Request, settings: Settings) -> Request:
    """The request to simulate: each product less its own control, then Europeans to regress on."""
    if not settings.control:
        return request
    rests = [(each.split() or [each.product])[0] for each in request.positions]
    places = regressed_places(request, settings)
    products = *rests, *(_vanillas(request, index) for index in places)
    return request.with_products(products, [*range(len(rests)), *places])


def _vanillas(request: Request, index: int) -> Vanillas:
    dynamics, times = request.process.dynamics(), request.schedule.times(index)
    variance = dynamics.mean_integrated_variance(times[..., -1]) + 1e-4 * times[..., -1] + 1e-12
    scores = _SCORES.reshape(-1, *[1] * len(request.positions[index].shape()))
    xp = namespace(request)
    strikes = request.market.forward(times[..., -1]) * xp.exp(scores * xp.sqrt(variance))
    return without_derivatives(Vanillas(strikes, times))


def known_mean(request: Request, index: int, control: Product, settings: Settings) -> Any:
    """The exact mean of a control for the product at `index`, under the model or the scheme."""
    if settings.control == "model":
        return exact_price(request.with_products((control,), [index]))[0]
    mean: Any = 0.0
    for multiple, weight in settings.levels():
        alone = request.refined(multiple).as_walked().with_products((control,), [index])
        mean += weight * exact_price(alone, settings.stepper)[0]
    return mean


def best_weights(
    values: Annotated[Array, "*element path"],
    controls: Annotated[Array, "control *#element path"],
    ridge: float = _RIDGE,
) -> Annotated[Any, "control *element"]:
    """The controls' weights, by ridge regression over the paths. One that hardly varies gets 0."""
    xp, paths = namespace(values, controls), values.shape[-1]
    values, controls = (
        x - x.mean(-1, keepdims=True) for x in (values, xp.moveaxis(controls, 0, -2))
    )
    spread = xp.sqrt((controls**2).mean(-1))
    is_known = spread > 1e3 * xp.finfo(spread.dtype).eps * spread.max(-1, keepdims=True)
    scaled = controls / xp.where(is_known, spread, np.inf)[..., None]
    is_known &= (scaled**4).mean(-1) < paths / _FEWEST_PATHS
    scaled *= is_known[..., None]
    with jax.default_matmul_precision("highest"):
        matrix = scaled @ xp.swapaxes(scaled, -1, -2) / paths + ridge * np.eye(spread.shape[-1])
        weights = xp.linalg.solve(matrix, scaled @ values[..., None] / paths)[..., 0]
    weights /= xp.where(is_known, spread, np.inf)
    return xp.moveaxis(xp.nan_to_num(weights, posinf=0.0, neginf=0.0), -1, 0)
