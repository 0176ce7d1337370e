"""From one row of a file of trades to its product."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ivi_jax.checks.data import field_names
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import require_choice
from ivi_jax.desk.trades.cells import FREQUENCIES, CellReader, truth_of, word_of
from ivi_jax.products import PRODUCTS
from ivi_jax.products.barrier import Barrier
from ivi_jax.products.base import Product, product_as_arrays
from ivi_jax.products.double_barrier import DoubleBarrier
from ivi_jax.products.forward import Forward, Future
from ivi_jax.quotes.files.sheets import Cell
from ivi_jax.quotes.words.dates import looks_like_date
from ivi_jax.quotes.words.numbers import is_number
from ivi_jax.quotes.words.vocabulary import SIDES

_TOUCHES: dict[str, Callable[..., Product]] = {
    "one-touch": Barrier.one_touch,
    "no-touch": Barrier.no_touch,
    "double-no-touch": DoubleBarrier.no_touch,
}
_CLASSES: dict[str, type[Product]] = {**PRODUCTS, "forward": Forward, "future": Future}
KINDS: dict[str, Callable[..., Product]] = {**_CLASSES, **_TOUCHES, "stock": Forward.stock}
_SYNONYMS = dict.fromkeys(("share", "shares", "equity", "etf"), "stock") | {"futures": "future"}
_OF_TOUCHES = "monitoring", "rebate", "rebate_at", "touched", "payment"

_OF_THE_PAST = {
    "fixing": "the spot of that day",
    "realised": "the variance since its start (not annualised: 20% for half a year is 0.02)",
    "last_fixing": "the spot of its last fixing",
    "touched": "yes or no",
}
_FARTHEST = 20  # A level must be within this factor of the spot.
_LEVELS = (
    *("barrier", "lower", "upper", "trigger", "protection", "coupon_barrier"),
    *("fixing", "last_fixing", "past_fixings"),
)
_ON_VARIANCE = "variance-swap", "variance-option", "realised-variance-swap"

TIMES = "maturity", "start", "payment"
_OWN_DATES = "fixings", "dates", "monitoring"
SCHEDULES = *_OWN_DATES, "knock_in"
_WATCHES = "monitoring", "knock_in"
_WORDS = "kind", "direction", "average", "rebate_at"
_SWITCHES = "annualised", "memory", "touched"
_FIELDS = dict.fromkeys(name for kind in PRODUCTS.values() for name in field_names(kind))
TERMS = [
    *(name for name in _FIELDS if name not in ("is_call", "trigger_by_date")),
    "type",
    "direction",
]
NUMBERS = [x for x in TERMS if x not in (*SCHEDULES, *_WORDS, *_SWITCHES, "type", "past_fixings")]


def label_of(cell: Cell) -> str:
    label = _SYNONYMS.get(word_of(cell), word_of(cell))
    require_choice("product", label, KINDS)
    return label


def product_of(label: str, cells: dict[str, Cell], reader: CellReader) -> Product:
    """The product of kind `label`, from `cells`: the row's terms that are not empty."""
    terms = {}
    for name, cell in cells.items():
        try:
            terms[name] = _term(label, name, cell, reader)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    allowed, needed = _fields(label)
    if terms.get("monitoring") == "continuous" and "monitoring" in allowed:
        del terms["monitoring"]
    start = terms.get("start") if "start" in allowed else terms.pop("start", None)
    has_schedule = [name for name in _OWN_DATES if name in terms and name in allowed]
    uses_start = "start" in allowed or any(isinstance(terms[name], str) for name in has_schedule)
    uses_start &= "realised" not in allowed  # A swap's first return would run from today.
    if start is not None and start > 0 and not uses_start:
        raise InputError(f"this {label} cannot have a start after today")
    for name in has_schedule:
        _settle_schedule(terms, name, start, "maturity" in allowed, reader)
    if {"knock_in", "dates"} <= terms.keys() & allowed:
        _settle_knock_in(terms, start, reader)
    to_come = [x for x in TIMES if x in terms and (x != "start" or terms[x] > 0)]
    terms |= {name: reader.rolled(terms[name]) for name in to_come}
    if label == "future" and terms.get("maturity", -1) >= 0:  # It has just been settled.
        terms.setdefault("strike", reader.market.forward(terms["maturity"]))
    if terms.get("maturity", 0) < 0:
        raise InputError(f"it expired {-365 * terms['maturity']:.0f} days before the quote date")
    if start is not None and start < 0:
        _under_way(terms, start, allowed)
    if extra := [name for name in terms if name not in allowed]:
        raise InputError(f"this {label} has no {' or '.join(extra)}{_products_with(extra)}")
    if missing := [name for name in needed if name not in terms]:
        raise InputError(f"this {label} lacks its {' and '.join(missing)}")
    _require_plausible(label, terms, reader.spot)
    if "trigger" in terms and "knock_in" not in terms and terms.get("touched") is False:
        del terms["touched"]  # A book's column may say no on every row.
    if "type" in terms:
        terms["is_call"] = terms.pop("type")
    if isinstance(terms.get("trigger"), list):
        terms["trigger_by_date"] = True
    return product_as_arrays(KINDS[label](**terms))


