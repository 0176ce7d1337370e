"""A product is plain data. Its `Contract` tells the engines what that data means."""

import abc
import functools
import math
from typing import Annotated, Any, ClassVar, Generic, NamedTuple, TypeVar

import jax

from ivi_jax.checks.data import Array, Data, Real, as_arrays, known_values
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import Rule, enforce, require_broadcastable, require_type
from ivi_jax.numerics.smoothness.judge import KINKED, Flaw
from ivi_jax.products.point import Point


class Product(Data):
    """A claim paid on its last date. Its fields broadcast to the shape of its price."""


SomeProduct = TypeVar("SomeProduct", bound=Product)


class Traits(NamedTuple):
    """How to simulate a product. They may depend on its kind and shapes, never on its values."""

    steps: int = 32  # On a whole path, by default: enough for a bias of about 1% on real fits.
    graded: bool = False  # It depends on V at a date, so the default grid is graded.
    needs_spot: bool = True
    discounted: bool = True
    watches_every_step: bool = False  # `observe` is called after every step, not only on dates.
    keeps_path: bool = False  # `settle` gets (Paths, discounts) as its state.
    feels_heavy_tails: bool = False  # It may grow like S, with no parity to fall back on.
    unsmoothed: str = ""  # If `settle` does not integrate the shock out: why its flaws remain.


class ProductTerms(abc.ABC, Generic[SomeProduct]):
    """A product's fields, which are arrays here and may be traced."""

    elementwise: ClassVar[tuple[str, ...]]
    """The fields that broadcast to the shape of the price. They are the commands' columns."""

    def __init__(self, product: SomeProduct) -> None:
        self.product = product

    @abc.abstractmethod
    def rules(self) -> list[Rule]:
        """The allowed range of each field. Raise here for a wrong shape or a wrong static field."""

    @abc.abstractmethod
    def dates(self) -> Annotated[Array, "*element date"]:
        """The dates that it observes, in order."""

    def shape(self) -> tuple[int, ...]:
        """That of the price."""
        return require_broadcastable(
            **{name: getattr(self.product, name).shape for name in self.elementwise}
        )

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
    converted = as_arrays(product)
    contract = contract_of(known_values(converted))
    contract.shape()
    enforce(contract.rules())
    return converted


def price_shape(product: Product) -> tuple[int, ...]:
    return contract_of(product).shape()
