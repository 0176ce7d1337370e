"""Monte Carlo Greeks, with a standard error for each."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp

from ivi_jax.market import Market
from ivi_jax.models.base import Model
from ivi_jax.montecarlo.blocks import Estimate
from ivi_jax.montecarlo.derivatives import bears_on_greeks, path_refusals, payoff_refusals, refusing
from ivi_jax.montecarlo.estimator import Readout, estimate
from ivi_jax.montecarlo.guard import guard_greeks
from ivi_jax.montecarlo.noise import require_key
from ivi_jax.montecarlo.settings import DEFAULT_PATHS, Options, Settings, make_settings
from ivi_jax.numerics.programs import program
from ivi_jax.numerics.refusals import Refusal, announce
from ivi_jax.request.checked import Products, Request, make_request, one_or_list
from ivi_jax.request.sensitivities import Greeks, differentiate, gamma_rounding
from ivi_jax.schemes.base import Scheme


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
    return one_or_list(product, guarded_greeks(key, request, settings))


def guarded_greeks(
    key: jax.Array, request: Request, settings: Settings, read: Readout = differentiate
) -> list[Estimate[Greeks]]:
    announce(refusal for own in _refusals(request, settings) for refusal in own)
    return guard_greeks(key, request, settings, _greeks(key, request, settings, read))


def _refusals(request: Request, settings: Settings) -> list[list[Refusal]]:
    shared = path_refusals(request, settings.stepper.scheme)
    own = (payoff_refusals(request, i, settings.conditioning) for i in range(len(request.products)))
    return [list(filter(bears_on_greeks, shared + refusals)) for refusals in own]


@program("settings", "read")
def _greeks(
    key: jax.Array, request: Request, settings: Settings, read: Readout
) -> list[Estimate[Greeks]]:
    def markers(moved: Request) -> list[jax.Array]:
        each = enumerate(_refusals(moved, settings))
        return [refusing(jnp.zeros(()), own, moved, index, quiet=True) for index, own in each]

    def add(value: jax.Array, marker: jax.Array) -> jax.Array:
        """A marker has the axes of its parameter, but not those of the price."""
        return value + marker.reshape(marker.shape + (1,) * (value.ndim - marker.ndim))

    def with_rounding(value: Greeks, stderr: Greeks) -> Estimate[Greeks]:
        gamma = jnp.hypot(stderr.gamma, gamma_rounding(request, value.delta))
        return Estimate(value, stderr._replace(gamma=gamma))

    results = estimate(key, read, request, settings)
    if request.reads_spot():
        results = [with_rounding(*result) for result in results]
    return [
        Estimate(*(jax.tree.map(add, part, refused) for part in result))
        for result, refused in zip(results, read(markers, request), strict=True)
    ]
