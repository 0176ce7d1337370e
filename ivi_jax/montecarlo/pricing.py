"""Monte Carlo prices."""

from typing import Any, Unpack

import jax

from ivi_jax.checks.data import is_traced
from ivi_jax.market import Market
from ivi_jax.models.base import Model
from ivi_jax.montecarlo.derivatives import (
    dividend_refusals,
    path_refusals,
    payoff_refusals,
    refusing,
    shared_date_refusals,
)
from ivi_jax.montecarlo.estimator import estimate
from ivi_jax.montecarlo.guard import guard_prices
from ivi_jax.montecarlo.noise import require_key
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
    """Estimate a product's price: an `Estimate`, or a list of them for a list of products.

    By default the estimate and its derivatives are unbiased for the scheme, with `steps` steps
    between consecutive dates. Without `steps`, the grid is chosen by the kind of product. A list of
    products shares one set of paths, through all their dates.

    Options:
        grid: "even", or "graded" for steps that shorten towards each date. With `steps`, "even".
        conditioning: Integrate out the spot's own noise where the product allows. On by default.
        antithetic: Pair each path with its mirror image.
        sobol: Use Sobol points; the error comes from 32 scrambles. `paths` is best a power of 2.
        extrapolate: Combine `steps` and twice as many to cancel the leading term of the bias.
        control: For arithmetic Asians, subtract the geometric one and add back its exact price,
            under the law of the "scheme" (same mean) or of the "model" (less bias).
        mesh: A `jax.sharding.Mesh` whose devices share the paths.
    """
    require_key(key)
    request = make_request(model, product, market)
    settings = make_settings(request, paths, steps, scheme, options)
    return one_or_list(product, guarded_prices(key, request, settings))


def guarded_prices(key: jax.Array, request: Request, settings: Settings) -> list[Any]:
    """With NaN for each derivative that autodiff would get wrong."""
    estimates = estimate(key, request, settings)
    if is_traced(request):
        shared = path_refusals(request, settings.stepper.scheme) + shared_date_refusals(request)
        estimates = refusing(estimates, shared, request)
        for index, result in enumerate(estimates):
            own = payoff_refusals(request, index, settings.conditioning)
            own += dividend_refusals(request, index)
            estimates[index] = refusing(result, own, request, index)
        estimates = guard_prices(key, request, settings, estimates)
    return estimates