def _products_with(terms: list[str]) -> str:
    """Advice on terms that a product lacks. If the product is wrong, emptying them misprices it."""
    labels = [label for label in KINDS if set(terms) <= set(_fields(label)[0])]
    others = f" ({', '.join(labels)})" if 0 < len(labels) <= 4 else ""
    return f". A trade with that term is another product{others}; for one without, leave it empty"


def _fields(label: str) -> tuple[list[str], list[str]]:
    """The terms that a product may have, and must. `type` and `annualised` are never assumed."""
    if label in _TOUCHES:
        needed = list(inspect.signature(_TOUCHES[label]).parameters)[:-1]
        return [*needed, *_OF_TOUCHES], needed
    fields = dataclasses.fields(_CLASSES[label]) if label in _CLASSES else ()
    names = ["type" if field.name == "is_call" else field.name for field in fields]
    optional = {field.name for field in fields if field.default is not dataclasses.MISSING}
    return names, [name for name in names if name not in optional or name == "annualised"]


def _term(label: str, name: str, cell: Cell, reader: CellReader) -> Any:
    if name == "type":
        if (side := SIDES.get(word_of(cell))) is None:
            raise InputError(f"{cell!r} is not call or put")
        return side == "call"
    if name in TIMES:
        return reader.maturity(cell) if name == "maturity" else reader.time(cell)
    if name == "knock_in" and is_number(cell) and not looks_like_date(cell):
        raise InputError(
            "give when it is watched, as daily, continuous, or dates or tenors: its level is "
            "protection"
        )
    if name in SCHEDULES:
        is_word = word_of(cell) in (*FREQUENCIES, *["continuous"] * (name in _WATCHES))
        return word_of(cell) if is_word else reader.times(cell)
    if name in _WORDS:
        return word_of(cell)
    if name in _SWITCHES:
        return truth_of(cell)
    if name == "past_fixings":
        return reader.numbers(cell, _unit(label, name, reader.spot), reader.levels_are_shares)
    if name == "trigger":
        return reader.triggers(cell, reader.levels_are_shares, _unit(label, name, reader.spot))
    is_ratio = name == "strike" and label in ("forward-start", "volatility-swap")
    is_ratio |= reader.levels_are_shares and name in (*_LEVELS, "strike", "step_down")
    return reader.number(cell, is_ratio or name == "coupon", _unit(label, name, reader.spot))


def _unit(label: str, name: str, spot: float) -> str:
    """What to write in place of a percentage. Just dropping the % would give another trade."""
    if name == "realised":
        return "the variance so far, not annualised: a vol of 20% for half a year is 0.02"
    if name == "strike" and label in _ON_VARIANCE:
        return "the variance as a fraction: a vol of 20% is a variance of 0.04"
    if name in (*_LEVELS, "strike", "step_down"):
        return f"it in the spot's units: 100% of today's spot is {spot:g}"
    return "the amount that one unit pays" if name == "rebate" else "a plain number"


def _settle_schedule(
    terms: dict[str, Any], name: str, start: float | None, has_maturity: bool, reader: CellReader
) -> None:
    """List a schedule's dates, and turn the past ones into the terms of a trade under way."""
    maturity = terms.get("maturity") if has_maturity else terms.pop("maturity", None)
    times = terms[name]
    if isinstance(times, str):
        if maturity is None:
            raise InputError(f"{times} {name} need a maturity to count back from")
        times = reader.regular(times, min(start or 0.0, maturity - 2e-6), maturity)
        # A maturity that was rolled by a few days adds no period.
        if start is not None and len(times) > 1:
            is_stub = times[0] - start < min(7.5 / 365, (times[1] - times[0]) / 4)
            times = times[1:] if is_stub else times
    if not times or (np.diff(times) <= 0).any():
        raise InputError(f"{name} must be in increasing order, with none twice")
    if (
        not has_maturity
        and maturity is not None
        and abs(reader.rolled(maturity) - times[-1]) > 1e-6
    ):
        raise InputError(
            f"maturity is not the last of the {name}. Add it to them if it is one; if it is only "
            "the day of payment, give it as payment, which only an Asian or a swap has"
        )
    terms[name] = [time for time in times if time >= 0]
    if not terms[name]:
        raise InputError(f"all its {name} are before the quote date")
    if passed := len(times) - len(terms[name]):
        _after_dates(terms, name, passed)
    elif len(terms.get("past_fixings", ())) == 1:
        raise InputError(
            "one past fixing may be an average of several: give start, or the past dates"
        )
    elif "trigger" in terms and "unpaid" not in terms and start is not None and start < 0:
        has_gap = len(times) > 1 and times[0] - start > 1.5 * (times[1] - times[0])
        if has_gap:
            raise InputError("it may have had dates since its start: list them too, or give unpaid")


