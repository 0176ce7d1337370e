"""The paper's sampler as printed: right prices, and wrong Greeks under autodiff."""

import jax
import jax.numpy as jnp

import ivi_jax as ivi


class PlainAutodiff(ivi.Scheme):
    name = "plain autodiff"
    differentiable = True  # Untrue, which is the point.

    def init(self, model: tuple, dt: jax.Array) -> tuple:
        return model, dt, jnp.expm1(model.b * dt) / model.b

    def step(self, constants: tuple, variance: jax.Array, noise: ivi.Noise) -> ivi.Step:
        model, dt, e1 = constants
        a, b, c = model.a, model.b, model.c
        alpha, sigma = variance * e1 + a * (e1 - dt) / b, c * e1
        y = (sigma * noise.normal) ** 2
        small = alpha + y / 2 - jnp.sqrt(4 * alpha * y + y * y) / 2
        u = jnp.where(noise.uniform <= alpha / (alpha + small), small, alpha**2 / small)
        z = (u - alpha) / sigma
        return ivi.Step(variance + a * dt + b * u + c * z, u, z)
