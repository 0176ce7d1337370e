"""Alfonsi's second-order scheme (2010)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array, magnitude
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.numerics.stable import exprel, negligible, safe_sqrt
from ivi_jax.schemes.base import Noise, Scheme, Step
from ivi_jax.schemes.endpoint import Endpoint, drift_limit


class Constants(NamedTuple):
    endpoint: Endpoint
    half_decay: jax.Array
    offset: Array
    jump: Array
    threshold: jax.Array


class Alfonsi(Scheme):
    """Split the generator above a threshold of V; below it, match two moments with two points."""

    name = "alfonsi"
    weak_order = 2

    def init(self, model: Dynamics, dt: jax.Array) -> Constants:
        decay, jump = (
            jnp.exp(model.b * dt / 2),
            magnitude(model.c) * jnp.sqrt(dt) * (math.sqrt(3) / 2),
        )
        offset = (model.c**2 / 4 - model.a) * dt / 2 * exprel(model.b * dt / 2)
        threshold = (offset + (safe_sqrt(offset / decay) + jump) ** 2) / decay
        return Constants(
            Endpoint.of(model, dt), decay, offset, jump, jnp.where(offset > 0, threshold, 0.0)
        )

    def step(self, constants: Constants, variance: jax.Array, noise: Noise) -> Step:
        endpoint, decay, offset, jump, threshold = constants
        mean, variance_of_next = endpoint.moments(variance)
        above, uniform = variance >= threshold, noise.uniform
        noise_share = variance_of_next / (mean * mean + variance_of_next + negligible() ** 2)
        root = safe_sqrt(jnp.where(above, decay * variance - offset, noise_share))
        move = jnp.where(uniform < 1 / 6, jump, jnp.where(uniform > 5 / 6, -jump, 0.0))
        split = decay * move * (2 * root + move) - endpoint.model.c**2 * endpoint.e1 / 4
        # The two points are mean / (1 -+ root), with probabilities (1 -+ root) / 2.
        signed = jnp.where(2 * uniform < 1 - root, root, -root)
        surprise = jnp.where(above, split, mean * signed) / jnp.where(above, 1.0, 1 - signed)
        step = endpoint.close(variance, mean, surprise, noise)
        # The spot's own noise comes before or after V's, on a fair coin.
        held = jnp.where(noise.normal > 0, variance, step.variance) * endpoint.dt
        return step._replace(spot_variance=jnp.where(jump == 0, step.integrated_variance, held))

    def limits(self, model: Dynamics, dt: Array) -> dict[str, Array]:
        return drift_limit(model, dt)
