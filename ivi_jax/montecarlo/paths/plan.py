"""From a request to a walk: each leg's constants, worked out once for all paths."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, namespace
from ivi_jax.market import growth, log_growth
from ivi_jax.montecarlo.paths.leg import FactorWalk, Leg
from ivi_jax.montecarlo.paths.walk import Walk
from ivi_jax.products.point import Date
from ivi_jax.request.request import Factor, Request
from ivi_jax.request.schedule import same_time
from ivi_jax.request.time_grid import TimeGrid
from ivi_jax.schemes.stepper import HasExactLaw, Stepper


def plan_walk(
    request: Request, stepper: Stepper, weighted: bool = True, heavy: list[Array] | None = None
) -> Walk:
    """The request's `Walk`. `heavy` is the result of `heavy_tails`, if that is known.

    If `weighted`, paths may carry weights. Otherwise each has the model's own law.
    """
    grid, is_weighted = request.as_walked().grid, weighted and bool(request.products)
    heavy = heavy_tails(request, stepper) if heavy is None else heavy
    is_shared = any(position.traits().shares_path for position in request.positions)
    # Shared paths are never differentiated, so they need no likelihood ratios.
    uses = is_weighted and not is_shared, is_shared, int(request.schedule.dates.shape[-1])
    walks = []
    for factor, is_heavy in zip(request.factors(weighted), heavy, strict=True):
        today, legs = _legs(grid, stepper, factor, is_heavy)
        walks.append(FactorWalk(factor, stepper, grid.stepping.steps, today, legs, *uses))
    has_spare_legs = request.grid.leg_count != request.schedule.dates.shape[-1]
    return Walk(walks, grid, has_spare_legs and not is_shared)


def heavy_tails(request: Request, stepper: Stepper) -> list[Array]:
    """For each factor and row, whether the spot's tail is too heavy for an error bar."""
    grid = request.grid

    def of_factor(factor: Factor) -> Array:
        heavy = np.zeros(len(grid.ends), bool) | factor.jumps.is_heavy_tailed(grid.ends[:, -1])
        if not isinstance(stepper, HasExactLaw):
            return heavy
        own = stepper.is_heavy_tailed(factor.dynamics(grid), grid.lengths(), grid.stepping)
        return heavy | namespace(own).asarray(own)

    return list(map(of_factor, request.factors()))


def _legs(grid: TimeGrid, stepper: Stepper, factor: Factor, heavy: Array) -> tuple[Date, Leg]:
    """Today, and the stack of legs."""
    market, dynamics = factor.market, factor.dynamics(grid)
    by_leg = grid.ends, grid.lengths(), jnp.broadcast_to(dynamics.rho, grid.ends.shape)
    times, lengths, correlations = (jnp.asarray(x.T[..., None]) for x in by_leg)
    cash, due = _cash(factor, grid)
    # Under a heavy tail, calls are priced by put-call parity. That needs E[S], which is unknown
    # where a cash dividend can take S to 0.
    is_heavy, zero = jnp.asarray(heavy)[:, None] & (cash is None), jnp.zeros_like(times[0])
    today = Date(zero, zero + market.spot, zero, zero + 1, is_heavy, None if due is None else zero)
    dates = Date(
        times,
        jnp.asarray(market.spot * growth(market, times)),
        jnp.asarray(log_growth(market, times)),
        jnp.asarray(market.discount(times)),
        jnp.broadcast_to(is_heavy, times.shape),
        due,
    )
    # Rows share their random numbers, so a leg counts if it moves on any of them.
    counts = (lengths > 0).any((1, 2)).astype(jnp.uint32)
    return today, Leg(
        dates,
        lengths,
        correlations,
        jnp.cumsum(counts) - counts,
        cash,
        stepper.plan(dynamics, grid.lengths(), grid.stepping),
        factor.diffusion.plan(times, lengths),
        factor.jumps.plan(times, lengths),
    )


def _cash(factor: Factor, grid: TimeGrid) -> tuple[Any, Any]:
    """The cash dividend paid as each leg begins, and that due as it ends. Empty legs pay none."""
    if (dividends := factor.dividends) is None:
        return None, None
    ends, (ex_dividend,) = jnp.asarray(grid.ends[0]), grid.ex_dividend[factor.number]
    # A dividend that is paid a moment early is scaled, so that the forward stays the same.
    carry = growth(factor.market, ends[ex_dividend]) / growth(factor.market, dividends.times)
    is_reached = dividends.times * (1 - same_time()) <= ends[-1]
    amounts = jnp.where(is_reached, dividends.amounts * carry, 0.0)
    following = jnp.searchsorted(ends, ends, side="right")  # The next leg that is not empty.
    cash = jnp.zeros(len(ends) + 1).at[following[ex_dividend]].add(amounts)
    return cash[:-1], cash[following, None, None]
