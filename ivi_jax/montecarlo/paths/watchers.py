"""How one product follows a walk: which points it sees, and how much of their noise is drawn."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array, select
from ivi_jax.montecarlo.paths.walk import History, Mover, Walk
from ivi_jax.numerics.pull import pulled
from ivi_jax.numerics.stable import safe_sqrt
from ivi_jax.products.abilities import SteersPath, StepsToTheEnd
from ivi_jax.products.base import Contract
from ivi_jax.products.machinery.options import per_path
from ivi_jax.products.point import Point


class Role(NamedTuple):
    """Of a leg, for each element of a product: does it observe the leg's end, or end there?"""

    observes: jax.Array
    ends: jax.Array


class _Memory(NamedTuple):
    """What is kept for one product: its running sums, its last date but one, and its last."""

    state: Any
    before: Point
    last: Point


class Watcher:
    """Folds a product over its dates. Its points keep all the spot's own noise apart.

    `rows` are the grids of its elements, and `legs` those that end on its dates, or -1 for none.
    """

    def __init__(
        self, contract: Contract[Any], walk: Walk, rows: Array, legs: Array, conditioning: bool
    ) -> None:
        self.contract, self.walk, self.conditioning = contract, walk, conditioning
        self.rows, self.legs = rows, legs

    def roles(self) -> Any:
        """With a first axis of legs."""
        own = self.legs
        legs = jnp.arange(len(self.walk.legs.time)).reshape(-1, *[1] * own.ndim)
        if self.contract.traits().watches_every_step:
            return Role(legs < own[..., -1:], legs == own[..., -1:])
        return Role((legs == own[..., :-1]).any(-1, keepdims=True), legs == own[..., -1:])

    def start(self, today: Point) -> Any:
        today = self._view(today)
        return _Memory(self.contract.start(today), today, today)

    def widened(self, today: Point, role: Any) -> Any:
        """`start`, in the shapes that the memory will take."""

        def after_two_legs() -> Any:
            move = self.walk.mover_at_rest(today)
            once = self.observe(memory, today, role, move)
            is_steered = isinstance(self.contract, SteersPath)
            return self.observe(once, today, role, move) if is_steered else once

        memory = self.start(today)
        shapes = jax.eval_shape(after_two_legs)
        return jax.tree.map(
            lambda x, wide: jnp.broadcast_to(x, wide.shape).astype(wide.dtype), memory, shapes
        )

    def observe(self, memory: Any, point: Point, role: Role, move: Mover) -> Any:
        now = self._view(point)
        return self._remember(memory, now, now, role)

    def settle(self, memory: Any, history: History) -> jax.Array:
        """The discounted payoff, shaped like the price with a last axis of paths."""
        state, before, last = memory
        if self.contract.traits().keeps_path:
            own: Point = jax.tree.map(lambda x: x[self.legs, 0], history.points)
            state = own.as_paths(self.walk.has_spot), own.discount
        last = self._at_payment(last)
        return self._paid(self.contract.settle(state, before, last), last)

    def _view(self, point: Point) -> Point:
        """A point on the product's own grids, conditioned or not."""
        view: Point = jax.tree.map(self._own_rows, point if self.conditioning else point.drawn())
        return view

    def _own_rows(self, x: jax.Array) -> jax.Array:
        return x[0] if len(x) == 1 else x[self.rows]

    def _remember(self, memory: _Memory, observed: Point, last: Point, role: Role) -> _Memory:
        contract, state = self.contract, memory.state
        if isinstance(contract, StepsToTheEnd) and contract.traits().watches_every_step:
            state = contract.step(state, observed, role.observes, role.ends)
        else:
            state = select(role.observes, contract.observe(state, memory.before, observed), state)
        before = select(role.observes, observed, memory.before)
        return _Memory(state, before, select(role.ends, last, memory.last))

    def _at_payment(self, last: Point) -> Point:
        if "payment" not in self.contract.terms():
            return last
        time = last.time + per_path(self.contract.delay())
        return last._replace(deferral=self.walk.market.discount(time) / last.discount)

    def _paid(self, value: jax.Array, last: Point) -> jax.Array:
        traits, motion = self.contract.traits(), self.walk.motion
        if traits.discounted:
            value = value * last.discount * (1.0 if last.deferral is None else last.deferral)
        shape = jnp.broadcast_shapes(value.shape, (*self.contract.shape(), last.weight.shape[-1]))
        value = jnp.broadcast_to(value, shape)
        if motion.reads_spot:
            value = _weighted(value, last.ratio)
        if traits.branches:
            value, shape = value.sum(0), shape[1:]
        if motion.copies == 1 or not traits.needs_spot:
            return value[..., : shape[-1] // motion.copies]
        return (value * last.weight).reshape(*shape[:-1], motion.copies, -1).sum(-2)


class _LastStepWatcher(Watcher):
    """Where legs depend on the spot, only the last one's noise can be integrated out."""

    def observe(self, memory: Any, point: Point, role: Role, move: Mover) -> Any:
        now: Point = jax.tree.map(self._own_rows, point)
        return self._remember(memory, now.drawn(), now, role)

    def settle(self, memory: Any, history: History) -> jax.Array:
        state, before, last = memory
        keeps_path = self.contract.traits().keeps_path
        is_apart = (last.time > before.time) & (self.conditioning and not keeps_path)
        last = select(is_apart, last, last.drawn())
        return super().settle(_Memory(state, before, last), history)


class _LookingBackWatcher(_LastStepWatcher):
    """For many maturities on one long grid: looking each up costs less than following it."""

    def observe(self, memory: Any, point: Point, role: Role, move: Mover) -> Any:
        return memory

    def settle(self, memory: Any, history: History) -> jax.Array:
        def on_date(date: int) -> Point:
            point: Point = jax.tree.map(lambda x: x[self.legs[..., date], 0], history.points)
            return point

        before = on_date(-2).drawn() if self.legs.shape[-1] > 1 else memory.before
        return super().settle(_Memory(memory.state, before, on_date(-1)), history)


class _Steered(NamedTuple):
    memory: _Memory
    own: Point
    of_spot: Any
    free: Point  # The walk's own last point for this product.


class SteeringWatcher(Watcher):
    """For a product that moves its paths, where legs depend on the spot: it needs its own."""

    def start(self, today: Point) -> _Steered:
        memory, motion = super().start(today), self.walk.motion
        of_spot = motion.start((1, today.drift.shape[1])) if motion.reads_spot else ()
        return _Steered(memory, memory.last, jax.tree.map(lambda x: x[0], of_spot), memory.last)

    def observe(self, memory: _Steered, point: Point, role: Role, move: Mover) -> _Steered:
        assert isinstance(self.contract, SteersPath)
        free, old = jax.tree.map(self._own_rows, point), memory.own
        log_spot = self.contract.log_spot(memory.memory.state, old)
        step, of_spot = move(memory.of_spot, log_spot, self._own_rows)
        shock = safe_sqrt(step.shock_variance) * free.normal
        is_apart = (role.observes | role.ends) & self.conditioning
        mean = log_spot + (free.carry - old.carry) + step.drift
        shift, ratio = pulled(mean, shock, step.shock_variance, jnp.where(is_apart, 0.0, step.pull))
        own = free._replace(
            drift=old.drift + step.drift + jnp.where(is_apart, 0.0, shock + shift),
            shock_variance=old.shock_variance + jnp.where(is_apart, step.shock_variance, 0.0),
            shock=old.shock + jnp.where(is_apart, shock, 0.0),
            clock=old.clock + step.clock,
            confinement=jnp.asarray(step.confinement),
            ratio=old.ratio * ratio,
            pull=jnp.zeros_like(shock) + step.pull,
        )
        if step.drop is not None:
            own = own._replace(drop=step.drop, paid=old.after_drop(step.drop, log_spot).paid)
        remembered = self._remember(memory.memory, own, own, role)
        return _Steered(remembered, own, of_spot, select(role.ends, free, memory.free))

    def settle(self, memory: _Steered, history: History) -> jax.Array:
        assert isinstance(self.contract, SteersPath)
        (state, _, own), free = memory.memory, memory.free
        own, free = map(self._at_payment, (own, free if self.conditioning else free.drawn()))
        parts = zip(self.contract.settle_apart(state, own, free), (own, free), strict=False)
        first, *others = (self._paid(part, last) for part, last in parts)
        return sum(others, first)


def _weighted(value: jax.Array, ratio: jax.Array) -> jax.Array:
    """The payoff times its likelihood ratio, with a leave-one-out baseline b.

    The ratio is 1, and its derivative is a score, whose mean is 0. So score (value - b) has the
    mean of score x value, and less variance. b is the mean of the other paths, since a baseline
    that included this one would add a bias (Kool, van Hoof and Welling, 2019).
    """
    count = value.shape[-1]
    others = (value.sum(-1, keepdims=True) - value) / max(count - 1, 1)
    return value + (ratio - 1) * (value - jax.lax.stop_gradient(others))


def watcher_kind(
    contract: Contract[Any], reads_spot: bool, has_many: bool = False
) -> type[Watcher]:
    """`has_many` maturities, on a grid that they share."""
    if not reads_spot:
        return Watcher
    if isinstance(contract, SteersPath):
        return SteeringWatcher
    if has_many and type(contract).observe is Contract.observe:
        return _LookingBackWatcher
    return _LastStepWatcher


def looks_back(kind: type[Watcher]) -> bool:
    return kind is _LookingBackWatcher
