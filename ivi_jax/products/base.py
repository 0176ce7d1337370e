"""A product is plain data. Its `Contract` tells the engines what that data means."""

import abc
import functools
import math
from collections.abc import Callable, Iterator
from typing import Annotated, Any, ClassVar, Generic, NamedTuple, TypeVar, cast

import jax
import numpy as np

from ivi_jax.checks.data import (
    Array,
    Data,
    Mask,
    OptionalField,
    Real,
    as_arrays,
    is_given,
    known_values,
    namespace,
    optional,
    select,
)
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import Rule, enforce, require_broadcastable, require_type
from ivi_jax.market import Market
from ivi_jax.numerics.smoothness.judge import KINKED, Flaw
from ivi_jax.products.point import Point

MANY_DATES = 32  # A schedule with more is a long one, such as a daily one.
_OUT_OF_REACH = 1.9  # A distance from a level, in standard deviations, that few paths cover.

OnTrade = Callable[["Contract[Any]", Any, Real], Any]
"""Takes a trade, the legs that end on its dates, and the multiple of the spot to value it at."""


class Product(Data):
    """A claim paid on its last date. Its fields broadcast to the shape of its price."""


class PaidOnce(Product):
    """A product with one payment, which `payment` may put later than its last date."""

    payment: OptionalField = optional(default=None, kw_only=True)


SomeProduct = TypeVar("SomeProduct", bound=Product)


class Traits(NamedTuple):
    """How to simulate a product. Traits may depend on its kind and shapes, never on its values."""

    # Its default time grid. A model with a grid of its own ignores `steps`:
    steps: int = 32  # Over a whole path: enough to keep the bias to about 1% on real fits.
    graded: bool = False  # Shorter steps before each date: for a period that starts in future.
    front_loaded: bool = False  # It may end at any moment, so the first steps are short.
    by_trade: bool = False  # A book: at each time, its most demanding live trade sets the step.
    steps_by_time: bool = False  # Its dates are so many that it takes a book's grid.
    # What it reads of a path:
    needs_spot: bool = True
    watches_every_step: bool = False  # `observe` is called after every step, not only on dates.
    keeps_path: bool = False  # `settle` gets (Paths, discounts) as its state.
    shares_path: bool = False  # A book whose trades all read one path: see `FirstPassage`.
    # What it pays:
    discounted: bool = True
    priced_by_smile: bool = False  # The implied vols at its strike and maturity fix its price.
    feels_heavy_tails: bool = False  # Its payoff may grow like S, and no put-call parity helps.
    branches: bool = False  # Its state and value have a first axis of branches. The pricer sums it.
    kinks_at_drops: bool = False  # A cash dividend can end it, which puts a kink in its value.
    unsmoothed: str = ""
    """The reason to give for refusing the Greeks that its `flaws` spoil.

    Leave it empty only if some shock is still integrated out across each kink or jump. Other shocks
    may be drawn: an Asian reads `now.log_spot` on its earlier dates, and leaves this empty.
    """


class Role(NamedTuple):
    """What the end of one leg is to a product: masks over the product's elements."""

    observes: jax.Array  # An observation before the last: a date, or any step if it watches all.
    ends: jax.Array  # The element's last date, whose point is kept for `settle`.
    on_date: jax.Array  # One of its dates before the last.
    is_drawn: bool | None = None  # True if no point has a shock left, which spares some work.


class Corridor(NamedTuple):
    """Distances in log S from a barrier that is watched at every instant."""

    spot: Array  # log(today's spot / the nearest barrier).
    width: Array  # The width of the range of log S in which it pays; infinite if that is open.


class Leeway(NamedTuple):
    """The scales on which a price bends. Bumps must be small beside them."""

    spot: float  # In log S.
    time: float  # In years. Nothing happens to the trade before then.

    @classmethod
    def from_level(cls, distance: Any, first: Any, last: Any, vol: float) -> "Leeway":
        """The leeway of a trade that can end from `first` to `last`, `distance` away in log S."""
        spot = min(max(vol * math.sqrt(first), distance), vol * math.sqrt(last))
        return cls(spot, min(max(first, (distance / (_OUT_OF_REACH * vol)) ** 2), last))


