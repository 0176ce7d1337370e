"""The discounted payoff of each product on each path of a block."""

from typing import Any

import jax

from ivi_jax.montecarlo.paths.replay import BookWatcher
from ivi_jax.montecarlo.paths.walk import Mover, Walk
from ivi_jax.montecarlo.paths.watchers import Role, Watcher, looks_back, watcher_kind
from ivi_jax.montecarlo.random.noise import Source
from ivi_jax.products.point import Point
from ivi_jax.products.portfolio import Book
from ivi_jax.request.checked import Request


def path_values(
    request: Request, walk: Walk, conditioning: bool, source: Source, paths: int
) -> list[jax.Array]:
    """For each product, an array shaped like its price with a last axis of paths."""
    kinds, calendar, watchers = _kinds(request), request.calendar, []
    walk = walk._replace(keeps_traces=BookWatcher in kinds and walk.reads_spot)
    for kind, contract, rows, columns in zip(
        kinds, request.contracts, calendar.rows, calendar.columns, strict=True
    ):
        legs = columns if kind is BookWatcher else walk.timeline.legs_of(rows, columns)
        watchers.append(kind(contract, walk, rows, legs, conditioning))

    def observe(memories: list[Any], point: Point, roles: list[Role], move: Mover) -> list[Any]:
        each = zip(watchers, memories, roles, strict=True)
        return [watcher.observe(memory, point, role, move) for watcher, memory, role in each]

    today, roles = walk.start(paths), [watcher.roles() for watcher in watchers]
    firsts = jax.tree.map(lambda x: x[0], roles)
    start = [watcher.widened(today, role) for watcher, role in zip(watchers, firsts, strict=True)]
    memories, history = walk.run(source, paths, observe, start, roles)
    return [w.settle(memory, history) for w, memory in zip(watchers, memories, strict=True)]


def stored_fields(request: Request) -> int:
    """About how many numbers a path must keep for each leg, for products that read them later."""
    kinds = _kinds(request)
    if BookWatcher in kinds:
        return 4
    keeps_path = any(contract.traits().keeps_path for contract in request.contracts)
    return int(request.reads_spot() and (keeps_path or any(map(looks_back, kinds))))


def _kinds(request: Request) -> list[type[Watcher]]:
    return [
        BookWatcher
        if isinstance(contract.product, Book)
        else watcher_kind(contract, request.reads_spot(), columns.size > columns.shape[-1])
        for contract, columns in zip(request.contracts, request.calendar.columns, strict=True)
    ]
