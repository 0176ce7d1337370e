"""Autocallable notes. They are priced by one-step survival, so no payoff needs smoothing."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, Field, OptionalField, is_traced, optional, or_zero, static
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import Rule, non_negative, positive, require_choice, schedule
from ivi_jax.market import Market
from ivi_jax.numerics import lognormal
from ivi_jax.numerics.smoothness.judge import JUMPING, Flaw
from ivi_jax.numerics.truncated import chance_between, tails, truncated_at
from ivi_jax.products.abilities import ConditionsOnSurvival
from ivi_jax.products.base import Contract, Leeway, Product, Traits, contract_of
from ivi_jax.products.machinery.knock import REMOTE
from ivi_jax.products.machinery.options import given_rules, per_path
from ivi_jax.products.point import Point


class Autocallable(Product):
    """A note on a notional of 1. Levels are in the spot's units.

    On the first of `dates`, number k from 1, with S >= `trigger`, it ends and pays 1 + k `coupon`.
    If there is none, it pays 1 on the last date, or S / `strike` where S < `protection`. Terms that
    look like a slip, such as a trigger far from the spot, get a warning.

    Args:
        dates: Increasing times, in years.
        trigger, protection: Levels of the spot.
        coupon: For each date, as a share of the notional: 0.02 is 2%.
        strike: By default `trigger`.
        coupon_barrier: If given, one `coupon` is paid on each date with S at or above this or the
            trigger, and ending early pays 1 besides.
        memory: With a coupon barrier, a coupon that is paid brings those that were missed.
        step_down: By how much the trigger falls from each date to the next.
        unpaid: For a note under way, the number of past coupons that are still owed.

    Example:
        >>> note = ivi.Autocallable([0.25, 0.5, 0.75, 1.0], trigger=100, coupon=0.02, protection=70)
        >>> print(round(float(ivi.price(key, model, note, market).value), 2))
        0.99
    """

    dates: Field
    trigger: Field
    coupon: Field
    protection: Field
    strike: OptionalField = optional(default=None, kw_only=True)
    coupon_barrier: OptionalField = optional(default=None, kw_only=True)
    memory: bool = static(default=False, kw_only=True)
    step_down: OptionalField = optional(default=None, kw_only=True)
    unpaid: OptionalField = optional(default=None, kw_only=True)


class _Alive(NamedTuple):
    seen: Point
    weight: jax.Array
    log_spot: jax.Array
    value: jax.Array  # Today's value of all that it has paid.
    owed: jax.Array  # The number of coupons owed.
    passed: jax.Array  # The number of dates passed.


@contract_of.register(Autocallable)
class AutocallableContract(Contract[Autocallable], ConditionsOnSurvival):
    """Whether a coupon was missed is a jump on any path. So memory is valued on a second branch,
    which is drawn on one side of the coupon barrier and weighted by that side's chance.
    """

    elementwise = (
        *("trigger", "coupon", "protection", "strike", "coupon_barrier", "step_down", "unpaid"),
    )
    schedule = "dates"
    distinct = ("coupon_barrier",)

    def rules(self) -> list[Rule]:
        note = self.product
        require_choice("memory", note.memory, (False, True))
        if note.unpaid is not None and note.coupon_barrier is not None and not note.memory:
            raise InputError("unpaid needs memory=True: without it a missed coupon is lost")
        if note.step_down is not None and note.unpaid is not None and note.strike is None:
            raise InputError("a note under way whose trigger steps down needs its strike")
        rules = [schedule("dates", note.dates), positive("trigger", note.trigger)]
        last = note.trigger - (len(note.dates) - 1) * or_zero(note.step_down)
        return [
            *rules,
            non_negative("coupon", note.coupon),
            non_negative("protection", note.protection),
            *given_rules(note, strike=positive, coupon_barrier=non_negative),
            *given_rules(note, step_down=non_negative, unpaid=non_negative),
            positive("the last trigger, after each step_down,", last),
        ]

    def warnings(self, market: Market) -> Iterator[str]:
        """Its price looks plausible whatever its terms are, so a slip in them would go unseen."""
        note, units = self.product, "levels are in the spot's units"
        spot = np.nan if is_traced(market.spot) else float(market.spot)
        is_far = (note.trigger > 3 * spot) | (note.trigger < spot / 3)
        slips = [
            ("trigger", is_far, f"is far from the spot of {spot:g}: {units}"),
            ("protection", note.protection > note.trigger, "is above the trigger"),
            ("coupon", note.coupon >= 0.5, "is for each date, as a fraction: 2% is 0.02"),
        ]
        for name in ("protection", "strike", "coupon_barrier"):
            is_low = or_zero(getattr(note, name)) < 0.2 * note.trigger
            slips.append((name, is_low, f"is under a fifth of the trigger: {units}"))
        for name, is_odd, why in slips:
            values, is_odd = np.broadcast_arrays(or_zero(getattr(note, name)), is_odd)
            for value in values[is_odd & (values > 0)][:1]:
                yield f"in this {self.label()}, {name} {value:g} {why}"

    def dates(self) -> Array:
        return self.product.dates

    def flaws(self) -> list[Flaw]:
        return [JUMPING]

    def traits(self) -> Traits:
        remembers = self.product.memory and self.product.coupon_barrier is not None
        return Traits(steps=256, branches=remembers)

    def smooth_range(self, spot: Array) -> Array:
        note = self.product
        levels = note.trigger, note.protection, or_zero(note.coupon_barrier)
        nearest = jnp.min(abs(jnp.log(jnp.stack(jnp.broadcast_arrays(*levels)) / spot)))
        return jnp.where(note.dates[0] == 0, nearest, jnp.inf)

    def leeway(self, market: Market, vol: float) -> Leeway:
        note = self.product
        triggers = note.trigger - np.arange(len(note.dates)) * or_zero(note.step_down)
        levels = np.append(triggers, or_zero(note.coupon_barrier) or triggers)
        distance = abs(np.log(levels / market.spot)).min()
        first = float(note.dates[0])  # It may pay then, however far its levels are.
        return Leeway.from_level(distance, first, note.dates[-1], vol)._replace(time=first)

    def alive(self, state: _Alive) -> jax.Array:
        return state.weight[0] if self.traits().branches else state.weight

    def start(self, today: Point) -> _Alive:
        zero, owed = jnp.zeros(()), per_path(or_zero(self.product.unpaid))
        weight = jnp.ones(self._second_branch().shape if self.traits().branches else ())
        return _Alive(today, weight, jnp.log(today.date.forward), zero, owed, zero)

    def log_spot(self, state: _Alive, now: Point) -> jax.Array:
        return state.log_spot + now.move_since(state.seen)

    def _second_branch(self) -> jax.Array:
        return jnp.array([False, True]).reshape(2, *[1] * (len(self.shape()) + 1))

    def _on_date(self, state: _Alive, now: Point) -> tuple[jax.Array, ...]:
        """log(trigger), the mean and variance of log(trigger / S), and the `gap`.

        The gap is log(trigger / coupon barrier), at least 0, and 0 without a coupon barrier.
        """
        note = self.product
        trigger = per_path(note.trigger) - state.passed * per_path(or_zero(note.step_down))
        # On a date that only pads a schedule, the trigger may have stepped down to 0 or below.
        log_trigger = jnp.log(jnp.where(trigger > 0, trigger, 1.0))
        gap = jnp.zeros(())
        if note.coupon_barrier is not None:
            gap = jnp.clip(
                log_trigger - lognormal.log_level(per_path(note.coupon_barrier)), 0, REMOTE
            )
        variance = now.variance_since(state.seen)
        return log_trigger, log_trigger - self.log_spot(state, now), variance, gap

    def _paid(self, state: _Alive, now: Point, lives: jax.Array, misses: jax.Array) -> jax.Array:
        coupons = per_path(self.product.coupon) * (1 - misses)
        flow, late = 1 - lives + coupons, state.owed * coupons
        if self.traits().branches:
            flow = jnp.where(self._second_branch(), late, flow)
        elif self.product.coupon_barrier is None:
            flow += late
        return state.value + state.weight * flow * now.date.discount

    def observe(self, state: _Alive, before: Point, now: Point) -> _Alive:
        log_trigger, mean, variance, gap = self._on_date(state, now)
        shares, owed = tails(-now.spot.normal.astype(jnp.float32)), state.owed + 1
        chance, clearance = truncated_at(mean, variance, shares, 0.0, None)
        has_barrier = self.product.coupon_barrier is not None
        misses = chance_between(mean, variance, gap, None) if has_barrier else chance
        value = self._paid(state, now, chance, misses)
        if self.traits().branches:
            second = self._second_branch()
            *sided, missed = _on_one_side(mean, variance, shares, gap, misses / (chance + 1e-30))
            chance, clearance = (
                jnp.where(second, *x) for x in zip(sided, (chance, clearance), strict=True)
            )
            owed = jnp.where(missed, owed, 0.0)
        return _Alive(
            now, state.weight * chance, log_trigger - clearance, value, owed, state.passed + 1
        )

    def settle(self, state: _Alive, before: Point, now: Point) -> jax.Array:
        note, (log_trigger, mean, variance, gap) = self.product, self._on_date(state, now)
        lives, misses = (chance_between(mean, variance, low, None) for low in (0.0, gap))
        edge = jnp.clip(log_trigger - lognormal.log_level(per_path(note.protection)), 0, REMOTE)
        strike = jnp.where(or_zero(note.strike) > 0, or_zero(note.strike), note.trigger)
        shares = jnp.exp(log_trigger - mean + variance / 2) / per_path(strike)
        loss = chance_between(mean, variance, edge, None)
        loss -= shares * chance_between(mean - variance, variance, edge, None)
        last = (
            jnp.where(self._second_branch(), 0.0, lives - loss)
            if self.traits().branches
            else lives - loss
        )
        return self._paid(state, now, lives, misses) / now.date.discount + state.weight * last

    def settle_apart(self, state: _Alive, now: Point, free: Point) -> list[jax.Array]:
        return [self.settle(state, now, now)]


def _on_one_side(
    mean: jax.Array, variance: jax.Array, shares: tuple[Array, Array], gap: Array, odds: jax.Array
) -> tuple[jax.Array, jax.Array, Array]:
    """Draw a clearance on one side of `gap`: its weight, itself, and whether it missed the coupon.

    The side beyond `gap`, a miss, is chosen with the chance `odds`, which carries no derivative.
    The weight, that side's true chance over the chance of choosing it, carries the derivative.
    """
    (under, over), odds = shares, jax.lax.stop_gradient(jnp.clip(odds, 0.0, 1.0))
    missed = over < odds
    size = jnp.maximum(jnp.where(missed, odds, 1 - odds), 1e-30)
    outer = jnp.minimum(jnp.where(missed, over, under) / size, 1.0)
    within = jnp.where(missed, 1 - outer, outer), jnp.where(missed, outer, 1 - outer)
    low, high = jnp.where(missed, gap, 0.0), jnp.where(missed, 2 * REMOTE, gap)
    chance, clearance = truncated_at(mean, variance, within, low, high)
    return chance / size, clearance, missed
