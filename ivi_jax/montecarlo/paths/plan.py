"""From a request to a walk: each leg's constants, worked out once for all paths."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, namespace, without_derivatives
from ivi_jax.market import growth, log_growth
from ivi_jax.montecarlo.paths.walk import Leg, Walk
from ivi_jax.products.abilities import LearnsFromPaths
from ivi_jax.products.point import Point
from ivi_jax.request.calendar import Spacing, same_time
from ivi_jax.request.checked import Request
from ivi_jax.request.timeline import Timeline
from ivi_jax.schemes.stepper import HasExactLaw, Stepper
from ivi_jax.schemes.stepping import FRONT, FRONT_LOADED, GRADED, Stepping


def plan_walk(
    request: Request,
    stepper: Stepper,
    stepping: Stepping,
    weighted: bool = True,
    heavy: Array | None = None,
) -> Walk:
    """Unless `weighted`, each path has the model's own law. `heavy` is `heavy_tails`, if known."""
    timeline, market = request.timeline(stepping), request.market
    motion = request.spot_motion(weighted)
    heavy = heavy_tails(request, stepper, stepping) if heavy is None else heavy
    may_end_early = request.leg_count(stepping) != request.calendar.dates.shape[-1]
    may_end_early |= request.spacing(stepping) is not None
    if request.stops_at_every_step():
        timeline, stepping = _every_step(request, timeline, stepping), Stepping(1)
    model, ends = timeline.dynamics, timeline.ends
    by_leg = (ends, timeline.lengths(), jnp.broadcast_to(model.rho, ends.shape))
    times, lengths, correlations = (jnp.asarray(x.T[..., None]) for x in by_leg)
    # Grids share their random numbers, so a leg counts if it moves on any of them.
    counts = (lengths > 0).any((1, 2)).astype(jnp.uint32)
    cash, due = _cash(request, timeline)
    legs = Leg(
        times,
        lengths,
        jnp.asarray(market.spot * growth(market, times)),
        jnp.asarray(log_growth(market, times)),
        jnp.asarray(market.discount(times)),
        correlations,
        number=jnp.cumsum(counts) - counts,
        of_scheme=stepper.plan(model, timeline.lengths(), stepping),
        of_spot=motion.plan(times, lengths),
        cash=cash,
        due=due,
    )
    zero, has_cash = jnp.zeros_like(times[0]), cash is not None
    learns = any(isinstance(member, LearnsFromPaths) for member in request.members())
    today = Point._make([zero] * len(Point._fields))._replace(
        forward=zero + market.spot,
        discount=zero + 1,
        weight=zero + 1,
        ratio=zero + 1,
        shock_ratio=zero + 1,
        variance=zero + model.v0,
        # Parity, which stands in for a heavy tail, needs a mean that no ruin has moved.
        heavy_tailed=jnp.asarray(heavy)[:, None] & (not has_cash),
        paid=zero if has_cash else None,
        drop=zero if has_cash else None,
        due=zero if has_cash else None,
        deferral=None,
        driver=(zero + model.v0, zero) if learns else None,
    )
    return Walk(
        stepper,
        stepping.steps,
        motion,
        market,
        request.model.has_spot,
        timeline,
        today,
        legs,
        may_end_early,
        request.sampling(weighted).weighted,
    )


def heavy_tails(request: Request, stepper: Stepper, stepping: Stepping) -> Array:
    """For each grid, whether the spot's tail is too heavy for an error bar."""
    timeline = request.timeline(stepping)
    heavy = np.zeros(len(timeline.ends), bool) | request.spot_motion().is_heavy_tailed(
        timeline.ends[:, -1]
    )
    if not isinstance(stepper, HasExactLaw):
        return heavy
    own = stepper.is_heavy_tailed(timeline.dynamics, timeline.lengths(), stepping)
    return heavy | namespace(own).asarray(own)


def _every_step(request: Request, timeline: Timeline, stepping: Stepping) -> Timeline:
    """Dividends add no steps: the legs between them share those of their date."""
    if timeline.stops is None or request.process.own_steps() or request.spacing(stepping):
        return timeline.step_by_step(stepping)
    (dates,), (intervals,) = request.calendar.dates, request.calendar.intervals()
    counts, graded = (np.full(len(dates), x) for x in (stepping.steps, stepping.grid == GRADED))
    fronts = intervals * FRONT * (stepping.grid == FRONT_LOADED)
    spacing = Spacing(counts, graded, fronts, dates - intervals, np.zeros(counts.sum()))
    return timeline.cut(without_derivatives(spacing))


def _cash(request: Request, timeline: Timeline) -> tuple[Any, Any]:
    """What is paid as each leg begins, and what is due as it ends. Empty legs pay nothing."""
    if (dividends := request.dividends()) is None:
        return None, None
    ends, (stops,) = jnp.asarray(timeline.ends[0]), timeline.stops
    # A dividend that is paid a moment early leaves the forward as it was.
    carry = growth(request.market, ends[stops]) / growth(request.market, dividends.times)
    is_reached = dividends.times * (1 - same_time()) <= ends[-1]
    amounts = jnp.where(is_reached, dividends.amounts * carry, 0.0)
    following = jnp.searchsorted(ends, ends, side="right")  # The next leg that is not empty.
    cash = jnp.zeros(len(ends) + 1).at[following[stops]].add(amounts)[:, None, None]
    return cash[:-1], cash[following]
