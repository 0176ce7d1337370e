"""A portfolio's trades, valued one after another on a walk's stored points.

Each stack of like trades is one loop, so compiling does not grow with their number, and a trade
costs only its own dates.
"""

from typing import Any

import jax
import jax.numpy as jnp

from ivi_jax.checks.errors import InputError
from ivi_jax.montecarlo.paths.walk import History, Mover, Walk
from ivi_jax.montecarlo.paths.watchers import Role, SteeringWatcher, Watcher, watcher_kind
from ivi_jax.numerics.loops import fold_while_needed
from ivi_jax.products.base import contract_of
from ivi_jax.products.point import Point
from ivi_jax.products.portfolio import BookContract, Stack


def legs_of_stack(stack: Stack, walk: Walk, columns: Any) -> jax.Array:
    """For each trade, the legs that end on its dates, with -1 for those that only pad it."""
    legs = jnp.asarray(walk.timeline.places)[0, columns]
    dates, counts = jnp.arange(legs.shape[-1]), stack.counts.reshape(-1, *[1] * (legs.ndim - 1))
    return jnp.where((dates < counts - 1) | (dates == dates[-1]), legs, -1)


class BookWatcher(Watcher):
    """Its `legs` are the calendar's columns for each stack."""

    contract: BookContract

    def roles(self) -> Any:
        return ()

    def widened(self, today: Point, role: Any) -> Any:
        return ()

    def observe(self, memory: Any, point: Point, role: Role, move: Mover) -> Any:
        return memory

    def settle(self, memory: Any, history: History) -> jax.Array:
        walk = self.walk
        today = walk.start(history.points.drift.shape[-1] // walk.motion.copies)

        def value(trade: tuple[Any, jax.Array]) -> jax.Array:
            contract = contract_of(trade[0])
            kind = watcher_kind(contract, walk.reads_spot)
            watcher = kind(contract, walk, self.rows, trade[1], self.conditioning)
            is_dense = kind is SteeringWatcher or contract.traits().watches_every_step
            replay = _on_every_leg if is_dense else _on_own_dates
            result = watcher.settle(replay(watcher, today, history), history)
            if result.shape[:-1] != contract.shape():
                raise InputError(f"a {contract.label()} in a Portfolio must pay one number")
            return result

        each = zip(self.contract.product.stacks, self.legs, strict=True)
        trades = [(stack.products, legs_of_stack(stack, walk, own)) for stack, own in each]
        remembered = jax.checkpoint(value, prevent_cse=False)
        return self.contract.total([jax.lax.map(remembered, own) for own in trades])


def _on_every_leg(watcher: Watcher, today: Point, history: History) -> Any:
    walk, roles = watcher.walk, watcher.roles()

    def observe(memory: Any, given: Any) -> Any:
        point, trace, leg, role = given
        return watcher.observe(memory, point, role, walk.mover(trace, leg, history.source))

    start = watcher.widened(today, jax.tree.map(lambda x: x[0], roles))
    inputs = history.points, history.traces, walk.legs, roles
    return fold_while_needed(observe, start, inputs, watcher.legs.max() + 1)


def _on_own_dates(watcher: Watcher, today: Point, history: History) -> Any:
    legs, move = jnp.moveaxis(watcher.legs, -1, 0), watcher.walk.mover_at_rest(today)
    points = jax.tree.map(lambda x: x[legs, 0][:, None], history.points)
    last: Point = jax.tree.map(lambda x: x[-1], points)
    yes, no = jnp.ones((), bool), jnp.zeros((), bool)

    def observe(memory: Any, point: Point) -> Any:
        return watcher.observe(memory, point, Role(yes, no), move)

    memory, earlier = watcher.start(today), jax.tree.map(lambda x: x[:-1], points)
    if len(legs) > 1 and not watcher.contract.traits().keeps_path:
        wide = jax.tree.map(lambda x, y: jnp.broadcast_to(x[0], y.shape), today, last)
        count = (legs[:-1] >= 0).sum(0).max()
        start = watcher.widened(wide, Role(yes, no))
        memory = fold_while_needed(observe, start, earlier, count, exactly=True)
    return watcher.observe(memory, last, Role(no, yes), move)
