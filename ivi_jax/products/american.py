"""Options that may be exercised early.

The policy, fitted by regression, is an exercise boundary in the spot for each variance. So each
date is conditioned on holding on, by one-step survival, as a barrier's is. The estimate is then
smooth, and its Greeks are those of the policy's own value. A hedge's gains are its control variate.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, Field, Real, field, is_traced, namespace
from ivi_jax.checks.rules import Rule, non_negative, schedule
from ivi_jax.market import Market, cash_paid, ex_dividend_times, growth
from ivi_jax.numerics import lognormal
from ivi_jax.numerics.likelihood_ratio import tilt_near_boundary
from ivi_jax.numerics.smoothness.judge import JUMPING, Flaw
from ivi_jax.numerics.truncated import chance_between, truncated_normal
from ivi_jax.products.abilities import ConditionsOnSurvival, FirstPassage, HasExercisePolicy
from ivi_jax.products.base import Contract, Leeway, Product, Traits, contract_of
from ivi_jax.products.european import European
from ivi_jax.products.machinery.continuation import (
    NEVER,
    Continuation,
    Policy,
    boundary_at,
    continuation_at,
    ex_dividend,
    is_beyond,
    place_of,
)
from ivi_jax.products.machinery.options import option_rules, per_path, sign_of
from ivi_jax.products.machinery.regression import fit_policy
from ivi_jax.products.point import Point, Track
from ivi_jax.runtime.fusion import stored, with_stored_slopes

NO_BOUNDARY = 50.0  # A depth into the money, in log S, that no path reaches.
_MOST_REGRESSIONS = 288


class American(Product):
    """A call or put that may be exercised today, and after every step until `maturity`.

    Its price is that of a policy fitted by regression, so it errs low: see `exercise_bounds`.

    Args:
        strike: In the spot's units.
        maturity: In years from today.
        is_call: False for the put.

    Example:
        >>> put = ivi.American(100.0, 1.0, is_call=False)
        >>> print(round(float(ivi.price(key, model, put, market, steps=32).value), 1))
        6.2
    """

    strike: Field
    maturity: Field
    is_call: Field = field(default=True)


class Bermudan(Product):
    """A call or put that may be exercised on each of `dates`. Today counts only if 0 is one.

    Args:
        strike: In the spot's units.
        dates: Increasing times, in years.
        is_call: False for the put.

    Example:
        >>> put = ivi.Bermudan(100.0, [0.5, 1.0], is_call=False)
        >>> print(round(float(ivi.price(key, model, put, market).value), 1))
        6.1
    """

    strike: Field
    dates: Field
    is_call: Field = field(default=True)


class Exercisable(Product):
    """An `American` or a `Bermudan` as the engines hold it: with its policy, once fitted."""

    option: Any = field(default=None, tree=True)
    policy: Any = field(default=None, tree=True)


class _AmericanPremium(American):
    """The early-exercise premium: the American less its European, both with the same hedge."""


class _BermudanPremium(Bermudan):
    """The early-exercise premium of a Bermudan, as in `_AmericanPremium`."""


class Holding(NamedTuple):
    seen: Point  # The point that it observed last.
    weight: jax.Array  # The chance of no exercise so far.
    log_ratio: jax.Array  # log(S / strike)
    value: jax.Array  # Today's value of exercise so far, less the hedge's gains, over the strike.
    date: jax.Array  # The number of the last date seen. Today's is 0.


@contract_of.register(American)
@contract_of.register(Bermudan)
@contract_of.register(Exercisable)
class ExerciseContract(Contract[Any], HasExercisePolicy, ConditionsOnSurvival, FirstPassage):
    elementwise = ("strike", "is_call", "maturity")
    schedule = "dates"

    def __init__(self, product: Any) -> None:
        self.held = product if isinstance(product, Exercisable) else Exercisable(product)
        super().__init__(self.held.option)

    @property
    def is_american(self) -> bool:
        return isinstance(self.product, American)

    @property
    def is_premium(self) -> bool:
        return isinstance(self.product, _AmericanPremium | _BermudanPremium)

    def label(self) -> str:
        return "American" if self.is_american else "Bermudan"

    def rules(self) -> list[Rule]:
        option = self.product
        if self.is_american:
            return [
                *option_rules(option.strike, option.is_call),
                non_negative("maturity", option.maturity),
            ]
        return [*option_rules(option.strike, option.is_call), schedule("dates", option.dates)]

    def dates(self) -> Array:
        return self.product.maturity[..., None] if self.is_american else self.product.dates

    def flaws(self) -> list[Flaw]:
        return [JUMPING]

    def traits(self) -> Traits:
        branches = self.is_premium
        if self.is_american:
            return Traits(steps=256, front_loaded=True, watches_every_step=True, branches=branches)
        return Traits(steps=128, branches=branches)

    def split(self) -> tuple[Product, Product]:
        european = European(self.product.strike, self.dates()[..., -1], self.product.is_call)
        premium = _AmericanPremium if self.is_american else _BermudanPremium
        return premium(**vars(self.product)), european

    def floored(self, price: Array, market: Market) -> Array:
        """`price`, floored at the value of exercise on the best fixed date: for an American, today
        or maturity. A put's floor leaves out cash dividends, which only add to its value.
        """
        option, times = self.product, self.dates()
        xp = namespace(option, market, price)
        if self.is_american:
            times = times * np.array([0.0, 1.0])
        strike, is_call = option.strike[..., None], option.is_call[..., None] != 0
        call, put = market.forward(times) - strike, strike - market.spot * growth(market, times)
        floor = (market.discount(times) * xp.where(is_call, call, put)).max(-1)
        return xp.maximum(price, xp.maximum(floor, 0.0))

    def warnings(self, market: Market) -> Iterator[str]:
        """Where carry and interest are both negative, exercise may pay only in a band of spots."""
        if is_traced((market.rate, market.dividend)):
            return
        time, is_call = self.dates()[..., -1], self.product.is_call != 0
        cash, shares = market.discount(time), market.discount(time) * growth(market, time)
        larger, smaller = np.where(is_call, cash, shares), np.where(is_call, shares, cash)
        if ((larger > smaller) & (smaller > 1 + 1e-9)).any():
            yield (
                f"with these negative rates this {self.label()} is exercised only in a band of "
                "spots. The policy has one boundary, so the price may be low: see exercise_bounds"
            )

    def leeway(self, market: Market, vol: float) -> Leeway:
        """From a guess at the exercise boundary: between the strike and a perpetual option's."""
        option, last = self.product, float(self.dates()[-1])
        first, deviation = 0.0 if self.is_american else float(self.dates()[0]), vol * last**0.5
        cash = market.discount(last)
        carry = -np.log(cash * growth(market, last) if option.is_call else cash)
        if carry <= 0 or option.strike == 0:  # Exercise hardly ever pays.
            return Leeway(deviation, last)
        if self.is_american and not option.is_call:
            first = _first_exercise_of_a_put(float(option.strike), last, market)
        beyond = min(0.8 * deviation, 0.7 * np.log1p(deviation**2 / (2 * carry)))
        out_of_the_money = np.log(option.strike / market.spot) * (1 if option.is_call else -1)
        # Even at the boundary only gamma jumps, so the bumps need not vanish.
        distance = max(out_of_the_money + beyond, 0.1 * deviation)
        return Leeway.from_level(distance, first, last, vol)

    def alive(self, state: Holding) -> jax.Array:
        return state.weight[0] if self.traits().branches else state.weight

    def fit_policy(self, today: Track, later: Track, rows: Array, legs: Array) -> Policy:
        option, shape, last = self.product, self.shape(), legs[..., -1:]
        legs, pace = jnp.where(legs < 0, last, legs), jnp.ones(last.shape, jnp.float32)
        if self.is_american:
            # One regression serves every date until the next regression. With cash dividends each
            # date gets its own, since the eve of a dividend needs one.
            count = (
                min(len(later.level), _MOST_REGRESSIONS) if later.paid is None else len(later.level)
            )
            span = jnp.maximum(last + 1, count)
            legs = jnp.minimum((jnp.arange(1, count + 1) * span - 1) // count, last)
            pace = jnp.float32(count / span)
        terms = [
            jnp.broadcast_to(x, shape).ravel()
            for x in (rows, option.strike, sign_of(option.is_call))
        ]
        legs = jnp.broadcast_to(legs, (*shape, legs.shape[-1])).reshape(len(terms[0]), -1)
        each: Policy = jax.lax.map(
            lambda x: fit_policy(today, later, x[1], x[0], *x[2:]), (legs, *terms)
        )
        return each._replace(
            pace=jnp.broadcast_to(pace, (*shape, legs.shape[-1])).reshape(legs.shape)
        )

    def has_policy(self) -> bool:
        return self.held.policy is not None

    def with_policy(self, policy: Policy) -> Product:
        return self.held.replace(policy=policy)

    def _policy(self, date: jax.Array) -> Policy:
        """The regression that serves date number `date`, with the axes of the price first."""
        shape, each = self.shape(), self.held.policy
        elements = np.arange(len(each.vol_of_vol)).reshape(shape)
        row = jnp.broadcast_to(date, (*shape, 1))[..., 0] * each.pace[elements, 0] + 1e-4
        row = jnp.maximum(row.astype(jnp.int32), date[..., 0] > 0)  # Today's serves today alone.
        row = jnp.minimum(row, each.pace.shape[1] - 1)
        own: Policy = jax.tree.map(lambda x: x[elements, row], each)
        return own

    def _terms(self) -> tuple[jax.Array, jax.Array]:
        """The strike and the sign, +1 for a call, by path. A strike of 0 becomes a tiny one."""
        strike = per_path(self.product.strike)
        return strike + jnp.where(strike > 0, 0.0, 1e-9), per_path(sign_of(self.product.is_call))

    def _cash(self, point: Point, depth: Real = 0.0) -> jax.Array:
        """The dividend due, over the strike, for a put that may exercise just after it; or 0."""
        strike, sign = self._terms()
        return jnp.where((sign < 0) & (depth < -np.log(2 * NEVER)), point.date.due / strike, 0.0)

    def exercised_at(self, state: Holding) -> jax.Array:
        """log(S / strike) for exercise on the last date seen: a put's is after any dividend."""
        if state.seen.date.due is None:
            return state.log_ratio
        return ex_dividend(state.log_ratio, self._cash(state.seen))

    def depth(self, date: jax.Array, point: Point) -> jax.Array:
        """The exercise boundary on that date, as a depth into the money in log S."""
        depth = boundary_at(self._policy(date), point.driver.level)
        if point.date.due is not None:  # The boundary is in the spot after the drop.
            cash = self._cash(point, depth)
            depth = jnp.where(cash > 0, -jnp.log(jnp.exp(-depth) + cash), depth)
        if not self.traits().branches:
            return depth
        return jnp.stack([depth, jnp.full_like(depth, NO_BOUNDARY)])

    def hedge(self, state: Holding) -> Continuation:
        policy, sign = self._policy(state.date), self._terms()[1].astype(jnp.float32)
        inputs = jax.lax.stop_gradient((self.exercised_at(state), state.seen.driver.level))
        log_ratio, variance = (x.astype(jnp.float32) for x in inputs)
        own = continuation_at(policy, place_of(policy, log_ratio, variance, sign), sign)
        return Continuation(*(stored(x).astype(float) for x in own))

    def start(self, today: Point) -> Holding:
        (strike, sign), date = self._terms(), jnp.zeros(1, jnp.int32)
        log_ratio = jnp.log(today.date.forward / strike)
        exercises = (sign * log_ratio > self.depth(date, today)) & self.is_american
        value = jnp.where(exercises, sign * jnp.expm1(log_ratio), 0.0)
        return Holding(today, 1.0 - exercises, log_ratio, value, date)

    def log_spot(self, state: Holding, now: Point) -> jax.Array:
        return jnp.log(self._terms()[0]) + state.log_ratio + now.move_since(state.seen)

    def _gains(
        self, state: Holding, now: Point, hedge: Continuation, weight: Any, spots: Array
    ) -> jax.Array:
        """Today's value of the hedge's gains since the last date seen, over the strike.

        They are summed over outcomes of total `weight`, whose weighted S / strike sum to `spots`.
        """
        seen, strike = state.seen, self._terms()[0]
        before = jnp.exp(state.log_ratio)
        if now.drops is not None and seen.drops is not None:
            before -= (now.drops.paid - seen.drops.paid) * seen.date.forward / strike
        in_spot = hedge.in_spot * (spots * (seen.date.forward / now.date.forward) - weight * before)
        martingale = now.driver.martingale - seen.driver.martingale
        return seen.date.discount * (in_spot + weight * hedge.in_martingale * martingale)

    def observe(self, state: Holding, before: Point, now: Point) -> Holding:
        sign, hedge = self._terms()[1], self.hedge(state)
        log_mean = state.log_ratio + now.move_since(state.seen)
        variance = with_stored_slopes(now.variance_since(state.seen))
        depth = with_stored_slopes(self.depth(state.date + 1, now))
        mean = with_stored_slopes(depth - sign * log_mean)  # The mean clearance from the boundary.

        stops = with_stored_slopes(1 - chance_between(mean, variance, 0.0, None))
        beyond = 1 - chance_between(mean - sign * variance, variance, 0.0, None)
        spots = with_stored_slopes(jnp.exp(log_mean + variance / 2) * beyond)

        tilt = tilt_near_boundary(-sign * log_mean, jnp.maximum(mean, 0.0), variance, now.tilt_rate)
        normal = -sign * now.spot.normal
        holds, clearance = truncated_normal(mean - tilt * variance, variance, normal, 0.0)
        holds, clearance = with_stored_slopes(holds), with_stored_slopes(clearance)
        holds = with_stored_slopes(holds * jnp.exp(tilt * (clearance - mean + tilt * variance / 2)))
        log_ratio = sign * (depth - clearance)

        # The weights add up to 1, but their derivatives only do so on average.
        weight = stops + holds
        payoff = sign * (spots - stops)
        if now.date.due is not None:  # A put gains the drop, which is at most the whole spot.
            cash, log_forward = self._cash(now, depth), log_mean + variance / 2
            payoff += cash * stops - lognormal.vanilla(log_forward, cash, variance, -1.0)
        flow = payoff * now.date.discount - (weight - 1) * hedge.value * state.seen.date.discount
        flow -= self._gains(state, now, hedge, weight, spots + holds * jnp.exp(log_ratio))
        value = state.value + state.weight * flow
        return Holding(now, state.weight * holds, log_ratio, value, state.date + 1)

    def settle(self, state: Holding, before: Point, now: Point) -> jax.Array:
        strike, sign = self._terms()
        variance = now.variance_since(state.seen)
        log_forward = state.log_ratio + now.move_since(state.seen) + variance / 2
        flow = lognormal.vanilla(log_forward, 1.0, variance, sign) * now.date.discount
        flow -= self._gains(state, now, self.hedge(state), 1.0, jnp.exp(log_forward))
        value = strike * (state.value + state.weight * flow) / now.date.discount
        return jnp.stack([value[0], -value[1]]) if self.traits().branches else value

    def settle_apart(self, state: Holding, now: Point, free: Point) -> list[jax.Array]:
        return [self.settle(state, now, now)]

    def on_shared_path(self, today: Point, path: Track, last: Point, last_leg: Array) -> Any:
        strike, sign = self._terms()
        moneyness = jnp.log(today.date.forward / strike)

        def if_exercised(log_ratio: Array, due: Any) -> Array:
            """log(S / strike): a put is exercised after any dividend that is due."""
            return log_ratio if due is None else ex_dividend(log_ratio, due * (sign < 0) / strike)

        def exercises(date: Array, track: Track) -> jax.Array:
            log_ratio = jnp.float32(moneyness + track.date.carry) + track.level
            depth = jnp.float32(sign) * jnp.float32(if_exercised(log_ratio, track.date.due))
            return is_beyond(self._policy(jnp.reshape(date, 1)), depth, track.variance)

        def first_so_far(leg: jax.Array, first: jax.Array) -> jax.Array:
            stops = exercises(leg + 1, jax.tree.map(lambda x: x[leg], path))
            return jnp.where(stops, jnp.minimum(leg, first), first)

        never = jnp.full(last.weight.shape, last_leg, jnp.int32)
        leg = jax.lax.fori_loop(jnp.int32(0), never[0], first_so_far, never)
        level = path.date.carry[leg, 0] + jnp.take_along_axis(path.level, leg[None], 0)[0]
        log_ratio = if_exercised(
            moneyness + level, jax.tree.map(lambda x: x[leg, 0], path.date.due)
        )
        payoff = strike * jnp.maximum(sign * jnp.expm1(log_ratio), 0.0)
        now, later = sign * (today.date.forward - strike), payoff * path.date.discount[leg, 0]
        at_once = exercises(np.zeros((), np.int32), today.as_track())
        value = jnp.where(at_once, now, later)
        if self.is_premium:
            value -= last.date.discount * jnp.maximum(sign * (jnp.exp(last.log_spot) - strike), 0)
        return value, path.date.time[jnp.where(at_once, last_leg, leg), 0]


def _first_exercise_of_a_put(strike: float, maturity: float, market: Market) -> float:
    """The holder waits for as long as coming cash dividends outweigh the interest on the strike."""
    times = ex_dividend_times(market)
    times = np.r_[0.0, times[times <= maturity]]
    discounts, grown = np.asarray([market.discount(times), growth(market, times)])
    cash = np.cumsum(np.diff(cash_paid(market, times), prepend=0.0) * grown * discounts)
    # A negative yield costs the holder too, and most where the spot is as high as the strike.
    lost = strike * np.maximum(grown * discounts - 1, 0)
    return float(times[np.argmax(strike * discounts + cash - lost)])
