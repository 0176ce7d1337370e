"""What QE and Alfonsi's scheme share: V is drawn first, and U and Z are deduced from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array, magnitude
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.numerics.stable import exprel, exprel2
from ivi_jax.schemes.base import Noise, Step


class Endpoint(NamedTuple):
    """The exact moments of V after a step, and the trapezoid rule for U."""

    model: Dynamics
    dt: jax.Array
    decay: jax.Array  # exp(b dt)
    e1: jax.Array  # (exp(b dt) - 1) / b
    z_per_surprise: jax.Array
    z_per_drift: Array  # The trapezoid's error, which Z takes up. It is 0 where c = 0.

    @classmethod
    def of(cls, model: Dynamics, dt: jax.Array) -> "Endpoint":
        x, noiseless = model.b * dt, model.c == 0
        per_c = jnp.where(noiseless, 0.0, 1 / jnp.where(noiseless, 1.0, model.c))
        z_per_drift = _trapezoid_error(model, dt) * per_c
        return cls(model, dt, jnp.exp(x), dt * exprel(x), (1 - x / 2) * per_c, z_per_drift)

    def moments(self, start: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The mean and the variance of the next V."""
        kept, gained = start * self.decay, self.model.a * self.e1
        return kept + gained, self.model.c**2 * self.e1 * (kept + gained / 2)

    def mean_z(self, start: jax.Array) -> jax.Array:
        return (self.model.a + self.model.b * start) * self.z_per_drift

    def close(self, start: jax.Array, mean: jax.Array, surprise: jax.Array, noise: Noise) -> Step:
        """The step to V = mean + surprise. Z is (V' - V - a dt - b U) / c, without cancellation."""
        end = jnp.maximum(mean + surprise, 0.0)
        u = self.dt * (start + end) / 2
        z = self.mean_z(start) + self.z_per_surprise * surprise
        return Step(end, u, jnp.where(self.model.c == 0, jnp.sqrt(u) * noise.normal, z))


def _trapezoid_error(model: Dynamics, dt: Array) -> Array:
    """The mean of c Z over a step, for each unit of drift at its start."""
    x = model.b * dt
    return dt * x * (exprel2(x) - exprel(x) / 2)


def drift_limit(model: Dynamics, dt: Array) -> dict[str, Array]:
    """The step limit on the trapezoid's error, which reaches log S divided by the vol-of-vol c."""
    error = magnitude(model.rho * (model.a + model.b * model.v0) * _trapezoid_error(model, dt))
    name = "the bound of 1/4 on its drift error in log S, which grows as 1 / sigma"
    return {name: (error <= magnitude(model.c) / 4) | (model.c == 0)}
