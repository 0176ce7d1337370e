"""Memory kernels K of Volterra models, as plain data."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Data, Field, Real
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import Rule, non_negative, positive, require_scalar
from ivi_jax.numerics.stable import exprel, exprel2
from ivi_jax.runtime.jax_settings import usual_promotion


class Kernel(Data):
    """Subclass this, with parameters as annotated fields, and define `integral`.

    K should be positive, decreasing and log-convex. A kernel that could make the variance negative
    on the grid asked for is refused.

    `integral(time)` is that of K from 0 to `time`, in years.

    Example:
        >>> class Flat(ivi.Kernel):
        ...     height: float
        ...     def integral(self, time):
        ...         return self.height * time
        >>> Flat(height=2.0).integral(0.25)
        0.5
    """

    def integral(self, time: jax.Array) -> jax.Array:
        """The integral of K from 0 to each `time`, which is positive."""
        raise InputError(f"{type(self).__name__} must define integral(time)")

    @usual_promotion()
    def double_integral(self, time: jax.Array) -> jax.Array:
        """The integral of `integral`. By default, Gauss's rule with its nodes crowded near 0."""
        nodes, weights = np.polynomial.legendre.leggauss(32)
        nodes = (nodes + 1) / 2
        return time * (self.integral(time[..., None] * nodes**4) * 2 * weights * nodes**3).sum(-1)


class FractionalKernel(Kernel):
    """K(t) = t^(hurst - 1/2) / Gamma(hurst + 1/2), for 0 < hurst <= 1/2.

    Args:
        hurst: Lower is rougher. At 1/2, K is 1.

    Example:
        >>> print(round(float(ivi.FractionalKernel(hurst=0.5).integral(2.0)), 6))
        2.0
    """

    hurst: Field

    def _power(self, time: jax.Array, extra: float) -> jax.Array:
        power = self.hurst + extra
        return jnp.exp(power * jnp.log(time) - jax.lax.lgamma(jnp.asarray(power + 1.0)))

    def integral(self, time: jax.Array) -> jax.Array:
        return self._power(time, 0.5)

    def double_integral(self, time: jax.Array) -> jax.Array:
        return self._power(time, 1.5)


class ExponentialKernel(Kernel):
    """K(t) = sum of weights exp(-rates t). A path then costs time linear in its steps.

    Args:
        weights: A list of each term's value at t = 0.
        rates: A list of their rates of decay, per year.

    Example:
        >>> kernel = ivi.ExponentialKernel(np.array([2.0]), np.array([1.0]))
        >>> print(round(float(kernel.integral(np.array(50.0))), 6))
        2.0
    """

    weights: Field
    rates: Field

    @usual_promotion()
    def integral(self, time: jax.Array) -> jax.Array:
        return time * (exprel(-time[..., None] * self.rates) * self.weights).sum(-1)

    @usual_promotion()
    def double_integral(self, time: jax.Array) -> jax.Array:
        return time**2 * (exprel2(-time[..., None] * self.rates) * self.weights).sum(-1)


@functools.singledispatch
def kernel_rules(kernel: Kernel) -> list[Rule]:
    """The allowed range of each field. A user's kernel has no rules: it is checked on the grid."""
    return []


@kernel_rules.register
def _fractional_rules(kernel: FractionalKernel) -> list[Rule]:
    require_scalar("hurst", kernel.hurst)
    allowed = (kernel.hurst > 0) & (kernel.hurst <= 0.5)
    return [Rule("hurst", kernel.hurst, allowed, "above 0 and at most 0.5")]


@kernel_rules.register
def _exponential_rules(kernel: ExponentialKernel) -> list[Rule]:
    weights, rates = kernel.weights, kernel.rates
    if weights.ndim != 1 or weights.shape != rates.shape or not rates.size:
        shapes = f"{weights.shape} and {rates.shape}"
        raise InputError(f"weights and rates must be lists of one length, got shapes {shapes}")
    return [positive("weights", weights).as_a_whole(), non_negative("rates", rates).as_a_whole()]


def integrated(kernel: Kernel, time: Real, order: int = 1) -> jax.Array:
    """K's first or second integral, extended by 0 to times that are not positive."""
    function = kernel.integral if order == 1 else kernel.double_integral
    return jnp.where(time > 0, function(jnp.where(time > 0, time, 1.0)), 0.0)
