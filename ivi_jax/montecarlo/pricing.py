"""Monte Carlo prices."""

import functools
from typing import Any

import jax

from ivi_jax.grid import admissible, require_admissible
from ivi_jax.market import Market
from ivi_jax.models import Model
from ivi_jax.montecarlo.blocks import Estimate
from ivi_jax.montecarlo.derivatives import path_refusals, payoff_refusals, shared_date_refusals
from ivi_jax.montecarlo.estimator import (
    DEFAULT_PATHS,
    DEFAULT_STEPS,
    Settings,
    estimate,
    make_settings,
)
from ivi_jax.montecarlo.noise import require_key
from ivi_jax.montecarlo.payoffs import Payoffs
from ivi_jax.request import Products, Request, like, make_request
from ivi_jax.schemes.base import Scheme
from ivi_jax.support.data import is_traced
from ivi_jax.support.refusals import marked
from ivi_jax.support.rules import nan_unless


def price(
    key: jax.Array,
    model: Model,
    product: Products,
    market: Market = Market(),
    *,
    paths: int = DEFAULT_PATHS,
    steps: int = DEFAULT_STEPS,
    scheme: str | Scheme = "ivi",
    conditioning: bool = True,
) -> Any:
    """Estimate a product's price: an `Estimate`, or a list of them for a list of products.

    The estimate and its derivatives are unbiased for the scheme, with `steps` steps between
    consecutive dates. A list of products shares one set of paths, through all their dates.
    """
    require_key(key)
    settings = make_settings(paths, steps, scheme, conditioning=conditioning)
    request = make_request(model, product, market)
    require_admissible(request, settings.scheme, settings.steps)
    estimates = _price(key, request, settings)
    if is_traced(request):
        shared = [*path_refusals(request, settings.scheme), *shared_date_refusals(request)]
        estimates = [
            marked(result, payoff_refusals(request, item, settings.conditioning))
            for item, result in zip(request.products, marked(estimates, shared), strict=True)
        ]
    return like(product, estimates)


@functools.partial(jax.jit, static_argnames="settings")
def _price(key: jax.Array, request: Request, settings: Settings) -> list[Estimate[Any]]:
    payoffs = Payoffs(request, settings.scheme, settings.steps, settings.conditioning)
    return by_product(estimate(key, payoffs, request, settings), request, settings)


def by_product(
    result: Estimate[list[Any]], request: Request, settings: Settings
) -> list[Estimate[Any]]:
    """Split an estimate of lists into a list of estimates, with NaN in the invalid lanes."""
    grid_ok = jax.numpy.asarray(admissible(request, settings.scheme, settings.steps))
    return [
        nan_unless(valid & grid_ok[rows], Estimate(value, stderr))
        for value, stderr, valid, rows in zip(
            *result, request.valid(), request.calendar.rows, strict=True
        )
    ]
