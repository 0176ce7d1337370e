"""The one scan: it moves a block of paths along a timeline and shows them to an observer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array
from ivi_jax.models.spot import MotionDraw, Move, Passage, SpotMotion
from ivi_jax.montecarlo.noise import Source
from ivi_jax.numerics.fusion import with_stored_slopes
from ivi_jax.numerics.loops import lean_scan, scan_while_needed
from ivi_jax.numerics.pull import pulled
from ivi_jax.numerics.stable import safe_sqrt
from ivi_jax.products.point import Point
from ivi_jax.request.checked import Request
from ivi_jax.request.timeline import Timeline
from ivi_jax.schemes.base import Noise
from ivi_jax.schemes.stepper import Crossing, HasExactLaw, Stepper
from ivi_jax.schemes.stepping import Stepping

Mover = Callable[[Any, Array, Callable[[jax.Array], jax.Array]], tuple[Move, Any]]
"""The last leg's move of the spot from another memory and log S, on the grids that are picked."""
Observer = Callable[[Any, Point, Any, Mover], Any]

_SAME_ON_ALL_PATHS = ("time", "forward", "discount", "heavy_tailed", "correlation")


class Leg(NamedTuple):
    """The way to one date from the one before. Stacked, the axes are (leg, grid, 1)."""

    time: jax.Array
    length: jax.Array  # An empty leg takes no step and no random number.
    forward: jax.Array
    discount: jax.Array
    correlation: jax.Array
    number: jax.Array  # How many legs that are not empty come before it.
    of_scheme: Any  # The parts of their plans.
    of_spot: Any


class _State(NamedTuple):
    point: Point
    variance: jax.Array  # The scheme's own, which may be negative.
    of_scheme: Any
    of_spot: Any
    of_observer: Any


class Walk(NamedTuple):
    """Everything about a simulation that all blocks of paths share."""

    stepper: Stepper
    steps: int  # In each leg.
    motion: SpotMotion
    timeline: Timeline
    today: Point
    legs: Leg
    may_end_early: bool
    is_weighted: bool  # Its paths are only averaged, so a likelihood ratio may weigh them.

    def run(
        self, source: Source, paths: int, observe: Observer, state: Any, inputs: Any
    ) -> tuple[Any, Point]:
        """Fold `observe(state, point, inputs[leg], mover)` over the legs.

        Returns the last state, and all points stacked. JAX drops whatever goes unused, so paths
        are stored, and the spot's normals drawn, only for callers that read them.
        """

        def cross(old: _State, each: tuple[Leg, Any]) -> _State:
            leg, given = each

            def draw(index: jax.Array) -> Noise:
                return source.step_noise(leg.number * self.steps + index)

            crossing, of_scheme = self.stepper.advance(
                leg.of_scheme, old.variance, old.of_scheme, draw, self.steps
            )
            variance = jnp.where(leg.length > 0, crossing.total.variance, old.variance)
            passage = self._passage(old.point, leg, crossing)
            mover = self._mover(passage, lambda: source.motion_noise(leg.number))
            move, of_spot = mover(old.of_spot, passage.log_spot, lambda x: x)
            # Given the variance path, the steps' normals add up to one.
            normal = self._copied(source.spot_normal(leg.number))
            point = self._arrive(old.point, leg, passage, move, normal)
            factor = self.motion.variance_factor(leg.of_spot, point.log_spot)
            point = point._replace(variance=self._copied(jnp.maximum(variance, 0.0)) * factor)
            observed = observe(old.of_observer, point, given, mover)
            return _State(point, variance, of_scheme, of_spot, observed)

        def advance(old: _State, each: tuple[Leg, Any]) -> tuple[_State, Point]:
            return (new := cross(old, each)), new.point

        shape = (len(self.today.time), paths)
        memories = self.stepper.start(self.legs.of_scheme, shape), self.motion.start(shape)
        variance = jnp.broadcast_to(self.today.variance, shape)
        first = _State(self.start(paths), variance, *memories, state)
        if self.may_end_early:
            each, count = (self.legs, inputs), self.timeline.places.max() + 1
            last, history = scan_while_needed(cross, lambda x: x.point, first, each, count)
        else:
            last, history = lean_scan(advance, first, (self.legs, inputs))
        return last.of_observer, history

    def history(self, source: Source, paths: int) -> Point:
        """The paths of the first grid on the calendar's dates, with the axes (date, path)."""
        points = self.run(source, paths, lambda *_: (), (), None)[1]
        places = self.timeline.places[0]
        on_dates = slice(None) if len(places) == len(points.time) else places
        return jax.tree.map(lambda x: x[on_dates, 0], points)

    def start(self, paths: int) -> Point:
        """Today, on each grid and path."""
        shape = (len(self.today.time), self.motion.copies * paths)
        fields = self.today._asdict().items()
        wide = {n: jnp.broadcast_to(x, shape) for n, x in fields if n not in _SAME_ON_ALL_PATHS}
        point = self.today._replace(**wide | {"normal": jnp.zeros((1, shape[1]))})
        first = jax.tree.map(lambda x: x[0], self.legs.of_spot)
        factor = self.motion.variance_factor(first, point.log_spot)
        return point._replace(variance=point.variance * factor)

    def mover_at_rest(self, today: Point) -> Mover:
        """One that gives the shapes of a leg's results."""
        leg, zero = jax.tree.map(lambda x: x[0], self.legs), today.drift
        passage = Passage(leg.of_spot, leg.length, leg.correlation, *[zero] * 6)
        return self._mover(passage, lambda: (zero[0], zero[0]))

    def _copied(self, x: jax.Array) -> jax.Array:
        return x if self.motion.copies == 1 else jnp.tile(x, self.motion.copies)

    def _passage(self, point: Point, leg: Leg, crossing: Crossing) -> Passage:
        (_, u, z, drift, spot_variance), confinement = jax.tree.map(
            lambda x: self._copied(jnp.where(leg.length > 0, x, 0.0)), crossing
        )
        if self.motion.reads_spot:
            u, z = with_stored_slopes(u), with_stored_slopes(z)
        return Passage(
            constants=leg.of_spot,
            length=leg.length,
            correlation=leg.correlation,
            integrated_variance=u,
            martingale=z,
            drift=jnp.zeros_like(u) if drift is None else drift,
            spot_variance=u if spot_variance is None else spot_variance,
            confinement=confinement,
            log_spot=point.log_spot,
        )

    def _mover(self, passage: Passage, draw: MotionDraw) -> Mover:
        def move(memory: Any, log_spot: Array, pick: Any) -> tuple[Move, Any]:
            own = jax.tree.map(pick, passage._replace(constants=None))
            own = own._replace(constants=passage.constants, log_spot=log_spot)
            return self.motion.move(memory, own, draw)

        return move

    def _arrive(
        self, point: Point, leg: Leg, passage: Passage, move: Move, normal: jax.Array
    ) -> Point:
        shock, shock_weight = safe_sqrt(move.shock_variance) * normal, point.shock_weight
        if self.motion.reads_spot:  # The last shock has moved this leg, so it is no longer apart.
            moves = leg.length > 0
            point = jax.tree.map(
                lambda x, y: x if x is y else jnp.where(moves, x, y), point.drawn(), point
            )
            mean = jnp.log(leg.forward) + point.drift + move.drift
            shift, weight = pulled(mean, shock, move.shock_variance, move.pull * self.is_weighted)
            shock, shock_weight = shock + shift, jnp.where(moves, weight, shock_weight)
            move = move._replace(weight=point.weight)
        u = passage.integrated_variance
        return point._replace(
            time=leg.time,
            forward=leg.forward,
            discount=leg.discount,
            integrated_variance=point.integrated_variance + move.leverage**2 * u,
            martingale=point.martingale + move.leverage * passage.martingale,
            drift=point.drift + move.drift,
            shock_variance=point.shock_variance + move.shock_variance,
            shock=point.shock + shock,
            clock=point.clock + move.clock,
            jumps_below=point.jumps_below + move.jumps[0],
            jumps_above=point.jumps_above + move.jumps[1],
            normal=normal[None],
            correlation=leg.correlation,
            confinement=jnp.asarray(move.confinement),
            weight=jnp.broadcast_to(move.weight, u.shape).astype(u.dtype),
            shock_weight=shock_weight,
        )