def _after_dates(terms: dict[str, Any], name: str, passed: int) -> None:
    if name == "fixings" and "type" in terms:
        known = terms.get("past_fixings", [])
        if len(known) not in (1, passed):
            raise InputError(
                f"{passed} of its fixings are past: give those spots, or their one average, as "
                f"past_fixings (it has {len(known)})"
            )
        terms["past_fixings"] = known * (passed // len(known))
    elif name == "fixings" and not {"realised", "last_fixing"} <= terms.keys():
        raise InputError(
            f"{passed} of its fixings are past: give realised and last_fixing, which are "
            f"{_OF_THE_PAST['realised']} and {_OF_THE_PAST['last_fixing']}"
        )
    elif name == "monitoring" and "touched" not in terms:
        raise InputError(f"{passed} of its monitoring dates are past: give touched, as yes or no")
    elif name == "dates" and "trigger" in terms:
        if "coupon_barrier" not in terms:
            terms.setdefault("unpaid", passed)
        elif terms.get("memory") and "unpaid" not in terms:
            raise InputError(f"{passed} of its dates are past: give unpaid, the coupons still owed")
        _without_past_triggers(terms, passed)


def _without_past_triggers(terms: dict[str, Any], passed: int) -> None:
    if "knock_in" in terms and "touched" not in terms:
        raise InputError(f"{passed} of its dates are past: give touched, as yes or no")
    if not isinstance(trigger := terms["trigger"], list):
        terms.setdefault("strike", trigger)
        terms["trigger"] -= passed * terms.get("step_down", 0.0)
    elif len(trigger) != (count := passed + len(terms["dates"])):
        raise InputError(f"it has {count} dates, past ones included, but {len(trigger)} triggers")
    elif "strike" not in terms and len({*trigger} - {np.inf}) > 1:
        raise InputError("its triggers differ, so it needs its strike")
    else:
        terms["trigger"] = trigger[passed:]


def _settle_knock_in(terms: dict[str, Any], start: float | None, reader: CellReader) -> None:
    """List the times at which a note's protection is still to be watched."""
    if (times := terms["knock_in"]) == "continuous":
        if start is not None and start > 0:
            raise InputError("a continuous knock_in cannot have a start after today")
        return
    if isinstance(times, str):
        times = reader.regular(times, max(start or 0.0, 0.0), terms["dates"][-1]) or [0.0]
    if not times:
        raise InputError("knock_in lists no time")
    if min(times) < 0 and "touched" not in terms:
        raise InputError("some of its knock_in dates are past: give touched, as yes or no")
    terms["knock_in"] = [time for time in times if time >= 0]
    if not terms["knock_in"]:  # Whether it loses below its strike is settled.
        strike = terms.get("strike", terms.get("trigger", np.inf))
        if isinstance(strike, list) or strike == np.inf:
            raise InputError("its knock_in dates are all past, so it needs its strike")
        terms["protection"] = strike if terms.pop("touched") else 0.0
        del terms["knock_in"]


def _under_way(terms: dict[str, Any], start: float, allowed: list[str]) -> None:
    for name, what in _OF_THE_PAST.items():
        is_unwatched = name == "touched" and "knock_in" in allowed and "knock_in" not in terms
        if name in allowed and name not in terms and not is_unwatched:
            raise InputError(f"it has started: give {what} as {name}")
    if "elapsed" in allowed and abs(terms.setdefault("elapsed", -start) + start) > 0.02:
        raise InputError(
            f"its start was {-start:.3g} years ago, and elapsed is {terms['elapsed']:g}"
        )


def _require_plausible(label: str, terms: dict[str, Any], spot: float) -> None:
    """Refuse terms that look like points or percent, which would be priced as they stand."""
    if terms.get("coupon", 0) >= 1:
        raise InputError(
            f"coupon: {terms['coupon']:g} is over the whole notional: give what is paid for one "
            "date, not for a year, as 0.02 or 2%"
        )
    if terms.get("elapsed", 0) > 30:
        raise InputError(f"elapsed: {terms['elapsed']:g} is in years, and cannot be so long")
    levels = list(_LEVELS)
    if label == "forward-start" or "annualised" in terms:
        for name in ("strike", "realised"):
            if terms.get(name, 0) > 3:
                kind = "vol" if (name, label) == ("strike", "volatility-swap") else "variance"
                unit = f"a {kind} as a fraction: a vol of 20% is 0.2, and its variance 0.04"
                unit = "a ratio to the spot" if label == "forward-start" else unit
                raise InputError(f"{name}: {terms[name]:g} is too large for {unit}")
    else:
        levels.append("strike")
    for name in levels:
        for level in np.ravel(terms.get(name, 0)):
            if 0 < level < np.inf and (level <= spot / _FARTHEST or level >= spot * _FARTHEST):
                raise InputError(
                    f"{name}: {level:g} is far from the spot of {spot:g}, whose units it must have"
                )
