"""Andersen's quadratic-exponential scheme (2008), with and without martingale correction."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array, namespace
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.numerics.lognormal import normal_cdf
from ivi_jax.numerics.stable import exprel, negligible
from ivi_jax.schemes.base import Noise, Scheme, Step
from ivi_jax.schemes.endpoint import Endpoint, drift_limit

_SWITCH = 1.5


class _Fit(NamedTuple):
    """The law of the next V: mean (1 + shift N)^2 / (1 + shift^2) if `quadratic`.

    Otherwise it is exponential with probability `alive`, and else 0.
    """

    mean: jax.Array
    quadratic: jax.Array
    shift: jax.Array
    alive: jax.Array


def _fit(constants: Endpoint, variance: jax.Array) -> _Fit:
    mean, variance_of_next = constants.moments(variance)
    psi = variance_of_next / (mean * mean + negligible() ** 2)
    half = jnp.minimum(psi, _SWITCH) / 2
    shift = jnp.sqrt(half / (1 - half + jnp.sqrt(1 - half)))
    return _Fit(mean, psi <= _SWITCH, shift, 2 / (psi + 1))


def _log(x: jax.Array) -> jax.Array:
    """log(x), taken in float32 like the random numbers, because that is vectorised."""
    return jnp.log(x.astype(jnp.float32)).astype(x.dtype)


@dataclasses.dataclass(frozen=True)
class Qe(Scheme):
    """Match V's first two moments with a squared normal, or with an exponential and an atom."""

    name = "qe"
    by_inversion: bool = False  # The same law, increasing in the normal alone, for Sobol points.

    def init(self, model: Dynamics, dt: jax.Array) -> Endpoint:
        return Endpoint.of(model, dt)

    def step(self, constants: Endpoint, variance: jax.Array, noise: Noise) -> Step:
        mean, quadratic, shift, alive = _fit(constants, variance)
        square = shift * (2 * noise.normal + shift * (noise.normal**2 - 1))
        uniform = (
            normal_cdf(-noise.normal.astype(jnp.float32)) if self.by_inversion else noise.uniform
        )
        tail = _log(jnp.maximum(alive / uniform, 1.0)) - alive
        # One division, last: XLA stores its result instead of recomputing it for each use.
        share = jnp.where(quadratic, square, tail) / jnp.where(quadratic, 1 + shift**2, alive)
        return constants.close(variance, mean, mean * share, noise)

    def limits(self, model: Dynamics, dt: Array) -> dict[str, Array]:
        return drift_limit(model, dt)


class QeMartingale(Qe):
    """QE with the drift of log S set so that S is an exact martingale."""

    name = "qe-martingale"

    def step(self, constants: Endpoint, variance: jax.Array, noise: Noise) -> Step:
        mean, quadratic, shift, alive = _fit(constants, variance)
        rho, dt = constants.model.rho, constants.dt
        # Given V', log E[S' / S] is `level` + `load` (V' / mean - 1).
        level = rho * constants.mean_z(variance) - rho**2 * dt * (variance + mean) / 4
        load = (rho * constants.z_per_surprise - rho**2 * dt / 4) * mean
        scaled = load * shift / (1 + shift**2)
        room = jnp.where(quadratic, 1 - 2 * scaled * shift, alive - load)
        ratio = jnp.where(quadratic, 2 * scaled**2, load * alive) / room
        logarithm = _log(jnp.where(quadratic, room, 1 + ratio))
        convexity = jnp.where(quadratic, ratio - logarithm / 2 - scaled * shift, logarithm - load)
        drift = jnp.where(constants.model.c == 0, 0.0, -level - convexity)
        return super().step(constants, variance, noise)._replace(drift=drift)

    def limits(self, model: Dynamics, dt: Array) -> dict[str, Array]:
        b, c, rho = model.b, model.c, model.rho
        load = rho * c * (1 - b * dt / 2) - (rho * c) ** 2 * dt / 4
        exists = namespace(load).maximum(load, rho * c) * dt * exprel(b * dt) < 6 / 5
        return {"the condition under which its martingale correction exists for every V": exists}
