"""The iVi scheme of Abi Jaber (arXiv:2412.11264), and its exact law."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array, Real
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.numerics.stable import exprel, exprel2, negligible
from ivi_jax.schemes.affine import Exponents, log_transform
from ivi_jax.schemes.base import Noise, Scheme, Step
from ivi_jax.schemes.inverse_gaussian import first_passage
from ivi_jax.schemes.stepper import Crossing, HasExactLaw, Stepper
from ivi_jax.schemes.stepping import Stepping


class Constants(NamedTuple):
    """U ~ IG(alpha, (alpha / sigma)^2) with alpha = slope V + level; then V' = gain U + floor."""

    slope: Real
    level: Real
    sigma: jax.Array
    gain: jax.Array
    floor: jax.Array


@dataclasses.dataclass(frozen=True)
class Ivi(Scheme):
    """Draw the integrated variance first, from an Inverse Gaussian law, and deduce the rest."""

    name = "ivi"
    differentiable = True
    by_inversion: bool = False  # The same law, drawn so that Sobol points gain the most.

    def init(self, model: Dynamics, dt: jax.Array) -> Constants:
        x = model.b * dt
        first, second = exprel(x), exprel2(x)
        return Constants(
            slope=dt * first,
            level=model.a * dt * dt * second,
            sigma=model.c * dt * first,
            gain=jnp.exp(x) / (dt * first),
            floor=model.a * dt * jnp.maximum(1 - second / first, 0.0),
        )

    def step(self, constants: Constants, variance: jax.Array, noise: Noise) -> Step:
        alpha = constants.slope * variance + constants.level
        u, z = first_passage(alpha, constants.sigma, noise, self.by_inversion)
        return Step(constants.gain * u + constants.floor, u, z)

    def limits(self, model: Dynamics, dt: Array) -> dict[str, Array]:
        condition = "the martingale condition rho sigma (1 - exp(-kappa dt)) / kappa <= 1"
        return {condition: model.rho * model.c * dt * exprel(model.b * dt) <= 1}


@dataclasses.dataclass(frozen=True)
class IviStepper(Stepper, HasExactLaw):
    def cross(self, constants: Constants, variance: jax.Array, noise: Noise) -> Crossing:
        alpha = constants.slope * variance + constants.level
        confinement = constants.sigma / jnp.maximum(alpha, negligible())
        return Crossing(self.scheme.step(constants, variance, noise), confinement)

    def log_transform(
        self, model: Dynamics, legs: Array, u: Array, w: Real, stepping: Stepping
    ) -> jax.Array:
        def riccati(
            model: Dynamics, length: jax.Array, u: jax.Array, w: Real, psi: jax.Array
        ) -> Exponents:
            def back(carry: Exponents, own: Constants) -> tuple[Exponents, None]:
                (phi, psi), (slope, level, sigma, gain, floor) = carry, own
                g = step_exponent(model.rho, sigma, u, w + gain * psi)
                return (phi + psi * floor + g * level, g * slope), None

            each = self.scheme.init(model, stepping.shares()[:, None, None] * length)
            return jax.lax.scan(back, (jnp.zeros_like(psi), psi), each, reverse=True)[0]

        return log_transform(riccati, model, legs, u, w)


def step_exponent(rho: Array, sigma: Array, u: Array, w: Real) -> jax.Array:
    """Over one step, log E[exp(u R + w U)] is this times alpha."""
    tilt = 1 - u * rho * sigma
    # The root is of tilt^2 - sigma^2 (2w + u^2 - u), without the u^2 rho^2 terms, which cancel.
    root = jnp.sqrt(2 * tilt - 1 - sigma**2 * (2 * w + u * (u * (1 - rho**2) - 1)))
    return (2 * w + u * (u - 1)) / (tilt + root)
