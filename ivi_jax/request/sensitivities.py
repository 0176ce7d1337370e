"""Greeks of any function of a request, by autodiff."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ivi_jax.checks.data import Array
from ivi_jax.checks.display import as_frame, as_table, by_quantity
from ivi_jax.market import with_shifted_rate, with_spot
from ivi_jax.models.base import Model, numbers_of, process_of
from ivi_jax.models.multi_asset import MultiAsset
from ivi_jax.request.bumps import bumped_gammas, needs_bumps
from ivi_jax.request.request import Request
from ivi_jax.runtime.pruning import pruned

Valuation = Callable[[Request], list[jax.Array]]
_Moved = Callable[[jax.Array, Array, jax.Array], list[jax.Array]]
"""Prices from a vector of other inputs, the spot, and a shift of rates."""


class Greeks(NamedTuple):
    """A price P and its derivatives, each for a change of 1, not of 1% or of one day.

    Attributes:
        price: P, in the spot's currency.
        delta, gamma: Its first and second derivatives in the spot.
        vega: That in sqrt(v0), or for a `LocalVol` in `shift`. A hundredth is for a vol point.
        theta: That in today's date, per year: every future date comes nearer.
        rho: That in the interest rate, for a parallel shift.
        model: Those in each parameter, shaped like the model, with None for a table.

    For a `MultiAsset`, `delta` and `vega` have a first axis of assets, and `gamma` two. `rho` moves
    every rate, and `model.correlation[i, j]` is for a move of that pair: of both its entries.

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


def greek_units(model: Model, names: Sequence[str] = ()) -> dict[str, str]:
    """A name and a unit for each of `each_greek`. A model of several assets needs their `names`."""
    assets = {"": model}  # By what their Greeks' names end in.
    if isinstance(model, MultiAsset):
        assets = {f"_{name}": own for name, own in zip(names, model.models, strict=True)}
    pairs = [f"_{first}/{second}" for first, second in itertools.combinations(names, 2)]
    units = {"price": "currency"} | {f"delta{x}": "per 1 of spot" for x in assets}
    units |= {f"gamma{x}": "per 1 of spot, squared" for x in assets}
    units |= {f"gamma{x}": "per 1 of each spot" for x in pairs}
    units |= {f"vega{x}": process_of(own).vega_unit for x, own in assets.items()}
    units |= {"theta": "per year", "rho": "per 1 of rate"}
    for x, own in assets.items():
        units |= {f"d_{name}{x}": f"per 1 of the model's {name}" for name in numbers_of(own)}
    for name in ("correlation", "vol_correlation"):
        given = getattr(model, name, None) is not None
        units |= {f"d_{name}{x}": f"per 1 of the pair's {name}" for x in pairs if given}
    return units


def each_greek(greeks: Greeks) -> list[jax.Array]:
    """The Greeks as a flat list, each shaped like the price. A pair of assets comes once."""
    if isinstance(model := greeks.model, MultiAsset):
        own, pairs = np.diag_indices(size := len(greeks.delta)), np.triu_indices(size, 1)
        matrices = [x[pairs] for x in (model.correlation, model.vol_correlation) if x is not None]
        gammas: Any = greeks.gamma[own], greeks.gamma[pairs]
        greeks = greeks._replace(gamma=gammas, model=(model.models, matrices))
    shape = greeks.price.shape
    return [part for leaf in jax.tree.leaves(greeks) for part in leaf.reshape(-1, *shape)]


def differentiate(
    value: Valuation, request: Request, in_reverse: bool = False, may_bump: bool = True
) -> list[Greeks]:
    """The Greeks of each array that `value` returns. Where it bumps, gamma is a `BumpedGamma`."""
    parameters, as_model = ravel_pytree(template := request.process.numbers())

    def moved(inputs: jax.Array) -> Request:
        """`inputs` are the model's parameters, and last the time that has passed."""
        model = request.process.with_numbers(as_model(inputs[:-1]))
        return request._replace(model=model).aged(inputs[-1], is_tangent=True)

    greeks, at = [], jnp.append(parameters, 0.0)
    for own in _sensitivities(value, request, moved, at, in_reverse, may_bump):
        model = request.process.as_slopes(_shaped_like(template, own.model[:-1]))
        vega = jnp.asarray(request.process.vega(model))
        greeks.append(own._replace(vega=vega, theta=own.model[-1], model=model))
    return greeks


