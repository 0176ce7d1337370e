"""A price's derivative in each quote, through the calibration, by reverse mode."""

import functools
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.calibration.joint import OneOrSeveral, joined
from ivi_jax.calibration.leverage.particles import leverage_by_particles
from ivi_jax.calibration.local.surface_fit import restore_problem
from ivi_jax.calibration.parametric.uncertainty import restore_optimum
from ivi_jax.calibration.result import quotes_at_optimum
from ivi_jax.checks.data import is_traced
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import require_count, require_type
from ivi_jax.market import Market
from ivi_jax.models.base import Model, model_as_arrays
from ivi_jax.models.heston import Heston
from ivi_jax.models.local_stochastic import LocalStochasticVol
from ivi_jax.models.local_vol import LocalVol
from ivi_jax.models.multi_asset import MultiAsset
from ivi_jax.models.table import SpotTable
from ivi_jax.montecarlo.estimators.moments import Estimate
from ivi_jax.montecarlo.pricing import guarded_prices
from ivi_jax.montecarlo.random.noise import require_key, seed_of
from ivi_jax.montecarlo.safeguards.derivatives import path_refusals, payoff_refusals
from ivi_jax.montecarlo.settings import DEFAULT_PATHS, Settings, set_up
from ivi_jax.numerics.refusals import announce
from ivi_jax.products.base import Product, price_shape
from ivi_jax.quotes.surface import Surface
from ivi_jax.request.checked import Products, one_or_list
from ivi_jax.request.records import build
from ivi_jax.request.request import Request
from ivi_jax.runtime.programs import program
from ivi_jax.runtime.progress import Say, silent, with_time_left
from ivi_jax.runtime.threads import with_one_blas_thread

Samples = Annotated[np.ndarray, "batch quote"]

BATCHES = 16
_PARTICLES = 2**14  # In each batch.


def quote_vegas(key: jax.Array, fit: OneOrSeveral, product: Products, **options: Any) -> Any:
    """A price's derivative in each quote's vol, if the model were calibrated again.

    The result is an `Estimate`, or a list of them, with a last axis of quotes in the order of
    `fit.surface`. Each is for a change of 1, so a hundredth of it is for a vol point. The spread
    around the quote, the forwards and the settings of the fit stay as they are. The options are
    those of `price`, and the errors come from 16 batches of the paths. It computes in float64,
    and cannot be traced.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        fit: A `Calibration` that converged, of any model. Or one for each asset, with the keywords
            that `risk` then takes: the `Estimate` then holds a list, with each fit's vegas.
        product: A product, whose fields may be arrays, or a list of products.

    Returns:
        An `Estimate`, in the spot's currency for a change of 1 in a vol.

    Example:
        >>> vols = [[0.24, 0.2, 0.18], [0.23, 0.2, 0.18]]
        >>> surface = ivi.Surface([90, 100, 110], [[0.5], [1.0]], vols, market)
        >>> fit = ivi.calibrate(surface, fixed={"kappa": 2.0})
        >>> vegas = ivi.quote_vegas(key, fit, ivi.European(100.0, 1.0)).value
        >>> print(vegas.shape, round(float(vegas.sum()) / 100, 1))
        (6,) 0.4
    """
    listed = product if isinstance(product, list | tuple) and product else [product]

    def vegas(product: Any) -> Any:
        first, *others = map(mean_of_batches, vega_samples_by_asset(key, fit, product, **options))
        return Estimate(*map(list, zip(first, *others, strict=True))) if others else first

    return one_or_list(product, list(map(vegas, listed)))


def mean_of_batches(samples: np.ndarray) -> Estimate[np.ndarray]:
    return Estimate(samples.mean(0), samples.std(0, ddof=1) / np.sqrt(len(samples)))


