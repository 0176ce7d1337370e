"""Means and standard errors over many paths, in memory that depends on the block alone."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from ivi_jax.checks.data import namespace
from ivi_jax.checks.display import as_frame, as_table, by_quantity
from ivi_jax.numerics.stable import safe_sqrt
from ivi_jax.runtime.devices import on_each_device, sum_over_devices

Value = TypeVar("Value")

_SHARED_BLOCK = 2**16  # Large enough for XLA to split each loop between cores, and still cached.
_CORE_BLOCK = 2**11  # With its derivatives, it stays in one core's own cache.
_MOST_STATES = 2**25  # Kept by one block's reverse pass.
MOST_VALUES = 2**22  # In one block's array of payoffs.


class Estimate(NamedTuple, Generic[Value]):
    """A Monte Carlo mean and its standard error, which have the same shape.

    Attributes:
        value: The mean: an array, or `Greeks`.
        stderr: Its standard error, in the same units. The grid's bias is no part of it.

    Example:
        >>> print(ivi.Estimate(value=7.64321, stderr=0.00612))
        7.64321 +/- 0.0061
    """

    value: Value
    stderr: Value

    def __str__(self) -> str:
        return as_table(self, value=self.value, stderr=self.stderr)

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(str(self))

    def to_frame(self) -> Any:
        """A pandas frame with a row for each number: its `value` and `stderr`.

        For Greeks, `quantity` names it. For arrays, `index` gives its place.
        """
        return as_frame(by_quantity(value=self.value, stderr=self.stderr))


def block_size(samples: int, width: int, kept: int, paths_each: int = 1, devices: int = 1) -> int:
    """Samples in a block. A path gives `width` numbers, and its reverse pass keeps `kept`."""
    most = max(min(_SHARED_BLOCK, MOST_VALUES // width, _MOST_STATES // kept), 64)
    samples, unit = -(-samples // devices), max(64 // paths_each, 1)
    blocks = -(-samples * paths_each // most)
    return samples if blocks == 1 else -(-samples // (blocks * unit)) * unit


def fixed_block_size(samples: int, width: int, steps: int, paths_each: int) -> int:
    """The same for a program that serves any number of samples. A cheap block is never cut."""
    most = _CORE_BLOCK if jax.default_backend() == "cpu" else _SHARED_BLOCK
    needed = max(2 * samples * paths_each - 1, MOST_VALUES // (steps * width))
    paths = max(min(most, MOST_VALUES // width, needed), 64)
    return max(2 ** int(math.log2(paths)) // paths_each, 1)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Layout:
    """How the leaves of a pytree lie along one axis. As one array they compile much faster."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    def unstack(self, stacked: Any) -> Any:
        ends = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        parts = zip(itertools.pairwise(ends), self.shapes, strict=True)
        leaves = [stacked[start:end].reshape(shape) for (start, end), shape in parts]
        return jax.tree.unflatten(self.structure, leaves)


class Span(NamedTuple):
    """`blocks` on each device, from the sample numbered `first`. None from `end` on counts."""

    first: Any
    blocks: Any
    end: Any


class Moments(NamedTuple):
    """Of each quantity, in each independent replica of the run."""

    size: Any
    means: Any
    squares: Any  # Summed squared deviations from the means.
    layout: _Layout

    def merged(self, new: "Moments") -> "Moments":
        """Chan's update, which keeps float32 accurate."""
        share = new.size / namespace(self, new).maximum(self.size + new.size, 1)
        gap = new.means - self.means
        squares = self.squares + new.squares + gap * gap * (self.size * share)
        return Moments(self.size + new.size, self.means + gap * share, squares, self.layout)

    def estimate(self, count: int) -> Estimate[Any]:
        """From `count` samples. Several replicas are judged by their spread."""
        mean, replicas = self.means.mean(-1), self.means.shape[-1]
        if replicas > 1:
            variance = self.means.var(-1, ddof=1) / replicas
        else:
            variance = self.squares[:, 0] * (1 / (count * (count - 1.0)) if count > 1 else np.nan)
        return Estimate(self.layout.unstack(mean), self.layout.unstack(safe_sqrt(variance)))


def moments_of(
    sample: Callable[..., Any], inputs: Any, span: Span, block: int, mesh: Mesh | None
) -> Moments:
    """`sample(inputs, numbers)` is a pytree of arrays with the last axes (replica, number).

    Each device of `mesh` takes a run of consecutive blocks.
    """
    is_fixed = isinstance(span.blocks, int)  # A reverse pass needs to know the number of turns.

    def pooled(device: Any, inputs: Any, given: Span | None) -> Moments:
        first, blocks, end = given or span
        start = jnp.uint32(first) + device * jnp.uint32(blocks * block)
        own = _moments_of_run(functools.partial(sample, inputs), Span(start, blocks, end), block)
        if mesh is None:
            return own
        size = sum_over_devices(own.size, mesh)
        means = sum_over_devices(own.means * (own.size / size), mesh)
        squares = sum_over_devices(own.squares + own.size * (own.means - means) ** 2, mesh)
        return Moments(size, means, squares, own.layout)

    pool: Moments = on_each_device(pooled, mesh, inputs, None if is_fixed else span)
    return pool


def _moments_of_run(sample: Callable[[jax.Array], Any], span: Span, block: int) -> Moments:
    first, end = jnp.uint32(span.first), jnp.uint32(span.end)

    @jax.jit  # It is traced once, for its shapes and for the loop.
    def moments(start: jax.Array) -> Moments:
        numbers = start + jnp.arange(block, dtype=jnp.uint32)
        size = jnp.minimum(block, end - jnp.minimum(start, end)).astype(float)
        leaves, structure = jax.tree.flatten(sample(numbers))
        values = jnp.concatenate([x.reshape(-1, *x.shape[-2:]) for x in leaves])
        means = jnp.where(numbers < end, values, 0.0).sum(-1) / jnp.maximum(size, 1)
        squares = (jnp.where(numbers < end, values - means[..., None], 0.0) ** 2).sum(-1)
        layout = _Layout(structure, tuple(x.shape[:-2] for x in leaves))
        return Moments(size, means, squares, layout)

    def extend(index: jax.Array, old: Moments) -> Moments:
        start = first + block * index.astype(jnp.uint32)
        return old.merged(jax.checkpoint(moments, prevent_cse=False)(start))

    if isinstance(span.blocks, int) and span.blocks == 1:
        return moments(first)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(moments, first))
    return jax.lax.fori_loop(0, span.blocks, extend, zeros)
