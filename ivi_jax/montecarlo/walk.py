"""The one scan: it moves a block of paths through a grid and shows them to an observer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ivi_jax.montecarlo.noise import Source
from ivi_jax.products.base import Point
from ivi_jax.request import Request
from ivi_jax.schemes.base import Scheme, Step
from ivi_jax.support.stable import safe_sqrt

Observer = Callable[[Any, Point, Any], Any]


class Leg(NamedTuple):
    """The way to one date from the one before. Stacked, the axes are (date, grid, 1)."""

    time: jax.Array
    forward: jax.Array
    discount: jax.Array
    moves: jax.Array  # False for an empty interval, which takes no step and no random number.
    number: jax.Array  # How many intervals that move come before it.
    constants: Any


class Walk(NamedTuple):
    """Everything about a simulation that all blocks of paths share."""

    scheme: Scheme
    steps: int
    rho: jax.Array
    today: Point
    legs: Leg

    def run(
        self, source: Source, paths: int, observe: Observer, state: Any, inputs: Any
    ) -> tuple[Any, Point]:
        """Fold `observe(state, point, inputs[date])` over the dates.

        Returns the last state, and all points stacked. JAX drops whatever goes unused, so paths
        are stored, and the spot's normals drawn, only for callers that read them.
        """

        def advance(carry: tuple[Point, Any], date: tuple[Leg, Any]) -> tuple[Any, Point]:
            (point, state), (leg, given) = carry, date
            point = self._next_point(source, point, leg)
            shown = point._replace(variance=jnp.maximum(point.variance, 0.0))
            return (point, observe(state, shown, given)), shown

        start = (self.start(paths), state)
        (_, state), history = _scan(advance, start, (self.legs, inputs), len(self.legs.time))
        return state, history

    def start(self, paths: int) -> Point:
        """Today, on each grid and path."""
        wide = ("variance", "integrated_variance", "martingale", "drift", "spread", "shock")
        shape = (len(self.today.time), paths)
        return self.today._replace(
            normal=jnp.zeros((1, paths)),
            **{name: jnp.broadcast_to(getattr(self.today, name), shape) for name in wide},
        )

    def _next_point(self, source: Source, point: Point, leg: Leg) -> Point:
        total = self._steps_summed(source, point.variance, leg)
        variance = jnp.where(leg.moves, total.variance, point.variance)
        _, u, z, drift, spot_variance = jax.tree.map(lambda x: jnp.where(leg.moves, x, 0.0), total)
        spread = (1 - self.rho) * (1 + self.rho) * (u if spot_variance is None else spot_variance)
        # Given the variance path, the steps' normals add up to one.
        normal = source.spot_normal(leg.number)
        return point._replace(
            time=leg.time,
            forward=leg.forward,
            discount=leg.discount,
            variance=variance,
            integrated_variance=point.integrated_variance + u,
            martingale=point.martingale + z,
            drift=point.drift + (self.rho * z - u / 2 + (0.0 if drift is None else drift)),
            spread=point.spread + spread,
            shock=point.shock + safe_sqrt(spread) * normal,
            normal=normal[None],
        )

    def _steps_summed(self, source: Source, variance: jax.Array, leg: Leg) -> Step:
        """The variance after the leg's steps, and the sums of their increments."""

        def step(variance: jax.Array, index: jax.Array) -> Step:
            noise = source.step_noise(leg.number * self.steps + index)
            return self.scheme.step(leg.constants, variance, noise)

        def accumulate(total: Step, index: jax.Array) -> tuple[Step, None]:
            new = step(total.variance, index)
            return jax.tree.map(jnp.add, total, new)._replace(variance=new.variance), None

        indices = jnp.arange(self.steps, dtype=jnp.uint32)
        layout = jax.eval_shape(step, variance, indices[0])
        start = jax.tree.map(lambda _: jnp.zeros_like(variance), layout)._replace(variance=variance)
        total: Step = _scan(accumulate, start, indices, self.steps)[0]
        return total


def _scan(body: Callable[..., Any], start: Any, inputs: Any, length: int) -> Any:
    """A scan whose reverse pass keeps only the carry of each turn, and recomputes the rest."""
    return jax.lax.scan(
        jax.checkpoint(body, prevent_cse=False) if length > 1 else body, start, inputs
    )


def plan_walk(request: Request, scheme: Scheme, steps: int) -> Walk:
    """Work out each interval's constants, once for all paths."""
    model, calendar, market = request.dynamics(), request.calendar, request.market
    times, lengths = (x.T[..., None] for x in (calendar.dates, calendar.intervals()))
    moves = lengths > 0
    # Grids share their random numbers, so a leg counts if it moves on any of them.
    counts = moves.any((1, 2)).astype(jnp.uint32)
    dt = jnp.where(moves, lengths / steps, 1e-6)
    constants = jax.vmap(lambda dt: scheme.init(model, dt))(dt)
    numbers = jnp.cumsum(counts) - counts
    legs = Leg(times, market.forward(times), market.discount(times), moves, numbers, constants)
    zero = jnp.zeros_like(times[0])
    heavy = scheme.heavy_tailed(*jax.lax.stop_gradient((model, calendar.intervals())), steps)
    start = Point._make([zero] * len(Point._fields))
    today = start._replace(
        forward=zero + market.spot,
        discount=zero + 1,
        variance=zero + model.v0,
        heavy_tailed=heavy[:, None],
    )
    return Walk(scheme, steps, model.rho, today, legs)
