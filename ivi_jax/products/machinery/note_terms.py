"""An autocallable's terms: which are allowed, which look like slips, and when each applies."""

from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import (
    Array,
    Mask,
    Word,
    as_arrays,
    is_traced,
    known_values,
    leading,
    namespace,
    or_zero,
)
from ivi_jax.checks.errors import InputError, warn
from ivi_jax.checks.rules import Rule, boolean, non_negative, positive, require_choice, schedule
from ivi_jax.market import Market
from ivi_jax.products.base import Contract, Leeway, Product
from ivi_jax.products.machinery.knock import SAME_DATE
from ivi_jax.products.machinery.options import count_of, given_rules, per_path

SomeNote = TypeVar("SomeNote", bound=Product)


def with_triggers_settled(note: Any, on_several: bool = False) -> Any:
    """The note with arrays for fields, and with `trigger_by_date` settled.

    Like any field's array, a list of triggers makes a note for each. By default it is a schedule
    only if it holds an infinity, or has a level for each date of a note with a knock-in or on
    several assets. Programs that rely on the first meaning have none of those.
    """
    note = as_arrays(note)
    if note.trigger_by_date is not None:
        return note
    levels, fits = known_values(note.trigger), note.trigger.shape == note.dates.shape
    skips_a_date = levels.ndim == 1 and not is_traced(levels) and bool((levels == np.inf).any())
    is_schedule = skips_a_date or (fits and (on_several or note.knock_in is not None))
    if fits and levels.size > 1 and not is_schedule:
        warn(
            f"these {levels.size} triggers make {levels.size} notes: give trigger_by_date=True for "
            "one note with a trigger for each date, or False to say that this is meant"
        )
    return note.replace(trigger_by_date=is_schedule)


