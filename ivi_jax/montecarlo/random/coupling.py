"""Sources of random numbers made from another, so that their errors cancel."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Data, static
from ivi_jax.montecarlo.random.noise import Source
from ivi_jax.schemes.base import Noise


class Mirrored(NamedTuple):
    """The paths of `source`, followed by the same with every normal reflected."""

    source: Source

    def step_noise(self, step: jax.Array) -> Noise:
        return _mirrored(self.source.step_noise(step))

    def spot_normal(self, interval: jax.Array) -> jax.Array:
        return _twice(self.source.spot_normal(interval), -1.0)

    def motion_noise(self, interval: jax.Array) -> Noise:
        return _mirrored(self.source.motion_noise(interval))


def _mirrored(noise: Noise) -> Noise:
    return Noise(_twice(noise.normal, -1.0), _twice(noise.uniform, 1.0))


def _twice(x: jax.Array, sign: float) -> jax.Array:
    return (jnp.array([[1.0], [sign]]) * x).ravel()


class Coarse(Data):
    """Steps twice as long as those of `source`, along the same Brownian path."""

    source: Source
    dates_are_steps: bool = static()

    def step_noise(self, step: jax.Array) -> Noise:
        first, second = self.source.step_noise(2 * step), self.source.step_noise(2 * step + 1)
        # The step with the larger normal drove V, so its uniform is the one to keep.
        uniform = jnp.where(first.normal > second.normal, first.uniform, second.uniform)
        return Noise((first.normal + second.normal) * math.sqrt(0.5), uniform)

    def spot_normal(self, interval: jax.Array) -> jax.Array:
        if not self.dates_are_steps:
            return self.source.spot_normal(interval)
        first, second = (self.source.spot_normal(2 * interval + half) for half in (0, 1))
        return (first + second) * math.sqrt(0.5)

    def motion_noise(self, interval: jax.Array) -> Noise:
        if not self.dates_are_steps:
            return self.source.motion_noise(interval)
        first, second = (self.source.motion_noise(2 * interval + half) for half in (0, 1))
        # What happens in either half should happen in the whole: keep the lesser uniform's rank.
        least = jnp.minimum(first.uniform, second.uniform)
        normal = jnp.where(first.uniform < second.uniform, first.normal, second.normal)
        return Noise(normal, jnp.minimum(least * (2 - least), 1 - 2.0**-24))
