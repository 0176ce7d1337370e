"""Greeks of any function of a request, by autodiff."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ivi_jax.checks.data import Array
from ivi_jax.checks.display import as_frame, as_table, by_quantity
from ivi_jax.market import aged_market, with_shifted_rate
from ivi_jax.models.base import Model, numbers_of, process_of, without_tables
from ivi_jax.numerics.pruning import pruned
from ivi_jax.request.checked import Request

Valuation = Callable[[Request], list[jax.Array]]
_Moved = Callable[[jax.Array, Array, jax.Array], list[jax.Array]]
"""Prices from the parameters with the time passed after them, the spot, and a shift of rates."""

_BUMP, _LEAST_BUMP = 0.01, 1e-5  # Of the spot.


class Greeks(NamedTuple):
    """A price P and its derivatives, each for a change of 1, not of 1% or of one day.

    Attributes:
        price: P, in the spot's currency.
        delta, gamma: Its first and second derivatives in the spot.
        vega: That in sqrt(v0), or for a `LocalVol` in `shift`. A hundredth is for a vol point.
        theta: That in today's date, per year: every future date comes nearer.
        rho: That in the interest rate, for a parallel shift.
        model: Those in each parameter, shaped like the model, with None for a table.

    Example:
        >>> print(ivi.fourier_greeks(model, ivi.European(100.0, 1.0), market))
        quantity         value
        price          8.00645
        delta         0.693047
        gamma        0.0205697
        vega           10.2111
        theta         -5.31599
        rho            61.2983
        model.v0        33.665
        model.kappa   0.789449
        model.theta    56.3658
        model.sigma   -1.76089
        model.rho     0.610351
    """

    price: jax.Array
    delta: jax.Array
    gamma: jax.Array
    vega: jax.Array
    theta: jax.Array
    rho: jax.Array
    model: Any

    def __str__(self) -> str:
        return as_table(self, value=self)

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(str(self))

    def to_frame(self) -> Any:
        """A pandas frame with a row for each number: `quantity`, `value` and any `index`."""
        return as_frame(by_quantity(value=self))


def greek_units(model: Model) -> dict[str, str]:
    """A name and a unit for each number of this model's `Greeks`, in order."""
    return {
        "price": "currency",
        "delta": "per 1 of spot",
        "gamma": "per 1 of spot, squared",
        "vega": process_of(model).vega_unit,
        "theta": "per year",
        "rho": "per 1 of rate",
    } | {f"d_{name}": f"per 1 of the model's {name}" for name in numbers_of(model)}


def each_greek(greeks: Greeks) -> list[jax.Array]:
    """In the order of `greek_units`, all shaped like the price."""
    shape = greeks.price.shape
    return [part for leaf in jax.tree.leaves(greeks) for part in leaf.reshape(-1, *shape)]


def differentiate(value: Valuation, request: Request, in_reverse: bool = False) -> list[Greeks]:
    """The Greeks of each array that `value` returns."""
    parameters, as_model = ravel_pytree(template := without_tables(request.model))

    def model_at(parameters: jax.Array) -> Model:
        numbers = {name: x for name, x in vars(as_model(parameters)).items() if x is not None}
        return request.model.replace(**numbers)

    greeks = []
    for own in _sensitivities(value, request, model_at, parameters, in_reverse):
        model = _shaped_like(template, own.model)
        greeks.append(own._replace(vega=jnp.asarray(request.process.vega(model)), model=model))
    return greeks


def differentiate_in_reverse(value: Valuation, request: Request) -> list[Greeks]:
    return differentiate(value, request, in_reverse=True)


def desk_greeks(value: Valuation, request: Request) -> list[Greeks]:
    """With no `model`, and with vega for a move of the vol at all maturities."""
    each = _sensitivities(value, request, lambda x: request.process.with_vol(x[0]), jnp.zeros(1))
    return [own._replace(vega=own.model[0], model=None) for own in each]


