"""Refuses the Greeks of a user's payoff that the simulated paths cannot give."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import is_traced, known_values
from ivi_jax.montecarlo.estimators.estimator import estimate
from ivi_jax.montecarlo.estimators.moments import Estimate
from ivi_jax.montecarlo.safeguards.derivatives import (
    all_inputs,
    bears_on_greeks,
    payoff_refusals,
)
from ivi_jax.montecarlo.safeguards.ramps import LAG, SEARCHES, RampSearch
from ivi_jax.montecarlo.settings import Settings
from ivi_jax.numerics.refusals import Inputs, Refusal, announce
from ivi_jax.numerics.smoothness.operations import JUMP, KINK
from ivi_jax.products.payoff import Payoff
from ivi_jax.request.request import Request
from ivi_jax.request.schedule import Schedule
from ivi_jax.request.sensitivities import Greeks
from ivi_jax.runtime.programs import program

_FEWEST_CHORDS, _MOST_CHORDS = 2**12, 2**15
_MOST_VALUES = 2**19  # The budget of chords times dates. A chord joins two paths: see `ramps`.
_FEWEST_HITS = 30  # Paths on a ramp, for an error bar to mean something.
_STEEP = 6  # A ramp wider than 2^-6 of a chord is never refused, however few the paths.
_FLAT = 1e-6  # A slope counts as 0 if its standard error is under this share of the price's.

_REASONS = {
    JUMP: "first derivatives of the simulated Payoff are NaN: it jumps, or is so steep that too "
    "few paths land on the ramp. Widen the ramp (jax.nn.sigmoid), or use more paths",
    KINK: "second derivatives of the simulated Payoff are NaN: it has a kink, or bends so sharply "
    "that too few paths land on the bend. Widen the bend (jax.nn.softplus), or use more paths",
}


def ramp_refusals(
    key: jax.Array, request: Request, settings: Settings, index: int
) -> list[Refusal]:
    """Refusals for steep ramps in each `Payoff` of the position at `index`, found by a run."""
    schedule, refusals = request.schedule, []
    each = zip(
        request.positions[index].members(), jax.tree.leaves(schedule.columns[index]), strict=True
    )
    for member, columns in each:
        if isinstance(member.product, Payoff):
            dates = Schedule(schedule.dates, (schedule.rows[index],), (columns.ravel(),))
            alone = request._replace(products=(member.product,), schedule=dates)
            refusals += _own_ramps(key, alone, settings)
    return refusals


def _own_ramps(key: jax.Array, request: Request, settings: Settings) -> list[Refusal]:
    known = payoff_refusals(request, 0, settings.conditioning)

    def is_new(order: int, in_spot: bool) -> bool:
        """Whether no refusal so far covers this one."""
        return not any(
            old.order <= order + 1 and (old.inputs.market or not in_spot)
            for old in known
            if not is_traced(old.when) and old.when
        )

    if not is_new(JUMP, True):
        return []
    found = known_values(_find_ramps(key, jax.lax.stop_gradient(request), settings))
    first = len(known)
    for row in sorted(range(len(SEARCHES)), key=lambda row: SEARCHES[row][0]):
        order, in_spot = SEARCHES[row]
        inputs = all_inputs(request, market=in_spot)
        if is_new(order, in_spot):
            known.append(Refusal(inputs, found[row], _REASONS[order], order + 1))
    return known[first:]


@program("settings")
def _find_ramps(key: jax.Array, request: Request, settings: Settings) -> jax.Array:
    """For each of `SEARCHES`, whether a ramp that matters is hit by too few of the paths."""
    (payoff,), paths = request.products, settings.paths
    dates = request.schedule.dates.shape[-1]
    chords = min(max(paths // 16, _FEWEST_CHORDS), _MOST_CHORDS, max(_MOST_VALUES // dates, 512))
    halvings = max(math.ceil(math.log2(paths / _FEWEST_HITS)) + 1, _STEEP + 4)
    search = RampSearch(**vars(payoff), halvings=halvings).replace(payment=None)
    plain = dataclasses.replace(
        settings,
        paths=chords,
        mesh=None,
        control=None,
        hedges=False,
        antithetic=False,
        sobol=False,
        extrapolate=False,
        bundle=1,
    )
    request = request._replace(products=(search,))
    ((mean, stderr),) = estimate(key, request, plain)
    # Undo the discounting that every product gets.
    bend, earlier = mean / request.market.discount(request.schedule.times(0)[-1])
    crossing = 1 / (1 + chords * (stderr[0] / mean[0]) ** 2)  # The share of chords with the bend.
    halving = jnp.arange(LAG + 1, halvings + 1)[:, None]
    too_few = (halving >= _STEEP) & (paths * crossing * 0.5**halving < _FEWEST_HITS)
    matters = bend > max(0.25 / math.sqrt(paths), 1e-4)  # Beside a Greek's standard error.
    return (too_few & matters & (bend > earlier / 2)).any(0)


def guard_greeks(
    key: jax.Array, request: Request, settings: Settings, results: list[Estimate[Greeks]]
) -> list[Estimate[Greeks]]:
    """`results`, with NaN for what a ramp hides. A warning says why, unless `jit` hides it."""
    guarded = list(results)
    for index, result in enumerate(results):
        if not any(isinstance(x.product, Payoff) for x in request.positions[index].members()):
            continue
        refusals = list(filter(bears_on_greeks, ramp_refusals(key, request, settings, index)))
        for refusal in refusals:
            result = _without(result, refusal.when, refusal.order, refusal.inputs.market)
        flat = known_values(_is_flat(result, request.market.spot, settings.paths))
        announce([*refusals, Refusal(Inputs(), flat.any(), _REASONS[JUMP])])
        guarded[index] = _without(result, flat, 1, True)
    return guarded


@program("paths")
def _is_flat(result: Estimate[Greeks], spot: jax.Array, paths: int) -> jax.Array:
    """Whether the payoff differs between paths, yet has no slope on any.

    This catches a jump so far out that no chord crosses it.
    """
    value, stderr = result
    rounding = 1e3 * jnp.finfo(value.price.dtype).eps * abs(value.price)
    varies = stderr.price * math.sqrt(paths) > rounding
    shape = -1, *stderr.price.shape
    in_spots = (stderr.delta.T * spot).T.reshape(shape)
    models = getattr(stderr.model, "models", [stderr.model])
    in_vols = [stderr.vega, *(own.v0 for own in models if hasattr(own, "v0"))]  # v0 may be 0.
    slopes = jnp.concatenate([in_spots, *(x.reshape(shape) for x in in_vols)])
    return varies & (slopes.max(0) <= _FLAT * stderr.price)


@program("order", "in_spot")
def _without(
    result: Estimate[Greeks], when: jax.Array, order: int, in_spot: bool
) -> Estimate[Greeks]:
    lost = ["gamma"] if in_spot else []
    if order == 1:
        lost += ["vega", "theta", "model", *(["delta", "rho"] if in_spot else [])]

    def spoil(greeks: Greeks) -> Greeks:
        parts: dict[str, Any] = {name: getattr(greeks, name) for name in lost}
        return greeks._replace(**jax.tree.map(lambda x: jnp.where(when, jnp.nan, x), parts))

    return Estimate(*map(spoil, result))
