"""The iVi scheme of Abi Jaber (arXiv:2412.11264), and its exact law."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, Real, is_traced, namespace
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.numerics.elementary import at_least, inverse
from ivi_jax.numerics.stable import exprel, exprel2, negligible
from ivi_jax.schemes.affine import Exponents, log_transform
from ivi_jax.schemes.base import Noise, Scheme, Step
from ivi_jax.schemes.even_leg import Chain, cross_evenly
from ivi_jax.schemes.inverse_gaussian import first_passage
from ivi_jax.schemes.stepper import Crossing, Draw, HasExactLaw, Stepper
from ivi_jax.schemes.stepping import Stepping

_FEWEST_EVEN = 3  # From this many equal steps in a leg, `cross_evenly` differentiates faster.


class Constants(NamedTuple):
    """U ~ IG(alpha, (alpha / sigma)^2) with alpha = slope V + level; then V' = gain U + floor."""

    slope: Real
    level: Real
    sigma: Array
    gain: Array
    floor: Array


@dataclasses.dataclass(frozen=True)
class Ivi(Scheme):
    """Draw the integrated variance first, from an Inverse Gaussian law, and deduce the rest."""

    name = "ivi"
    differentiable = True
    by_inversion: bool = False  # The same law, drawn so that Sobol points gain the most.

    def init(self, model: Dynamics, dt: Array) -> Constants:
        xp, x = namespace(model, dt), model.b * dt
        first, second = exprel(x), exprel2(x)
        per_slope = (inverse if xp is jnp else np.reciprocal)(dt * first)
        return Constants(
            slope=dt * first,
            level=model.a * dt * dt * second,
            sigma=model.c * dt * first,
            gain=xp.exp(x) * per_slope,
            floor=model.a * dt * xp.maximum(1 - second * dt * per_slope, 0.0),
        )

    def step(self, constants: Constants, variance: jax.Array, noise: Noise) -> Step:
        alpha = constants.slope * variance + constants.level
        u, z = first_passage(alpha, constants.sigma, noise, self.by_inversion)
        return Step(constants.gain * u + constants.floor, u, z)

    def limits(self, model: Dynamics, dt: Array) -> dict[str, Array]:
        condition = "the martingale condition rho sigma (1 - exp(-kappa dt)) / kappa <= 1"
        return {condition: model.rho * model.c * dt * exprel(model.b * dt) <= 1}


@dataclasses.dataclass(frozen=True)
class CoupledIvi(Ivi):
    """iVi for several assets, whose steps `montecarlo.paths.joint_step` takes together."""

    weak_order = 0.5  # That of what ties them, where a variance comes near 0.


@dataclasses.dataclass(frozen=True)
class IviStepper(Stepper, HasExactLaw):
    scheme: Ivi

    def cross(self, constants: Constants, variance: jax.Array, noise: Noise) -> Crossing:
        alpha = constants.slope * variance + constants.level
        inverse_distance = inverse(at_least(alpha, negligible())) * constants.sigma
        return Crossing(self.scheme.step(constants, variance, noise), inverse_distance)

    def advance(
        self, constants: Constants, variance: jax.Array, memory: Any, draw: Draw, steps: int
    ) -> tuple[Crossing, Any]:
        if steps < _FEWEST_EVEN or len(constants.sigma) > 1:
            return super().advance(constants, variance, memory, draw, steps)
        slope, level, sigma, gain, floor = jax.tree.map(lambda x: x[0], constants)
        chain = Chain(slope * variance + level, slope * gain, slope * floor + level, sigma)
        last, u, z = cross_evenly(chain, draw, steps, self.scheme.by_inversion)
        return Crossing(Step(gain * last + floor, u, z), jnp.zeros_like(u)), memory

    def is_heavy_tailed(self, model: Dynamics, legs: Array, stepping: Stepping) -> Array:
        """`HasExactLaw`'s test of the third moment, in NumPy for concrete values: no compiling."""
        if is_traced((model, legs)):
            return super().is_heavy_tailed(model, legs, stepping)
        psi, rho = np.zeros((len(legs), 1)), np.where(model.rho * model.c > 0, model.rho, 0.0).max()
        shares = stepping.shares()[::-1, None, None]
        with np.errstate(all="ignore"):
            for leg in reversed(range(legs.shape[1] if rho else 0)):
                own, length = model.on_leg(leg), legs[:, leg, None]
                each = self.scheme.init(own, shares * length)
                for slope, _, sigma, gain, _ in np.stack(each, 1):
                    w = gain * psi - 3 * (1 - rho**2)
                    psi = np.where(length > 0, slope * step_exponent(own.rho, sigma, 3.0, w), psi)
        return np.isnan(psi[:, 0])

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


def step_exponent(rho: Array, sigma: Array, u: Real, w: Real) -> Any:
    """Over one step, log E[exp(u R + w U)] is this times alpha."""
    tilt = 1 - u * rho * sigma
    # The root is of tilt^2 - sigma^2 (2w + u^2 - u), without the u^2 rho^2 terms, which cancel.
    root = namespace(tilt, w).sqrt(2 * tilt - 1 - sigma**2 * (2 * w + u * (u * (1 - rho**2) - 1)))
    return (2 * w + u * (u - 1)) / (tilt + root)
