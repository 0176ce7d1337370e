"""Exact prices: of the model itself, and of the iVi scheme on a given grid."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ivi_jax.analytic.law import AffineLaw
from ivi_jax.analytic.transforms import Transform, require_transform
from ivi_jax.checks.data import Array, Mask, is_traced, known_values
from ivi_jax.checks.errors import NoExactPriceError
from ivi_jax.checks.rules import nan_unless
from ivi_jax.market import Market, pays_cash_by
from ivi_jax.models.base import Model
from ivi_jax.products.abilities import HasExactPrice, no_exact_price
from ivi_jax.products.base import Position, contract_of
from ivi_jax.products.portfolio import trade_by_trade
from ivi_jax.request.checked import Products, make_request, one_or_list
from ivi_jax.request.request import Request
from ivi_jax.request.sensitivities import Greeks, differentiate
from ivi_jax.request.step_limits import admissible, require_admissible
from ivi_jax.request.time_grid import TimeGrid
from ivi_jax.runtime.fusion import stored
from ivi_jax.runtime.programs import SMALL_KERNELS, program
from ivi_jax.schemes import stepper_for
from ivi_jax.schemes.base import Scheme
from ivi_jax.schemes.stepper import Stepper


def fourier_price(model: Model, product: Products, market: Market = Market()) -> Any:
    """The model's own price, by Fourier inversion: an array, or a list for a list of products.

    A European is never negative. In float64 it is within 1e-10 of spot under `Heston`, and within
    about 1e-7 under a rough model.

    Args:
        model: Any but one with a local vol.
        product: A product, whose fields may be arrays, or a list of products.
        market: The spot and the rates. By default a spot of 1, and no rates.

    Returns:
        Today's value in the spot's currency, shaped like the product's fields.

    Example:
        >>> print(round(float(ivi.fourier_price(model, ivi.European(100.0, 1.0), market)), 6))
        8.006447
    """
    return _one_by_one(exact_price, model, product, market)


def scheme_price(
    model: Model,
    product: Products,
    market: Market = Market(),
    *,
    steps: int | None = None,
    grid: str | None = None,
    scheme: str | Scheme = "ivi",
) -> Any:
    """The exact mean of `price` with the same `steps` and `grid`, without noise.

    Its distance from `fourier_price` is the bias of that grid.

    Args:
        model, product, market: As in `fourier_price`.
        steps, grid: As in `price`.
        scheme: "ivi" or "ivi-simple", whose laws are known.

    Returns:
        A value in the spot's currency, or a list of them for a list of products.

    Example:
        >>> call = ivi.European(100.0, 1.0)
        >>> bias = ivi.scheme_price(model, call, market) - ivi.fourier_price(model, call, market)
        >>> print(round(float(bias), 3))
        -0.028
    """
    request = make_request(model, product, market, steps, grid)
    require_exact(request)
    stepper = stepper_for(scheme, request.process.dynamics())
    require_admissible(request, stepper)
    return one_or_list(product, exact_price(request, stepper))


def require_exact(request: Request) -> None:
    """Raise if it is known that a product has no exact price. Traced dividends give NaN."""
    for position in (request := known_values(request)).positions:
        if not isinstance(position, HasExactPrice):
            raise no_exact_price(position)
        pays = _feels_cash(request.market, position, position.all_dates())
        if not is_traced(pays) and pays.any():
            raise NoExactPriceError(
                f"cash dividends before its last date leave this {position.label()} no Fourier "
                "price, exact bias or control: use price()"
            )


def _feels_cash(market: Market, position: Position[Any], times: Array) -> Mask:
    return pays_cash_by(market, times[..., -1]) & position.traits().needs_spot


@program("stepper", options=SMALL_KERNELS)
def exact_price(request: Request, stepper: Stepper | None = None) -> list[jax.Array]:
    """Each product's exact mean: under `stepper` on the request's grid, or else under the model."""
    require_transform(request.process, stepper)
    schedule, market = request.schedule, request.market
    grid, is_admissible = request.grid, jnp.ones(len(schedule.dates), bool)
    if stepper is None:  # The model's own law needs no steps.
        grid = TimeGrid.through(schedule.dates).with_breaks([request.process.breaks()])
    else:
        is_admissible = admissible(request, stepper)
    prices, transform = [], Transform.on(grid, request.model, stepper)
    for index, (product, valid) in enumerate(zip(request.products, request.valid(), strict=True)):
        if not isinstance(contract := contract_of(product), HasExactPrice):
            raise no_exact_price(contract)
        law = _law(request, index, grid, transform)
        value = contract.exact(law)
        if contract.traits().discounted:
            value = value * market.discount(law.times[..., -1] + contract.delay())
        valid &= ~_feels_cash(market, contract, law.times)
        value = stored(nan_unless(valid & is_admissible[schedule.rows[index]], value))
        prices.append(jnp.broadcast_to(value, contract.shape()))
    return prices


def _law(request: Request, index: int, grid: TimeGrid, transform: Transform) -> AffineLaw:
    """The law on the dates of the product at `index`."""
    rows, columns = request.schedule.rows[index], request.schedule.columns[index]
    times, count = request.schedule.times(index), columns.shape[-1]
    # A leg belongs to the product's next date. Those after its last one are emptied.
    legs = jnp.asarray(grid.places)[:, columns].reshape(-1, count, 1)
    owners = (legs < jnp.arange(grid.leg_count)).sum(1)
    transform = transform.replace(lengths=jnp.where(owners < count, transform.lengths, 0.0))
    if columns.ndim > 1:  # Elements with dates of their own, on a row shared with other products.
        rows = jnp.arange(len(owners)).reshape(columns.shape[:-1])
    levels = request.market.spot, request.market.forward(times)
    return AffineLaw(transform, jnp.minimum(owners, count - 1), rows, times, *levels)


def fourier_greeks(model: Model, product: Products, market: Market = Market()) -> Any:
    """The model's own `Greeks`, by autodiff of `fourier_price`; a list for a list of products.

    Args:
        model, product, market: As in `fourier_price`.

    Returns:
        `Greeks`, each for a change of 1 in its input.

    Example:
        >>> call = ivi.European(100.0, 1.0)
        >>> print(round(float(ivi.fourier_greeks(model, call, market).delta), 4))
        0.693
    """
    return _one_by_one(exact_greeks, model, product, market)


@program("stepper", options=SMALL_KERNELS)
def exact_greeks(request: Request, stepper: Stepper | None = None) -> list[Greeks]:
    return differentiate(lambda moved: exact_price(moved, stepper), request, may_bump=False)


def _one_by_one(
    exact: Callable[[Request], list[Any]], model: Model, product: Products, market: Market
) -> Any:
    """`exact` of each trade on its own, since the model's law needs no common time grid."""

    def value(trade: Any) -> Any:
        require_exact(request := make_request(model, trade, market, steps=1))
        return exact(request)[0]

    listed: Any = product if isinstance(product, list | tuple) and product else [product]
    return one_or_list(product, [trade_by_trade(value, each) for each in listed])
