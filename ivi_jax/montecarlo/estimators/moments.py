"""Means with their standard errors, and the running moments that they come from."""

import dataclasses
import itertools
import math
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import namespace
from ivi_jax.checks.display import as_frame, as_table, by_quantity
from ivi_jax.numerics.stable import safe_sqrt

Value = TypeVar("Value")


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


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Layout:
    """How the leaves of a pytree lie along one axis. As one array they compile much faster."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    def unstack(self, stacked: Any) -> Any:
        ends = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        parts = zip(itertools.pairwise(ends), self.shapes, strict=True)
        leaves = [stacked[a:b].reshape(shape + stacked.shape[1:]) for (a, b), shape in parts]
        return jax.tree.unflatten(self.structure, leaves)


class Moments(NamedTuple):
    """The sample count, and each quantity's mean and spread in each independent replica."""

    size: Any
    means: Any
    squares: Any  # Summed squared deviations from the means.
    layout: _Layout

    @classmethod
    def of(cls, samples: Any, size: jax.Array) -> "Moments":
        """The moments of the first `size` samples. Each leaf's last axes are (replica, sample)."""
        leaves, structure = jax.tree.flatten(samples)
        values = jnp.concatenate([x.reshape(-1, *x.shape[-2:]) for x in leaves])
        counts, size = jnp.arange(values.shape[-1], dtype=size.dtype) < size, size.astype(float)
        means = jnp.where(counts, values, 0.0).sum(-1) / jnp.maximum(size, 1)
        squares = (jnp.where(counts, values - means[..., None], 0.0) ** 2).sum(-1)
        return cls(size, means, squares, _Layout(structure, tuple(x.shape[:-2] for x in leaves)))

    def merged(self, new: "Moments") -> "Moments":
        """The update of Chan, Golub and LeVeque (1979), which keeps float32 accurate."""
        share = new.size / namespace(self, new).maximum(self.size + new.size, 1)
        gap = new.means - self.means
        squares = self.squares + new.squares + gap * gap * (self.size * share)
        return Moments(self.size + new.size, self.means + gap * share, squares, self.layout)

    def estimate(self, count: int) -> Estimate[Any]:
        """The mean of `count` samples, and its error: from the replicas' spread, if several."""
        mean, replicas = self.means.mean(-1), self.means.shape[-1]
        if replicas > 1:
            variance = self.means.var(-1, ddof=1) / replicas
        else:
            variance = self.squares[:, 0] * (1 / (count * (count - 1.0)) if count > 1 else np.nan)
        return Estimate(self.layout.unstack(mean), self.layout.unstack(safe_sqrt(variance)))
