"""The discounted payoff of each product on each path of a block."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ivi_jax.montecarlo.noise import Source
from ivi_jax.montecarlo.walk import Walk, plan_walk
from ivi_jax.products.base import Point, Product
from ivi_jax.request import Calendar, Request, price_shape
from ivi_jax.schemes.base import Scheme
from ivi_jax.schemes.stepping import Stepping


class _Memory(NamedTuple):
    """What is kept for one product: its running sums, its last date but one, and its last."""

    state: Any
    before: Point
    last: Point


class Payoffs:
    """Plans the walk for a request. Calling it values one block of paths."""

    def __init__(
        self, request: Request, scheme: Scheme, stepping: Stepping, conditioning: bool
    ) -> None:
        if request.watches_every_step():
            request = request._replace(calendar=_refine(request.calendar, stepping))
            stepping = Stepping(1)
        self._request, self._conditioning = request, conditioning
        self._walk: Walk = plan_walk(request, scheme, stepping)

    def __call__(self, source: Source, paths: int) -> list[jax.Array]:
        """For each product, an array shaped like its price with a last axis of paths."""
        products, today = self._request.products, self._walk.start(paths)
        indices = range(len(products))

        def observe(memories: list[_Memory], point: Point, roles: list[Any]) -> list[_Memory]:
            return [
                _remember(products[i], memories[i], self._view(i, point), *roles[i])
                for i in indices
            ]

        start = [_first_memory(products[i], self._view(i, today), self._roles(i)) for i in indices]
        memories, history = self._walk.run(
            source, paths, observe, start, [self._roles(i) for i in indices]
        )
        return [self._settle(i, memories[i], history, paths) for i in indices]

    def _view(self, index: int, point: Point) -> Point:
        """A point as the product at `index` sees it: on its own grids, conditioned or not."""
        if not self._conditioning:
            zero = jnp.zeros_like(point.spread)
            point = point._replace(drift=point.drift + point.shock, spread=zero, shock=zero)
        rows = self._request.calendar.rows[index]
        view: Point = jax.tree.map(lambda x: x[0] if len(x) == 1 else x[rows], point)
        return view

    def _roles(self, index: int) -> tuple[jax.Array, jax.Array]:
        """For each date of the grid: does the product observe it, and does it end there?"""
        columns = self._request.calendar.columns[index]
        dates = jnp.arange(len(self._walk.legs.time)).reshape(-1, *[1] * columns.ndim)
        if self._request.products[index]._watches_every_step():
            return dates < columns[..., -1:], dates == columns[..., -1:]
        return (dates == columns[..., :-1]).any(-1, keepdims=True), dates == columns[..., -1:]

    def _settle(self, index: int, memory: _Memory, history: Point, paths: int) -> jax.Array:
        product, calendar = self._request.products[index], self._request.calendar
        state = memory.state
        if product._keeps_path:
            own: Point = jax.tree.map(lambda x: x[calendar.columns[index], 0], history)
            state = own.as_paths(self._request.model.has_spot), own.discount
        value = product._settle(state, memory.before, memory.last)
        if product._discounted:
            value = value * memory.last.discount
        return jnp.broadcast_to(
            value, jnp.broadcast_shapes(value.shape, (*price_shape(product), paths))
        )


def _remember(
    product: Product, memory: _Memory, now: Point, observes: jax.Array, ends: jax.Array
) -> _Memory:
    state = product._observe(memory.state, memory.before, now)
    state, before = _select(observes, (state, now), (memory.state, memory.before))
    return _Memory(state, before, _select(ends, now, memory.last))


def _select(condition: jax.Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), new, old)


def _first_memory(product: Product, today: Point, roles: tuple[jax.Array, jax.Array]) -> _Memory:
    """A product's memory before the first date, widened to the shapes it will take."""
    memory = _Memory(product._start(today), today, today)
    shapes = jax.eval_shape(_remember, product, memory, today, roles[0][0], roles[1][0])
    widened: _Memory = jax.tree.map(
        lambda x, like: jnp.broadcast_to(x, like.shape).astype(like.dtype), memory, shapes
    )
    return widened


def _refine(calendar: Calendar, stepping: Stepping) -> Calendar:
    """The same grid with the end of every step as a date."""
    dates = calendar.dates[..., None] - calendar.intervals()[..., None] * stepping.remaining()
    columns = tuple((own + 1) * stepping.steps - 1 for own in calendar.columns)
    return Calendar(dates.reshape(len(dates), -1), calendar.rows, columns)
