"""What barrier options share: one-step survival (Glasserman and Staum, 2001).

No path is knocked out. Each is drawn from the part of its law that survives, and weighted by the
probability of that part, so the estimate is smooth in every input. Positions are measured by the
clearance: the distance of log S from a barrier, positive on the side where the option lives.
"""

import abc
import functools
from typing import Any, ClassVar, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import (
    Array,
    OptionalField,
    Real,
    is_given,
    namespace,
    optional,
    or_zero,
    select,
    static,
)
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import Rule, boolean, non_negative, require_choice, schedule
from ivi_jax.market import Market
from ivi_jax.numerics import lognormal
from ivi_jax.numerics.elementary import at_least, inverse, log
from ivi_jax.numerics.likelihood_ratio import tilt_near_boundary
from ivi_jax.numerics.loops import first_where
from ivi_jax.numerics.smoothness.judge import JUMPING, Flaw
from ivi_jax.numerics.stable import safe_sqrt
from ivi_jax.numerics.truncated import chance_between, truncated_normal
from ivi_jax.numerics.wedge import no_touch
from ivi_jax.products.abilities import ConditionsOnSurvival, FirstPassage
from ivi_jax.products.base import Contract, Leeway, PaidOnce, Product, Role, Traits
from ivi_jax.products.machinery.options import given_rules, option_rules, per_path, sign_of
from ivi_jax.products.point import Extremes, Point, Track
from ivi_jax.runtime.fusion import stored, with_stored_slopes

REMOTE = 100.0  # A clearance that no path reaches,
TINY = 1e-12  # and what stands for 0 in a denominator.
SAME_DATE = 1e-6  # Relative: a monitoring date this near maturity is maturity.
_SHARPNESS = 0.8  # A skew can make the vol at a barrier low, and the price bend sooner.


class Knock(PaidOnce):
    """The keywords of `Barrier` and `DoubleBarrier`."""

    rebate_at: str | None = static(default=None, kw_only=True)
    touched: OptionalField = optional(default=None, kw_only=True)


class Style(NamedTuple):
    """A kind of barrier, in numbers."""

    side: Any  # 1 for a barrier below, and -1 for one above.
    knocks_in: Any
    at_touch: Any  # Whether its rebate is paid at the touch, and not at maturity.


class Survivor(NamedTuple):
    seen: Point  # The point that it observed last.
    weight: jax.Array  # The chance of no touch so far.
    clearance: jax.Array
    free_shock: jax.Array  # The shock so far of the same path with no barrier, for a knock-in.
    touches: Any  # If there is a rebate: today's value of 1 paid at a touch so far.
    final_draw: Any
    """For a continuous barrier with a rebate: (weight, clearance) at maturity, in `_paying_range`.

    The rebate crosses the last step again, so `weight` and `clearance` must stay as they were a
    step before. With no rebate this is None, and the last draw overwrites those two fields.
    """


SomeKnock = TypeVar("SomeKnock", bound=Knock)


