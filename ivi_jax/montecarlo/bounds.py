"""Bounds on an option with early exercise. The upper is the dual of Andersen and Broadie (2004).

It needs the policy's continuation value, at each date of some outer paths. Branches that share a
path's random numbers up to a date, and have their own after it, give that under any model.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Data, field, is_traced, static
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import require_count, require_type
from ivi_jax.market import Market, growth
from ivi_jax.models.base import Model
from ivi_jax.montecarlo.estimators.moments import Estimate
from ivi_jax.montecarlo.paths.payoffs import path_outcomes
from ivi_jax.montecarlo.paths.plan import plan_walk
from ivi_jax.montecarlo.paths.policies import with_policies
from ivi_jax.montecarlo.pricing import guarded_prices
from ivi_jax.montecarlo.random.noise import STEP, PseudoRandom, require_key, seed_of
from ivi_jax.montecarlo.settings import DEFAULT_PATHS, set_up
from ivi_jax.products.american import (
    NO_BOUNDARY,
    American,
    Bermudan,
    Exercisable,
    ExerciseContract,
    Holding,
)
from ivi_jax.products.base import contract_of, price_shape
from ivi_jax.products.machinery.continuation import Continuation
from ivi_jax.products.point import Point
from ivi_jax.request.request import Request
from ivi_jax.runtime.programs import program
from ivi_jax.schemes.base import Noise
from ivi_jax.schemes.stepper import Stepper

_BLOCK = 2**15
_OWN_SEED = np.uint32(0x7F4A7C15)
_MOST = 2**14  # The limit on `outer`, and on `branches`.


def exercise_bounds(
    key: jax.Array,
    model: Model,
    option: American | Bermudan,
    market: Market = Market(),
    *,
    paths: int = DEFAULT_PATHS,
    steps: int | None = None,
    outer: int = 64,
    branches: int = 128,
) -> tuple[Estimate[jax.Array], Estimate[jax.Array]]:
    """A lower and an upper bound on the value of one option.

    The lower is `price` with the same key, `paths` and `steps`. The upper adds the most that a
    better policy could gain, measured on `outer` paths with `branches` from each of their dates in
    the money. Few branches make it too high, never too low. The work grows with the square of the
    number of dates. For an American it also adds the carry of one step, which is the most that
    exercise between the grid's dates can gain. Neither bound covers the scheme's own bias. This
    function cannot be traced.

    Args:
        key, model, market, paths, steps: As in `price`.
        option: One `American` or `Bermudan`.
        outer, branches: More of either make the upper bound tighter, and slower.

    Returns:
        Two `Estimate`s, in the spot's currency.

    Example:
        >>> put = ivi.Bermudan(100.0, [0.5, 1.0], is_call=False)
        >>> lower, upper = ivi.exercise_bounds(key, model, put, market)
        >>> bool(lower.value <= upper.value < 1.02 * lower.value)
        True
    """
    require_key(key)
    require_type("option", option, American | Bermudan, "an American or a Bermudan")  # type: ignore[arg-type]
    request, settings = set_up(model, option, market, paths, steps)
    if is_traced((key, request)):
        raise InputError("exercise_bounds cannot be traced: call it outside jit, grad and vmap")
    if price_shape(request.products[0]):
        raise InputError("exercise_bounds takes one strike and one maturity at a time")
    outer, branches = (
        require_count("outer", outer, 2, _MOST),
        require_count("branches", branches, 1, _MOST),
    )
    (lower,), seed = guarded_prices(key, request, settings), seed_of(key)
    request = request._replace(products=with_policies(seed, request, settings.stepper))
    firsts, carry = _dates_and_carry(request)
    path, date = np.indices((outer, len(firsts))).reshape(2, -1)
    starts = np.stack([path, firsts[date], date]).astype(np.uint32)
    run = functools.partial(_mean_of_branches, seed ^ _OWN_SEED, request, settings.stepper, starts)

    # The gap is the mean of the greatest excess of the payoff over the policy's own martingale.
    _, payoffs, exercises = run(np.ones(len(path), bool), 1).reshape(3, outer, -1)
    payoffs[:, 0] *= isinstance(option, American)
    is_live, held = payoffs > 0, np.zeros_like(payoffs)  # No policy exercises out of the money.
    held[is_live] = run(is_live.ravel(), branches)[0]
    exercises = is_live & (exercises > 0.5)
    regrets = np.cumsum(np.pad(np.where(exercises, held - payoffs, 0.0), ((0, 0), (1, 0))), 1)
    missed = np.where(is_live, np.where(exercises, 0.0, payoffs - held), -np.inf)
    gaps = (regrets + np.pad(missed, ((0, 0), (0, 1)))).max(1)
    gaps += carry * is_live.any(1)
    stderr = jnp.hypot(lower.stderr, gaps.std(ddof=1) / np.sqrt(outer))
    return lower, Estimate(lower.value + gaps.mean(), stderr)


@program()
def _as_walked(request: Request) -> Request:
    """`request.as_walked()`, compiled so that rounding empties the same legs as in the walk."""
    return request.as_walked()


def _dates_and_carry(request: Request) -> tuple[np.ndarray, float]:
    """The number of the leg after today and after each exercise date but the last; and the carry.

    The carry is the most that an American loses by waiting a step: a put interest, a call yield.
    """
    market, contract = request.market, contract_of(request.products[0])
    walked = jax.device_get(_as_walked(request))
    legs, numbers = walked.legs_of(0), np.cumsum(walked.grid.lengths()[0] > 0)
    if not contract.traits().watches_every_step:
        return np.append(0, numbers[legs[:-1]]), 0.0
    times, terms = np.append(0.0, walked.grid.ends[0]), contract.terms()
    cash, shares = market.discount(times), market.discount(times) * growth(market, times)
    interest, income = terms["strike"] * -np.diff(cash), market.spot * -np.diff(shares)
    sign = np.where(terms["is_call"], 1.0, -1.0)
    carry = np.maximum(-sign * interest, 0.0) + np.maximum(sign * income, 0.0)
    return np.append(0, numbers[: legs[-1]]), float(carry.max())


def _mean_of_branches(
    seed: jax.Array,
    request: Request,
    stepper: Stepper,
    starts: np.ndarray,
    chosen: np.ndarray,
    branches: int,
) -> np.ndarray:
    """The three values of `_Waiting`, averaged over branches, for each `chosen` column of `starts`.

    A column holds an outer path, the first leg on which branches leave it, and the date.
    """
    count, totals = int(chosen.sum()), np.zeros((3, len(chosen) + _BLOCK))
    blocks = [
        np.array([*divmod(x, branches), branches], np.uint32)
        for x in range(0, count * branches, _BLOCK)
    ]
    starts = starts[:, np.argsort(~chosen, stable=True)]  # All stay, so that it compiles once.
    for columns, values in _branch.map(blocks, seed, starts, request, stepper) if count else ():
        np.add.at(totals.T, columns, values.T)
    return totals[:, :count] / branches


@program("stepper")
def _branch(
    block: jax.Array, seed: jax.Array, starts: jax.Array, request: Request, stepper: Stepper
) -> tuple[jax.Array, jax.Array]:
    """For one block of branches: each one's column of `starts`, and its values of `_Waiting`.

    `block` holds its first column, its first branch in that column, and the branches per column.
    """
    (column, branch, branches), offsets = block, jnp.arange(_BLOCK, dtype=jnp.uint32)
    columns = column + (branch + offsets) // branches
    outer, first, date = starts.at[:, columns].get(mode="clip")
    waiting = _Waiting(**vars(request.products[0]), until=date.astype(jnp.int32))
    request = request._replace(products=(waiting,))
    walk = plan_walk(request, stepper, weighted=False)
    inner = _MOST + column * branches + branch + offsets
    source = _Branching(seed, outer, inner, first, walk.grid.stepping.steps)
    return columns, path_outcomes(request, walk, True, source, _BLOCK)[0][0].value


class _Branching(Data):
    """Random numbers: those of the paths `outer` on legs before `first`, then those of `inner`."""

    seed: jax.Array
    outer: jax.Array
    inner: jax.Array
    first: jax.Array
    steps: int = static()

    def noise(self, purpose: int, number: jax.Array) -> Noise:
        leg = number // self.steps if purpose == STEP else number
        paths = jnp.where(leg < self.first, self.outer, self.inner)
        return PseudoRandom(self.seed, paths).noise(purpose, number)

    def normals(self, step: jax.Array, count: int) -> jax.Array:
        paths = jnp.where(step // self.steps < self.first, self.outer, self.inner)
        return PseudoRandom(self.seed, paths).normals(step, count)


class _Waiting(Exercisable):
    """The option, with each path held until its date `until` and following the policy after it.

    It pays three values: the continuation value at that date, the value of exercise there, and
    whether the policy would have exercised.
    """

    until: Any = field(default=None)


@contract_of.register(_Waiting)
class _WaitingContract(ExerciseContract):
    held: _Waiting

    def depth(self, date: jax.Array, point: Point) -> jax.Array:
        return jnp.where(date > self.held.until, super().depth(date, point), NO_BOUNDARY)

    def hedge(self, state: Holding) -> Continuation:
        return Continuation(*(x * (state.date >= self.held.until) for x in super().hedge(state)))

    def _noted(self, state: Holding, earlier: Any) -> Any:
        (strike, sign), seen = self._terms(), state.seen
        exercises = sign * state.log_ratio > super().depth(state.date, seen)
        payoff = sign * strike * jnp.expm1(self.exercised_at(state)) * seen.date.discount
        now = jnp.stack(jnp.broadcast_arrays(payoff, exercises))
        return state, jnp.where(state.date == self.held.until, now, earlier)

    def start(self, today: Point) -> Any:
        return self._noted(super().start(today), 0.0)

    def observe(self, state: Any, before: Point, now: Point) -> Any:
        return self._noted(super().observe(state[0], before, now), state[1])

    def alive(self, state: Any) -> jax.Array:
        return super().alive(state[0])

    def log_spot(self, state: Any, now: Point) -> jax.Array:
        return super().log_spot(state[0], now)

    def settle(self, state: Any, before: Point, now: Point) -> jax.Array:
        return jnp.vstack([super().settle(state[0], before, now), state[1] / now.date.discount])
