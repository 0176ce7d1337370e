"""From a request to a walk: each leg's constants, worked out once for all paths."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, namespace
from ivi_jax.market import growth, log_growth
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.models.multi_asset import MultiAssetProcess
from ivi_jax.montecarlo.paths.joint_step import Coupling
from ivi_jax.montecarlo.paths.leg import Leg, Walker
from ivi_jax.montecarlo.paths.walk import Walk
from ivi_jax.multi_market import quanto_drift
from ivi_jax.products.point import Date
from ivi_jax.request.request import Asset, Request
from ivi_jax.request.schedule import same_time
from ivi_jax.request.time_grid import TimeGrid
from ivi_jax.schemes.stepper import HasExactLaw, Stepper


def plan_walk(
    request: Request,
    stepper: Stepper,
    weighted: bool = True,
    heavy: Array | None = None,
    conditioning: bool = True,
) -> Walk:
    """The request's `Walk`. `heavy` is the result of `heavy_tails`, if that is known.

    If `weighted`, paths may carry weights. Otherwise each has the model's own law.
    """
    grid, asset = request.as_walked().grid, request.walked_asset(weighted)
    heavy = heavy_tails(request, stepper) if heavy is None else heavy
    coupling = None
    if isinstance(process := asset.process, MultiAssetProcess):
        drift, shares = quanto_drift(request.market), grid.stepping.shares()
        coupling = Coupling.of(process, drift, shares, conditioning and bool(request.products))
    is_shared = any(position.traits().shares_path for position in request.positions)
    walker = Walker(
        asset,
        stepper,
        grid.stepping.steps,
        *_legs(grid, stepper, asset, request.assets(weighted), heavy),
        # Shared paths are never differentiated, so they need no likelihood ratios.
        is_weighted=weighted and bool(request.products) and not is_shared and not coupling,
        has_extremes=is_shared,
        date_count=int(request.schedule.dates.shape[-1]),
        coupling=coupling,
    )
    has_spare_legs = request.grid.leg_count != request.schedule.dates.shape[-1]
    return Walk(walker, grid, has_spare_legs and not is_shared)


def heavy_tails(request: Request, stepper: Stepper) -> Array:
    """For each row, whether the spot's tail is so heavy that calls are priced from puts."""
    grid, (asset, *others) = request.grid, request.assets()
    if others:  # What a product on several assets is written on has no known mean.
        return np.zeros(request.process.asset_count, bool)
    heavy = np.zeros(len(grid.ends), bool) | asset.jumps.is_heavy_tailed(grid.ends[:, -1])
    if not isinstance(stepper, HasExactLaw):
        return heavy
    own = stepper.is_heavy_tailed(asset.dynamics(grid), grid.lengths(), grid.stepping)
    return heavy | namespace(own).asarray(own)


def _legs(
    grid: TimeGrid, stepper: Stepper, whole: Asset, assets: list[Asset], heavy: Array
) -> tuple[Date, Leg]:
    """Today, and the stack of legs. `whole` is the one of `assets`, or all of them as one."""
    dynamics, rows = _dynamics(grid, assets), (len(heavy), grid.leg_count)
    by_row = [jnp.broadcast_to(x, rows) for x in (grid.ends, grid.lengths(), dynamics.rho)]
    times, lengths, correlations = (x.T[..., None] for x in by_row)
    own_times, spot = times[:, : len(grid.ends)], jnp.reshape(whole.market.spot, (-1, 1))
    carry = jnp.concatenate([log_growth(asset.market, own_times) for asset in assets], 1)
    cash, due = _cash_by_row(grid, assets)
    # Under a heavy tail, calls are priced by put-call parity. That needs E[S], which is unknown
    # where a cash dividend can take S to 0.
    is_heavy, zero = jnp.asarray(heavy)[:, None] & (cash is None), jnp.zeros_like(times[0])
    today = Date(zero, zero + spot, zero, zero + 1, is_heavy, None if due is None else zero)
    dates = Date(
        times,
        spot * jnp.exp(carry),
        carry,
        jnp.broadcast_to(whole.market.discount(own_times), times.shape),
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
        stepper.plan(dynamics, by_row[1] if len(assets) > 1 else grid.lengths(), grid.stepping),
        whole.diffusion.plan(times, lengths),
        whole.jumps.plan(times, lengths),
    )


def _dynamics(grid: TimeGrid, assets: list[Asset]) -> Dynamics:
    """The variance's coefficients on each leg: with several assets, a row for each."""
    first, *others = each = [asset.dynamics(grid) for asset in assets]
    if not others:
        return first
    v0, *varying = zip(*(own[:5] for own in each), strict=True)
    by_leg = (jnp.vstack([jnp.broadcast_to(x, grid.ends.shape) for x in own]) for own in varying)
    return Dynamics(jnp.stack(v0), *by_leg)


def _cash_by_row(grid: TimeGrid, assets: list[Asset]) -> tuple[Any, Any]:
    first, *others = each = [_cash(asset, grid) for asset in assets]
    if not others or all(cash is None for cash, _ in each):
        return first
    none = jnp.zeros(grid.leg_count), jnp.zeros((grid.leg_count, 1, 1))
    cash, due = zip(*(none if own[0] is None else own for own in each), strict=True)
    return jnp.stack(cash, 1)[..., None], jnp.concatenate(due, 1)


def _cash(asset: Asset, grid: TimeGrid) -> tuple[Any, Any]:
    """The cash dividend paid as each leg begins, and that due as it ends. Empty legs pay none."""
    if (dividends := asset.dividends) is None:
        return None, None
    ends, (ex_dividend,) = jnp.asarray(grid.ends[0]), grid.ex_dividend[asset.number]
    # A dividend that is paid a moment early is scaled, so that the forward stays the same.
    carry = growth(asset.market, ends[ex_dividend]) / growth(asset.market, dividends.times)
    is_reached = dividends.times * (1 - same_time()) <= ends[-1]
    amounts = jnp.where(is_reached, dividends.amounts * carry, 0.0)
    following = jnp.searchsorted(ends, ends, side="right")  # The next leg that is not empty.
    cash = jnp.zeros(len(ends) + 1).at[following[ex_dividend]].add(amounts)
    return cash[:-1], cash[following, None, None]
