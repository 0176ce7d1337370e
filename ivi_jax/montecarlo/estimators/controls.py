"""The option `control`: what is taken from each path, and the exact mean that is put back.

A product with a control of its own is split in two. Any other is regressed on Europeans, on paths
apart from the pricing ones, so that no bias comes of it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.analytic.pricing import exact_price
from ivi_jax.analytic.transforms import Transform
from ivi_jax.checks.data import namespace, without_derivatives
from ivi_jax.montecarlo.settings import Settings
from ivi_jax.products.abilities import control_of
from ivi_jax.products.machinery.vanillas import Vanillas, takes_vanillas
from ivi_jax.request.checked import Request

_SCORES = np.array([-np.inf, -2.0, -1.3, -0.8, -0.4, -0.15, 0.1, 0.35, 0.65, 1.0])  # The strikes.
_RIDGE = 1e-4


class Hedge(NamedTuple):
    """One product's Europeans, along a first axis."""

    weights: jax.Array
    means: jax.Array

    def gain(self, values: jax.Array) -> jax.Array:
        """On each path. Their kinks would spoil its derivatives, so it has none."""
        excess = values - self.means[..., None]
        return jax.lax.stop_gradient((self.weights[..., None] * excess).sum(0))


def hedged_places(request: Request, settings: Settings) -> list[int]:
    each = enumerate(request.contracts if settings.control else [])
    return [index for index, contract in each if takes_vanillas(contract)]


def as_simulated(request: Request, settings: Settings) -> Request:
    """Each product less its own control, and then the Europeans for those at `hedged_places`."""
    if not settings.control:
        return request
    quiet = [(control_of(each) or [each.product])[0] for each in request.contracts]
    places = hedged_places(request, settings)
    products = *quiet, *(_vanillas(request, index) for index in places)
    return with_products(request, products, places)


def with_products(request: Request, products: tuple[Any, ...], places: list[int]) -> Request:
    """The extra products have the dates of those at `places`."""
    rows, columns = ((*own, *(own[i] for i in places)) for own in request.calendar[1:3])
    calendar = request.calendar._replace(rows=rows, columns=columns)
    return request._replace(products=products, calendar=calendar)


def _vanillas(request: Request, index: int) -> Vanillas:
    dynamics, times = request.process.dynamics(), request.calendar.times(index)
    variance = dynamics.mean_integrated_variance(times[..., -1]) + 1e-4 * times[..., -1] + 1e-12
    scores = _SCORES.reshape(-1, *[1] * len(request.contracts[index].shape()))
    xp = namespace(request)
    strikes = request.market.forward(times[..., -1]) * xp.exp(scores * xp.sqrt(variance))
    return without_derivatives(Vanillas(strikes, times))


def known_mean(request: Request, settings: Settings) -> Any:
    """That of the request's one product, under the law that `control` names."""
    if settings.control == "model":
        return exact_price(request)[0]
    return sum(
        weight * exact_price(request, Transform(settings.stepper, stepping))[0]
        for stepping, weight in settings.levels()
    )


def best_weights(values: jax.Array, vanillas: jax.Array) -> jax.Array:
    """By least squares over the paths, on the last axis."""
    values, vanillas = (
        x - x.mean(-1, keepdims=True) for x in (values, jnp.moveaxis(vanillas, 0, -2))
    )
    spread = jnp.sqrt((vanillas**2).mean(-1))
    rounding = 1e3 * jnp.finfo(spread.dtype).eps * spread.max(-1, keepdims=True)
    # A European that paid on very few paths would get a wild weight.
    is_known = (spread > rounding) & ((vanillas**4).mean(-1) < 0.05 * values.shape[-1] * spread**4)
    scale = jnp.where(is_known, 1 / jnp.where(is_known, spread, 1.0), 0.0)
    scaled = vanillas * scale[..., None]
    matrix = (
        jnp.einsum("...ip,...jp->...ij", scaled, scaled, precision="highest") / values.shape[-1]
    )
    wanted = (scaled * values[..., None, :]).mean(-1, keepdims=True)
    weights = jnp.linalg.solve(matrix + _RIDGE * np.eye(len(_SCORES)), wanted)[..., 0] * scale
    return jnp.moveaxis(jnp.nan_to_num(weights, posinf=0.0, neginf=0.0), -1, 0)
