"""The iVi scheme of Abi Jaber (arXiv:2412.11264), and its exact law."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ivi_jax.models import Dynamics
from ivi_jax.schemes.affine import log_transform
from ivi_jax.schemes.base import Noise, Scheme, Step
from ivi_jax.schemes.inverse_gaussian import first_passage
from ivi_jax.support.data import Numeric
from ivi_jax.support.stable import exprel, exprel2


class Constants(NamedTuple):
    """U ~ IG(alpha, (alpha / sigma)^2) with alpha = slope V + level; then V' = gain U + floor."""

    slope: Numeric
    level: Numeric
    sigma: Numeric
    gain: Numeric
    floor: Numeric


@dataclasses.dataclass(frozen=True)
class Ivi(Scheme):
    """Draw the integrated variance first, from an Inverse Gaussian law, and deduce the rest."""

    name = "ivi"
    differentiable = True
    by_inversion: bool = False

    def _for_sobol(self) -> Scheme:
        return dataclasses.replace(self, by_inversion=True)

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

    def limits(self, model: Dynamics, dt: Numeric) -> dict[str, Numeric]:
        condition = "the martingale condition rho sigma (1 - exp(-kappa dt)) / kappa <= 1"
        return {condition: model.rho * model.c * dt * exprel(model.b * dt) <= 1}

    def heavy_tailed(self, model: Dynamics, intervals: jax.Array, steps: int) -> jax.Array:
        """Where E[S | variance path] has no third moment."""
        riccati = functools.partial(self.riccati, steps=steps)
        power = jnp.full(intervals.shape[-1], 3.0)
        moment = log_transform(riccati, model, intervals.T, power, -3 * (1 - model.rho**2))
        return (model.rho * model.c > 0) & jnp.isnan(moment)

    def riccati(
        self, model: Dynamics, length: Numeric, u: Numeric, w: Numeric, psi: Numeric, steps: int
    ) -> tuple[jax.Array, jax.Array]:
        """Carry E[exp(u log S + w U + psi V)] = exp(phi + psi' V) back over one interval.

        Returns (phi, psi'). For real arguments they are NaN where the moment is infinite.
        """
        slope, level, sigma, gain, floor = self.init(model, length / steps)
        tilt = 1 - u * model.rho * sigma
        forcing = 2 * w + u * (u - 1)
        # The u^2 rho^2 terms of tilt^2 - sigma^2 forcing cancel, so they are left out.
        rest = 2 * tilt - 1 - sigma**2 * (2 * w + u * (u * (1 - model.rho**2) - 1))

        def back(carry: tuple[jax.Array, jax.Array], _: None) -> tuple[Numeric, None]:
            phi, psi = carry
            g = (forcing + 2 * gain * psi) / (tilt + jnp.sqrt(rest - 2 * sigma**2 * gain * psi))
            return (phi + psi * floor + g * level, g * slope), None

        return jax.lax.scan(back, (jnp.zeros_like(psi), psi), None, length=steps)[0]
