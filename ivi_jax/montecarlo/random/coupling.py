"""Sources of random numbers made from another, so that their errors cancel."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Data, static
from ivi_jax.montecarlo.random.noise import JUMP, STEP, Source
from ivi_jax.schemes.base import Noise


class Antithetic(NamedTuple):
    """The paths of `source`, followed by the same with every normal reflected."""

    source: Source

    def noise(self, purpose: int, number: jax.Array) -> Noise:
        normal, uniform = self.source.noise(purpose, number)
        return Noise(_twice(normal, -1.0), _twice(uniform, 1.0))

    def normals(self, step: jax.Array, count: int) -> jax.Array:
        return jnp.hstack([normals := self.source.normals(step, count), -normals])


def _twice(x: jax.Array, sign: float) -> jax.Array:
    return (jnp.array([[1.0], [sign]]) * x).ravel()


class Coarse(Data):
    """Steps twice as long as those of `source`, along the same Brownian path."""

    source: Source
    legs_are_steps: bool = static()

    def normals(self, step: jax.Array, count: int) -> jax.Array:
        first, second = (self.source.normals(2 * step + half, count) for half in (0, 1))
        return (first + second) * math.sqrt(0.5)

    def noise(self, purpose: int, number: jax.Array) -> Noise:
        if purpose != STEP and not self.legs_are_steps:
            return self.source.noise(purpose, number)
        first, second = (self.source.noise(purpose, 2 * number + half) for half in (0, 1))
        if purpose == JUMP:
            # A jump in either half should be one in the whole step. So take the lesser uniform m,
            # and make it uniform again by its distribution function, m (2 - m).
            least = jnp.minimum(first.uniform, second.uniform)
            normal = jnp.where(first.uniform < second.uniform, first.normal, second.normal)
            return Noise(normal, jnp.minimum(least * (2 - least), 1 - 2.0**-24))
        # The step with the larger normal drove V, so its uniform is the one to keep.
        uniform = jnp.where(first.normal > second.normal, first.uniform, second.uniform)
        return Noise((first.normal + second.normal) * math.sqrt(0.5), uniform)