class Position(abc.ABC, Generic[SomeProduct]):
    """What a request holds for each price: one `Contract`, or a book of them.

    The product's fields are arrays here, and may be traced.
    """

    def __init__(self, product: SomeProduct) -> None:
        self.product = product

    @classmethod
    def converted(cls, product: SomeProduct, assets: int) -> Product:
        """The user's product as the engines hold it, for a model of this many assets."""
        if assets > 1:
            raise InputError(
                f"a {type(product).__name__} is on one asset, and the model has {assets}: write it "
                "on their WorstOf, BestOf or Basket. A Basket with a lone weight of 1 picks one"
            )
        return as_arrays(product)

    @abc.abstractmethod
    def all_rules(self) -> list[Rule]:
        """The allowed range of each field."""

    @abc.abstractmethod
    def all_dates(self) -> Any:
        """A pytree with an array of dates for each of the `members`."""

    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the price."""

    @abc.abstractmethod
    def members(self) -> list["Contract[Any]"]:
        """One trade of each kind that it holds."""

    def stacked_members(self) -> list["Contract[Any]"]:
        """`members`, each with the terms of all trades of its kind on a first axis."""
        return self.members()

    @abc.abstractmethod
    def trades(self, legs: Any) -> Iterator[tuple[str, "Contract[Any]", Array]]:
        """Each concrete trade: its name in messages, itself, and its part of `legs`.

        `legs` is shaped like `all_dates`, and holds the leg of the time grid that ends on each.
        """

    @abc.abstractmethod
    def map_trades(self, function: OnTrade, legs: Any) -> list[Any]:
        """For each member, `function` on all its trades, in one compiled loop."""

    def unwrapped(self) -> Any:
        """What a pricer folds over the dates: itself, or what a product on several assets wraps."""
        return self

    def with_members(self, products: list[Product]) -> Product:
        """The product, with `products` in place of the products of its `stacked_members`."""
        return products[0]

    def traits(self) -> Traits:
        return Traits()

    def label(self) -> str:
        """Its name in messages."""
        return type(self.product).__name__

    def width(self) -> int:
        """How many values it takes from each path."""
        return math.prod(self.shape())

    def smooth_range(self, spot: Array) -> Real:
        """How far today's log S may move before the price has a kink or a jump."""
        return math.inf

    def floored(self, price: Array, market: Market) -> Array | None:
        """`price`, lifted to a bound that holds in every model. None if it has no such bound."""
        return None

    def split(self) -> tuple[Product, Product] | None:
        """(The product less its own control variate, that control), or None if it has none."""
        return None