class NoteTerms(Contract[SomeNote]):
    product: Any
    elementwise = (
        *("trigger", "coupon", "protection", "strike", "coupon_barrier", "step_down", "unpaid"),
        "touched",
    )
    schedule = "dates"
    distinct = ("coupon_barrier", "knock_in")

    @classmethod
    def converted(cls, product: SomeNote, assets: int) -> Any:
        return with_triggers_settled(super().converted(product, assets))

    @property
    def is_continuous(self) -> bool:
        return isinstance(self.product.knock_in, Word)

    @property
    def watch_dates(self) -> Array | None:
        return None if self.is_continuous else self.product.knock_in

    def terms(self) -> dict[str, Array]:
        return {name: x for name, x in super().terms().items() if name not in self.by_date()}

    def by_date(self) -> tuple[str, ...]:
        return "dates", "knock_in", *["trigger"] * bool(self.product.trigger_by_date)

    def rules(self) -> list[Rule]:
        note = self.product
        require_choice("memory", note.memory, (False, True))
        if note.unpaid is not None and note.coupon_barrier is not None and not note.memory:
            raise InputError("unpaid needs memory=True: without it a missed coupon is lost")
        return [
            schedule("dates", note.dates),
            *self._trigger_rules(),
            non_negative("coupon", note.coupon),
            non_negative("protection", note.protection),
            *given_rules(note, strike=positive, coupon_barrier=non_negative),
            *given_rules(note, step_down=non_negative, unpaid=non_negative, touched=boolean),
            *self._knock_in_rules(),
        ]

    def _trigger_rules(self) -> list[Rule]:
        note, trigger = self.product, self.product.trigger
        require_choice("trigger_by_date", note.trigger_by_date, (None, False, True))
        if note.step_down is not None and note.unpaid is not None and note.strike is None:
            raise InputError("a note under way whose trigger steps down needs its strike")
        rules = [Rule("trigger", trigger, trigger > 0, "> 0, or infinite for no call")]
        if not note.trigger_by_date:
            last = trigger - (len(note.dates) - 1) * or_zero(note.step_down)
            rules.append(Rule("the last trigger, after each step_down,", last, last > 0, "> 0"))
            is_a_strike = trigger < np.inf
        elif note.step_down is not None:
            raise InputError("give a trigger for each date or a step_down, not both")
        elif trigger.shape != note.dates.shape:
            raise InputError(
                f"trigger must hold one level for each of the {len(note.dates)} dates, got shape "
                f"{trigger.shape}"
            )
        else:
            rules, least = [rules[0].as_a_whole()], trigger.min()
            is_a_strike = (least < np.inf) & ((trigger == least) | (trigger == np.inf)).all()
        allowed = "one finite level, unless a strike is given"
        return rules + [Rule("trigger", trigger, is_a_strike, allowed)] * (note.strike is None)

    def _knock_in_rules(self) -> list[Rule]:
        note, watched = self.product, self.watch_dates
        if self.is_continuous:
            require_choice("knock_in, if not a list of times,", str(note.knock_in), ["continuous"])
        if note.touched is not None and note.knock_in is None:
            raise InputError("touched needs a knock_in: without one, only the last date counts")
        if watched is None:
            return []
        in_order, last = schedule("knock_in", watched), note.dates[-1] * (1 + SAME_DATE)
        return [
            in_order,
            Rule("knock_in", watched, watched[-1] <= last, "no later than the last date"),
        ]

    def warnings(self, market: Market) -> Iterator[str]:
        """Its price looks plausible whatever its terms are, so a slip in them would go unseen."""
        note, units = self.product, "levels are in the spot's units"
        spot = np.nan if is_traced(market.spot) else market.spot
        trigger = self.least_trigger()
        is_called = trigger < np.inf
        name = "trigger" if is_called.all() else "strike"
        level = np.where(is_called, trigger, or_zero(note.strike))
        is_far = (level > 3 * spot) | (level < spot / 3)
        slips = [
            (name, level, is_far, f"is far from the spot of {np.mean(spot):g}: {units}"),
            ("protection", note.protection, note.protection > level, f"is above the {name}"),
            (
                "coupon",
                note.coupon,
                note.coupon >= 0.5,
                "is for each date, as a fraction: 2% is 0.02",
            ),
        ]
        if self.watch_dates is not None:
            is_under = (spot < note.protection) & (or_zero(note.touched) == 0)
            slips.append(
                ("protection", note.protection, is_under, "is above the spot, yet untouched")
            )
        for other in ("protection", "strike", "coupon_barrier"):
            own = or_zero(getattr(note, other))
            slips.append(
                (other, own, own < 0.2 * level, f"is under a fifth of the {name}: {units}")
            )
        for term, values, is_odd, why in slips:
            values, is_odd = np.broadcast_arrays(values, is_odd)
            for value in values[is_odd & (values > 0)][:1]:
                yield f"in this {self.label()}, {term} {value:g} {why}"

    def dates(self) -> Array:
        """Its own dates and the knock-in's. One that is both leaves a repeat of the last."""
        dates, watched = self.product.dates, self.watch_dates
        if watched is None:
            return dates
        xp = namespace(dates, watched)
        is_both = (xp.abs(watched[:, None] - dates) <= SAME_DATE * dates).any(-1)
        return xp.sort(xp.append(dates, xp.where(is_both, dates[-1], watched)))

    def next_date(self, passed: jax.Array, watched: jax.Array) -> tuple[Mask, Mask]:
        """Whether the next of `dates()` is one of its own, and whether one of the knock-in's.

        `passed` and `watched` count those that are behind. Counts, unlike times, survive ageing.
        """
        if (times := self.watch_dates) is None:
            return np.True_, np.False_
        due, watch = _at(self.product.dates, passed), _at(times, watched)
        watch = jnp.where(watched < count_of(times), watch, jnp.inf)
        return watch >= due * (1 - SAME_DATE), watch <= due * (1 + SAME_DATE)

    def trigger_after(self, passed: jax.Array) -> jax.Array:
        """The trigger on the date that follows this many, with an axis of paths."""
        note = self.product
        if note.trigger_by_date:
            return _at(note.trigger, passed)
        return per_path(note.trigger) - passed * per_path(or_zero(note.step_down))

    def strike(self) -> jax.Array:
        """The strike, with an axis of paths. In a portfolio, one that is left out is 0."""
        given = or_zero(self.product.strike)
        return per_path(jnp.where(given > 0, given, self.least_trigger()))

    def least_trigger(self) -> Array:
        """The least of a note's triggers by date, or else its one trigger."""
        note = self.product
        return (
            leading(note.trigger.min(-1), len(self.shape()))
            if note.trigger_by_date
            else note.trigger
        )

    def smooth_range(self, spot: Array) -> Array:
        note, watched = self.product, self.watch_dates
        trigger = note.trigger[0] if note.trigger_by_date else note.trigger
        levels = trigger, note.protection, or_zero(note.coupon_barrier)
        distances = abs(jnp.log(jnp.stack(jnp.broadcast_arrays(*levels)) / spot))
        is_watched = self.is_continuous if watched is None else watched[0] == 0
        return jnp.minimum(
            jnp.where(note.dates[0] == 0, distances.min(), jnp.inf),
            jnp.where(is_watched, distances[1].min(), jnp.inf),
        )

    def leeway(self, market: Market, vol: float) -> Leeway:
        note, watched = self.product, self.watch_dates
        triggers = note.trigger - np.arange(len(note.dates)) * or_zero(note.step_down)
        levels = np.append(triggers, or_zero(note.coupon_barrier) or triggers)
        distance = abs(np.log(levels / market.spot)).min()
        first, last = float(note.dates[0]), note.dates[-1]  # It may pay then, however far they are.
        leeway = Leeway.from_level(distance, first, last, vol)._replace(time=first)
        if note.knock_in is None or or_zero(note.touched) or not note.protection:
            return leeway
        distance = max(np.log(market.spot / note.protection), 0.0)
        of_touch = Leeway.from_level(distance, 0.0 if watched is None else watched[0], last, vol)
        return Leeway(*map(min, leeway, of_touch))

    def fixes_today(self, spot: Array) -> bool:
        note, watched = self.product, self.watch_dates
        is_watched = self.is_continuous if watched is None else watched[0] == 0
        is_touch = is_watched and spot <= note.protection and not or_zero(note.touched)
        return bool(note.dates[0] == 0 or is_touch)


def _at(by_date: Array, count: jax.Array) -> jax.Array:
    return jnp.asarray(by_date).at[count.astype(int)].get(mode="clip")
