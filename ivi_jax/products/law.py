"""What the Fourier engine shows a product that has an exact price."""

from typing import Protocol

import jax

from ivi_jax.checks.data import Array, Real


class Law(Protocol):
    """The exact law of a model or a scheme on a product's dates.

    R_j is the change of log(S / forward) over the interval that ends on date j, and U is the
    variance integrated up to the last date. `weights` hold one number for each interval.
    Every result is undiscounted, and broadcasts with the product's fields.
    """

    @property
    def times(self) -> Array:
        """The product's dates, along the last axis."""

    @property
    def spot(self) -> Array: ...

    @property
    def forwards(self) -> Array:
        """The forward at each date."""

    def log_moment(self, weights: Real, variance_weight: Real = 0.0) -> jax.Array:
        """log E[exp(weights . R + variance_weight U)]."""

    def vanilla(
        self,
        level: Real,
        strike: Real,
        sign: Real,
        *,
        weights: Real = 1.0,
        tilt: Real = 0.0,
        convexity: Real = 0.0,
    ) -> jax.Array:
        """E[exp(tilt . R) (sign (level exp(weights . R) - strike))^+].

        exp(tilt . R) must have mean 1, and `convexity` must be `log_moment(tilt + weights)`.
        """

    def digital(self, level: Real, strike: Real, sign: Real) -> jax.Array:
        """P(sign (level exp(sum of R) - strike) > 0)."""

    def mean_variance(self) -> jax.Array:
        """E[U]."""

    def mean_volatility(self, added: Array) -> jax.Array:
        """E[sqrt(U + added)]."""

    def variance_option(self, strike: Real, sign: Real) -> jax.Array:
        """E[(sign (U - strike))^+]."""
