"""From a user's arguments to a `Request`: check them once, and lay out one time grid."""

from collections.abc import Sequence
from typing import Any, cast

import jax

from ivi_jax.checks.data import Array, Numeric, as_array, is_traced, known_values
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.memory import require_memory
from ivi_jax.checks.rules import enforce, require_count, schedule
from ivi_jax.market import Market, market_as_arrays, market_rules, with_first_dividends
from ivi_jax.models.base import Model, model_as_arrays, model_rules, process_of
from ivi_jax.multi_market import AnyMarket, MultiMarket, markets_as_arrays, with_each
from ivi_jax.products.base import Product, position_of, product_as_arrays
from ivi_jax.request.request import Request, assets_of, landmarks_of
from ivi_jax.request.schedule import Schedule, same_time, schedule_of
from ivi_jax.request.slips import warn_of_slips
from ivi_jax.request.steps import MOST_STEPS, choose_stepping, steps_by_trade, takes_book_grid
from ivi_jax.request.time_grid import lay_out, room_for
from ivi_jax.schemes.stepping import BY_TRADE

Products = Product | Sequence[Product]

_WORKSPACE = 128  # The fewest numbers that an engine holds for each price.


def make_request(
    model: Model,
    product: Products,
    market: AnyMarket,
    steps: int | None = None,
    grid: str | None = None,
) -> Request:
    """The `Request` to price `product`. Raise on a bad concrete value, and warn of likely slips."""
    model, market = checked_setting(model, market)
    products = _checked_products(product, model)
    positions = [position_of(each) for each in products]
    dates, wishes = [x.all_dates() for x in positions], [x.traits() for x in positions]
    market = _without_later_dividends(market, dates)
    assets = assets_of(model, market, wishes, True)
    is_stepwise = len(assets) > 1 or not assets[0].scales_with_spot
    merged = schedule_of(dates, takes_book_grid(wishes), is_stepwise)
    warn_of_slips(model, market, positions, merged.dates)
    return _on_a_grid(model, market, products, merged, steps, grid)


def request_for_paths(
    model: Model, times: Numeric, market: AnyMarket, steps: int = 1, grid: str | None = None
) -> Request:
    """The checked `Request` of `simulate`: no products, and whole paths seen at `times`."""
    (model, market), times = checked_setting(model, market), as_array(times, "times")
    enforce([schedule("times", known_values(times))])
    steps = require_count("steps", steps, most=MOST_STEPS // len(times))
    market = _without_later_dividends(market, times)
    warn_of_slips(model, market)
    return _on_a_grid(model, market, (), Schedule(times[None]), steps, grid)


def one_step_between_dates(request: Request) -> Request:
    return _on_a_grid(request.model, request.market, request.products, request.schedule, 1, None)


def checked_setting(model: Model, market: AnyMarket) -> tuple[Model, Any]:
    """Convert a user's model and market, and raise on any bad concrete value."""
    model = model_as_arrays(model)
    if (assets := process_of(model).asset_count) > 1:
        market = markets_as_arrays(market, assets)
    elif isinstance(market, MultiMarket):
        raise InputError(f"a MultiMarket needs a MultiAsset, not a {type(model).__name__}")
    else:
        market = market_as_arrays(market)
    enforce([*model_rules(known_values(model)), *market_rules(known_values(market))])
    return model, market


def _checked_products(product: Products, model: Model) -> tuple[Product, ...]:
    listed = cast(Sequence[Product], product if isinstance(product, list | tuple) else [product])
    if not listed:
        raise InputError("product must not be an empty list")
    products = tuple(product_as_arrays(item, process_of(model).asset_count) for item in listed)
    for contract in (member for each in products for member in position_of(each).members()):
        traits = contract.traits()
        if traits.needs_spot and not traits.keeps_path and not model.has_spot:
            kind = type(model).__name__
            raise InputError(f"{contract.label()} needs a spot: use Heston, not {kind}")
    prices = sum(position_of(each).width() for each in products)
    require_memory(_WORKSPACE * prices, f"{prices:,} prices", "ask for fewer at a time")
    return products


def _without_later_dividends(market: AnyMarket, dates: Array | list[Any]) -> AnyMarket:
    """Drop cash dividends after the last date: they would change the estimator, not its mean."""
    if isinstance(market, MultiMarket):
        return with_each(market, lambda own: cast(Market, _without_later_dividends(own, dates)))
    if (cash := market.cash_dividends) is None:
        return market
    times, known = known_values((cash.times, jax.tree.leaves(dates)))
    if is_traced((times, known)):
        return market
    count = int((times * (1 - same_time()) <= max(x.max(initial=0.0) for x in known)).sum())
    return with_first_dividends(market, count)


def _on_a_grid(
    model: Model,
    market: AnyMarket,
    products: tuple[Product, ...],
    merged: Schedule,
    steps: int | None,
    grid: str | None,
) -> Request:
    positions = [position_of(each) for each in products]
    wishes = [position.traits() for position in positions]
    landmarks = landmarks_of(model, assets_of(model, market, wishes, True))
    steps = 1 if steps is None and landmarks.model else steps
    stepping, by_trade, size = choose_stepping(steps, grid, wishes, merged.dates.shape[1]), None, 0
    if stepping.grid == BY_TRADE and not landmarks.model:
        by_trade, total = steps_by_trade(merged, [x for each in positions for x in each.members()])
        size = room_for(total + sum(map(len, jax.tree.leaves(landmarks))))
    legs = lay_out(merged.dates, landmarks, by_trade, size)
    most = MOST_STEPS // legs.leg_count
    steps = min(stepping.steps, most) if steps is None else require_count("steps", steps, most=most)
    return Request(
        model, market, products, merged, legs.replace(stepping=stepping.with_steps(steps))
    )


def one_or_list(product: Products, results: Sequence[Any]) -> Any:
    """Return a list of results for a list of products, and the one result otherwise."""
    return list(results) if isinstance(product, list | tuple) else results[0]
