"""What a `Contract` may offer besides its payoff. It inherits each that it has."""

import abc
from typing import Any

import jax

from ivi_jax.checks.data import Array
from ivi_jax.checks.errors import NoExactPriceError
from ivi_jax.products.base import Position, Product
from ivi_jax.products.law import Law
from ivi_jax.products.point import Point, Track


class HasExactPrice(abc.ABC):
    """A contract that `fourier_price` and `scheme_price` can price."""

    @abc.abstractmethod
    def exact(self, law: Law) -> Array:
        """The undiscounted mean payoff under `law`."""


def no_exact_price(position: Position[Any]) -> NoExactPriceError:
    return NoExactPriceError(f"{position.label()} has no Fourier price: use price()")


class ConditionsOnSurvival(abc.ABC):
    """A contract that is priced by one-step survival (Glasserman and Staum, 2001).

    The product draws each shock itself, from the part of its law in which it lives on, and weights
    the path by the chance of that part. So its path parts from the one that other products see.
    """

    @abc.abstractmethod
    def log_spot(self, state: Any, now: Point) -> jax.Array:
        """log S on its own path at `now`, which is the last point it observed or a later one."""

    @abc.abstractmethod
    def settle_apart(self, state: Any, now: Point, free: Point) -> list[jax.Array]:
        """`settle` in parts: the value on its own path, then a knock-in's on the `free` path."""


class FirstPassage(abc.ABC):
    """A trade that watches every step, and ends when the path first passes some level.

    On a path that it shares with a whole book, it looks that step up instead of following each.
    The payoff then jumps, so its Greeks must come from bumps.
    """

    @abc.abstractmethod
    def on_shared_path(self, today: Point, path: Track, last: Point, last_leg: Array) -> Any:
        """Today's value of what one trade pays on each path, and the time at which it ends.

        `path` has the axes (leg, path), and `last` is its point at the end of `last_leg`. If
        it ends today, all paths are alike, and the time is that of `last`: what is left to pay then
        still needs a hedge.
        """


class HasExercisePolicy(abc.ABC):
    """A contract with early exercise, whose policy is fitted in a pass before the pricing one."""

    @abc.abstractmethod
    def has_policy(self) -> bool:
        """Whether it came from `with_policy`."""

    @abc.abstractmethod
    def fit_policy(self, today: Track, later: Track, rows: Array, legs: Array) -> Any:
        """The exercise policy, from paths independent of the pricing ones and with no derivative.

        `later` has the axes (leg, row, path). The product's elements are on `rows`, and `legs` end
        on its dates, or are -1 for none.
        """

    @abc.abstractmethod
    def with_policy(self, policy: Any) -> Product:
        """The product to price: this one with `policy` attached, on the same dates."""