@with_one_blas_thread()
def vega_samples_by_asset(
    key: jax.Array, fit: OneOrSeveral, product: Any, say: Say = silent, **options: Any
) -> list[Annotated[np.ndarray, "batch *element quote"]]:
    """Quote vegas by independent batch. A sum's error needs these, as quotes' errors correlate."""
    require_key(key)
    fits, options = joined(fit, options)
    require_type("product", product, Product, "a product, such as European, or a list of them")
    if is_traced((key, product)):
        raise InputError("quote_vegas cannot be traced: call it outside jit, grad and vmap")
    quotes = list(map(quotes_at_optimum, fits.each))
    paths = -(-require_count("paths", options.pop("paths", DEFAULT_PATHS)) // BATCHES)
    with jax.enable_x64(True):
        request, settings = set_up(fits.model, product, fits.market, paths, **options)
        refusals = path_refusals(request, settings.stepper.scheme)
        refusals += payoff_refusals(request, 0, settings.conditioning)
        announce(each for each in refusals if each.order == 1 and not each.raises)
        pricing, particles = jax.random.split(key, (2, BATCHES))
        shape = price_shape(request.products[0])
        vegas = []
        for element in np.eye(int(np.prod(shape))):
            found = _model_slopes.map(list(pricing), request, element.reshape(shape), settings)
            each = list(with_time_left(found, BATCHES, "batches of paths", say))
            slopes = jax.tree.map(lambda *x: np.stack(x), *each)
            assets = zip(*map(_by_asset, (request.model, slopes)), quotes, strict=True)
            vegas.append(
                [
                    _in_quotes(x, own, surface, method, particles, say)
                    for x, own, (surface, method) in assets
                ]
            )
    return [np.stack(own, 1).reshape(BATCHES, *shape, -1) for own in zip(*vegas, strict=True)]


def _by_asset(model: Any) -> Sequence[Any]:
    return model.models if isinstance(model, MultiAsset) else [model]


@program("settings")
def _model_slopes(key: jax.Array, request: Request, weights: jax.Array, settings: Settings) -> Any:
    def value(model: Model) -> jax.Array:
        (estimate,) = guarded_prices(key, request._replace(model=model), settings)
        return (weights * estimate.value).sum()

    return jax.grad(value)(request.model)


@functools.singledispatch
def _in_quotes(
    model: Model,
    slopes: Any,
    surface: Surface,
    method: Mapping[str, Any],
    keys: jax.Array,
    say: Say,
) -> Samples:
    """Chain `slopes`, a model of the price's derivatives by batch, into vegas to the quotes."""
    moves = restore_optimum(model, surface, method).slopes_in_quotes()
    vegas = np.zeros((BATCHES, len(surface)))
    for slope, move in zip(jax.tree.leaves(slopes), jax.tree.leaves(moves), strict=True):
        move = move.reshape(-1, len(surface))
        is_free = move.any(1)  # A fixed parameter's slope may be a refusal's NaN.
        vegas += slope.reshape(BATCHES, -1)[:, is_free] @ move[is_free]
    return vegas


@_in_quotes.register
def _(
    model: LocalVol,
    slopes: Any,
    surface: Surface,
    method: Mapping[str, Any],
    keys: jax.Array,
    say: Say,
) -> Samples:
    problem, coefficients = restore_problem(surface, method)
    return problem.pull_back(coefficients, slopes.vol.values)


@_in_quotes.register
def _(
    model: LocalStochasticVol,
    slopes: Any,
    surface: Surface,
    method: Mapping[str, Any],
    keys: jax.Array,
    say: Say,
) -> Samples:
    problem, coefficients = restore_problem(surface, method["local_vol"])
    local_vol = problem.table(coefficients)
    batches = list(zip(map(seed_of, keys), slopes.leverage.values, strict=True))
    found = _through_particles.map(batches, model, local_vol, surface.market)
    each = list(with_time_left(found, BATCHES, "batches of particles", say))
    in_model, in_local_vol = jax.tree.map(lambda *x: np.stack(x), *each)
    vegas = problem.pull_back(coefficients, in_local_vol)
    if "heston" not in method:
        return vegas
    # The variance was itself fitted to the quotes.
    heston = model_as_arrays(build(Heston, method["heston"], "heston"))
    totals = Heston(
        **{name: getattr(slopes, name) + getattr(in_model, name) for name in vars(heston)}
    )
    totals = totals.replace(sigma=method["mixing"] * totals.sigma)
    return vegas + _in_quotes(heston, totals, surface, method["heston_method"], keys, say)


@program()
def _through_particles(
    batch: tuple[jax.Array, jax.Array],
    model: LocalStochasticVol,
    local_vol: SpotTable,
    market: Market,
) -> tuple[LocalStochasticVol, jax.Array]:
    """Reverse mode through the particles: from the leverage to the variance and the local vol."""
    seed, slopes = batch
    needed = jnp.cumsum((slopes != 0).any(1)[::-1])[::-1] > 0

    def leverage(variance: LocalStochasticVol, values: jax.Array) -> jax.Array:
        own = variance.replace(leverage=model.leverage)
        return leverage_by_particles(
            seed, own, local_vol.replace(values=values), market, _PARTICLES, needed
        )

    return jax.vjp(leverage, model.replace(leverage=None), local_vol.values)[1](slopes)
