"""Autocallable notes. They are priced by one-step survival, so no payoff needs smoothing."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import (
    Array,
    Field,
    Mask,
    OptionalField,
    Real,
    Word,
    optional,
    or_zero,
    select,
    static,
)
from ivi_jax.numerics import lognormal
from ivi_jax.numerics.elementary import at_least
from ivi_jax.numerics.smoothness.judge import JUMPING, Flaw
from ivi_jax.numerics.truncated import chance_between, tails, truncated_at
from ivi_jax.products.abilities import ConditionsOnSurvival
from ivi_jax.products.base import MANY_DATES, Product, Role, Traits, contract_of
from ivi_jax.products.machinery.knock import REMOTE, clear_of, variation_since
from ivi_jax.products.machinery.note_terms import NoteTerms
from ivi_jax.products.machinery.options import per_path
from ivi_jax.products.point import Point

_NEVER = 20.0  # log(trigger / strike) on a date with no call: no path gets there.


class Autocallable(Product):
    """A note on a notional of 1. Levels are in the spot's units.

    On the first of `dates`, number k from 1, with S >= `trigger`, it ends and pays 1 + k `coupon`.
    If there is none, it pays 1 on the last date, or S / `strike` where S < `protection`. Terms that
    look like a slip, such as a trigger far from the spot, get a warning.

    Args:
        dates: Increasing times, in years.
        trigger: A level of the spot, or one for each date. It is infinite where there is no call.
        coupon: For each date, as a share of the notional: 0.02 is 2%.
        protection: A level of the spot.
        strike: By default `trigger`, if that is one level.
        coupon_barrier: If given, one `coupon` is paid on each date with S at or above this or the
            trigger, and ending early pays 1 besides. With 0, every coupon is paid.
        memory: With a coupon barrier, a coupon that is paid brings those that were missed.
        step_down: By how much the trigger falls from each date to the next.
        unpaid: For a note under way, the number of past coupons that are still owed.
        knock_in: The only times at which `protection` is watched, or "continuous". After a touch,
            a note that is never called pays min(1, S / `strike`); with none, it pays 1.
        touched: Whether that touch came before today.
        trigger_by_date: Whether a list of triggers is one for each date, not one for each of many
            notes. By default it is if it holds an infinity, or if it is as long as `dates` and the
            note has a `knock_in` or is on several assets.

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
    knock_in: Any = optional(default=None, kw_only=True)
    touched: OptionalField = optional(default=None, kw_only=True)
    trigger_by_date: bool | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.knock_in, str):
            object.__setattr__(self, "knock_in", Word(self.knock_in))


class _Alive(NamedTuple):
    seen: Point
    weight: jax.Array
    log_spot: jax.Array
    value: jax.Array  # Today's value of all that it has paid.
    owed: jax.Array  # The number of coupons owed.
    passed: jax.Array  # The number of its dates that have passed,
    watched: jax.Array  # and of the knock-in's.


class _Outlook(NamedTuple):
    """One date as seen from the one before. A clearance is log(trigger / S)."""

    log_trigger: jax.Array
    mean: jax.Array  # Of the spot's clearance.
    variance: Any  # None if the spot is known.

    def clearance_of(self, level: Real) -> jax.Array:
        return jnp.clip(self.log_trigger - lognormal.log_level(level), 0, REMOTE)

    def chance_beyond(self, clearance: Real) -> jax.Array:
        if self.variance is None:
            return jnp.where(self.mean > clearance, 1.0, 0.0)
        return chance_between(self.mean, self.variance, clearance, None)

    def draw(
        self, shares: tuple[Real, Real], low: Real, high: Real | None
    ) -> tuple[jax.Array, jax.Array]:
        """The chance of a clearance in this range, and one drawn in it: see `truncated_at`."""
        if self.variance is None:
            return self.chance_beyond(low) * (high is None or self.mean < high), self.mean
        return truncated_at(self.mean, self.variance, shares, low, high)

    def loss_beyond(self, clearance: Real, strike: Array) -> jax.Array:
        """The mean of 1 - S / strike, over where the spot's clearance is more than this."""
        shares = jnp.exp(self.log_trigger - self.mean + self.variance / 2) / strike
        in_shares = self._replace(mean=self.mean - self.variance).chance_beyond(clearance)
        return self.chance_beyond(clearance) - shares * in_shares


