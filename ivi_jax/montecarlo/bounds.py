"""What an exercise rule leaves behind: the dual bound of Andersen and Broadie (2004).

It needs the rule's value of holding on, at each date of some outer paths. Branches that share a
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
from ivi_jax.montecarlo.estimators.blocks import Estimate
from ivi_jax.montecarlo.paths.learning import learnt_products
from ivi_jax.montecarlo.paths.payoffs import path_values
from ivi_jax.montecarlo.paths.plan import plan_walk
from ivi_jax.montecarlo.pricing import guarded_prices
from ivi_jax.montecarlo.random.noise import PseudoRandom, require_key, seed_of
from ivi_jax.montecarlo.settings import DEFAULT_PATHS, Settings, make_settings
from ivi_jax.products.american import (
    NO_EDGE,
    American,
    Bermudan,
    Exercisable,
    ExerciseContract,
    Holding,
)
from ivi_jax.products.base import contract_of
from ivi_jax.products.machinery.continuation import Guess
from ivi_jax.products.machinery.options import sign_of
from ivi_jax.products.point import Point
from ivi_jax.request.checked import Request, make_request
from ivi_jax.runtime.programs import program
from ivi_jax.schemes.base import Noise

_BLOCK = 2**15
_OWN_STREAM = np.uint32(0x7F4A7C15)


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
    better rule could gain, measured on `outer` paths with `branches` from each of their dates in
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
    request = make_request(model, option, market)
    if is_traced((key, request)):
        raise InputError("exercise_bounds cannot be traced: call it outside jit, grad and vmap")
    if request.contracts[0].shape():
        raise InputError("exercise_bounds takes one strike and one maturity at a time")
    outer = require_count("outer", outer, 2, 2**14)
    branches = require_count("branches", branches, 1, 2**14)
    settings = make_settings(request, paths, steps, "ivi", {})
    (lower,) = guarded_prices(key, request, settings)
    learnt, numbers, count, carry = _learnt(key, request, settings)
    run = functools.partial(
        _in_blocks, seed_of(key) ^ _OWN_STREAM, learnt, settings, np.asarray(numbers)
    )

    path, date = np.indices((outer, int(count))).reshape(2, -1)
    _, payoffs, exercises = run(path, date, 1).reshape(3, outer, -1)
    payoffs[:, 0] *= isinstance(option, American)
    is_live, held = payoffs > 0, np.zeros_like(payoffs)  # No rule exercises out of the money.
    held[is_live] = run(path[is_live.ravel()], date[is_live.ravel()], branches)[0]
    exercises = is_live & (exercises > 0.5)
    regrets = np.cumsum(np.pad(np.where(exercises, held - payoffs, 0.0), ((0, 0), (1, 0))), 1)
    missed = np.where(is_live, np.where(exercises, 0.0, payoffs - held), -np.inf)
    gaps = (regrets + np.pad(missed, ((0, 0), (0, 1)))).max(1)
    gaps += float(carry) * is_live.any(1)
    stderr = jnp.hypot(lower.stderr, gaps.std(ddof=1) / np.sqrt(outer))
    return lower, Estimate(lower.value + gaps.mean(), stderr)


@program("settings")
def _learnt(key: jax.Array, request: Request, settings: Settings) -> tuple[Any, ...]:
    """Also the number of the first leg after today and after each date, how many dates precede the
    last, and the most that waiting for a date can cost.
    """
    grid = settings.stepper, settings.stepping
    walk = plan_walk(request, *grid, weighted=False)
    legs = jnp.asarray(walk.timeline.legs_of(request.calendar.rows[0], request.calendar.columns[0]))
    count: Any = len(legs)
    carry = jnp.zeros(())
    if request.contracts[0].traits().watches_every_step:
        legs, count = jnp.arange(len(walk.legs.time)), legs[-1] + 1
        carry = _largest_carry(request, jnp.append(0.0, walk.legs.time))
    numbers = (walk.legs.number + (walk.legs.length[:, 0, 0] > 0))[legs]
    learnt = request._replace(products=learnt_products(key, request, *grid))
    return learnt, jnp.append(jnp.uint32(0), numbers), count, carry


def _largest_carry(request: Request, times: jax.Array) -> jax.Array:
    """A put that waits loses interest on the strike, and a call the spot's yield."""
    market, terms = request.market, request.contracts[0].terms()
    cash, shares = market.discount(times), market.discount(times) * growth(market, times)
    interest, income = terms["strike"] * -jnp.diff(cash), market.spot * -jnp.diff(shares)
    sign = sign_of(terms["is_call"])
    return (jnp.maximum(-sign * interest, 0.0) + jnp.maximum(sign * income, 0.0)).max()


