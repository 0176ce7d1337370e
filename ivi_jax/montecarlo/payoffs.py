"""The discounted payoff of each product on each path of a block."""

from typing import Any

import jax
import jax.numpy as jnp

from ivi_jax.montecarlo.noise import Source
from ivi_jax.montecarlo.walk import Mover, plan_walk
from ivi_jax.montecarlo.watchers import Role, watcher_kind
from ivi_jax.products.point import Point
from ivi_jax.request.checked import Request
from ivi_jax.schemes.stepper import Stepper
from ivi_jax.schemes.stepping import Stepping


class Payoffs:
    """Plans the walk for a request. Calling it values one block of paths."""

    def __init__(
        self, request: Request, stepper: Stepper, stepping: Stepping, conditioning: bool
    ) -> None:
        self._walk = plan_walk(request, stepper, stepping)
        self._watchers = [
            watcher_kind(request, index)(request, index, self._walk, conditioning)
            for index in range(len(request.products))
        ]

    def __call__(self, source: Source, paths: int) -> list[jax.Array]:
        """For each product, an array shaped like its price with a last axis of paths."""
        watchers, today = self._watchers, self._walk.start(paths)

        def observe(memories: list[Any], point: Point, roles: list[Role], move: Mover) -> list[Any]:
            each = zip(watchers, memories, roles, strict=True)
            return [watcher.observe(memory, point, role, move) for watcher, memory, role in each]

        roles = [watcher.roles() for watcher in watchers]
        start = [watcher.start(today) for watcher in watchers]
        start = self._widened(start, observe, today, jax.tree.map(lambda x: x[0], roles))
        memories, history = self._walk.run(source, paths, observe, start, roles)
        return [w.settle(memory, history) for w, memory in zip(watchers, memories, strict=True)]

    def _widened(self, memories: list[Any], observe: Any, today: Point, roles: list[Role]) -> Any:
        """The memories before the first date, in the shapes that they will take."""

        def after_two_legs() -> list[Any]:
            move = self._walk.mover_at_rest(today)
            once = observe(memories, today, roles, move)
            return observe(once, today, roles, move) if self._walk.motion.reads_spot else once

        shapes = jax.eval_shape(after_two_legs)
        return jax.tree.map(
            lambda x, wide: jnp.broadcast_to(x, wide.shape).astype(wide.dtype), memories, shapes
        )
