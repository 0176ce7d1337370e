"""The one scan: it moves a block of paths along a timeline and shows them to an observer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from ivi_jax.checks.data import Array, select
from ivi_jax.market import Market
from ivi_jax.models.spot import Move, Passage, SpotMotion
from ivi_jax.montecarlo.random.noise import PseudoRandom, Source
from ivi_jax.numerics.loops import lean_scan, scan_while_needed
from ivi_jax.numerics.pull import pulled
from ivi_jax.numerics.stable import safe_sqrt
from ivi_jax.products.point import Point
from ivi_jax.request.timeline import Timeline
from ivi_jax.runtime.fusion import with_stored_slopes
from ivi_jax.schemes.base import Noise
from ivi_jax.schemes.stepper import Crossing, Stepper

Mover = Callable[[Any, Array, Callable[[jax.Array], jax.Array]], tuple[Move, Any]]
"""The last leg's move of the spot from another memory and log S, on the grids that are picked."""
Observer = Callable[[Any, Point, Any, Mover], Any]

_SAME_ON_ALL_PATHS = ("time", "forward", "carry", "discount", "heavy_tailed", "correlation", "due")
_RUIN = -20.0  # log(S / today's spot) for a spot of 0.


class Leg(NamedTuple):
    """The way to one date from the one before. Stacked, the axes are (leg, grid, 1)."""

    time: jax.Array
    length: jax.Array  # An empty leg takes no step and no random number.
    forward: jax.Array  # Without cash dividends.
    carry: jax.Array
    discount: jax.Array
    correlation: jax.Array
    number: jax.Array  # How many legs that are not empty come before it.
    of_scheme: Any  # The parts of their plans.
    of_spot: Any
    cash: Any  # The dividend that is paid as it begins, if the market has any,
    due: Any  # and that which is paid as it ends.


class History(NamedTuple):
    """What a walk leaves, with a first axis of legs."""

    points: Any
    traces: Any  # If the walk `keeps_traces`: what `Walk.mover` needs to cross each leg again.
    source: Source


class _State(NamedTuple):
    point: Point
    trace: Passage | Move | None
    variance: jax.Array  # The scheme's own, which may be negative.
    of_scheme: Any
    of_spot: Any
    of_observer: Any


def _step_noise(source: Source, first: jax.Array, index: jax.Array) -> Noise:
    return source.step_noise(first + index)


