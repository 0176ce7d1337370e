"""A pricing request: a user's model, products and market, converted and checked once."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Mask, Real, is_traced, known_values
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.memory import require_memory
from ivi_jax.checks.rules import all_hold, enforce
from ivi_jax.market import Dividends, Market, aged_market, market_as_arrays, market_rules, nearer
from ivi_jax.models.base import Model, Process, model_as_arrays, model_rules, process_of
from ivi_jax.models.spot import Sampling, SpotMotion
from ivi_jax.products.base import Contract, Product, contract_of, product_as_arrays
from ivi_jax.request.calendar import Calendar, Spacing, calendar_of, same_time
from ivi_jax.request.doubts import doubt_the_dates, doubt_the_spot, doubt_the_terms
from ivi_jax.request.spacing import spacing_of
from ivi_jax.request.timeline import Timeline, legs_when_cut, timeline_of, timeline_with_stops
from ivi_jax.schemes.stepping import BY_TRADE, Stepping

Products = Product | Sequence[Product]

_WORKSPACE = 128  # The fewest numbers that an engine holds for each price.


class Request(NamedTuple):
    """A pytree, so its numbers are inputs of a compiled program. No products means whole paths."""

    model: Model
    market: Market
    products: tuple[Product, ...]
    calendar: Calendar

    @property
    def process(self) -> Process[Any]:
        return process_of(self.model)

    @property
    def contracts(self) -> list[Contract[Any]]:
        return [contract_of(product) for product in self.products]

    def members(self) -> list[Contract[Any]]:
        """Every contract, with each portfolio replaced by one trade of each of its kinds."""
        return [member for contract in self.contracts for member in contract.members()]

    def stacked_members(self) -> list[Contract[Any]]:
        return [member for contract in self.contracts for member in contract.stacked_members()]

    def needs_spot(self) -> bool:
        wanted = [contract.traits().needs_spot for contract in self.contracts]
        is_read = self.process.spot_motion(self.sampling()).reads_spot  # Then it moves U too.
        return self.model.has_spot and (any(wanted) or not wanted or is_read)

    def sampling(self, weighted: bool = True) -> Sampling:
        watched = any(contract.traits().watches_every_step for contract in self.contracts)
        return Sampling(weighted=weighted and bool(self.products), watched=watched)

    def spot_motion(self, weighted: bool = True) -> SpotMotion:
        return (
            self.process.spot_motion(self.sampling(weighted)) if self.needs_spot() else SpotMotion()
        )

    def dividends(self) -> Dividends | None:
        return self.market.cash_dividends if self.needs_spot() else None

    def reads_spot(self) -> bool:
        """Whether a leg depends on where the spot is, so that earlier noise must be drawn."""
        return self.spot_motion().reads_spot or self.dividends() is not None

    def stops_at_every_step(self) -> bool:
        return self.sampling().watched or self.spot_motion().reads_spot

    def spacing(self, stepping: Stepping | None) -> Spacing | None:
        return self.calendar.spacing if stepping and stepping.grid == BY_TRADE else None

    def timeline(self, stepping: Stepping | None = None) -> Timeline:
        """Without a spot to simulate, the correlation plays no part."""
        process, dates, cash = self.process, self.calendar.dates, self.dividends()
        timeline = (
            timeline_with_stops(process, dates, cash.times) if cash else timeline_of(process, dates)
        )
        if spacing := self.spacing(stepping):
            timeline = timeline.cut(spacing)
        if self.needs_spot():
            return timeline
        return timeline._replace(dynamics=timeline.dynamics._replace(rho=0 * timeline.dynamics.rho))

    def leg_count(self, stepping: Stepping | None = None) -> int:
        process, cash, spacing = self.process, self.dividends(), self.spacing(stepping)
        more = len(process.breaks()) + process.own_steps() + (len(cash.times) if cash else 0)
        if spacing:
            return legs_when_cut(len(spacing.slots), more)
        return self.calendar.dates.shape[-1] + more

    def alone(self, index: int, product: Product) -> "Request":
        """A request for `product` only, on the grid and dates of the product at `index`."""
        calendar = self.calendar
        calendar = calendar._replace(
            rows=(calendar.rows[index],), columns=(calendar.columns[index],)
        )
        return self._replace(products=(product,), calendar=calendar)

    def aged(self, elapsed: Real) -> "Request":
        """As seen `elapsed` years from now: every date comes nearer, and all else stays."""
        return self._replace(
            model=self.process.aged(elapsed),
            market=aged_market(self.market, elapsed),
            calendar=self.calendar._replace(dates=nearer(self.calendar.dates, elapsed)),
        )

    def valid(self) -> list[Mask]:
        """For each product, the lanes whose inputs are all allowed."""
        shared = all_hold([*self.process.rules(), *market_rules(self.market)])
        if (
            len(jax.tree.leaves(self.calendar.columns)) > 1 or self.calendar.spacing
        ):  # One bad date would shift the common grid.
            shared &= ((self.calendar.dates >= 0) & jnp.isfinite(self.calendar.dates)).all()
        return [shared & all_hold(contract.all_rules()) for contract in self.contracts]


def checked_setting(model: Model, market: Market) -> tuple[Model, Market]:
    """Convert a user's model and market, and raise on any bad concrete value."""
    model, market = model_as_arrays(model), market_as_arrays(market)
    enforce([*model_rules(known_values(model)), *market_rules(known_values(market))])
    doubt_the_spot(model, market)
    return model, market


def without_later_dividends(market: Market, dates: Any) -> Market:
    """Those after the last of `dates` would change the estimator, though not its mean."""
    if (cash := market.cash_dividends) is None:
        return market
    times, dates = known_values((cash.times, jax.tree.leaves(dates)))
    if is_traced((times, dates)):
        return market
    count = int((times * (1 - same_time()) <= max(x.max(initial=0.0) for x in dates)).sum())
    kept = Dividends(cash.times[:count], cash.amounts[:count])
    return market.replace(cash_dividends=kept if count else None)


def make_request(model: Model, product: Products, market: Market) -> Request:
    """Convert a user's arguments, raise on any bad concrete value, and lay out the dates."""
    model, market = checked_setting(model, market)
    listed = cast(Sequence[Product], product if isinstance(product, list | tuple) else [product])
    if not listed:
        raise InputError("product must not be an empty list")
    products = tuple(product_as_arrays(item) for item in listed)
    contracts = [contract_of(item) for item in products]
    for contract in (member for each in contracts for member in each.members()):
        traits = contract.traits()
        if traits.needs_spot and not traits.keeps_path and not model.has_spot:
            kind = type(model).__name__
            raise InputError(f"{contract.label()} needs a spot: use Heston, not {kind}")
    prices = sum(contract.width() for contract in contracts)
    require_memory(_WORKSPACE * prices, f"{prices:,} prices", "ask for fewer at a time")
    has_own_grid = process_of(model).own_steps() > 0
    dates = [each.all_dates() for each in contracts]
    market = without_later_dividends(market, dates)
    calendar = calendar_of(dates, one_grid=has_own_grid or market.cash_dividends is not None)
    if any(isinstance(each, tuple) for each in calendar.columns) and not has_own_grid:
        calendar = calendar._replace(spacing=spacing_of(calendar, contracts))
    request = Request(model, market, products, calendar)
    doubt_the_terms(request.stacked_members(), market)
    doubt_the_dates(model, calendar.dates)
    return request


def one_or_list(product: Products, results: Sequence[Any]) -> Any:
    """Return a list of results for a list of products, and the one result otherwise."""
    return list(results) if isinstance(product, list | tuple) else results[0]
