"""Poisson counts by inversion."""

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array


def poisson_count(mean: Array, tail: Array) -> jax.Array:
    """The largest n with P(N >= n) > `tail`, as a float. It is fast if tails share a mean."""
    mean, tail = jax.lax.stop_gradient((jnp.where(mean < jnp.inf, mean, 0.0), tail))

    def add(
        state: tuple[jax.Array, jax.Array, jax.Array],
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        n, count, _ = state
        chance = jax.lax.igamma(n, mean)
        return n + 1, count + (chance > tail), (chance > least).any()

    least = tail.min(-1, keepdims=True)
    zero = jnp.zeros(jnp.broadcast_shapes(mean.shape, tail.shape), tail.dtype)
    start = jnp.ones((), tail.dtype), zero, jnp.array(True)
    return jax.lax.while_loop(lambda state: state[2], add, start)[1]