class Walk(NamedTuple):
    """Everything about a simulation that all blocks of paths share."""

    stepper: Stepper
    steps: int  # In each leg.
    motion: SpotMotion
    market: Market
    has_spot: bool
    timeline: Timeline
    today: Point
    legs: Leg
    may_end_early: bool
    is_weighted: bool  # Its paths are only averaged, so a likelihood ratio may weigh them.
    keeps_traces: bool = False

    @property
    def reads_spot(self) -> bool:
        return self.motion.reads_spot or self.legs.cash is not None

    def run(
        self,
        source: Source,
        paths: int,
        observe: Observer,
        state: Any,
        inputs: Any,
        kept: Callable[[Point], Any] = lambda point: point,
    ) -> tuple[Any, History]:
        """Fold `observe(state, point, inputs[leg], mover)` over the legs.

        Returns the last state, and what is `kept` of each point. JAX drops whatever goes unused, so
        paths are stored, and the spot's normals drawn, only for callers that read them.
        """

        def cross(old: _State, each: tuple[Leg, Any]) -> _State:
            leg, given = each
            draw = Partial(_step_noise, source, leg.number * self.steps)
            crossing, of_scheme = self.stepper.advance(
                leg.of_scheme, old.variance, old.of_scheme, draw, self.steps
            )
            variance = jnp.where(leg.length > 0, crossing.total.variance, old.variance)
            passage = self._passage(old.point, leg, crossing)
            trace, of_spot = self._trace(passage, old.of_spot, leg, source)
            mover = self.mover(trace, leg, source)
            move, of_spot = mover(of_spot, passage.log_spot, lambda x: x)
            # Given the variance path, the steps' normals add up to one.
            normal = self._copied(source.spot_normal(leg.number))
            point = self._arrive(old.point, leg, passage, move, normal)
            own = self._copied(jnp.maximum(variance, 0.0))
            point = point._replace(
                variance=own * self.motion.variance_factor(leg.of_spot, point.log_spot),
                driver=point.driver and (own, point.driver[1] + passage.martingale),
            )
            observed = observe(old.of_observer, point, given, mover)
            kept_trace = self._in_full(trace, own) if self.keeps_traces else None
            return _State(point, kept_trace, variance, of_scheme, of_spot, observed)

        def shown(state: _State) -> Any:
            return kept(state.point), state.trace

        def advance(old: _State, each: tuple[Leg, Any]) -> tuple[_State, Any]:
            return (new := cross(old, each)), shown(new)

        shape, today = (len(self.today.time), paths), self.start(paths)
        memories = self.stepper.start(self.legs.of_scheme, shape), self.motion.start(shape)
        variance = jnp.broadcast_to(self.today.variance, shape)
        trace = self._in_full(self._at_rest(today), today.drift) if self.keeps_traces else None
        first = _State(today, trace, variance, *memories, state)
        if self.may_end_early:
            each, count = (self.legs, inputs), self.timeline.places.max() + 1
            last, history = scan_while_needed(cross, shown, first, each, count)
        else:
            last, history = lean_scan(advance, first, (self.legs, inputs))
        return last.of_observer, History(history[0], history[1], source)

    def history(self, source: Source, paths: int) -> Point:
        """The paths of the first grid on the calendar's dates, with the axes (date, path)."""
        points = self.run(source, paths, lambda *_: (), (), None)[1].points
        places = self.timeline.places[0]
        on_dates = slice(None) if len(places) == len(points.time) else places
        return jax.tree.map(lambda x: x[on_dates, 0], points)

    def start(self, paths: int) -> Point:
        """Today, on each grid and path."""
        shape = (len(self.today.time), self.motion.copies * paths)
        own = {n: x for n, x in self.today._asdict().items() if n not in _SAME_ON_ALL_PATHS}
        wide = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), own)
        point = self.today._replace(**wide | {"normal": jnp.zeros((1, shape[1]))})
        first = jax.tree.map(lambda x: x[0], self.legs.of_spot)
        factor = self.motion.variance_factor(first, point.log_spot)
        return point._replace(variance=point.variance * factor)

    def mover(self, trace: Passage | Move, leg: Leg, source: Source) -> Mover:
        def move(memory: Any, log_spot: Array, pick: Any) -> tuple[Move, Any]:
            own = jax.tree.map(lambda x: pick(x) if jnp.ndim(x) else x, trace)
            drop = None if leg.cash is None else self._drop(pick(leg.cash), log_spot)
            if isinstance(own, Passage):
                start = log_spot if drop is None else log_spot + drop
                passage = own._replace(constants=leg.of_spot, log_spot=start)
                own, memory = self.motion.move(
                    memory, passage, lambda: source.motion_noise(leg.number)
                )
            return own if drop is None else own._replace(drift=own.drift + drop, drop=drop), memory

        return move

    def mover_at_rest(self, today: Point) -> Mover:
        """One that gives the shapes of a leg's results."""
        leg = jax.tree.map(lambda x: x[0], self.legs)
        source = PseudoRandom(jnp.zeros(2, jnp.uint32), jnp.zeros(1, jnp.uint32))
        return self.mover(self._at_rest(today), leg, source)

    def _at_rest(self, today: Point) -> Passage | Move:
        zero = today.drift
        if self.motion.reads_spot:
            return Passage(None, today.time, today.time, zero, zero, zero, zero, zero, zero)
        return Move(zero, zero, zero, zero)

    def _trace(self, passage: Passage, memory: Any, leg: Leg, source: Source) -> tuple[Any, Any]:
        """A motion that does not read the spot moves all paths on one variance alike."""
        if self.motion.reads_spot:
            return passage._replace(constants=None), memory
        return self.motion.move(memory, passage, lambda: source.motion_noise(leg.number))

    def _in_full(self, trace: Passage | Move, like: jax.Array) -> Passage | Move:
        """What a steered path reads of it, in the same shapes on every leg."""
        if isinstance(trace, Passage):
            return trace
        drift, variance, clock, confinement = (jnp.zeros_like(like) + x for x in trace[:4])
        return Move(drift, variance, clock, confinement)

    def _drop(self, cash: jax.Array, log_spot: Array) -> jax.Array:
        least = jnp.exp(jnp.minimum(jnp.log(self.market.spot) + _RUIN - log_spot, 0.0))
        left = 1 - cash * jnp.exp(-log_spot)
        return jnp.log(jnp.where((left > least) | (cash == 0), left, least))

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

    def _arrive(
        self, point: Point, leg: Leg, passage: Passage, move: Move, normal: jax.Array
    ) -> Point:
        shock = safe_sqrt(move.shock_variance) * normal
        if move.drop is not None:
            point = point.after_drop(move.drop, passage.log_spot)
        if self.reads_spot:  # The last shock has moved this leg, so it is no longer apart.
            moves = leg.length > 0
            point = select(moves, point.drawn(), point)
            mean = jnp.log(leg.forward) + point.drift + move.drift
            shift, ratio = pulled(mean, shock, move.shock_variance, move.pull * self.is_weighted)
            point = point._replace(shock_ratio=jnp.where(moves, ratio, point.shock_ratio))
            shock += shift
        u = passage.integrated_variance
        return point._replace(
            time=leg.time,
            forward=leg.forward,
            carry=leg.carry,
            discount=leg.discount,
            due=leg.due,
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
        )