def plan_walk(request: Request, stepper: Stepper, stepping: Stepping) -> Walk:
    """Work out each leg's constants, once for all paths."""
    timeline, market, motion = request.timeline(), request.market, request.spot_motion()
    heavy = jnp.zeros(len(timeline.ends), bool) | motion.is_heavy_tailed(timeline.ends[:, -1])
    if isinstance(stepper, HasExactLaw):
        law = jax.lax.stop_gradient((timeline.dynamics, timeline.lengths()))
        heavy |= stepper.is_heavy_tailed(*law, stepping)
    if request.stops_at_every_step():
        timeline, stepping = timeline.step_by_step(stepping), Stepping(1)
    model, ends = timeline.dynamics, timeline.ends
    by_leg = (ends, timeline.lengths(), jnp.broadcast_to(model.rho, ends.shape))
    times, lengths, correlations = (jnp.asarray(x.T[..., None]) for x in by_leg)
    # Grids share their random numbers, so a leg counts if it moves on any of them.
    counts = (lengths > 0).any((1, 2)).astype(jnp.uint32)
    legs = Leg(
        times,
        lengths,
        jnp.asarray(market.forward(times)),
        jnp.asarray(market.discount(times)),
        correlations,
        number=jnp.cumsum(counts) - counts,
        of_scheme=stepper.plan(model, timeline.lengths(), stepping),
        of_spot=motion.plan(times, lengths),
    )
    zero = jnp.zeros_like(times[0])
    today = Point._make([zero] * len(Point._fields))._replace(
        forward=zero + market.spot,
        discount=zero + 1,
        weight=zero + 1,
        shock_weight=zero + 1,
        variance=zero + model.v0,
        heavy_tailed=heavy[:, None],
    )
    may_end_early = request.leg_count() > request.calendar.dates.shape[-1]
    return Walk(
        stepper,
        stepping.steps,
        motion,
        timeline,
        today,
        legs,
        may_end_early,
        request.sampling().weighted,
    )
