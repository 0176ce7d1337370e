"""What the simulator and the Fourier engine ask of a product, and what they show it."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from ivi_jax.support.data import Data, Numeric
from ivi_jax.support.errors import NoExactPriceError
from ivi_jax.support.rules import Rule, boolean, non_negative
from ivi_jax.support.smoothness import KINK, SMOOTH, Flaw


class Paths(NamedTuple):
    """Simulated values at `times`, on the last axis. `spot` is None for a `SquareRoot`."""

    times: Any
    variance: jax.Array
    integrated_variance: jax.Array  # The integral of V dt from time 0.
    martingale: jax.Array  # The integral of sqrt(V) dW from time 0.
    spot: Any


class Point(NamedTuple):
    """A block of paths at one date. The last axis of each field is the path, or has length 1.

    Given the variance path, log S is Gaussian. A product that integrates that Gaussian out reads
    `log_mean` and `spread`; one that samples it reads `log_spot`.
    """

    time: jax.Array
    forward: jax.Array  # Today's forward for this date.
    discount: jax.Array
    variance: jax.Array
    integrated_variance: jax.Array
    martingale: jax.Array
    drift: jax.Array  # The mean of log(S / forward), given the variance path.
    spread: jax.Array  # Its variance.
    shock: jax.Array  # A draw of its distance from that mean.
    normal: jax.Array  # The standard normal behind the last interval's share of `shock`.
    correlation: jax.Array  # Of the spot with the variance, over the last interval.
    confinement: jax.Array  # Of the last step: see `schemes.base.Crossing`.
    heavy_tailed: jax.Array  # S has mean `forward`, but too heavy a tail for an error bar.

    @property
    def log_mean(self) -> jax.Array:
        """The mean of log S, given the variance path."""
        return jnp.log(self.forward) + self.drift

    @property
    def log_spot(self) -> jax.Array:
        return self.log_mean + self.shock

    def as_paths(self, has_spot: bool) -> Paths:
        """What users see of stacked points."""
        spot = self.forward * jnp.exp(self.drift + self.shock) if has_spot else None
        return Paths(self.time, self.variance, self.integrated_variance, self.martingale, spot)


class Law(Protocol):
    """The exact law of a model or a scheme on a product's dates.

    R_j is the change of log(S / forward) over the interval that ends on date j, and U is the
    variance integrated up to the last date. `weights` hold one number for each interval.
    Every result is undiscounted, and broadcasts with the product's fields.
    """

    @property
    def times(self) -> jax.Array:
        """The product's dates, along the last axis."""

    @property
    def spot(self) -> jax.Array: ...

    @property
    def forwards(self) -> jax.Array:
        """The forward at each date."""

    def log_moment(self, weights: Numeric, variance_weight: Numeric = 0.0) -> jax.Array:
        """log E[exp(weights . R + variance_weight U)]."""

    def vanilla(
        self,
        level: Numeric,
        strike: Numeric,
        sign: Numeric,
        *,
        weights: Numeric = 1.0,
        tilt: Numeric = 0.0,
        convexity: Numeric = 0.0,
    ) -> jax.Array:
        """E[exp(tilt . R) (sign (level exp(weights . R) - strike))^+].

        exp(tilt . R) must have mean 1, and `convexity` must be `log_moment(tilt + weights)`.
        """

    def digital(self, level: Numeric, strike: Numeric, sign: Numeric) -> jax.Array:
        """P(sign (level exp(sum of R) - strike) > 0)."""

    def mean_variance(self) -> jax.Array:
        """E[U]."""

    def mean_volatility(self) -> jax.Array:
        """E[sqrt(U)]."""

    def variance_option(self, strike: Numeric, sign: Numeric) -> jax.Array:
        """E[(sign (U - strike))^+]."""


class Resolution(NamedTuple):
    """The time grid that a kind of product needs on real fits, for a bias of about 1%."""

    steps: int  # On a whole path.
    graded: bool = False
    paying_range: Numeric = math.inf
    """The width in log S of a corridor that a watched path must end in, for a warning."""


class Product(Data):
    """A claim paid on its last date. Its fields broadcast to the shape of its price."""

    _needs_spot: ClassVar[bool] = True
    _discounted: ClassVar[bool] = True
    _conditioned: ClassVar[bool] = True  # Integrates a Gaussian out, which smooths the payoff.
    _roughness_advice: ClassVar[str] = "conditioning cannot smooth it"
    _keeps_path: ClassVar[bool] = False  # `_settle` gets (Paths, discounts) as its state.
    _feels_heavy_tails: ClassVar[bool] = False  # May grow like S, with no parity to fall back on.

    def _rules(self) -> list[Rule]:
        """The checks of the fields. Their shapes broadcast to that of the price."""
        raise NotImplementedError

    def _dates(self) -> Numeric:
        """The observation dates along the last axis; any axes before it broadcast."""
        raise NotImplementedError

    def _smoothness(self) -> int:
        """JUMP, KINK or SMOOTH, for the raw payoff."""
        return KINK

    def _flaws(self) -> list[Flaw]:
        """The raw payoff's jumps and kinks, in words."""
        order = self._smoothness()
        return [Flaw(order, f"has a {('jump', 'kink')[order]}")] if order < SMOOTH else []

    def _resolution(self) -> Resolution:
        return Resolution(32)

    def _watches_every_step(self) -> bool:
        return False

    def _start(self, today: Point) -> Any:
        """The running sums before the first date."""
        return ()

    def _observe(self, state: Any, before: Point, now: Point) -> Any:
        """Update the running sums, on each date but the last."""
        return state

    def _settle(self, state: Any, before: Point, now: Point) -> jax.Array:
        """The payoff of each path, or an unbiased estimate of it, on the last date."""
        raise NotImplementedError

    def _exact(self, law: Law) -> jax.Array:
        """The mean payoff under `law`."""
        raise NoExactPriceError(f"{self._label()} has no Fourier price: use price()")

    def _controlled(self) -> "tuple[Product, Product] | None":
        """Two products that add up to this one: a quiet one, and one with an exact price."""
        return None

    def _label(self) -> str:
        return type(self).__name__


def option_rules(strike: Numeric, is_call: Numeric) -> list[Rule]:
    return [non_negative("strike", strike), boolean("is_call", is_call)]


def sign_of(is_call: Numeric) -> jax.Array:
    return jnp.where(is_call, 1.0, -1.0)


def per_path(field: Numeric) -> jax.Array:
    """Give a product's field the trailing axis of paths."""
    return jnp.expand_dims(field, -1)


def by_parity(
    now: Point, sign: jax.Array, value: Callable[..., Numeric], call_less_put: Numeric
) -> jax.Array:
    """`value(sign)`, except that a call on a heavy-tailed spot is priced from the bounded put."""
    swapped = now.heavy_tailed & (sign > 0)
    return value(jnp.where(swapped, -1.0, sign)) + jnp.where(swapped, call_less_put, 0.0)
