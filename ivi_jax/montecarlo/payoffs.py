"""The discounted payoff of each product on each path of a block."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ivi_jax.montecarlo.noise import Source
from ivi_jax.montecarlo.walk import plan_walk
from ivi_jax.products.base import Contract
from ivi_jax.products.point import Point
from ivi_jax.request.checked import Request
from ivi_jax.schemes.stepper import Stepper
from ivi_jax.schemes.stepping import Stepping


class _Memory(NamedTuple):
    """What is kept for one product: its running sums, its last date but one, and its last."""

    state: Any
    before: Point
    last: Point


class Payoffs:
    """Plans the walk for a request. Calling it values one block of paths."""

    def __init__(
        self, request: Request, stepper: Stepper, stepping: Stepping, conditioning: bool
    ) -> None:
        self._request, self._contracts = request, request.contracts
        self._walk = plan_walk(request, stepper, stepping)
        self._conditioning = conditioning and not self._walk.motion.reads_spot
        _, rows, columns = request.calendar
        self._legs = list(map(self._walk.timeline.legs_of, rows, columns))

    def __call__(self, source: Source, paths: int) -> list[jax.Array]:
        """For each product, an array shaped like its price with a last axis of paths."""
        contracts, today = self._contracts, self._walk.start(paths)
        indices = range(len(contracts))

        def observe(memories: list[_Memory], point: Point, roles: list[Any]) -> list[_Memory]:
            return [
                _remember(contracts[i], memories[i], self._view(i, point), *roles[i])
                for i in indices
            ]

        roles = [self._roles(i) for i in indices]
        start = [_first_memory(contracts[i], self._view(i, today), roles[i]) for i in indices]
        memories, history = self._walk.run(source, paths, observe, start, roles)
        return [self._settle(i, memories[i], history) for i in indices]

    def _view(self, index: int, point: Point) -> Point:
        """A point as the product at `index` sees it: on its own grids, conditioned or not."""
        if not self._conditioning:
            zero = jnp.zeros_like(point.shock)
            point = point._replace(drift=point.drift + point.shock, shock_variance=zero, shock=zero)
        rows = self._request.calendar.rows[index]
        view: Point = jax.tree.map(lambda x: x[0] if len(x) == 1 else x[rows], point)
        return view

    def _roles(self, index: int) -> tuple[jax.Array, jax.Array]:
        """For each leg: does the product observe its end, and does the product end there?"""
        own = self._legs[index]
        legs = jnp.arange(len(self._walk.legs.time)).reshape(-1, *[1] * own.ndim)
        if self._contracts[index].traits().watches_every_step:
            return legs < own[..., -1:], legs == own[..., -1:]
        return (legs == own[..., :-1]).any(-1, keepdims=True), legs == own[..., -1:]

    def _settle(self, index: int, memory: _Memory, history: Point) -> jax.Array:
        contract, (state, before, last) = self._contracts[index], memory
        if contract.traits().keeps_path:
            own: Point = jax.tree.map(lambda x: x[self._legs[index], 0], history)
            state = own.as_paths(self._request.model.has_spot), own.discount
        value = contract.settle(state, before, last)
        if contract.traits().discounted:
            value = value * last.discount
        shape = jnp.broadcast_shapes(value.shape, (*contract.shape(), last.weight.shape[-1]))
        value, copies = jnp.broadcast_to(value, shape), self._walk.motion.copies
        if copies == 1 or not contract.traits().needs_spot:
            return value[..., : shape[-1] // copies]
        return (value * last.weight).reshape(*shape[:-1], copies, -1).sum(-2)


def _remember(
    contract: Contract[Any], memory: _Memory, now: Point, observes: jax.Array, ends: jax.Array
) -> _Memory:
    state = contract.observe(memory.state, memory.before, now)
    state, before = _select(observes, (state, now), (memory.state, memory.before))
    return _Memory(state, before, _select(ends, now, memory.last))


def _select(condition: jax.Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), new, old)


def _first_memory(
    contract: Contract[Any], today: Point, roles: tuple[jax.Array, jax.Array]
) -> _Memory:
    """A product's memory before the first date, widened to the shapes it will take."""
    memory = _Memory(contract.start(today), today, today)
    shapes = jax.eval_shape(lambda: _remember(contract, memory, today, roles[0][0], roles[1][0]))
    widened: _Memory = jax.tree.map(
        lambda x, wide: jnp.broadcast_to(x, wide.shape).astype(wide.dtype), memory, shapes
    )
    return widened