class Contract(Position[SomeProduct]):
    """One product's terms, and its payoff as a fold over its dates.

    Register a subclass with `@contract_of.register(kind)`. It needs `elementwise`, `rules`, `dates`
    and `settle`. `products.abilities` has what it may offer besides.
    """

    elementwise: ClassVar[tuple[str, ...]]
    """The fields that broadcast to the shape of the price. They are the commands' columns."""

    schedule: ClassVar[str] = ""
    """The field that lists its dates, if any.

    A portfolio pads it with repeats of its last date, which `observe` never sees. So count the
    dates by `machinery.options.count_of`.
    """

    distinct: ClassVar[tuple[str, ...]] = ()
    """Optional fields that a portfolio must not fill with 0, as it does the others."""

    @abc.abstractmethod
    def rules(self) -> list[Rule]:
        """The allowed range of each field. Raise here for a wrong shape or a wrong static field."""

    @abc.abstractmethod
    def dates(self) -> Annotated[Array, "*element date"]:
        """The dates that it observes, in order."""

    def start(self, today: Point) -> Any:
        """The running sums before the first date."""
        return ()

    def observe(self, state: Any, before: Point, now: Point) -> Any:
        """Update the running sums, on each date but the last. `before` is the previous date.

        On the first date, `before` is today. Where S scales with today's spot, as under Heston,
        neither point is drawn: each one's `spot.shock_variance` is that of the whole shock since
        today. `settle` gives their law.

        Under a local vol or cash dividends, both are drawn: the shock is in `log_mean`, and its
        variance is 0. A payoff that jumps on such a date then has no Greeks, unless the contract
        `ConditionsOnSurvival`, and so draws the shock itself.
        """
        return state

    @abc.abstractmethod
    def settle(
        self, state: Any, before: Point, now: Point
    ) -> Annotated[jax.Array, "*element path"]:
        """The undiscounted payoff of each path, or an unbiased estimate of it, on the last date.

        `before` is the previous date, or today if there is none. Given the variance's path and any
        jumps, and with N(mean, variance) for a Gaussian:

            log S                          is N(now.log_mean, now.spot.shock_variance)
            the log return since `before`  is N(now.move_since(before), now.variance_since(before))

        Where S scales with today's spot, as under Heston, `before` is not drawn. Its log S is
        N(before.log_mean, before.spot.shock_variance), independent of that return, so the two
        variances above differ. Under a local vol or cash dividends, `before` is drawn, and so is
        all of `now` but its last leg's shock. Both variances are then that shock's.
        """

    def advance(self, state: Any, before: Point, now: Point, role: Role) -> Any:
        """The state after any leg, whether or not it ends on a date."""
        return select(role.observes, self.observe(state, before, now), state)

    def alive(self, state: Any) -> Real:
        """The chance that it has not ended early, on each path."""
        return 1.0

    def leeway(self, market: Market, vol: float) -> Leeway:
        """The `Leeway` of one concrete trade, on a spot with about this vol."""
        dates = np.asarray(self.dates())
        first = float(dates[dates > 0].min(initial=dates[-1]))
        return Leeway(vol * math.sqrt(first), first)

    def fixes_today(self, spot: Array) -> bool:
        """For one concrete trade: whether today's spot decides something that a later day needs."""
        return bool(self.dates()[0] == 0)

    def flaws(self) -> list[Flaw]:
        """The raw payoff's jumps and kinks. Unless conditioning smooths one, Greeks are refused."""
        return [KINKED]

    def corridor(self, spot: Array) -> Corridor | None:
        """A continuous barrier's `Corridor`, from concrete values, to warn of a coarse grid."""
        return None

    def warnings(self, market: Any) -> Iterator[str]:
        """Why its concrete terms may give a plausible wrong price. The market may be traced."""
        return iter(())

    def as_one_spot(self, point: Point) -> Point:
        """The walk's `point` as `unwrapped` sees it. If its rows are assets, they become one."""
        return point

    def is_spread(self) -> Mask:
        """Whether it is on a difference of spots, which leaves no shock to integrate out."""
        return np.False_

    def general(self) -> Product:
        """The same product with its static fields as numbers, so that its kinds compile as one."""
        return self.product

    # What follows needs no override.

    def terms(self) -> dict[str, Array]:
        """The elementwise fields that were given."""
        fields = {n: getattr(self.product, n, None) for n in (*self.elementwise, "payment")}
        return {name: x for name, x in fields.items() if x is not None and is_given(x)}

    def by_date(self) -> tuple[str, ...]:
        """The fields that a portfolio pads as it does the `schedule`."""
        return (self.schedule,)

    def with_terms(self, terms: dict[str, Array]) -> Product:
        return self.product.replace(**terms)

    def shape(self) -> tuple[int, ...]:
        return require_broadcastable(**{name: x.shape for name, x in self.terms().items()})

    def delay(self) -> Real:
        """The years from its last date to its payment. They stay the same as time passes."""
        if (payment := self.terms().get("payment")) is None:
            return 0.0
        delay = payment - self.dates()[..., -1]
        return namespace(delay).where(delay >= 0, delay, 0.0)

    def all_rules(self) -> list[Rule]:
        rules = self.rules()
        if (payment := self.terms().get("payment")) is None:
            return rules
        last = self.dates()[..., -1]
        holds = (payment >= last * (1 - 1e-6)) & (payment < math.inf)
        allowed = "a time in years, no earlier than the product's last date"
        return [*rules, Rule("payment", payment + np.zeros(holds.shape), holds, allowed)]

    def all_dates(self) -> Any:
        return self.dates()

    def members(self) -> list["Contract[Any]"]:
        return [self]

    def trades(self, legs: Any) -> Iterator[tuple[str, "Contract[Any]", Array]]:
        yield f"this {self.label()}", self, legs

    def map_trades(self, function: OnTrade, legs: Any) -> list[Any]:
        return [function(self, legs, 1.0)]


@functools.singledispatch
def contract_of(product: Product) -> Contract[Any]:
    raise InputError(f"{type(product).__name__} is not a product that the engines know")


@functools.singledispatch
def position_of(product: Product) -> Position[Any]:
    return contract_of(product)


def product_as_arrays(product: SomeProduct, assets: int = 1) -> SomeProduct:
    """Convert a user's product, and raise on any bad concrete value."""
    require_type("product", product, Product, "a product, such as European, or a list of them")
    converted = cast(SomeProduct, type(position_of(product)).converted(product, assets))
    position = position_of(known_values(converted))
    position.shape()
    enforce(position.all_rules())
    return converted


def price_shape(product: Product) -> tuple[int, ...]:
    return position_of(product).shape()
