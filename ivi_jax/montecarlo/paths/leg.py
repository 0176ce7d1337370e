"""How a block of paths crosses one leg of the time grid.

Its arrays have the axes (row, path). With several assets there is one set of dates, and each row is
an asset.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from ivi_jax.checks.data import Array, Tree, select
from ivi_jax.models.diffusion import Increments, SpotStep
from ivi_jax.models.jumps import JumpStep
from ivi_jax.montecarlo.paths.extremes import extremes_after
from ivi_jax.montecarlo.paths.joint_step import Coupling, Shocks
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
from ivi_jax.request.request import Asset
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
    """What the scan carries from one leg to the next."""

    arrival: Arrival
    variance: jax.Array  # The scheme's own, which may be negative.
    # The memory of the stepper (such as a rough model's past), of the diffusion and of the jumps:
    of_scheme: Any
    of_diffusion: Any
    of_jumps: Any


class Walker(NamedTuple):
    """Takes paths across the legs, one at a time."""

    asset: Asset
    stepper: Stepper
    steps: int  # In each leg.
    today: Date
    legs: Leg
    is_weighted: bool  # Its paths are only averaged, so a likelihood ratio may weigh them.
    has_extremes: bool
    date_count: int  # How many dates the schedule has.
    coupling: Coupling | None = None  # With several assets.

    def start(self, paths: int) -> State:
        """The state at time 0, on each row and path."""
        asset, legs, shape = self.asset, self.legs, (len(self.today.time), paths)
        variance = jnp.zeros(shape) + jnp.reshape(asset.process.dynamics().v0, (-1, 1))
        per_row, shocks = self.today.time, self.coupling and Shocks.none(shape)
        zero = self._by_stratum(jnp.zeros(shape))
        driver = Variance(self._by_stratum(variance), zero, zero)
        has_ratio = self.is_weighted and asset.diffusion.is_local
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
            Arrival(point, Increments(per_row, per_row, *[zero] * 6)._replace(shocks=shocks)),
            variance,
            self.stepper.start(legs.of_scheme, shape),
            asset.diffusion.start(shape),
            asset.jumps.start(shape),
        )

    def cross(self, old: State, leg: Leg, stream: Stream) -> State:
        """The state after `leg`: the variance moves first, then the jumps, then the spot."""
        crossing, of_scheme, shocks = self._advance(old, leg, stream)
        variance = jnp.where(leg.length > 0, crossing.total.variance, old.variance)
        jump, of_jumps = self.asset.jumps.step(
            leg.of_jumps, old.of_jumps, leg.length, lambda: stream.jump_noise(leg.number)
        )
        last, increments = old.arrival.point, self._increments(leg, crossing, jump, shocks)
        step, of_diffusion = self.spot_step(leg, old.of_diffusion, last.log_spot, increments)
        # Given the variance's path, the shocks of a leg's steps add up to one.
        normal, uniform = map(self._by_stratum, stream.shock_noise(leg.number))
        if self.coupling:
            normal = jnp.where(leg.length[0] > 0, step.normal, last.spot.normal[0])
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
            start = last.log_return if step.drop is None else last.log_return + step.drop
            extremes = extremes_after(last.extremes, start, point, step, jump, uniform)
            point = point._replace(extremes=extremes)
        arrival = Arrival(self._with_leverage(point, leg.of_diffusion), increments)
        return State(arrival, variance, of_scheme, of_diffusion, of_jumps)

    def spot_step(
        self, leg: Leg, memory: Any, log_spot: Array, increments: Increments
    ) -> tuple[SpotStep, Any]:
        """The move from `log_spot`, any cash dividend first; and the diffusion's new memory."""
        drop = None if leg.cash is None else self.drop(leg.cash, log_spot)
        start = log_spot if drop is None else log_spot + drop
        step, memory = self.asset.diffusion.step(leg.of_diffusion, memory, start, increments)
        if drop is not None:
            step = step._replace(drift=step.drift + drop, drop=drop)
        return self.coupling.with_common_shock(step, increments) if self.coupling else step, memory

    def on_legs(self, history: Tree, legs: Any) -> Tree:
        """What is stored for each leg, on `legs`: of the first row, or of every asset."""
        return jax.tree.map(lambda x: x[legs] if self.coupling else x[legs, 0], history)

    def drop(self, cash: jax.Array, log_spot: Array) -> jax.Array:
        """The change of log S as a dividend of `cash` is paid."""
        spot = self.today.forward if self.coupling else self.asset.market.spot
        least = jnp.exp(jnp.minimum(jnp.log(spot) + _RUIN - log_spot, 0.0))
        left = 1 - cash * jnp.exp(-log_spot)
        return jnp.log(jnp.where((left > least) | (cash == 0), left, least))

    def _advance(self, old: State, leg: Leg, stream: Stream) -> tuple[Crossing, Any, Any]:
        """The variance's steps, the stepper's new memory, and with several assets the `Shocks`."""
        first = leg.number * (self.steps * self.stepper.draws)
        if self.coupling:
            crossing, shocks = self.coupling.advance(
                leg.of_scheme, old.variance, leg.length, leg.correlation, stream.source, first
            )
            return crossing, old.of_scheme, shocks
        draw = Partial(_step_noise, stream, first)
        crossing, memory = self.stepper.advance(
            leg.of_scheme, old.variance, old.of_scheme, draw, self.steps
        )
        return crossing, memory, None

    def _increments(self, leg: Leg, crossing: Crossing, jump: JumpStep, shocks: Any) -> Increments:
        total, inverse_distance = jax.tree.map(
            lambda x: self._by_stratum(jnp.where(leg.length > 0, x, 0.0)), crossing
        )
        u, z, zero = total.integrated_variance, total.martingale, jnp.zeros_like(total.martingale)
        if self.asset.diffusion.is_local:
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
            shocks,
        )

    def _next_spot(
        self, last: Point, leg: Leg, step: SpotStep, normal: jax.Array, z: Array
    ) -> tuple[LogSpot, Likelihood | None]:
        moves, shock = leg.length > 0, safe_sqrt(step.shock_variance) * normal
        if not self.asset.scales_with_spot:  # The leg starts with the previous shock drawn.
            last = select(moves, last.drawn(), last)
        spot, likelihood = last.spot, last.likelihood
        if likelihood is not None:
            mean = jnp.log(leg.date.forward) + spot.drift + step.drift
            mean -= self.asset.diffusion.log_centre()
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
        level = point.driver.level * self.asset.diffusion.variance_factor(constants, point.log_spot)
        return point._replace(variance=point.variance._replace(level=level))

    def _by_stratum(self, x: jax.Array) -> jax.Array:
        strata = self.asset.jumps.strata
        return x if strata == 1 else jnp.tile(x, strata)


def _step_noise(stream: Stream, first: jax.Array, index: jax.Array) -> Noise:
    return stream.step_noise(first + index)
