"""What a `Contract` may offer besides its payoff. It inherits each that it has."""

import abc
from typing import Any, NamedTuple

import jax

from ivi_jax.checks.data import Array
from ivi_jax.checks.errors import NoExactPriceError
from ivi_jax.market import Market
from ivi_jax.products.base import Contract, Product
from ivi_jax.products.law import Law
from ivi_jax.products.point import Point, Snapshot


class HasExactPrice(abc.ABC):
    """For `fourier_price` and `scheme_price`."""

    @abc.abstractmethod
    def exact(self, law: Law) -> Array:
        """The undiscounted mean payoff under `law`."""


class HasControl(abc.ABC):
    """For the option `control`."""

    @abc.abstractmethod
    def split(self) -> tuple[Product, Product] | None:
        """Two products that add up to this one: a quiet one, and one with an exact price."""


class HasFloor(abc.ABC):
    """For a product whose estimate could fall under a bound that holds in every model."""

    @abc.abstractmethod
    def floor(self, market: Market) -> Array:
        """That bound on its price."""


class Corridor(NamedTuple):
    """Distances in log S from a barrier that is watched at every instant."""

    spot: Array  # Today's: positive above the barrier.
    width: Array  # Of the range that pays; infinite if it is open.


class HasCorridor(abc.ABC):
    """For the warning that a default grid is too coarse."""

    @abc.abstractmethod
    def corridor(self, spot: Array) -> Corridor | None:
        """From concrete values; None if no barrier is watched."""


class SteersPath(abc.ABC):
    """For a product that redraws the spot's noise, as one that conditions on survival does.

    Where steps depend on the spot, it is shown the points of a path of its own.
    """

    @abc.abstractmethod
    def log_spot(self, state: Any, now: Point) -> jax.Array:
        """Where its path is, at a point that it has observed or that came since."""

    @abc.abstractmethod
    def settle_apart(self, state: Any, now: Point, free: Point) -> list[jax.Array]:
        """`settle` in parts: that on its own path, and any on a path that nothing steered."""


class StepsToTheEnd(abc.ABC):
    """For a product that watches every step, and whose last is much like the others.

    It takes that one in the loop too, which halves what there is to compile.
    """

    @abc.abstractmethod
    def step(self, state: Any, now: Point, is_inside: jax.Array, is_last: jax.Array) -> Any:
        """In place of `observe`. On a step that is neither, the state must stay as it is."""


class LearnsFromPaths(abc.ABC):
    """For a product that needs a pass before the pricing one, as early exercise does."""

    @abc.abstractmethod
    def learn(self, today: Snapshot, later: Snapshot, rows: Array, legs: jax.Array) -> Any:
        """A lesson, from paths that are independent of the pricing ones and carry no derivative.

        `later` has the axes (leg, grid, path). Its elements are on the grids `rows`, and `legs` end
        on its dates, or are -1 for none.
        """

    @abc.abstractmethod
    def knowing(self, lesson: Any) -> Product:
        """The product to price, on the same dates."""


def no_exact_price(contract: Contract[Any]) -> NoExactPriceError:
    return NoExactPriceError(f"{contract.label()} has no Fourier price: use price()")


def control_of(contract: Contract[Any]) -> tuple[Product, Product] | None:
    return contract.split() if isinstance(contract, HasControl) else None


class HasUsualTerms(abc.ABC):
    """Its price looks plausible whatever its terms are, so a slip in them would go unseen."""

    @abc.abstractmethod
    def doubts(self, spot: float) -> list[str]:
        """What is unusual in its concrete terms, in words. The spot is NaN if it is not known."""