def differentiate_in_reverse(value: Valuation, request: Request) -> list[Greeks]:
    return differentiate(value, request, in_reverse=True)


def desk_greeks(value: Valuation, request: Request) -> list[Greeks]:
    """Greeks whose vega moves the vol at all maturities. Theta is 0: `desk.one_day` gives it."""

    def moved(shift: jax.Array) -> Request:
        return request._replace(model=request.process.with_vol(shift[0]))

    each = _sensitivities(value, request, moved, jnp.zeros(1))
    return [own._replace(vega=own.model[0], model=None) for own in each]


def _sensitivities(
    value: Valuation,
    request: Request,
    request_at: Callable[[jax.Array], Request],
    at: jax.Array,
    in_reverse: bool = False,
    may_bump: bool = True,
) -> list[Greeks]:
    """Greeks whose `model` holds the slopes in `request_at`'s argument. Vega and theta are 0."""

    def moved(inner: jax.Array, spot: Array, rate_shift: jax.Array) -> list[jax.Array]:
        own = request_at(inner)
        market = with_shifted_rate(with_spot(own.market, spot), rate_shift)
        return value(own._replace(market=market))

    point = at, jnp.asarray(request.market.spot), jnp.zeros(())
    gammas: Any
    if may_bump and needs_bumps(request):
        prices, slopes, deltas, rhos = _first_derivatives(
            pruned(moved, *point), *point[:2], in_reverse
        )
        gammas = bumped_gammas(value, request, prices)
    else:
        prices, slopes, deltas, gammas, rhos = _nested(
            pruned(moved, *point), *point[:2], in_reverse
        )
    each = zip(prices, deltas, gammas, rhos, slopes, strict=True)
    return [Greeks(p, d, g, 0 * p, 0 * p, rho, slope) for p, d, g, rho, slope in each]


def _nested(moved: _Moved, inner: jax.Array, spot: jax.Array, in_reverse: bool) -> Any:
    """The prices; their derivatives in `inner`; deltas, gammas and rhos. All are by autodiff.

    Gamma is nested inside the other directions. The spot does not move the variance, so its two
    orders cost nothing there, and JAX drops the cross terms that nothing reads.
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


def _first_derivatives(moved: _Moved, inner: jax.Array, spot: Array, in_reverse: bool) -> Any:
    """The prices, and their derivatives in `inner`, in the spot and in the rate.

    The inputs are joined into one vector, since a single `vmap` of `jvp` traces quickest.
    """
    point = jnp.hstack([inner, spot, 0.0])
    parts = slice(len(inner)), slice(len(inner), -1) if spot.ndim else -2, -1

    def value(point: jax.Array) -> list[jax.Array]:
        return moved(*(point[part] for part in parts))

    if in_reverse:
        by_price, prices = jax.jacrev(lambda x: (value(x),) * 2, has_aux=True)(point)
        slopes = [jnp.moveaxis(slope, -1, 0) for slope in by_price]
    else:
        along = jax.vmap(lambda x: jax.jvp(value, (point,), (x,)), out_axes=(None, 0))
        prices, slopes = along(jnp.eye(len(point)))
    return prices, *([slope[part] for slope in slopes] for part in parts)


def _shaped_like(model: Model, slopes: jax.Array) -> Any:
    """Split the first axis of `slopes` among the model's fields."""
    leaves, structure = jax.tree.flatten(model)
    parts = jnp.split(slopes, list(itertools.accumulate(leaf.size for leaf in leaves))[:-1])
    pairs = zip(parts, leaves, strict=True)
    return jax.tree.unflatten(
        structure, [part.reshape(x.shape + slopes.shape[1:]) for part, x in pairs]
    )
