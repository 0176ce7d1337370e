"""Monte Carlo prices."""

from typing import Any, Unpack

import jax

from ivi_jax.checks.data import is_traced, without_derivatives
from ivi_jax.market import Market
from ivi_jax.models.base import Model
from ivi_jax.montecarlo.estimators.estimator import estimate
from ivi_jax.montecarlo.random.noise import require_key
from ivi_jax.montecarlo.safeguards.derivatives import (
    kink_refusals,
    path_refusals,
    payoff_refusals,
    refusing,
    shared_date_refusals,
)
from ivi_jax.montecarlo.safeguards.payoff_guard import ramp_refusals
from ivi_jax.montecarlo.settings import DEFAULT_PATHS, Options, Settings, set_up
from ivi_jax.multi_market import AnyMarket
from ivi_jax.products.base import Position
from ivi_jax.request.checked import Products, one_or_list
from ivi_jax.request.request import Request
from ivi_jax.schemes.base import Scheme


def price(
    key: jax.Array,
    model: Model,
    product: Products,
    market: AnyMarket = Market(),
    *,
    paths: int = DEFAULT_PATHS,
    steps: int | None = None,
    scheme: str | Scheme = "ivi",
    **options: Unpack[Options],
) -> Any:
    """Estimate a product's price by simulation.

    By default the estimate and its derivatives are unbiased for the scheme on its grid. That grid's
    bias is not in `stderr`. A list of products shares one set of paths, through all their dates.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        model: Such as `Heston`.
        product: A product, whose fields may be arrays, or a list of products.
        market: The spot and the rates. By default a spot of 1, and no rates.
        paths: How many to simulate. Four times as many halve the standard error.
        steps: Between consecutive dates of the product. By default the kind of product decides.
            A model with a local vol has its own grid, each step of which is cut in this many.
        scheme: "ivi", "ivi-simple", "qe", "qe-martingale", "alfonsi", "euler", or a `Scheme`; or
            "exact", which needs just one step between dates, and by default takes one. A continuous
            barrier or an American still needs many, and is better left to "ivi".

    Options:
        grid: "even", "graded" for steps that shorten towards each date, or "front-loaded" for
            short ones just after each, as an `American` has by default. With `steps`, "even".
            A `Portfolio` has its own, "by-trade", each step of which `steps` cuts in that many.
        conditioning: Conditional Monte Carlo, on by default. Where the product allows, the part of
            the spot's noise that is independent of the variance is integrated out.
        antithetic: Pair each path with its mirror image.
        sobol: Use Sobol points; the error comes from 32 scrambles. `paths` is best a power of 2.
        extrapolate: Combine `steps` and twice as many to cancel the leading term of the bias.
        control: "hedge" subtracts the gains of a hedge, learnt on pilot paths, from any product and
            from each of its `greeks`. The mean stays the same. Or, for a product with no Fourier
            price: subtract related ones that have, and add back their exact prices, under the law
            of the "scheme" (same mean) or of the "model".
        mesh: A `jax.sharding.Mesh` whose devices share the paths.

    Returns:
        An `Estimate` of today's value, in the spot's currency, or a list of them for a list.

    Example:
        >>> value, stderr = ivi.price(key, model, ivi.European(100.0, 1.0), market)
        >>> print(f"{value:.2f} +/- {stderr:.3f}")
        7.98 +/- 0.007
    """
    require_key(key)
    request, settings = set_up(model, product, market, paths, steps, scheme, **options)
    return one_or_list(product, guarded_prices(key, request, settings))


def guarded_prices(key: jax.Array, request: Request, settings: Settings) -> list[Any]:
    """Each position's `Estimate`, with NaN for any derivative that autodiff would get wrong."""
    each = zip(request.positions, estimate(key, request, settings), strict=True)
    results = [own._replace(value=floored(own.value, x, request.market)) for x, own in each]
    if not is_traced(request):
        return results
    shared = path_refusals(request, settings.stepper.scheme) + shared_date_refusals(request)
    results = refusing(results, shared, request)
    for index, result in enumerate(results):
        refusals = payoff_refusals(request, index, settings.conditioning)
        refusals += kink_refusals(request, index) + ramp_refusals(key, request, settings, index)
        results[index] = refusing(result, refusals, request, index)
    return results


def floored(price: jax.Array, position: Position[Any], market: Market) -> jax.Array:
    """`price`, raised to the position's model-free lower bound if noise or bias took it under.

    The derivatives stay the estimate's own, or noise would decide whether there are any.
    """
    plain, market = without_derivatives((price, market))
    lifted = position.floored(plain, market)
    return price if lifted is None else (price - plain) + without_derivatives(lifted)
