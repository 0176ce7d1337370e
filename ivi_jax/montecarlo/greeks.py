"""Monte Carlo Greeks, with a standard error for each."""

import functools
from typing import Any, Unpack

import jax
import jax.numpy as jnp

from ivi_jax.market import Market
from ivi_jax.models import Model
from ivi_jax.montecarlo.blocks import Estimate
from ivi_jax.montecarlo.derivatives import path_refusals, payoff_refusals
from ivi_jax.montecarlo.estimator import estimate
from ivi_jax.montecarlo.guard import guard_greeks
from ivi_jax.montecarlo.noise import require_key
from ivi_jax.montecarlo.settings import DEFAULT_PATHS, Options, Settings, make_settings
from ivi_jax.request import Products, Request, like, make_request
from ivi_jax.schemes.base import Scheme
from ivi_jax.sensitivities import Greeks, differentiate
from ivi_jax.support.refusals import Refusal, announce, marked


def greeks(
    key: jax.Array,
    model: Model,
    product: Products,
    market: Market = Market(),
    *,
    paths: int = DEFAULT_PATHS,
    steps: int | None = None,
    scheme: str | Scheme = "ivi",
    **options: Unpack[Options],
) -> Any:
    """Estimate the price and all its Greeks: an `Estimate` of `Greeks`, or a list of them.

    The arguments are those of `price`, and each Greek is what autodiff of `price` gives. One that
    simulation cannot give is NaN, and a warning says why.
    """
    require_key(key)
    request = make_request(model, product, market)
    settings = make_settings(request, paths, steps, scheme, options)
    announce(refusal for own in _refusals(request, settings) for refusal in own)
    return like(product, guard_greeks(key, request, settings, _greeks(key, request, settings)))


def _refusals(request: Request, settings: Settings) -> list[list[Refusal]]:
    shared = path_refusals(request, settings.scheme)
    return [
        [
            refusal
            for refusal in (*shared, *payoff_refusals(request, product, settings.conditioning))
            # Gamma is the only second derivative here.
            if refusal.order == 1 or any(x is request.market for x in _listed(refusal.inputs))
        ]
        for product in request.products
    ]


def _listed(inputs: Any) -> tuple[Any, ...]:
    return inputs if isinstance(inputs, tuple) else (inputs,)


@functools.partial(jax.jit, static_argnames="settings")
def _greeks(key: jax.Array, request: Request, settings: Settings) -> list[Estimate[Greeks]]:
    def markers(moved: Request) -> list[jax.Array]:
        return [marked(jnp.zeros(()), own, quiet=True) for own in _refusals(moved, settings)]

    results = estimate(key, differentiate, request, settings)
    return [
        Estimate(*(jax.tree.map(jnp.add, part, refused) for part in result))
        for result, refused in zip(results, differentiate(markers, request), strict=True)
    ]
