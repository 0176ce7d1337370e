"""Sobol points under independent Owen scrambles, by the hash of Laine and Karras (Burley, 2020)."""

import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.montecarlo.noise import noise_from_words, threefry
from ivi_jax.numerics.fusion import materialised
from ivi_jax.schemes.base import Noise

SCRAMBLES = 32
_MOST_DIMENSIONS = 2048  # Later ones reuse these under scrambles of their own: still unbiased.
_HASH = (0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6)
_SWAPS = ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF))


class Sobol(NamedTuple):
    """`points` under each scramble in turn. The steps' normals have the first dimensions."""

    seed: jax.Array
    points: jax.Array
    directions: jax.Array
    steps: int

    @classmethod
    def of(cls, seed: jax.Array, points: jax.Array, count: int, steps: int) -> "Sobol":
        """For `count` points in all, and paths of `steps` steps in all."""
        table = _directions(min(5 * steps, _MOST_DIMENSIONS), max(count - 1, 1).bit_length())
        return cls(seed, points, jnp.asarray(table), steps)

    def _plain(self, dimension: jax.Array) -> jax.Array:
        word = jnp.zeros_like(self.points)
        for bit, direction in enumerate(self.directions[dimension % len(self.directions)]):
            word ^= ((self.points >> bit) & 1) * direction
        return word

    def _scrambled(self, word: jax.Array, dimension: jax.Array) -> jax.Array:
        scrambles = jnp.arange(SCRAMBLES, dtype=jnp.uint32)
        shift, mix = materialised(*threefry(self.seed, scrambles, dimension))
        # Each bit is changed by those below it alone, which reversed is a nested scramble.
        word = (word + shift[:, None]) * (mix[:, None] | 1)
        for factor in _HASH:
            word ^= word * np.uint32(factor)
        return _reversed(word)

    def _noise(self, normal: jax.Array, uniform: jax.Array) -> Noise:
        words = materialised(self._plain(normal), self._plain(uniform))
        noise = noise_from_words(*map(self._scrambled, words, (normal, uniform)))
        return Noise(noise.normal.ravel(), noise.uniform.ravel())

    def step_noise(self, step: jax.Array) -> Noise:
        return self._noise(step, 2 * self.steps + step)

    def spot_normal(self, interval: jax.Array) -> jax.Array:
        return self._noise(self.steps + interval, interval).normal

    def motion_noise(self, interval: jax.Array) -> Noise:
        return self._noise(3 * self.steps + interval, 4 * self.steps + interval)


Words = TypeVar("Words", jax.Array, np.ndarray)


def _reversed(word: Words) -> Words:
    for width, mask in _SWAPS:
        word = ((word >> width) & np.uint32(mask)) | ((word & np.uint32(mask)) << width)
    return word


@functools.lru_cache(maxsize=16)
def _directions(dimensions: int, bits: int) -> np.ndarray:
    """Joe and Kuo's direction numbers with their bits reversed, a row for each dimension."""
    from scipy.stats import qmc  # Slow to import.

    engine, columns = qmc.Sobol(dimensions, scramble=False, bits=30), []
    for bit in range(bits):  # In Gray code, point 2^(bit + 1) - 1 is that bit's direction.
        if skipped := 2 ** (bit + 1) - 1 - engine.num_generated:
            engine.fast_forward(skipped)
        columns.append(engine.random(1)[0] * 2.0**32)
    return _reversed(np.array(columns).T.astype(np.uint32))
