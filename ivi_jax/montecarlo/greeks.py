"""Monte Carlo Greeks, with a standard error for each."""

from dataclasses import replace
from typing import Any, Unpack

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import is_traced, leading
from ivi_jax.checks.errors import InputError, warn
from ivi_jax.checks.rules import require_choice
from ivi_jax.market import Market
from ivi_jax.models.base import Model
from ivi_jax.montecarlo.estimators.estimator import estimate
from ivi_jax.montecarlo.estimators.moments import Estimate
from ivi_jax.montecarlo.estimators.sampling import Readout
from ivi_jax.montecarlo.pricing import floored
from ivi_jax.montecarlo.random.noise import require_key
from ivi_jax.montecarlo.safeguards.derivatives import (
    bears_on_greeks,
    path_refusals,
    payoff_refusals,
    refusing,
)
from ivi_jax.montecarlo.safeguards.payoff_guard import guard_greeks
from ivi_jax.montecarlo.settings import DEFAULT_PATHS, Options, Settings, set_up
from ivi_jax.multi_market import AnyMarket
from ivi_jax.numerics.refusals import Refusal, announce
from ivi_jax.products.abilities import HasExercisePolicy
from ivi_jax.products.base import Position
from ivi_jax.request.bumps import gamma_error, needs_bumps
from ivi_jax.request.checked import Products, one_or_list
from ivi_jax.request.request import Request
from ivi_jax.request.sensitivities import Greeks, differentiate, differentiate_in_reverse
from ivi_jax.runtime.programs import program
from ivi_jax.schemes.base import Scheme

_BUNDLE, _FORWARD_PER_REVERSE, _JOINT_FORWARD_PER_REVERSE = 64, 32, 5


def greeks(
    key: jax.Array,
    model: Model,
    product: Products,
    market: AnyMarket = Market(),
    *,
    paths: int = DEFAULT_PATHS,
    steps: int | None = None,
    scheme: str | Scheme = "ivi",
    sticky: str = "model",
    **options: Unpack[Options],
) -> Any:
    """Estimate a product's price and all its Greeks, each with a standard error.

    Each is what autodiff of `price` gives, except gamma under a local vol, cash dividends or
    several assets. That is a second difference of prices on the same paths, and its error includes
    the bump's bias. A Greek that simulation cannot give is NaN, and a warning says why.

    Args:
        key, model, product, market, paths, steps, scheme: As in `price`, and so are the options.
        sticky: What stays as the spot moves: the "model", or each smile in "moneyness". They differ
            only under a local vol, whose table then moves with the spot. `risk` has "strike".

    Returns:
        An `Estimate` whose `value` and `stderr` are `Greeks`, or a list of them for a list.

    Example:
        >>> value, stderr = ivi.greeks(key, model, ivi.European(100.0, 1.0), market)
        >>> print(f"{value.delta:.2f} {value.model.sigma:.1f} +/- {stderr.model.sigma:.2f}")
        0.69 -1.8 +/- 0.01
    """
    require_key(key)
    if sticky == "strike":
        raise InputError('sticky="strike" fits the model again, so it needs a fit: use risk()')
    require_choice("sticky", sticky, ("model", "moneyness"))
    request, settings = set_up(model, product, market, paths, steps, scheme, **options)
    if sticky == "moneyness" and request.is_local():
        moving = replace(settings, sticky_moneyness=True)
        results = guarded_greeks(key, request, moving, differentiate)
        return one_or_list(product, list(map(_without_policy_gamma, request.positions, results)))
    if _is_quicker_in_reverse(request, settings):
        bundled = replace(settings, bundle=_BUNDLE)
        return one_or_list(product, guarded_greeks(key, request, bundled, differentiate_in_reverse))
    return one_or_list(product, guarded_greeks(key, request, settings, differentiate))


