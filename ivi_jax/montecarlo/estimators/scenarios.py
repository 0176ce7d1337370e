"""Prices in several scenarios, on the same random numbers and sharing what work they can."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Annotated, Any

import jax
import numpy as np

from ivi_jax.montecarlo.estimators.blocks import means_of_batches
from ivi_jax.montecarlo.estimators.estimator import prepared
from ivi_jax.montecarlo.estimators.sampling import BlockSampler, Inputs, values_alone, work_of
from ivi_jax.montecarlo.random.noise import seed_of
from ivi_jax.montecarlo.settings import Settings
from ivi_jax.request.request import Request

_MOST_AT_ONCE = 36


@dataclasses.dataclass(frozen=True)
class _SideBySide:
    """Samples requests that are stacked in the leaves that vary. The rest is worked out once."""

    sample: BlockSampler
    axes: tuple[int | None, ...]  # For each leaf of the request.

    def __call__(self, inputs: Inputs, numbers: jax.Array) -> Any:
        leaves, structure = jax.tree.flatten(inputs.request)

        def of_one(*own: jax.Array) -> Any:
            request = jax.tree.unflatten(structure, own)
            return self.sample(inputs._replace(request=request), numbers)

        return jax.vmap(of_one, self.axes)(*leaves)


def batches_of(
    key: jax.Array, request: Request, settings: Settings
) -> Annotated[np.ndarray, "*element batch"]:
    """Independent estimates of a concrete request's one price."""
    work, settings = work_of(request, settings), settings.for_any_paths()
    inputs = prepared(seed_of(key), request, settings)
    return means_of_batches(BlockSampler(settings, values_alone), inputs, work, settings.mesh)[0]


def batches_side_by_side(
    key: jax.Array, alike: Sequence[Request], settings: Settings
) -> Iterator[Annotated[np.ndarray, "*element batch"]]:
    """`batches_of` each request. They must have the same shapes and products.

    This pays where they share their grid and their variances' paths.
    """
    size = -(-len(alike) // -(-len(alike) // _MOST_AT_ONCE))
    work, settings = work_of(alike[0], settings), settings.for_any_paths()
    work, sample = work._replace(width=work.width * size), BlockSampler(settings, values_alone)
    inputs = prepared(seed_of(key), alike[0], settings)
    columns = list(zip(*map(jax.tree.leaves, alike), strict=True))
    axes = tuple(None if all(np.array_equal(x, own[0]) for x in own) else 0 for own in columns)
    for first in range(0, len(alike), size):
        chosen = np.minimum(first + np.arange(size), len(alike) - 1)
        leaves = [
            own[0] if axis is None else np.stack([own[index] for index in chosen])
            for own, axis in zip(columns, axes, strict=True)
        ]
        stacked = inputs._replace(request=jax.tree.unflatten(jax.tree.structure(alike[0]), leaves))
        (means,) = means_of_batches(_SideBySide(sample, axes), stacked, work, settings.mesh)
        yield from means[: len(alike) - first]
