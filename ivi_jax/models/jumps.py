"""Normal jumps of log S at the times of a Poisson process, compensated in the drift."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array, Mask, Real, magnitude, namespace
from ivi_jax.models.spot import MotionDraw, Move, Passage, SpotMotion
from ivi_jax.numerics.lognormal import vanilla
from ivi_jax.numerics.poisson import poisson_count

MOST_JUMPS = 1000.0  # A year. Counting them takes time in proportion.
_FEWEST_DRAWN = 0.1  # Jumps on a path, shared evenly by its legs, so that each sees some.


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
            # Jumps wait for the step's end. So does the drift that makes up for those
            # away from the barrier, or it would kill paths that an earlier jump had saved.
            up, down = (passage.length * x for x in self.jump_returns())
            return move._replace(drift=drift + jump, jumps=(jump - up, jump - down))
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

    def is_heavy_tailed(self, years: Array) -> Mask:
        """Where the jumps alone give S a standard deviation of over 2.5 forwards."""
        xp = namespace(self.intensity, self.mean, self.deviation, years)
        first, second = (xp.expm1(n * self.mean + (n * self.deviation) ** 2 / 2) for n in (1, 2))
        return (first > 0) & (self.intensity * years * (second - 2 * first) > 2)

    def jump_returns(self) -> tuple[Real, Real]:
        variance = self.deviation**2
        up = vanilla(self.mean + variance / 2, 1.0, variance, 1.0)
        return self.intensity * up, self.intensity * (self._mean_return() - up)


class _Schedule(NamedTuple):
    """How the second spot's jumps are drawn. The axes are (leg, grid, 1)."""

    mean: Array  # Their number on this leg, before the condition that there be one.
    due: Array  # The chance of any, from this leg on.
    overall: Array  # That from time 0.
    end: Array


class WeightedJumps(Jumps):
    """Two spots on each variance path: one never jumps, and one must before the last date.

    The second is weighted by its likelihood. So rare jumps are on every path and in the error bar,
    and the weight carries the derivatives in the intensity and in time, which a count cannot.
    """

    copies = 2

    def plan(self, ends: Array, lengths: Array) -> _Schedule:
        moves = lengths > 0
        least = _FEWEST_DRAWN * moves / jnp.maximum(moves.sum(0), 1)
        mean = jnp.maximum(self._rate() * jax.lax.stop_gradient(lengths), least)
        due = -jnp.expm1(-jax.lax.cumsum(mean, 0, reverse=True))
        return _Schedule(mean, due, jnp.broadcast_to(due[0], due.shape), ends)

    def start(self, shape: tuple[int, int]) -> tuple[Array, Array]:
        """Whether the second spot has jumped, and the likelihood of its jumps so far."""
        return jnp.zeros(shape, bool), jnp.ones(shape)

    def move(self, memory: Any, passage: Passage, draw: MotionDraw) -> tuple[Move, Any]:
        (had_jumped, likelihood), (normal, uniform) = memory, draw()
        (drawn, due, overall, end), true = passage.constants, self.intensity * passage.length
        # A path that has yet to jump draws from the part of the law in which it does.
        count = poisson_count(drawn, uniform * jnp.where(had_jumped, 1.0, due))
        has_jumped = had_jumped | (count > 0)
        ratio, no_jump = true / jnp.where(drawn > 0, drawn, 1.0), jnp.exp(-self.intensity * end)
        likelihood *= jnp.exp(drawn - true) * _power(ratio, count)
        jumped = jnp.where(has_jumped, likelihood * overall, 0.0)
        # The weights add up to 1 on average. The first spot makes up the rest, which cancels much
        # of their noise, unless the drift that offsets the jumps has taken it far from the second.
        likeness = jnp.exp(
            -(jax.lax.stop_gradient(self.intensity * self._mean_return() * end) ** 2)
        )
        calm = no_jump + likeness * (1 - no_jump - jumped)
        move = self._with_jumps(
            SpotMotion.move(self, memory, passage, draw)[0],
            passage,
            jnp.concatenate([jnp.zeros_like(count), count], -1),
            jnp.tile(normal, 2),
        )
        return move._replace(weight=jnp.concatenate([calm, jumped], -1)), (has_jumped, likelihood)


def _power(ratio: Array, count: Array) -> Array:
    """ratio^count, with its first two derivatives right at 0."""
    rest = jnp.exp(jnp.maximum(count - 2, 0) * jnp.log(jnp.where(ratio > 0, ratio, 1.0)))
    rest = jnp.where((ratio > 0) | (count == 2), rest, 0.0)
    return jnp.where(count == 0, 1.0, ratio * jnp.where(count == 1, 1.0, ratio * rest))
