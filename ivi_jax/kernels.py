"""Memory kernels K of Volterra models, as plain data."""

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.support.data import Data, Numeric
from ivi_jax.support.errors import InputError
from ivi_jax.support.rules import Rule, non_negative, positive, require_scalar
from ivi_jax.support.stable import exprel, exprel2


class Kernel(Data):
    """Subclass this, with parameters as annotated fields, and define `integral`.

    K should be positive, decreasing and log-convex. A kernel that could make the variance negative
    on the grid asked for is refused.
    """

    def integral(self, time: jax.Array) -> jax.Array:
        """The integral of K from 0 to each `time`, which is positive."""
        raise InputError(f"{type(self).__name__} must define integral(time)")

    def double_integral(self, time: jax.Array) -> jax.Array:
        """The integral of `integral`. By default, Gauss's rule with its nodes crowded near 0."""
        nodes, weights = np.polynomial.legendre.leggauss(32)
        nodes = (nodes + 1) / 2
        return time * (self.integral(time[..., None] * nodes**4) * 2 * weights * nodes**3).sum(-1)

    def _rules(self) -> list[Rule]:
        return []


class FractionalKernel(Kernel):
    """K(t) = t^(hurst - 1/2) / Gamma(hurst + 1/2), for 0 < hurst <= 1/2."""

    hurst: Numeric

    def _power(self, time: jax.Array, extra: float) -> jax.Array:
        power = self.hurst + extra
        return jnp.exp(power * jnp.log(time) - jax.lax.lgamma(jnp.asarray(power + 1.0)))

    def integral(self, time: jax.Array) -> jax.Array:
        return self._power(time, 0.5)

    def double_integral(self, time: jax.Array) -> jax.Array:
        return self._power(time, 1.5)

    def _rules(self) -> list[Rule]:
        require_scalar("hurst", self.hurst)
        allowed = (self.hurst > 0) & (self.hurst <= 0.5)
        return [Rule("hurst", self.hurst, allowed, "above 0 and at most 0.5")]


class ExponentialKernel(Kernel):
    """K(t) = sum of weights exp(-rates t). A path then costs time linear in its steps."""

    weights: Numeric
    rates: Numeric

    def integral(self, time: jax.Array) -> jax.Array:
        return time * (exprel(-time[..., None] * self.rates) * self.weights).sum(-1)

    def double_integral(self, time: jax.Array) -> jax.Array:
        return time**2 * (exprel2(-time[..., None] * self.rates) * self.weights).sum(-1)

    def _rules(self) -> list[Rule]:
        if self.weights.ndim != 1 or self.weights.shape != self.rates.shape or not self.rates.size:
            shapes = f"{self.weights.shape} and {self.rates.shape}"
            raise InputError(f"weights and rates must be lists of one length, got shapes {shapes}")
        rules = positive("weights", self.weights), non_negative("rates", self.rates)
        return [rule.as_a_whole() for rule in rules]


def integrated(kernel: Kernel, time: Numeric, order: int = 1) -> jax.Array:
    """K's first or second integral, extended by 0 to times that are not positive."""
    function = kernel.integral if order == 1 else kernel.double_integral
    return jnp.where(time > 0, function(jnp.where(time > 0, time, 1.0)), 0.0)
