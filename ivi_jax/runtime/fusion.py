"""Control over what XLA recomputes."""

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.runtime.primitive import linear_primitive


def materialised(*arrays: jax.Array) -> tuple[jax.Array, ...]:
    """The identity on arrays of one shape and type. XLA computes them in one loop, and keeps them.

    Its CPU backend otherwise repeats the work for each use, and at the vector width of the widest
    type in sight. A reduction is the only fusion there with several outputs.
    """
    zero = np.zeros((), arrays[0].dtype)
    real = jax.lax.broadcasted_iota(jnp.int32, (2, *arrays[0].shape), 0) == 0
    padded = tuple(jnp.where(real, x[None], zero) for x in arrays)
    return tuple(jax.lax.reduce(padded, (zero,) * len(arrays), _add_each, (0,)))


def _through_a_division(x: jax.Array) -> jax.Array:
    return x / jnp.where(jnp.isnan(x), x, jnp.ones_like(x))


stored = linear_primitive(_through_a_division)
"""The identity, as a division, so that XLA computes x once for all uses. So too its derivatives."""


@jax.custom_jvp
def with_stored_slopes(x: jax.Array) -> jax.Array:
    """The identity. It is `stored` only where it is differentiated."""
    return x


with_stored_slopes.defjvp(lambda primals, tangents: (stored(*primals), stored(*tangents)))


def _add_each(first: tuple[jax.Array, ...], second: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
    return tuple(map(jnp.add, first, second))
