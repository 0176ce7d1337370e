"""Means and standard errors over many paths, in memory that depends on the block alone."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from ivi_jax.support.stable import safe_sqrt

Value = TypeVar("Value")

_FASTEST_BLOCK = 2**16  # Large enough for XLA to split each loop between cores, and still cached.
_MOST_VALUES = 2**22  # In one block's array of payoffs.
_MOST_STATES = 2**25  # Kept by one block's reverse pass.


class Estimate(NamedTuple, Generic[Value]):
    """A Monte Carlo mean and its standard error, which have the same shape."""

    value: Value
    stderr: Value


def block_size(paths: int, width: int, steps: int) -> int:
    """Paths in a block, for `width` numbers a path and `steps` steps in all."""
    most = max(min(_FASTEST_BLOCK, _MOST_VALUES // width, _MOST_STATES // steps), 64)
    blocks = -(-paths // most)
    return paths if blocks == 1 else -(-paths // (blocks * 64)) * 64


def average(sample: Callable[[jax.Array], Any], count: int, block: int) -> Estimate[Any]:
    """Average independent samples numbered from 0 to `count` - 1.

    `sample` maps a block of numbers to a pytree of arrays with those on their last axis. Blocks'
    means and squared deviations are merged by Chan's update, which keeps float32 accurate.
    """

    def moments(start: jax.Array) -> tuple[Any, Any]:
        numbers = start + jnp.arange(block, dtype=jnp.uint32)
        size = jnp.minimum(block, jnp.uint32(count) - start).astype(float)

        def total(x: jax.Array) -> jax.Array:
            return (jnp.where(numbers < jnp.uint32(count), x, 0.0) if count % block else x).sum(-1)

        values = sample(numbers)
        means = jax.tree.map(lambda x: total(x) / size, values)
        return means, jax.tree.map(lambda x, m: total((x - m[..., None]) ** 2), values, means)

    def merge(carry: tuple[Any, Any], _: None) -> tuple[Any, None]:
        start, (means, squares) = carry
        new_means, new_squares = jax.checkpoint(moments, prevent_cse=False)(start)
        seen = start.astype(float)
        size = jnp.minimum(block, jnp.uint32(count) - start).astype(float)
        share = size / (seen + size)
        gaps = jax.tree.map(jnp.subtract, new_means, means)
        means = jax.tree.map(lambda m, gap: m + gap * share, means, gaps)
        squares = jax.tree.map(
            lambda old, new, gap: old + new + gap * gap * seen * share, squares, new_squares, gaps
        )
        return (start + block, (means, squares)), None

    first = jnp.uint32(0)
    if count <= block:
        means, squares = moments(first)
    else:
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(moments, first))
        means, squares = jax.lax.scan(merge, (first, zeros), None, length=-(-count // block))[0][1]
    scale = 1 / (count * (count - 1)) if count > 1 else jnp.nan
    return Estimate(means, jax.tree.map(lambda x: safe_sqrt(x * scale), squares))
