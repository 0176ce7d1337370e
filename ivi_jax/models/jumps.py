"""Jumps of log S, compensated in the drift: none, or Merton's (1976) normal ones."""

import dataclasses
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, Mask, Real, magnitude, namespace
from ivi_jax.numerics.lognormal import vanilla
from ivi_jax.numerics.poisson import poisson_count

MOST_JUMPS = 1000.0  # The highest intensity, per year. Counting jumps takes time in proportion.
# The least mean number of jumps that stratified sampling draws on a path. It is shared evenly by
# the legs, so that each sees some.
_FEWEST_DRAWN = 0.1

Draw = Callable[[], tuple[Array, Array]]
"""A normal and a uniform for each path of the variance, for this leg alone."""


class Sampling(NamedTuple):
    """What a simulation needs of its paths."""

    weighted: bool = True  # Paths are only averaged, so importance sampling is allowed.
    watched: bool = False  # Every step is a leg, and a product looks inside it.


class JumpStep(NamedTuple):
    """Over a leg, the jumps add a Gaussian with this `drift` and `variance` to log S."""

    drift: Real = 0.0
    variance: Real = 0.0
    # If `watched`: the part of `drift` that a barrier below, or above, sees at the leg's end.
    below: Real = 0.0
    above: Real = 0.0
    weight: Real = 1.0  # Each stratum's weight so far. A path's value is their weighted sum.


class NoJumps:
    """A spot with no jumps, and the interface that the engines ask of any jumps."""

    strata: int = 1
    """Spot paths for each variance path. The path axis holds all the first, then all the second."""

    def plan(
        self, ends: Annotated[Array, "leg row 1"], lengths: Annotated[Array, "leg row 1"]
    ) -> Any:
        """The constants that all paths share, with a leading axis of legs."""
        return ()

    def start(self, shape: tuple[int, int]) -> Any:
        """The memory at time 0, for variance paths of this (row, path) shape."""
        return ()

    def step(self, constants: Any, memory: Any, length: Array, draw: Draw) -> tuple[JumpStep, Any]:
        """Cross one leg, and update the memory."""
        return JumpStep(), memory

    def exponent(self, power: Array) -> Real:
        """What the jumps add to log E[(S / forward)^power] in a year."""
        return 0.0

    def ripple(self, power: Array, years: Array) -> tuple[Array, Array] | None:
        """If the transform oscillates along `power` + iu: how fast, and up to which u."""
        return None

    def is_heavy_tailed(self, years: Array) -> Mask:
        """Whether the jumps give S too heavy a tail for an error bar."""
        return np.False_

    def returns(self) -> tuple[Real, Real]:
        """What the jumps up, and the jumps down, add to S in a year, as shares of it."""
        return 0.0, 0.0


@dataclasses.dataclass
class NormalJumps(NoJumps):
    """Normal jumps of log S at Poisson times. Given their number, they are one more Gaussian."""

    intensity: Array
    mean: Array
    deviation: Array
    watched: bool

    def _mean_return(self) -> Array:
        return jnp.expm1(self.mean + self.deviation**2 / 2)

    def _rate(self) -> Array:
        """The intensity to count with. An invalid one must not keep the count going."""
        return jnp.clip(jax.lax.stop_gradient(self.intensity), 0.0, MOST_JUMPS)

    def _given(self, count: Array, length: Array, normal: Array) -> JumpStep:
        """The step with this many jumps."""
        compensator = self.intensity * self._mean_return() * length
        if not self.watched:
            return JumpStep(count * self.mean - compensator, count * self.deviation**2)
        # A barrier must know where the diffusion ended and the jump began, so jumps are drawn, and
        # wait for the step's end. So does the drift that makes up for those away from the barrier,
        # or it would kill paths that an earlier jump had saved.
        jump = count * self.mean + jnp.sqrt(count) * normal * self.deviation
        up, down = (length * x for x in self.returns())
        return JumpStep(jump - compensator, below=jump - up, above=jump - down)

    def step(self, constants: Any, memory: Any, length: Array, draw: Draw) -> tuple[JumpStep, Any]:
        normal, uniform = draw()
        return self._given(poisson_count(self._rate() * length, uniform), length, normal), memory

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
        """Whether the jumps alone give S a standard deviation of over 2.5 forwards."""
        xp = namespace(self.intensity, self.mean, self.deviation, years)
        first, second = (xp.expm1(n * self.mean + (n * self.deviation) ** 2 / 2) for n in (1, 2))
        return (first > 0) & (self.intensity * years * (second - 2 * first) > 2)

    def returns(self) -> tuple[Real, Real]:
        variance = self.deviation**2
        up = vanilla(self.mean + variance / 2, 1.0, variance, 1.0)
        return self.intensity * up, self.intensity * (self._mean_return() - up)


class _Proposal(NamedTuple):
    """How the second spot's jumps are drawn. The axes are (leg, row, 1)."""

    mean: Array  # Their mean number on this leg, before conditioning on at least one jump.
    due: Array  # The chance of any jump from this leg on.
    overall: Array  # The chance of any jump from time 0 on.
    end: Array


class StratifiedJumps(NormalJumps):
    """Stratified sampling: on each variance path, one spot never jumps, and one must.

    The second is weighted by its likelihood ratio. So rare jumps are on every path and in the error
    bar, and the weight carries the derivatives in the intensity and in time, which a count cannot.
    """

    strata = 2

    def plan(self, ends: Array, lengths: Array) -> _Proposal:
        moves = lengths > 0
        least = _FEWEST_DRAWN * moves / jnp.maximum(moves.sum(0), 1)
        mean = jnp.maximum(self._rate() * jax.lax.stop_gradient(lengths), least)
        due = -jnp.expm1(-jax.lax.cumsum(mean, 0, reverse=True))
        return _Proposal(mean, due, jnp.broadcast_to(due[0], due.shape), ends)

    def start(self, shape: tuple[int, int]) -> tuple[Array, Array]:
        """Whether the second spot has jumped, and the likelihood ratio of its jumps so far."""
        return jnp.zeros(shape, bool), jnp.ones(shape)

    def step(self, constants: Any, memory: Any, length: Array, draw: Draw) -> tuple[JumpStep, Any]:
        (had_jumped, likelihood), (normal, uniform) = memory, draw()
        (drawn, due, overall, end), true = constants, self.intensity * length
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
        counts = jnp.concatenate([jnp.zeros_like(count), count], -1)
        step = self._given(counts, length, jnp.tile(normal, 2))
        return step._replace(weight=jnp.concatenate([calm, jumped], -1)), (has_jumped, likelihood)


def _power(ratio: Array, count: Array) -> Array:
    """ratio^count, with its first two derivatives right at 0."""
    rest = jnp.exp(jnp.maximum(count - 2, 0) * jnp.log(jnp.where(ratio > 0, ratio, 1.0)))
    rest = jnp.where((ratio > 0) | (count == 2), rest, 0.0)
    return jnp.where(count == 0, 1.0, ratio * jnp.where(count == 1, 1.0, ratio * rest))
