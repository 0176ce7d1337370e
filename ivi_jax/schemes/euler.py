"""Euler's scheme with full truncation (Lord, Koekkoek and van Dijk, 2010)."""

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Mask
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.numerics.stable import safe_sqrt
from ivi_jax.schemes.base import Noise, Scheme, Step


class Euler(Scheme):
    """The state may go negative; only its positive part drives the next step."""

    name = "euler"
    differentiable = True

    def init(self, model: Dynamics, dt: jax.Array) -> tuple[Dynamics, jax.Array]:
        return model, dt

    def step(
        self, constants: tuple[Dynamics, jax.Array], variance: jax.Array, noise: Noise
    ) -> Step:
        model, dt = constants
        u = jnp.maximum(variance, 0.0) * dt
        z = safe_sqrt(u) * noise.normal
        return Step(variance + model.a * dt + model.b * u + model.c * z, u, z)

    def derivative_faults(self, model: Dynamics) -> dict[str, Mask | bool]:
        reason = "its derivative has infinite variance where V reaches 0 (sigma^2 > 2 kappa theta)"
        return {reason: (model.c**2 > 2 * model.a) | (model.v0 == 0)}
