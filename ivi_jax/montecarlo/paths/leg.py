"""How a block of paths of one factor crosses one leg of the time grid."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from ivi_jax.checks.data import Array, select
from ivi_jax.models.diffusion import Increments, SpotStep
from ivi_jax.models.jumps import JumpStep
from ivi_jax.montecarlo.paths.extremes import extremes_after
from ivi_jax.montecarlo.random.noise import Stream
from ivi_jax.numerics.likelihood_ratio import tilted
from ivi_jax.numerics.stable import safe_sqrt
from ivi_jax.products.point import (
    Bridge,
    Date,
    Drops,
    Extremes,
    Likelihood,
    LogSpot,
    Point,
    Track,
    Variance,
)
from ivi_jax.request.request import Factor
from ivi_jax.runtime.fusion import with_stored_slopes
from ivi_jax.schemes.base import Noise
from ivi_jax.schemes.stepper import Crossing, Stepper

_RUIN = -20.0  # log(S / today's spot) for a spot of 0.


class Leg(NamedTuple):
    """What all paths share on a leg. Stacked, the axes are (leg, row, 1)."""

    date: Date  # The date on which it ends.
    length: jax.Array  # An empty leg takes no step and no random number.
    correlation: jax.Array
    number: jax.Array  # How many legs that are not empty come before it.
    cash: Any  # If the market has cash dividends: the one that is paid as it begins.
    # This leg's constants, from `plan` of the stepper, of the diffusion and of the jumps:
    of_scheme: Any
    of_diffusion: Any
    of_jumps: Any


class Arrival(NamedTuple):
    """The paths at the end of a leg, and what drove them there."""

    point: Point
    increments: Increments


class History(NamedTuple):
    """The paths at the end of every leg, on a first axis. JAX stores only what is read."""

    arrivals: Arrival
    track: Track

    @classmethod
    def of(cls, arrival: Arrival) -> "History":
        return cls(arrival, arrival.point.as_track())


class State(NamedTuple):
    """What the scan carries from one leg to the next, for one factor."""

    arrival: Arrival
    variance: jax.Array  # The scheme's own, which may be negative.
    # The memory of the stepper (such as a rough model's past), of the diffusion and of the jumps:
    of_scheme: Any
    of_diffusion: Any
    of_jumps: Any


class FactorWalk(NamedTuple):
    """One factor's part of a walk."""

    factor: Factor
    stepper: Stepper
    steps: int  # In each leg.
    today: Date
    legs: Leg
    is_weighted: bool  # Its paths are only averaged, so a likelihood ratio may weigh them.
    has_extremes: bool
    date_count: int  # How many dates the schedule has.

    def start(self, paths: int) -> State:
        """The state at time 0, on each row and path."""
        factor, legs, shape = self.factor, self.legs, (len(self.today.time), paths)
        variance, per_row = jnp.zeros(shape) + factor.process.dynamics().v0, self.today.time
        zero = self._by_stratum(jnp.zeros(shape))
        driver = Variance(self._by_stratum(variance), zero, zero)
        has_ratio = self.is_weighted and factor.diffusion.is_local
        point = Point(
            self.today,
            LogSpot(zero, zero, zero, zero[:1], zero),
            driver,
            driver,
            Bridge(zero, zero, zero, per_row, zero),
            weight=zero + 1,
            likelihood=Likelihood(zero + 1, zero + 1, zero) if has_ratio else None,
            drops=None if legs.cash is None else Drops(zero, zero),
            extremes=Extremes(*[zero.astype(jnp.float32)] * 2) if self.has_extremes else None,
        )
        point = self._with_leverage(point, jax.tree.map(lambda x: x[0], legs.of_diffusion))
        return State(
            Arrival(point, Increments(per_row, per_row, *[zero] * 6)),
            variance,
            self.stepper.start(legs.of_scheme, shape),
            factor.diffusion.start(shape),
            factor.jumps.start(shape),
        )

    def cross(self, old: State, leg: Leg, stream: Stream) -> State:
        """The state after `leg`: the variance moves first, then the jumps, then the spot."""
        draw = Partial(_step_noise, stream, leg.number * self.steps)
        crossing, of_scheme = self.stepper.advance(
            leg.of_scheme, old.variance, old.of_scheme, draw, self.steps
        )
        variance = jnp.where(leg.length > 0, crossing.total.variance, old.variance)
        jump, of_jumps = self.factor.jumps.step(
            leg.of_jumps, old.of_jumps, leg.length, lambda: stream.jump_noise(leg.number)
        )
        last, increments = old.arrival.point, self._increments(leg, crossing, jump)
        step, of_diffusion = self.spot_step(leg, old.of_diffusion, last.log_spot, increments)
        # Given the variance's path, the shocks of a leg's steps add up to one.
        normal, uniform = map(self._by_stratum, stream.shock_noise(leg.number))
        u, z = increments.integrated_variance, increments.martingale
        spot, likelihood = self._next_spot(last, leg, step, normal, z)

        level = self._by_stratum(jnp.maximum(variance, 0.0))
        point = Point(
            leg.date,
            spot,
            last.variance.then(level, step.leverage**2 * u, step.leverage * z),
            last.driver.then(level, u, z),
            Bridge(
                last.bridge.quadratic_variation + step.quadratic_variation,
                last.bridge.jumps_below + jump.below,
                last.bridge.jumps_above + jump.above,
                leg.correlation,
                jnp.asarray(step.inverse_distance),
            ),
            jnp.zeros_like(u) + jump.weight,
            likelihood,
            last.drops_after(step.drop, last.log_spot),
        )
        if last.extremes is not None:
            extremes = extremes_after(last.extremes, last.log_return, point, step, jump, uniform)
            point = point._replace(extremes=extremes)
        arrival = Arrival(self._with_leverage(point, leg.of_diffusion), increments)
        return State(arrival, variance, of_scheme, of_diffusion, of_jumps)

    def spot_step(
        self, leg: Leg, memory: Any, log_spot: Array, increments: Increments
    ) -> tuple[SpotStep, Any]:
        """The move from `log_spot`, any cash dividend first; and the diffusion's new memory."""
        diffusion = self.factor.diffusion
        if leg.cash is None:
            return diffusion.step(leg.of_diffusion, memory, log_spot, increments)
        least = jnp.exp(jnp.minimum(jnp.log(self.factor.market.spot) + _RUIN - log_spot, 0.0))
        left = 1 - leg.cash * jnp.exp(-log_spot)
        drop = jnp.log(jnp.where((left > least) | (leg.cash == 0), left, least))
        step, memory = diffusion.step(leg.of_diffusion, memory, log_spot + drop, increments)
        return step._replace(drift=step.drift + drop, drop=drop), memory

    def _increments(self, leg: Leg, crossing: Crossing, jump: JumpStep) -> Increments:
        total, inverse_distance = jax.tree.map(
            lambda x: self._by_stratum(jnp.where(leg.length > 0, x, 0.0)), crossing
        )
        u, z, zero = total.integrated_variance, total.martingale, jnp.zeros_like(total.martingale)
        if self.factor.diffusion.is_local:
            u, z = with_stored_slopes(u), with_stored_slopes(z)
        spot_variance = u if total.spot_variance is None else total.spot_variance
        drift = (zero if total.drift is None else total.drift) + jump.drift
        return Increments(
            leg.length,
            leg.correlation,
            u,
            z,
            spot_variance,
            inverse_distance,
            drift,
            zero + jump.variance,
        )

    def _next_spot(
        self, last: Point, leg: Leg, step: SpotStep, normal: jax.Array, z: Array
    ) -> tuple[LogSpot, Likelihood | None]:
        moves, shock = leg.length > 0, safe_sqrt(step.shock_variance) * normal
        if not self.factor.scales_with_spot:  # The leg starts with the previous shock drawn.
            last = select(moves, last.drawn(), last)
        spot, likelihood = last.spot, last.likelihood
        if likelihood is not None:
            mean = jnp.log(leg.date.forward) + spot.drift + step.drift
            mean -= self.factor.diffusion.log_centre()
            shock, ratio = tilted(mean, shock, step.shock_variance, step.tilt_rate)
            ratio = jnp.where(moves, ratio, likelihood.shock_ratio)
            likelihood = likelihood._replace(shock_ratio=ratio)
        variance = spot.shock_variance + step.shock_variance
        martingale = spot.martingale + leg.correlation * step.leverage * z + shock
        new = LogSpot(
            spot.drift + step.drift, variance, spot.shock + shock, normal[None], martingale
        )
        return new, likelihood

    def _with_leverage(self, point: Point, constants: Any) -> Point:
        level = point.driver.level * self.factor.diffusion.variance_factor(
            constants, point.log_spot
        )
        return point._replace(variance=point.variance._replace(level=level))

    def _by_stratum(self, x: jax.Array) -> jax.Array:
        strata = self.factor.jumps.strata
        return x if strata == 1 else jnp.tile(x, strata)


def _step_noise(stream: Stream, first: jax.Array, index: jax.Array) -> Noise:
    return stream.step_noise(first + index)
