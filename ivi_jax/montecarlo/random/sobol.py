"""Sobol points under independent Owen scrambles, by the hash of Laine and Karras (Burley, 2020)."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, Data, static
from ivi_jax.montecarlo.random.directions import BITS, direction_numbers
from ivi_jax.montecarlo.random.noise import (
    JUMP,
    SHOCK,
    STEP,
    normal_of,
    tail_and_sign,
    threefry,
    uniform_of,
)
from ivi_jax.numerics.quantile import two_sided_quantile
from ivi_jax.runtime.fusion import materialised, stored
from ivi_jax.schemes.base import Noise

SCRAMBLES = 32
_MOST_DIMENSIONS = 2048  # Later ones reuse these under scrambles of their own: still unbiased.
# Dimensions come in bands of `steps`. For each purpose: its normals' band, and its uniforms'.
_BANDS = {STEP: (0, 2), SHOCK: (1, 5), JUMP: (3, 4)}
_HASH = (0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6)
_SWAPS = ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF))


class Sobol(Data):
    """`points` under each scramble in turn. The steps' normals have the first dimensions."""

    seed: Array
    points: jax.Array
    directions: jax.Array
    steps: int = static()

    @classmethod
    def of(cls, seed: Array, points: jax.Array, steps: int, per_step: int = 0) -> "Sobol":
        """The source of the points with these indices, for paths of `steps` steps in all.

        `per_step` is the count of `normals`, if those are drawn.
        """
        dimensions = max(2 * len(_BANDS), per_step) * steps
        table = _reversed(direction_numbers(min(dimensions, _MOST_DIMENSIONS)))
        return cls(seed, points, jnp.asarray(table), steps)

    def _plain(self, dimension: jax.Array) -> jax.Array:
        directions = self.directions[dimension % len(self.directions)][:, None]
        bits = (self.points >> np.arange(BITS, dtype=np.uint32)[:, None]) & 1
        return jax.lax.reduce_xor(bits * directions, (0,))

    def _scrambled(self, word: jax.Array, dimension: jax.Array) -> jax.Array:
        scrambles = jnp.arange(SCRAMBLES, dtype=jnp.uint32)
        shift, mix = materialised(*threefry(self.seed, scrambles, dimension))
        # Each bit is changed by those below it alone, which reversed is a nested scramble.
        word = (word + shift[:, None]) * (mix[:, None] | 1)
        for factor in _HASH:
            word ^= word * np.uint32(factor)
        return _reversed(word)

    def noise(self, purpose: int, number: jax.Array) -> Noise:
        """The normal and the uniform use separate dimensions, so an unread one is never drawn."""
        dimensions = [x * self.steps + number for x in _BANDS[purpose]]
        first, second = (self._scrambled(self._plain(own), own) for own in dimensions)
        tail, sign = map(jnp.ravel, materialised(*tail_and_sign(first)))
        drawn = stored(sign * two_sided_quantile(tail)), uniform_of(second).ravel()
        return Noise(*(x.astype(float) for x in drawn))

    def normals(self, step: jax.Array, count: int) -> jax.Array:
        dimensions = step * count + jnp.arange(count, dtype=jnp.uint32)
        words = jax.vmap(lambda own: self._scrambled(self._plain(own), own))(dimensions)
        return stored(normal_of(words)).reshape(count, -1)


Words = TypeVar("Words", jax.Array, np.ndarray)


def _reversed(word: Words) -> Words:
    for width, mask in _SWAPS:
        word = ((word >> width) & np.uint32(mask)) | ((word & np.uint32(mask)) << width)
    return word