def guarded_greeks(
    key: jax.Array, request: Request, settings: Settings, read: Readout
) -> list[Estimate[Greeks]]:
    """Each position's Greeks, with NaN and a warning for any that autodiff would get wrong."""
    refusals = [refusal for own in greek_refusals(request, settings) for refusal in own]
    announce(refusals)
    results = estimate(key, request, settings, read)
    if needs_bumps(request) or any(is_traced(x.when) or x.when for x in refusals):
        results = _qualified(results, request, settings.for_any_paths(), read)
    results = [
        Estimate(value._replace(price=floored(value.price, position, request.market)), stderr)
        for position, (value, stderr) in zip(request.positions, results, strict=True)
    ]
    return guard_greeks(key, request, settings, results)


def _without_policy_gamma(position: Position[Any], result: Estimate[Greeks]) -> Estimate[Greeks]:
    """`result` under sticky moneyness, with a NaN gamma if the position has early exercise.

    The exercise boundary moves with the vol table. Holding it fixed leaves gamma some 5% low.
    """
    if not any(isinstance(member, HasExercisePolicy) for member in position.members()):
        return result
    warn(
        f"the gamma of this {position.label()} is NaN: under sticky moneyness its exercise policy "
        "moves with the spot. risk() gives it"
    )
    return Estimate(*(part._replace(gamma=part.gamma * jnp.nan) for part in result))


def _is_quicker_in_reverse(request: Request, settings: Settings) -> bool:
    """Reverse mode takes a pass per price, not per parameter. Its errors need bundles of paths."""
    parameters = sum(x.size for x in jax.tree.leaves(request.process.numbers()))
    prices = sum(position.width() for position in request.positions)
    has_bundles = settings.paths >= _BUNDLE**2 * (1 + settings.antithetic) and not settings.sobol
    has_bundles &= not settings.hedges  # A hedge is learnt from each path's own Greeks.
    if request.process.asset_count > 1:  # Each direction then repeats the work of every asset.
        return (
            has_bundles
            and parameters > _JOINT_FORWARD_PER_REVERSE * prices
            and not request.is_local()
        )
    return has_bundles and parameters > _FORWARD_PER_REVERSE * prices and not needs_bumps(request)


def greek_refusals(request: Request, settings: Settings) -> list[list[Refusal]]:
    shared = path_refusals(request, settings.stepper.scheme)
    own = (payoff_refusals(request, i, settings.conditioning) for i in range(len(request.products)))
    highest = 1 if request.process.asset_count > 1 else 2  # A bumped gamma feels any kink.
    return [[x for x in shared + each if bears_on_greeks(x) and x.order <= highest] for each in own]


@program("settings", "read")
def _qualified(
    results: list[Estimate[Greeks]], request: Request, settings: Settings, read: Readout
) -> list[Estimate[Greeks]]:
    """`results`, with NaN for refused Greeks, and a bumped gamma's bias in its standard error."""

    def markers(moved: Request) -> list[jax.Array]:
        """Zeros whose derivatives are NaN in just the refused inputs, and so mask those Greeks."""
        each = enumerate(greek_refusals(moved, settings))
        return [refusing(jnp.zeros(()), own, moved, index, quiet=True) for index, own in each]

    def add(value: jax.Array, marker: jax.Array) -> jax.Array:
        """A marker has the axes of its parameter, but not those of the price."""
        return value + leading(marker, value.ndim)

    def with_plain_gamma(value: Any, stderr: Any) -> Estimate[Greeks]:
        error = gamma_error(request, value.gamma, stderr.gamma.value, value.delta)
        return Estimate(value._replace(gamma=value.gamma.value), stderr._replace(gamma=error))

    forward = differentiate if read is differentiate_in_reverse else read
    results = [
        Estimate(*(jax.tree.map(add, part, refused) for part in result))
        for result, refused in zip(results, forward(markers, request), strict=True)
    ]
    return [with_plain_gamma(*result) for result in results] if needs_bumps(request) else results
