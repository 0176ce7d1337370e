"""Means and standard errors over many paths, in memory that depends on the block alone."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from ivi_jax.montecarlo.devices import device_count, on_each_device, sum_over_devices
from ivi_jax.numerics.stable import safe_sqrt

Value = TypeVar("Value")

_FASTEST_BLOCK = 2**16  # Large enough for XLA to split each loop between cores, and still cached.
_MOST_VALUES = 2**22  # In one block's array of payoffs.
_MOST_STATES = 2**25  # Kept by one block's reverse pass.


class Estimate(NamedTuple, Generic[Value]):
    """A Monte Carlo mean and its standard error, which have the same shape."""

    value: Value
    stderr: Value


def block_size(samples: int, width: int, kept: int, paths_each: int = 1, devices: int = 1) -> int:
    """Samples in a block. A path gives `width` numbers, and its reverse pass keeps `kept`."""
    most = max(min(_FASTEST_BLOCK, _MOST_VALUES // width, _MOST_STATES // kept), 64)
    samples, unit = -(-samples // devices), max(64 // paths_each, 1)
    blocks = -(-samples * paths_each // most)
    return samples if blocks == 1 else -(-samples // (blocks * unit)) * unit


def average(
    sample: Callable[[jax.Array], Any], count: int, block: int, mesh: Mesh | None = None
) -> Estimate[Any]:
    """Average independent samples numbered from 0 to `count` - 1.

    `sample` maps a block of numbers to a pytree of arrays with those on their last axis. Each
    device of `mesh` takes a run of consecutive blocks.
    """
    blocks = -(-count // (block * device_count(mesh)))
    if mesh is None:
        _, means, squares = _moments_of_run(sample, jnp.uint32(0), blocks, count, block, False)
    else:

        def pooled(device: jax.Array) -> tuple[Any, Any]:
            start = device.astype(jnp.uint32) * np.uint32(blocks * block)
            size, own, squares = _moments_of_run(sample, start, blocks, count, block, True)
            means = jax.tree.map(lambda m: sum_over_devices(m * (size / count)), own)
            excess = jax.tree.map(lambda s, m, all: s + size * (m - all) ** 2, squares, own, means)
            return means, sum_over_devices(excess)

        means, squares = on_each_device(pooled, mesh)
    scale = 1 / (count * (count - 1.0)) if count > 1 else jnp.nan
    return Estimate(means, jax.tree.map(lambda x: safe_sqrt(x * scale), squares))


class _Moments(NamedTuple):
    size: jax.Array
    means: Any
    squares: Any  # Summed squared deviations from the means.


def _moments_of_run(
    sample: Callable[[jax.Array], Any],
    first: jax.Array,
    blocks: int,
    count: int,
    block: int,
    may_overrun: bool,
) -> _Moments:
    @jax.jit  # It is traced once, for its shapes and for the scan.
    def moments(start: jax.Array) -> _Moments:
        numbers = start + jnp.arange(block, dtype=jnp.uint32)
        end = np.uint32(count)
        size = jnp.minimum(block, end - jnp.minimum(start, end)).astype(float)

        def total(x: jax.Array) -> jax.Array:
            return (jnp.where(numbers < end, x, 0.0) if may_overrun or count % block else x).sum(-1)

        values = sample(numbers)
        means = jax.tree.map(lambda x: total(x) / jnp.maximum(size, 1), values)
        squares = jax.tree.map(lambda x, m: total((x - m[..., None]) ** 2), values, means)
        return _Moments(size, means, squares)

    def extend(old: _Moments, start: jax.Array) -> tuple[_Moments, None]:
        return _merge(old, jax.checkpoint(moments, prevent_cse=False)(start)), None

    if blocks == 1:
        return moments(first)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(moments, first))
    return jax.lax.scan(extend, zeros, first + block * jnp.arange(blocks, dtype=jnp.uint32))[0]


def _merge(old: _Moments, new: _Moments) -> _Moments:
    """Chan's update, which keeps float32 accurate."""
    share = new.size / jnp.maximum(old.size + new.size, 1)
    gaps = jax.tree.map(jnp.subtract, new.means, old.means)
    means = jax.tree.map(lambda mean, gap: mean + gap * share, old.means, gaps)
    squares = jax.tree.map(
        lambda x, y, gap: x + y + gap * gap * old.size * share, old.squares, new.squares, gaps
    )
    return _Moments(old.size + new.size, means, squares)