class KnockContract(Contract[SomeKnock], ConditionsOnSurvival, FirstPassage):
    product: Any
    kinds: ClassVar[tuple[str, ...]]
    general_kind: ClassVar[type[Product]]  # The product with a field `style`, and no `kind`.
    schedule = "monitoring"
    distinct = ("monitoring",)

    @abc.abstractmethod
    def levels(self) -> tuple[Array, ...]:
        """Its one barrier, or the lower and the upper."""

    def origin(self) -> Array:
        """The barrier that clearances are measured from."""
        return self.levels()[0]

    def top(self) -> Array | None:
        """The clearance of a second barrier, with an axis of paths."""
        first, *others = self.levels()
        return per_path(jnp.log(others[0] / first)) if others else None

    def style(self) -> Style:
        if hasattr(self.product, "style"):
            return Style(*self.product.style)
        kind, when = self.product.kind, self.product.rebate_at
        knocks_in = kind.endswith("in")
        at_touch = not knocks_in and when != "maturity"
        return Style(-1.0 if kind.startswith("up") else 1.0, float(knocks_in), float(at_touch))

    def general(self) -> Product:
        fields = vars(self.product) | {"kind": "", "rebate_at": None}
        return self.general_kind(**fields, style=np.array(self.style()))  # type: ignore[call-arg]

    def label(self) -> str:
        return self.general_kind.__mro__[1].__name__

    def rules(self) -> list[Rule]:
        option = self.product
        require_choice("kind", option.kind, self.kinds)
        require_choice("rebate_at", option.rebate_at, (None, "touch", "maturity"))
        if option.rebate_at == "touch" and option.kind.endswith("in"):
            raise InputError('a knock-in pays its rebate if never touched: not rebate_at="touch"')
        rules = [
            *option_rules(option.strike, option.is_call),
            non_negative("maturity", option.maturity),
            *given_rules(option, rebate=non_negative, touched=boolean),
        ]
        if option.monitoring is None:
            return rules
        if option.monitoring.ndim == 0:
            raise InputError("monitoring must be a list of times in years, or None for continuous")
        dates = schedule("monitoring", option.monitoring)
        in_time = (option.monitoring[-1] <= option.maturity * (1 + SAME_DATE)).all()
        in_life = Rule("monitoring", option.monitoring, in_time, "no later than maturity")
        return [*rules, dates, in_life]

    def dates(self) -> Array:
        maturity, monitoring = self.product.maturity[..., None], self.product.monitoring
        if monitoring is None:
            return maturity
        xp = namespace(maturity, monitoring)
        return xp.concatenate(
            [xp.where(self._is_early(monitoring), monitoring, maturity), maturity], -1
        )

    def _is_early(self, time: Array) -> Array:
        return time < self.product.maturity[..., None] * (1 - SAME_DATE)

    def flaws(self) -> list[Flaw]:
        return [JUMPING]

    def traits(self) -> Traits:
        continuous = self.product.monitoring is None
        return Traits(
            steps=256,
            watches_every_step=continuous,
            kinks_at_drops=continuous,
            feels_heavy_tails=True,
        )

    def _distance(self, spot: Array) -> Array:
        """The distance in log S to the nearest barrier. It is infinite once `touched`."""
        xp = namespace(self.product, spot)
        nearest = functools.reduce(xp.minimum, (xp.abs(xp.log(spot / x)) for x in self.levels()))
        return xp.where(or_zero(self.product.touched) == 0, nearest, np.inf)

    def smooth_range(self, spot: Array) -> Array:
        is_watched = True if self.product.monitoring is None else self.product.monitoring[0] == 0
        return jnp.where(is_watched, self._distance(spot), jnp.inf)

    def leeway(self, market: Market, vol: float) -> Leeway:
        first = 0.0 if self.product.monitoring is None else self.product.monitoring[0]
        leeway = Leeway.from_level(self._distance(market.spot), first, self.product.maturity, vol)
        leeway = leeway._replace(spot=_SHARPNESS * leeway.spot)
        # From beyond the barrier, it is likely to end on its first date.
        return leeway._replace(time=first) if first and self._is_beyond(market.spot) else leeway

    def _is_outside(self, clearance: Array) -> Array:
        """Whether each clearance is at or beyond a barrier. The last axis is that of paths."""
        top = self.top()
        return clearance <= 0 if top is None else (clearance <= 0) | (clearance >= top)

    def _is_beyond(self, spot: Array) -> bool:
        clearance = self.style().side * np.log(spot / self.origin())
        return bool(self._is_outside(clearance).all() and not or_zero(self.product.touched))

    def fixes_today(self, spot: Array) -> bool:
        is_watched = self.product.monitoring is None or self.product.monitoring[0] == 0
        return bool(self.product.maturity == 0 or (is_watched and self._is_beyond(spot)))

    def alive(self, state: Survivor) -> jax.Array:
        return state.weight

    def start(self, today: Point) -> Survivor:
        clearance = self.style().side * log(today.date.forward / per_path(self.origin()))
        weight = untouched = 1.0 - per_path(or_zero(self.product.touched))
        if self.product.monitoring is None:
            top = REMOTE if (top := self.top()) is None else top
            alive = ~self._is_outside(clearance)
            weight, clearance = weight * alive, jnp.where(alive, clearance, jnp.minimum(top / 2, 1))
        touches = untouched - weight if is_given(self.product.rebate) else None
        is_apart = touches is not None and self.product.monitoring is None
        final_draw = (weight, clearance) if is_apart else None
        return Survivor(today, weight, clearance, jnp.zeros(()), touches, final_draw)

    def _next_clearance(self, state: Survivor, now: Point) -> tuple[jax.Array, jax.Array]:
        """The mean and the variance of the clearance at `now`."""
        variance = now.variance_since(state.seen)
        return state.clearance + self.style().side * now.move_since(state.seen), variance

    def _survive(
        self, state: Survivor, now: Point, low: Real, high: Real | None
    ) -> tuple[jax.Array, jax.Array]:
        """The chance of living on to a clearance in this range, and a draw of that clearance."""
        side, top = self.style().side, self.top()
        if self.product.monitoring is not None:
            mean, variance = self._next_clearance(state, now)
            return truncated_normal(mean, variance, side * now.spot.normal, low, high)
        # A jump ends the step, so the path must be alive both before and after it.
        below = now.bridge.jumps_below - state.seen.bridge.jumps_below
        above = now.bridge.jumps_above - state.seen.bridge.jumps_above
        jump = jnp.where(side > 0, below, -above)
        low = jnp.where(jump > low, jump, low)
        if top is not None and high is not None:
            high = jnp.where(top + above < high, top + above, high)
        high = None if high is None else jnp.where(low > high, low, high)
        chance, clearance = self._tilted_draw(state, now, low, high)
        untouched = self._bridge_chance(state, now, clearance, jump, above)
        return with_stored_slopes(chance * untouched), clearance

    def _tilted_draw(
        self, state: Survivor, now: Point, low: Real, high: Real | None
    ) -> tuple[jax.Array, jax.Array]:
        """The chance that the step ends in this range, times a likelihood ratio; and a draw in it.

        That ratio is 1. Near a barrier, its derivative takes over from the draw's, which is noisy
        there: see `numerics.likelihood_ratio`.
        """
        (mean, variance), top = self._next_clearance(state, now), self.top()
        before, after, direction = state.clearance, mean, cast(Real, 1.0)
        if top is not None:  # Measure from the nearer barrier.
            is_high = state.clearance > top / 2
            before, after = (jnp.where(is_high, top - x, x) for x in (before, after))
            direction = jnp.where(is_high, -1.0, 1.0)
        mean, variance = with_stored_slopes(mean), with_stored_slopes(variance)
        nearest, normal = jnp.clip(after, 0.0, before), self.style().side * now.spot.normal
        tilt = direction * tilt_near_boundary(before, nearest, variance, now.tilt_rate)
        chance, clearance = truncated_normal(mean - tilt * variance, variance, normal, low, high)
        clearance = stored(clearance)
        return chance * jnp.exp(tilt * (clearance - mean + tilt * variance / 2)), clearance

    def _bridge_chance(
        self, state: Survivor, now: Point, clearance: Array, jump: Array, jump_above: Array
    ) -> jax.Array:
        """The chance of no touch inside the step: after any dividend, and before any jump."""
        side, first, last = self.style().side, state.clearance, clearance - jump
        if now.drops is not None:
            first = at_least(first + side * now.drops.last, 0.0)
        variation = variation_since(state.seen, now)
        untouched = clear_of(first, last, variation, now, side)
        if (top := self.top()) is None:
            return untouched
        untouched *= clear_of(top - first, top - clearance + jump_above, variation, now, -1.0)
        return _with_both(untouched, first, last, top, variation)

    def _touches(self, state: Survivor, now: Point, chance: jax.Array) -> Any:
        if state.touches is None:
            return None
        discount = now.date.discount
        if self.product.monitoring is None:  # Such a touch is paid half way through the step.
            discount = jnp.sqrt(state.seen.date.discount * discount)
        return state.touches + state.weight * (1 - chance) * discount

    def observe(self, state: Survivor, before: Point, now: Point) -> Survivor:
        """Survive one monitoring date. Maturity's shock is left to smooth `settle`'s payoff."""
        chance, clearance = self._survive(state, now, 0.0, self.top())
        return self._moved_on(state, now, chance, clearance, np.array(True))

    def advance(self, state: Survivor, before: Point, now: Point, role: Role) -> Survivor:
        """Survive one step of a continuous barrier. Listed dates go to `observe` instead.

        The last step is taken here too, not in `settle`, which halves what is compiled. It is drawn
        inside `_paying_range`, so the payoff has no kink, and it leaves `seen` a step before.
        """
        observes, ends = role.observes, role.ends
        if self.product.monitoring is not None:
            return select(observes & ~ends, self.observe(state, before, now), state)
        (low, high), top = self._paying_range(), REMOTE if (top := self.top()) is None else top
        chance, clearance = self._survive(
            state, now, jnp.where(ends, low, 0.0), jnp.where(ends, high, top)
        )
        new = self._moved_on(
            state, now, chance, clearance, observes & self._is_early(now.date.time)
        )
        drawn = state.weight * chance, clearance
        if state.final_draw:
            return new._replace(final_draw=select(ends, drawn, state.final_draw))
        weight, clearance = select(ends, drawn, (new.weight, new.clearance))
        return new._replace(weight=weight, clearance=clearance)

    def _moved_on(
        self, state: Survivor, now: Point, chance: jax.Array, clearance: jax.Array, where: Array
    ) -> Survivor:
        if (top := self.top()) is not None:  # A dead path too must stay between the barriers.
            clearance = jnp.where(clearance < top, clearance, top / 2)
        variance = now.variance_since(state.seen)
        free_shock = state.free_shock + safe_sqrt(variance) * now.spot.normal
        touches = self._touches(state, now, chance)
        new = Survivor(now, state.weight * chance, clearance, free_shock, touches, state.final_draw)
        return select(where, new, state)

    def log_spot(self, state: Survivor, now: Point) -> jax.Array:
        clearance = self._next_clearance(state, now)[0]
        return jnp.log(per_path(self.origin())) + self.style().side * clearance

    def settle(self, state: Survivor, before: Point, now: Point) -> jax.Array:
        variance = self._next_clearance(state, now)[1]
        spot = now.spot._replace(drift=now.spot.drift + state.free_shock, shock_variance=variance)
        first, *others = self.settle_apart(state, now, now._replace(spot=spot))
        return sum(others, first)

    def settle_apart(self, state: Survivor, now: Point, free: Point) -> list[jax.Array]:
        """A knock-in is the vanilla option, on the free path, less the knock-out."""
        knocks_in = self.style().knocks_in
        own = (1 - 2 * knocks_in) * self._knock_out(state, now)
        if state.touches is not None:
            own += per_path(self.product.rebate) * self._rebate_share(state, now)
        if isinstance(knocks_in, float) and not knocks_in:
            return [own]
        return [own, knocks_in * self._vanilla(free.log_mean, free.spot.shock_variance)]

    def _vanilla(self, log_mean: jax.Array, variance: jax.Array) -> jax.Array:
        strike, sign = per_path(self.product.strike), per_path(sign_of(self.product.is_call))
        return lognormal.vanilla(log_mean + variance / 2, strike, variance, sign)

    def _paying_range(self) -> tuple[jax.Array, jax.Array]:
        """The (low, high) clearances at maturity between which it is alive and in the money."""
        strike, barrier = per_path(self.product.strike), per_path(self.origin())
        sign, side = per_path(sign_of(self.product.is_call)), self.style().side
        top = REMOTE if (top := self.top()) is None else top
        edge = jnp.clip(side * lognormal.log_level(strike / barrier), 0.0, top)
        return jnp.where(sign == side, edge, 0.0), jnp.where(sign == side, top, edge)

    def _knock_out(self, state: Survivor, now: Point) -> jax.Array:
        """The knock-out's undiscounted value on each path, without any rebate."""
        strike, barrier = per_path(self.product.strike), per_path(self.origin())
        sign, side = per_path(sign_of(self.product.is_call)), self.style().side
        if self.product.monitoring is None:
            weight, clearance = state.final_draw or (state.weight, state.clearance)
            spot = barrier * jnp.exp(side * jnp.where(weight > 0, clearance, 0))
            return weight * sign * (spot - strike)
        (low, high), (mean, variance) = self._paying_range(), self._next_clearance(state, now)
        growth = jnp.exp(side * mean + variance / 2)
        shares = growth * chance_between(mean + side * variance, variance, low, high)
        watched = sign * (barrier * shares - strike * chance_between(mean, variance, low, high))
        unwatched = self._vanilla(jnp.log(barrier) + side * mean, variance)
        return state.weight * jnp.where(
            self._is_early(self.product.monitoring[-1]), unwatched, watched
        )

    def _rebate_share(self, state: Survivor, now: Point) -> jax.Array:
        (_, knocks_in, at_touch), chance = (
            self.style(),
            self._survive(state, now, 0.0, self.top())[0],
        )
        if self.product.monitoring is not None:
            chance = jnp.where(self._is_early(self.product.monitoring[-1]), 1.0, chance)
        alive = state.weight * chance
        touches = self._touches(state, now, chance) / now.date.payment_discount()
        return jnp.where(knocks_in, alive, jnp.where(at_touch, touches, 1 - alive))

    def on_shared_path(self, today: Point, path: Track, last: Point, last_leg: Array) -> Any:
        """The extremes only move outwards, so bisection finds the first touch."""
        (side, knocks_in, at_touch), option = self.style(), self.product
        start, top = side * jnp.log(today.date.forward / self.origin()), self.top()
        each_path, was_touched = np.arange(len(last.weight)), or_zero(option.touched) != 0

        def has_touched(leg: jax.Array) -> jax.Array:
            low, high = (x[leg, each_path] for x in cast(Extremes, path.extremes))
            touched = start + jnp.where(side > 0, low, -high) <= 0
            return touched if top is None else touched | (start + high >= top)

        leg = first_where(has_touched, last_leg + 1, last.weight.shape)
        is_alive = (leg > last_leg) & ~was_touched
        at_once, leg = self._is_outside(start), jnp.minimum(leg, last_leg)
        end = path.date.time[jnp.where(at_once | was_touched, last_leg, leg), 0]
        # Such a touch is paid half way through the step.
        discounts = jnp.append(1.0, path.date.discount[:, 0])
        if_touched = jnp.where(at_once, 1.0, jnp.sqrt(discounts[:-1] * discounts[1:])[leg])

        discount, pays_option = last.date.payment_discount(), is_alive != (knocks_in != 0)
        rebate = or_zero(option.rebate) * jnp.where(at_touch, if_touched * ~was_touched, discount)
        payoff = jnp.maximum(sign_of(option.is_call) * (jnp.exp(last.log_spot) - option.strike), 0)
        return jnp.where(pays_option, payoff * discount, rebate), end


