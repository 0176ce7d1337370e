"""A product is plain data. Its `Contract` tells the engines what that data means."""

import abc
import functools
import math
from typing import Annotated, Any, ClassVar, Generic, NamedTuple, TypeVar, cast

import jax
import numpy as np

from ivi_jax.checks.data import (
    Array,
    Data,
    OptionalField,
    Real,
    as_arrays,
    is_given,
    known_values,
    namespace,
    optional,
)
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import Rule, enforce, require_broadcastable, require_type
from ivi_jax.numerics.smoothness.judge import KINKED, Flaw
from ivi_jax.products.point import Point


class Product(Data):
    """A claim paid on its last date. Its fields broadcast to the shape of its price."""


class PaidOnce(Product):
    """One that may be paid later: on `payment`, if that is given."""

    payment: OptionalField = optional(default=None, kw_only=True)


SomeProduct = TypeVar("SomeProduct", bound=Product)


class Traits(NamedTuple):
    """How to simulate a product. They may depend on its kind and shapes, never on its values."""

    steps: int = 32  # On a whole path, by default: enough for a bias of about 1% on real fits.
    graded: bool = False  # It depends on V at a date, so the default grid is graded.
    front_loaded: bool = False  # It may end at any moment, so the default grid is front-loaded.
    needs_spot: bool = True
    discounted: bool = True
    watches_every_step: bool = False  # `observe` is called after every step, not only on dates.
    keeps_path: bool = False  # `settle` gets (Paths, discounts) as its state.
    feels_heavy_tails: bool = False  # It may grow like S, with no parity to fall back on.
    branches: bool = False  # Its state and its value have a first axis of paths, which are added.
    unsmoothed: str = ""  # If `settle` does not integrate the shock out: why its flaws remain.


class ProductTerms(abc.ABC, Generic[SomeProduct]):
    """A product's fields, which are arrays here and may be traced."""

    elementwise: ClassVar[tuple[str, ...]]
    """The fields that broadcast to the shape of the price. They are the commands' columns."""

    schedule: ClassVar[str] = ""
    """The field that lists its dates, if any. In a portfolio its last date may be repeated."""

    distinct: ClassVar[tuple[str, ...]] = ()
    """Optional fields that a portfolio must not fill with 0, as it does the others."""

    def __init__(self, product: SomeProduct) -> None:
        self.product = product

    @abc.abstractmethod
    def rules(self) -> list[Rule]:
        """The allowed range of each field. Raise here for a wrong shape or a wrong static field."""

    @abc.abstractmethod
    def dates(self) -> Annotated[Array, "*element date"]:
        """The dates that it observes, in order."""

    @classmethod
    def converted(cls, product: SomeProduct) -> Product:
        """From what a user gave."""
        return as_arrays(product)

    def terms(self) -> dict[str, Array]:
        """The elementwise fields that were given."""
        fields = {n: getattr(self.product, n, None) for n in (*self.elementwise, "payment")}
        return {name: x for name, x in fields.items() if x is not None and is_given(x)}

    def shape(self) -> tuple[int, ...]:
        """That of the price."""
        return require_broadcastable(**{name: x.shape for name, x in self.terms().items()})

    def broadcast_to(self, shape: tuple[int, ...]) -> Product:
        """The same product, with a price of this shape."""
        terms = list(self.terms().items())[:1]
        return self.product.replace(**{name: x + np.zeros(shape) for name, x in terms})

    def delay(self) -> Real:
        """From its last date to its payment. It stays as time passes."""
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

    def general(self) -> Product:
        """The same product with its static fields as numbers, so that its kinds compile as one."""
        return self.product

    def label(self) -> str:
        """Its name in messages."""
        return type(self.product).__name__


class Contract(ProductTerms[SomeProduct]):
    """Terms, and a payoff as a fold over its dates. Register with `@contract_of.register(kind)`.

    `products.abilities` has what a contract may offer besides.
    """

    def traits(self) -> Traits:
        return Traits()

    def start(self, today: Point) -> Any:
        """The running sums before the first date."""
        return ()

    def observe(self, state: Any, before: Point, now: Point) -> Any:
        """Update the running sums, on each date but the last."""
        return state

    @abc.abstractmethod
    def settle(
        self, state: Any, before: Point, now: Point
    ) -> Annotated[jax.Array, "*element path"]:
        """The payoff of each path, or an unbiased estimate of it, on the last date."""

    def members(self) -> list["Contract[Any]"]:
        """One for each kind of product that it is made of."""
        return [self]

    def stacked_members(self) -> list["Contract[Any]"]:
        """The same with the values of all its trades, on a first axis: for checking them."""
        return [self]

    def width(self) -> int:
        """How many values it takes from each path."""
        return math.prod(self.shape())

    def all_dates(self) -> Any:
        """The `dates`, or a tuple of those of its members."""
        return self.dates()

    def room(self, spot: Array) -> Real:
        """How far today's log S may move before the price has a kink or a jump."""
        return math.inf

    def flaws(self) -> list[Flaw]:
        """The raw payoff's jumps and kinks."""
        return [KINKED]


@functools.singledispatch
def contract_of(product: Product) -> Contract[Any]:
    raise InputError(f"{type(product).__name__} is not a product that the engines know")


def product_as_arrays(product: SomeProduct) -> SomeProduct:
    """Convert a user's product, and raise on any bad concrete value."""
    require_type("product", product, Product, "a product, such as European, or a list of them")
    converted = cast(SomeProduct, type(contract_of(product)).converted(product))
    contract = contract_of(known_values(converted))
    contract.shape()
    enforce(contract.all_rules())
    return converted


def price_shape(product: Product) -> tuple[int, ...]:
    return contract_of(product).shape()
