"""Elementary functions whose derivatives of every order need only products.

XLA's CPU backend makes a kernel of each division that is used twice, and autodiff's own rules are
full of divisions. Kernels, not operations, are what takes time to compile.
"""

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Real


@jax.custom_jvp
def inverse(x: Real) -> jax.Array:
    return jnp.divide(1, x)


@jax.custom_jvp
def log(x: Real) -> jax.Array:
    return jnp.log(x)


@jax.custom_jvp
def sqrt(x: Real) -> jax.Array:
    return jnp.sqrt(x)


@jax.custom_jvp
def asinh(x: Real) -> jax.Array:
    """asinh(x) for moderate x, in operations that XLA vectorises."""
    return jnp.sign(x) * jnp.log(jnp.abs(x) + jnp.sqrt(x * x + 1))


inverse.defjvps(lambda d_x, y, _: -(y * d_x) * y)
log.defjvps(lambda d_x, _, x: d_x * inverse(x))
sqrt.defjvps(lambda d_x, y, _: d_x * (0.5 * inverse(y)))
asinh.defjvps(lambda d_x, _, x: d_x * inverse(sqrt(x * x + 1)))


def at_least(x: Real, low: Real) -> jax.Array:
    """`jnp.maximum`, except that at a tie the derivative is that of x."""
    return jnp.where(x < low, low, x)


def at_most(x: Real, high: Real) -> jax.Array:
    return jnp.where(x > high, high, x)