@contract_of.register(Autocallable)
class AutocallableContract(NoteTerms[Autocallable], ConditionsOnSurvival):
    """Whether a coupon was missed, or the protection touched, is a jump on any path. So each is
    valued on a branch of its own, and the branches add up.

    "memory" pays the late coupons. It is drawn on one side of the coupon barrier, and weighted by
    that side's chance. With a knock-in, "note" is valued as if touched, and "untouched", which must
    stay above the protection too, pays that loss back.
    """

    def flaws(self) -> list[Flaw]:
        return [JUMPING]

    def traits(self) -> Traits:
        return Traits(
            steps=256,
            steps_by_time=self.watch_dates is not None and self.watch_dates.shape[-1] > MANY_DATES,
            watches_every_step=self.is_continuous,
            kinks_at_drops=self.is_continuous,
            branches=len(self._branches()) > 1,
        )

    def _branches(self) -> list[str]:
        note = self.product
        remembers = note.memory and note.coupon_barrier is not None
        return ["note", *["memory"] * remembers, *["untouched"] * (note.knock_in is not None)]

    def _is_on(self, branch: str) -> np.ndarray:
        return (np.array(self._branches()) == branch).reshape(-1, *[1] * (len(self.shape()) + 1))

    def _on(self, branch: str, own: Any, others: Any) -> Any:
        """`own` on that branch, if the note has it, and `others` on the rest."""
        return select(self._is_on(branch), own, others) if branch in self._branches() else others

    def alive(self, state: _Alive) -> jax.Array:
        return state.weight[0] if self.traits().branches else state.weight

    def start(self, today: Point) -> _Alive:
        note, zero = self.product, jnp.zeros(())
        untouched = 1.0 - per_path(or_zero(note.touched))
        if self.is_continuous:
            untouched *= today.date.forward > per_path(note.protection)
        weight = jnp.ones(self._is_on("note").shape if self.traits().branches else ())
        weight, owed = self._on("untouched", untouched, weight), per_path(or_zero(note.unpaid))
        return _Alive(today, weight, jnp.log(today.date.forward), zero, owed, zero, zero)

    def log_spot(self, state: _Alive, now: Point) -> jax.Array:
        return state.log_spot + now.move_since(state.seen)

    def _outlook(self, state: _Alive, now: Point, is_due: Mask) -> _Outlook:
        trigger = self.trigger_after(state.passed)
        # On a date that only pads a schedule, the trigger may have stepped down to 0 or below.
        may_call = is_due & (trigger > 0) & (trigger < jnp.inf)
        log_trigger = jnp.log(jnp.where(may_call, trigger, self.strike())) + ~may_call * _NEVER
        mean = log_trigger - self.log_spot(state, now)
        return _Outlook(log_trigger, mean, now.variance_since(state.seen))

    def _coupon_gap(self, outlook: _Outlook) -> jax.Array:
        """The clearance beyond which a coupon is missed."""
        barrier = self.product.coupon_barrier
        return jnp.zeros(()) if barrier is None else outlook.clearance_of(per_path(barrier))

    def _paid(self, state: _Alive, now: Point, lives: jax.Array, misses: jax.Array) -> jax.Array:
        coupons = per_path(self.product.coupon) * (1 - misses)
        flow, late = 1 - lives + coupons, state.owed * coupons
        if self.product.coupon_barrier is None:
            flow += late
        flow = self._on("untouched", 0.0, self._on("memory", late, flow))
        return state.value + state.weight * flow * now.date.discount

    def advance(self, state: _Alive, before: Point, now: Point, role: Role) -> _Alive:
        is_due, is_watched = self.next_date(state.passed, state.watched)
        if self.is_continuous:
            is_due, is_watched = role.on_date, np.True_
        # A knock-in's date may repeat the last, which is `settle`'s.
        observes = role.observes if self.product.knock_in is None else role.observes & ~role.ends
        outlook = self._outlook(state, now, is_due)
        outlook = outlook._replace(variance=None) if role.is_drawn else outlook
        return select(observes, self._lived_through(state, now, outlook, is_due, is_watched), state)

    def _lived_through(
        self, state: _Alive, now: Point, outlook: _Outlook, is_due: Mask, is_watched: Mask
    ) -> _Alive:
        """The state after a date that is one of its own, one of the knock-in's, or both."""
        shares, high = _shares(now), None
        if self.product.knock_in is not None:
            must_clear = self._is_on("untouched") & is_watched
            high = jnp.where(must_clear, self._floor(state, now, outlook), REMOTE)
        chance, clearance = outlook.draw(shares, 0.0, high)
        gap, owed = self._coupon_gap(outlook) * is_due, state.owed + is_due
        misses = chance if self.product.coupon_barrier is None else outlook.chance_beyond(gap)
        value = self._paid(state, now, chance, misses)
        if "memory" in self._branches():
            *sided, missed = _on_one_side(outlook, shares, gap, misses / (chance + 1e-30))
            chance, clearance = select(self._is_on("memory") & is_due, sided, [chance, clearance])
            owed = jnp.where(missed | ~is_due, owed, 0.0)
        log_spot = outlook.log_trigger - clearance
        if self.is_continuous:
            chance *= self._on("untouched", self._no_touch(state, now, log_spot), 1.0)
        counts = state.passed + is_due, state.watched + is_watched
        return _Alive(now, state.weight * chance, log_spot, value, owed, *counts)

    def _floor(self, state: _Alive, now: Point, outlook: _Outlook) -> jax.Array:
        """The clearance of a touch. A jump ends a step, and S must be clear before it too."""
        floor = outlook.clearance_of(per_path(self.product.protection))
        return at_least(floor - at_least(self._jump(state, now), 0.0), 0.0)

    def _jump(self, state: _Alive, now: Point) -> Real:
        is_one_step = self.is_continuous and now.extremes is None
        return now.bridge.jumps_below - state.seen.bridge.jumps_below if is_one_step else 0.0

    def _no_touch(self, state: _Alive, now: Point, log_spot: jax.Array) -> jax.Array:
        """The chance of no touch since the point seen last, on a path that is now at `log_spot`."""
        barrier = at_least(lognormal.log_level(per_path(self.product.protection)), -REMOTE)
        if now.extremes is not None:  # A path that a whole book shares knows its least spot.
            lowest = jnp.log(now.date.forward) - now.date.carry + now.extremes.lowest
            return jnp.where(lowest > barrier, 1.0, 0.0)
        first = state.log_spot - barrier + (0.0 if now.drops is None else now.drops.last)
        last = log_spot - barrier - self._jump(state, now)
        return clear_of(at_least(first, 0.0), last, variation_since(state.seen, now), now, 1.0)

    def settle(self, state: _Alive, before: Point, now: Point) -> jax.Array:
        note, outlook, strike = self.product, self._outlook(state, now, np.True_), self.strike()
        lives, misses = outlook.chance_beyond(0.0), outlook.chance_beyond(self._coupon_gap(outlook))
        edge = outlook.clearance_of(per_path(note.protection) if note.knock_in is None else strike)
        loss = outlook.loss_beyond(edge, strike)
        last = self._on("memory", 0.0, lives - loss)
        if note.knock_in is not None:
            last = self._on("untouched", loss - self._loss_at_last(state, now, outlook, edge), last)
        return self._paid(state, now, lives, misses) / now.date.discount + state.weight * last

    def _loss_at_last(self, state: _Alive, now: Point, outlook: _Outlook, edge: Array) -> jax.Array:
        """The loss, beyond the clearance `edge`, from a first touch since the point seen last."""
        floor, strike = at_least(self._floor(state, now, outlook), edge), self.strike()
        loss = outlook.loss_beyond(floor, strike)
        if not self.is_continuous:
            return loss * self.next_date(state.passed, state.watched)[1]
        chance, clearance = outlook.draw(_shares(now), edge, floor)
        log_spot = outlook.log_trigger - clearance
        touches = chance * (1 - self._no_touch(state, now, log_spot))
        return loss + touches * (1 - jnp.exp(log_spot) / strike)

    def settle_apart(self, state: _Alive, now: Point, free: Point) -> list[jax.Array]:
        return [self.settle(state, now, now)]


def _shares(now: Point) -> tuple[jax.Array, jax.Array]:
    """The quantile at which to draw a clearance, and 1 less it."""
    return tails(-now.spot.normal.astype(jnp.float32))


def _on_one_side(
    outlook: _Outlook, shares: tuple[Array, Array], gap: Array, odds: jax.Array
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
    chance, clearance = outlook.draw(within, low, high)
    return chance / size, clearance, missed
