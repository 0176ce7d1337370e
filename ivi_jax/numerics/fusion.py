"""Control over what XLA recomputes."""

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.numerics.primitive import linear_primitive


def materialised(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The identity, written so that XLA computes both arrays in one loop and keeps them.

    Its CPU backend otherwise repeats the work for each use, and at the vector width of the widest
    type in sight. A reduction is the only fusion there with two outputs.
    """
    zero = np.zeros((), first.dtype)
    real = jax.lax.broadcasted_iota(jnp.int32, (2, *first.shape), 0) == 0
    padded = (jnp.where(real, first[None], zero), jnp.where(real, second[None], zero))
    first, second = jax.lax.reduce(padded, (zero, zero), _add_pairs, (0,))
    return first, second


def _through_a_division(x: jax.Array) -> jax.Array:
    return x / jnp.where(jnp.isnan(x), x, jnp.ones_like(x))


stored = linear_primitive(_through_a_division)
"""The identity, as a division, which XLA does not repeat for each use. So are its derivatives."""


@jax.custom_jvp
def with_stored_slopes(x: jax.Array) -> jax.Array:
    """The identity. It is `stored` only where it is differentiated."""
    return x


with_stored_slopes.defjvp(lambda primals, tangents: (stored(*primals), stored(*tangents)))


def _add_pairs(
    x: tuple[jax.Array, jax.Array], y: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return x[0] + y[0], x[1] + y[1]
