"""The one scan: it moves a block of paths through a grid and shows them to an observer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ivi_jax.montecarlo.noise import Source
from ivi_jax.products.base import Point
from ivi_jax.request import Request
from ivi_jax.schemes.base import Crossing, Noise, Scheme
from ivi_jax.schemes.stepping import Stepping
from ivi_jax.support.loops import lean_scan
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

        def advance(carry: tuple[Point, Any, Any], date: tuple[Leg, Any]) -> tuple[Any, Point]:
            (point, memory, state), (leg, given) = carry, date

            def draw(index: jax.Array) -> Noise:
                return source.step_noise(leg.number * self.steps + index)

            crossing, memory = self.scheme._advance(
                leg.constants, point.variance, memory, draw, self.steps
            )
            point = self._next_point(source, point, leg, crossing)
            shown = point._replace(variance=jnp.maximum(point.variance, 0.0))
            return (point, memory, observe(state, shown, given)), shown

        today = self.start(paths)
        memory = self.scheme._memory(self.legs.constants, (len(today.time), paths))
        (_, _, state), history = lean_scan(advance, (today, memory, state), (self.legs, inputs))
        return state, history

    def start(self, paths: int) -> Point:
        """Today, on each grid and path."""
        wide = (
            "variance",
            "integrated_variance",
            "martingale",
            "drift",
            "spread",
            "shock",
            "confinement",
        )
        shape = (len(self.today.time), paths)
        return self.today._replace(
            normal=jnp.zeros((1, paths)),
            **{name: jnp.broadcast_to(getattr(self.today, name), shape) for name in wide},
        )

    def _next_point(self, source: Source, point: Point, leg: Leg, crossing: Crossing) -> Point:
        total = crossing.total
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
            confinement=crossing.confinement,
        )


def plan_walk(request: Request, scheme: Scheme, stepping: Stepping) -> Walk:
    """Work out each interval's constants, once for all paths."""
    model, calendar, market = request.dynamics(), request.calendar, request.market
    times, lengths = (x.T[..., None] for x in (calendar.dates, calendar.intervals()))
    moves = lengths > 0
    # Grids share their random numbers, so a leg counts if it moves on any of them.
    counts = moves.any((1, 2)).astype(jnp.uint32)
    constants = scheme._plan(model, calendar.intervals(), stepping)
    numbers = jnp.cumsum(counts) - counts
    legs = Leg(times, market.forward(times), market.discount(times), moves, numbers, constants)
    zero = jnp.zeros_like(times[0])
    heavy = scheme._heavy_tailed(*jax.lax.stop_gradient((model, calendar.intervals())), stepping)
    start = Point._make([zero] * len(Point._fields))
    today = start._replace(
        forward=zero + market.spot,
        discount=zero + 1,
        variance=zero + model.v0,
        correlation=zero + model.rho,
        heavy_tailed=heavy[:, None],
    )
    return Walk(scheme, stepping.steps, model.rho, today, legs)