def _in_blocks(
    seed: jax.Array,
    request: Request,
    settings: Settings,
    numbers: np.ndarray,
    path: np.ndarray,
    date: np.ndarray,
    branches: int,
) -> np.ndarray:
    """The three means of `_Waiting`, over the branches from each of these paths and dates."""
    totals = np.zeros((3, len(path)))
    for start in range(0, len(path) * branches, _BLOCK):
        index = np.arange(start, start + _BLOCK)
        state = np.minimum(index // branches, len(path) - 1)
        own = path[state], 2**14 + index, numbers[date[state]], date[state]
        values = np.asarray(_branch(seed, request, *(x.astype(np.uint32) for x in own), settings))
        is_real = index < len(path) * branches
        totals += [np.bincount(state[is_real], row[is_real], len(path)) for row in values]
    return totals / branches


@program("settings")
def _branch(
    seed: jax.Array,
    request: Request,
    outer: jax.Array,
    inner: jax.Array,
    first: jax.Array,
    date: jax.Array,
    settings: Settings,
) -> jax.Array:
    waiting = _Waiting(**vars(request.products[0]), until=date.astype(jnp.int32))
    request = request._replace(products=(waiting,))
    walk = plan_walk(request, settings.stepper, settings.stepping, weighted=False)
    source = _Branching(seed, outer, inner, first, walk.steps)
    return path_values(request, walk, True, source, _BLOCK)[0]


class _Branching(Data):
    """The numbers of the paths `outer` on the legs before `first`, and then those of `inner`."""

    seed: jax.Array
    outer: jax.Array
    inner: jax.Array
    first: jax.Array
    steps: int = static()

    def _on(self, leg: jax.Array) -> PseudoRandom:
        return PseudoRandom(self.seed, jnp.where(leg < self.first, self.outer, self.inner))

    def step_noise(self, step: jax.Array) -> Noise:
        return self._on(step // self.steps).step_noise(step)

    def spot_normal(self, interval: jax.Array) -> jax.Array:
        return self._on(interval).spot_normal(interval)

    def motion_noise(self, interval: jax.Array) -> Noise:
        return self._on(interval).motion_noise(interval)


class _Waiting(Exercisable):
    """Each path follows the rule only after its date `until`.

    It has three values: that of holding on from there, that of exercise there, and whether the rule
    would have taken it.
    """

    until: Any = field(default=None)


@contract_of.register(_Waiting)
class _WaitingContract(ExerciseContract):
    held: _Waiting

    def depth(self, date: jax.Array, point: Point) -> jax.Array:
        return jnp.where(date > self.held.until, super().depth(date, point), NO_EDGE)

    def hedge(self, state: Holding) -> Guess:
        return Guess(*(x * (state.date >= self.held.until) for x in super().hedge(state)))

    def _noted(self, state: Holding, earlier: Any) -> Any:
        (strike, sign), seen = self._terms(), state.seen
        exercises = sign * state.log_ratio > super().depth(state.date, seen)
        payoff = sign * strike * jnp.expm1(self.exercised_at(state)) * seen.discount
        now = jnp.stack(jnp.broadcast_arrays(payoff, exercises))
        return state, jnp.where(state.date == self.held.until, now, earlier)

    def start(self, today: Point) -> Any:
        return self._noted(super().start(today), 0.0)

    def observe(self, state: Any, before: Point, now: Point) -> Any:
        return self._noted(super().observe(state[0], before, now), state[1])

    def log_spot(self, state: Any, now: Point) -> jax.Array:
        return super().log_spot(state[0], now)

    def settle(self, state: Any, before: Point, now: Point) -> jax.Array:
        return jnp.vstack([super().settle(state[0], before, now), state[1] / now.discount])