def variation_since(before: Point, now: Point) -> jax.Array:
    return now.bridge.quadratic_variation - before.bridge.quadratic_variation + TINY


def clear_of(first: Array, last: Array, variation: Array, now: Point, side: Real) -> jax.Array:
    """The chance of not touching one barrier within a step, from the clearances at its ends.

    `numerics.wedge` defines x and xi. With no vol-of-vol, 1 / xi is 0 and this is the Brownian
    bridge's 1 - exp(-2 first last / variation).
    """
    last = at_least(last, 0.0) + TINY
    inverse_xi = now.bridge.inverse_distance * variation / 2 * inverse(last)
    return no_touch(
        2 * first * last * inverse(variation), inverse_xi, now.bridge.correlation * -side
    )


def _with_both(apart: Array, first: Array, last: Array, top: Array, variation: Array) -> jax.Array:
    """The chance of touching neither barrier, from `apart`, the product of each one's chance.

    The two are not independent. The correction is a Brownian bridge's, by the method of images.
    """

    def image(distance: Array) -> jax.Array:
        return jnp.exp(-jnp.clip(2 * distance * inverse(variation), 0.0, 60.0).astype(jnp.float32))

    across = sum(image(n * top * (n * top + last - first)) for n in (-2, -1, 1, 2))
    beyond = sum(image((first + n * top) * (last + n * top)) for n in (-2, 1))
    both = across - beyond - image(first * last + (top - first) * (top - last))
    return jnp.where((variation < 2 * top**2) & (apart + both > 0), apart + both, 0.0)
