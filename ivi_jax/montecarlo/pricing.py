"""Monte Carlo prices."""

from typing import Any, Unpack

import jax

from ivi_jax.checks.data import is_traced
from ivi_jax.market import Market
from ivi_jax.models.base import Model
from ivi_jax.montecarlo.estimators.estimator import estimate
from ivi_jax.montecarlo.random.noise import require_key
from ivi_jax.montecarlo.safeguards.derivatives import (
    dividend_refusals,
    path_refusals,
    payoff_refusals,
    refusing,
    shared_date_refusals,
)
from ivi_jax.montecarlo.safeguards.floors import floored
from ivi_jax.montecarlo.safeguards.guard import guard_prices
from ivi_jax.montecarlo.settings import DEFAULT_PATHS, Options, Settings, make_settings
from ivi_jax.request.checked import Products, Request, make_request, one_or_list
from ivi_jax.schemes.base import Scheme


def price(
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
        scheme: "ivi", "ivi-simple", "qe", "qe-martingale", "alfonsi", "euler", or a `Scheme`.

    Options:
        grid: "even", "graded" for steps that shorten towards each date, or "front-loaded" for
            short ones just after each, as an `American` has by default. With `steps`, "even".
            A `Portfolio` has its own, "by-trade", each step of which `steps` cuts in that many.
        conditioning: Integrate out the spot's own noise where the product allows. On by default.
        antithetic: Pair each path with its mirror image.
        sobol: Use Sobol points; the error comes from 32 scrambles. `paths` is best a power of 2.
        extrapolate: Combine `steps` and twice as many to cancel the leading term of the bias.
        control: For a product with no Fourier price: subtract related ones that have, and add back
            their exact prices, under the law of the "scheme" (same mean) or of the "model".
        mesh: A `jax.sharding.Mesh` whose devices share the paths.

    Returns:
        An `Estimate` of today's value, in the spot's currency, or a list of them for a list.

    Example:
        >>> value, stderr = ivi.price(key, model, ivi.European(100.0, 1.0), market)
        >>> print(f"{value:.2f} +/- {stderr:.3f}")
        7.98 +/- 0.007
    """
    require_key(key)
    request = make_request(model, product, market)
    settings = make_settings(request, paths, steps, scheme, options)
    return one_or_list(product, guarded_prices(key, request, settings))


def guarded_prices(key: jax.Array, request: Request, settings: Settings) -> list[Any]:
    """With NaN for each derivative that autodiff would get wrong."""
    estimates = [
        own._replace(value=floored(own.value, contract, request.market))
        for contract, own in zip(request.contracts, estimate(key, request, settings), strict=True)
    ]
    if is_traced(request):
        shared = path_refusals(request, settings.stepper.scheme) + shared_date_refusals(request)
        estimates = refusing(estimates, shared, request)
        for index, result in enumerate(estimates):
            own = payoff_refusals(request, index, settings.conditioning)
            own += dividend_refusals(request, index)
            estimates[index] = refusing(result, own, request, index)
        estimates = guard_prices(key, request, settings, estimates)
    return estimates
