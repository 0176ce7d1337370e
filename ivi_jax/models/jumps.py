"""Normal jumps of log S at the times of a Poisson process, compensated in the drift."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array, Real, magnitude
from ivi_jax.models.spot import MotionDraw, Move, Passage, SpotMotion
from ivi_jax.numerics.poisson import poisson_count

MOST_JUMPS = 1000.0  # A year. Counting them takes time in proportion.
_FEWEST_DRAWN = 0.1  # Jumps up to the horizon, so that second jumps are seen however rare.


@dataclasses.dataclass
class Jumps(SpotMotion):
    """Paths with the model's own law. Given their number, the jumps are one more Gaussian."""

    intensity: Array
    mean: Array
    deviation: Array
    watched: bool

    def _mean_return(self) -> Array:
        return jnp.expm1(self.mean + self.deviation**2 / 2)

    def _rate(self) -> Array:
        """The intensity to count with. An invalid one must not keep the count going."""
        return jnp.clip(jax.lax.stop_gradient(self.intensity), 0.0, MOST_JUMPS)

    def _with_jumps(self, move: Move, passage: Passage, count: Array, normal: Array) -> Move:
        drift = move.drift - self.intensity * self._mean_return() * passage.length
        if self.watched:  # A barrier must know where the diffusion ended and the jump began.
            jump = count * self.mean + jnp.sqrt(count) * normal * self.deviation
            return move._replace(drift=drift + jump, jump=jump)
        shock_variance = move.shock_variance + count * self.deviation**2
        return move._replace(drift=drift + count * self.mean, shock_variance=shock_variance)

    def move(self, memory: Any, passage: Passage, draw: MotionDraw) -> tuple[Move, Any]:
        (move, _), (normal, uniform) = super().move(memory, passage, draw), draw()
        count = poisson_count(self._rate() * passage.length, uniform)
        return self._with_jumps(move, passage, count, normal), memory

    def exponent(self, power: Array) -> Real:
        growth = jnp.expm1(power * (self.mean + power * self.deviation**2 / 2))
        # With no jumps, a moment that overflows must not turn into NaN.
        growth = jnp.where((self.intensity == 0) & ~jnp.isfinite(growth), 0.0, growth)
        return self.intensity * (growth - power * self._mean_return())

    def ripple(self, power: Array, years: Array) -> tuple[Array, Array]:
        """Each number n of jumps adds a wave exp(n (iu mean - (u deviation)^2 / 2))."""
        tilt = power * (self.mean + power * self.deviation**2 / 2)
        expected = self.intensity * years * jnp.exp(jnp.minimum(tilt, 40.0))
        most = jnp.where(expected > 0, 3 + expected + 3 * jnp.sqrt(expected), 0.0)
        speed = most * magnitude(self.mean + power * self.deviation**2)
        return speed, 8 / (self.deviation * jnp.sqrt(most))


class WeightedJumps(Jumps):
    """Two spots on each variance path: one never jumps, and one must before the horizon.

    The second is weighted by its likelihood. So rare jumps are on every path and in the error bar,
    and the weight carries the derivatives in the intensity and in time, which a count cannot.
    """

    copies = 2

    def start(self, shape: tuple[int, int]) -> tuple[Array, Array]:
        """Whether the second spot has jumped, and its likelihood over that of a plain draw."""
        return jnp.zeros(shape, bool), jnp.ones(shape)

    def move(self, memory: Any, passage: Passage, draw: MotionDraw) -> tuple[Move, Any]:
        (has_jumped, likelihood), (normal, uniform) = memory, draw()
        start, length, horizon = jax.lax.stop_gradient(passage[:3])
        rate = jnp.maximum(self._rate(), _FEWEST_DRAWN / jnp.where(horizon > 0, horizon, 1.0))
        # A path that has yet to jump draws from the part of the law in which it does.
        due = -jnp.expm1(-rate * (horizon - start))
        count = poisson_count(rate * length, uniform * jnp.where(has_jumped, 1.0, due))
        true, drawn = self.intensity * passage.length, rate * length
        ratio = true / jnp.where(drawn > 0, drawn, 1.0)
        likelihood *= jnp.exp(drawn - true) * _power(ratio, count)
        has_jumped |= count > 0
        weight = jnp.where(has_jumped, likelihood * -jnp.expm1(-rate * horizon), 0.0)
        move = self._with_jumps(
            SpotMotion.move(self, memory, passage, draw)[0],
            passage,
            jnp.concatenate([jnp.zeros_like(count), count], -1),
            jnp.tile(normal, 2),
        )
        return move._replace(weight=jnp.tile(weight, 2)), (has_jumped, likelihood)

    def combine(self, values: Array, weight: Array) -> Array:
        calm, jumped = jnp.split(values, 2, -1)
        return calm + weight[..., calm.shape[-1] :] * (jumped - calm)


def _power(ratio: Array, count: Array) -> Array:
    """ratio^count, with its first two derivatives right at 0."""
    logarithm = jnp.log(jnp.where(ratio > 0, ratio, 1.0))
    higher = jnp.where(
        (ratio > 0) | (count == 2), jnp.exp((count - 2) * logarithm * (count > 2)), 0
    )
    return jnp.where(count == 0, 1.0, ratio * jnp.where(count == 1, 1.0, ratio * higher))