def _sensitivities(
    value: Valuation,
    request: Request,
    model_at: Callable[[jax.Array], Model],
    at: jax.Array,
    in_reverse: bool = False,
) -> list[Greeks]:
    """`model` holds the slopes in the argument of `model_at`, on a first axis. `vega` is 0."""
    dates, inner = request.calendar.dates, jnp.append(at, 0.0)

    def moved(inner: jax.Array, spot: Array, rate_shift: jax.Array) -> list[jax.Array]:
        market, elapsed = (
            with_shifted_rate(request.market.replace(spot=spot), rate_shift),
            inner[-1],
        )
        return value(
            request._replace(
                model=process_of(model_at(inner[:-1])).aged(elapsed),
                market=aged_market(market, elapsed),
                calendar=request.calendar._replace(dates=dates - jnp.where(dates > 0, elapsed, 0)),
            )
        )

    point = inner, jnp.asarray(request.market.spot), jnp.zeros(())
    if request.reads_spot():
        prices, slopes, deltas, rhos = _first_derivatives(pruned(moved, *point), *point[:2])
        gammas = _second_differences(value, request, prices)
    else:
        prices, slopes, deltas, gammas, rhos = _nested(
            pruned(moved, *point), *point[:2], in_reverse
        )
    each = zip(prices, deltas, gammas, rhos, slopes, strict=True)
    return [Greeks(p, d, g, 0 * p, slope[-1], rho, slope[:-1]) for p, d, g, rho, slope in each]


def _nested(moved: _Moved, inner: jax.Array, spot: jax.Array, in_reverse: bool) -> Any:
    """The spot does not move the variance, so its two orders cost nothing there.

    JAX drops the cross terms that nothing reads.
    """
    point, one = jnp.append(inner, 0.0), jnp.ones(())

    def in_spot(point: jax.Array) -> tuple[list[jax.Array], Any]:
        def with_delta(spot: jax.Array) -> Any:
            price, delta = jax.jvp(lambda x: moved(point[:-1], x, point[-1]), (spot,), (one,))
            return delta, price

        delta, gamma, price = jax.jvp(with_delta, (spot,), (one,), has_aux=True)
        return price, (price, delta, gamma)

    if in_reverse:
        by_price, (prices, deltas, gammas) = jax.jacrev(in_spot, has_aux=True)(point)
        slopes = [jnp.moveaxis(slope, -1, 0) for slope in by_price]
    else:
        _, slopes, (prices, deltas, gammas) = jax.vmap(
            lambda direction: jax.jvp(in_spot, (point,), (direction,), has_aux=True),
            out_axes=(None, 0, None),
        )(jnp.eye(len(point)))
    return prices, [slope[:-1] for slope in slopes], deltas, gammas, [slope[-1] for slope in slopes]


def _first_derivatives(moved: _Moved, inner: jax.Array, spot: Array) -> Any:
    """The prices, and their slopes in each argument. One level of directions traces quickest."""
    point = jnp.concatenate([inner, jnp.array([spot, 0.0])])
    prices, slopes = jax.vmap(
        lambda direction: jax.jvp(lambda x: moved(x[:-2], x[-2], x[-1]), (point,), (direction,)),
        out_axes=(None, 0),
    )(jnp.eye(len(point)))
    return prices, *([slope[part] for slope in slopes] for part in (slice(-2), -2, -1))


def _bump(request: Request) -> jax.Array:
    """As a share of the spot."""
    spot, dates = request.market.spot, request.calendar.dates
    first = jnp.where(dates > 0, dates, jnp.inf).min()
    widest = jnp.minimum(_BUMP, request.process.spot_vol(spot) * jnp.sqrt(first) / 4)
    for contract in request.contracts:
        widest = jnp.minimum(widest, jnp.min(contract.room(spot)) / 2)
    return jax.lax.stop_gradient(jnp.maximum(widest, _LEAST_BUMP))


def gamma_rounding(request: Request, delta: jax.Array) -> jax.Array:
    """The error of a second difference that comes from rounding log S, alike on all paths."""
    spot = request.market.spot
    rounding = jnp.finfo(delta.dtype).eps * (1 + abs(jnp.log(spot)))
    return abs(delta) * rounding / (spot * _bump(request) ** 2)


def _second_differences(
    value: Valuation, request: Request, prices: list[jax.Array]
) -> list[jax.Array]:
    """Gamma from moves of the spot. A local vol's own second derivative is too wild to average."""
    spot, bump = request.market.spot, request.market.spot * _bump(request)
    moved = jax.vmap(lambda x: value(request._replace(market=request.market.replace(spot=x))))
    pairs = zip(moved(jnp.stack([spot - bump, spot + bump])), prices, strict=True)
    return [((down - price) + (up - price)) / bump**2 for (down, up), price in pairs]


def _shaped_like(model: Model, slopes: jax.Array) -> Any:
    """Split the first axis of `slopes` among the model's fields."""
    leaves, structure = jax.tree.flatten(model)
    parts = jnp.split(slopes, list(itertools.accumulate(leaf.size for leaf in leaves))[:-1])
    pairs = zip(parts, leaves, strict=True)
    return jax.tree.unflatten(
        structure, [part.reshape(x.shape + slopes.shape[1:]) for part, x in pairs]
    )
