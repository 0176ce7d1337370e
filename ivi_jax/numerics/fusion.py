"""Control over what XLA recomputes."""

import jax
import jax.numpy as jnp
import numpy as np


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


def _add_pairs(
    x: tuple[jax.Array, jax.Array], y: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return x[0] + y[0], x[1] + y[1]
