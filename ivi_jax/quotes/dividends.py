"""A schedule of cash dividends: from a file, a table, or amounts by ex-date or by years."""

import dataclasses
import datetime
import os
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ivi_jax.checks.errors import InputError
from ivi_jax.market import DAY, Dividends
from ivi_jax.quotes.files.sheets import HEAD_ROWS, Cell, Row, Sheet, only_sheet
from ivi_jax.quotes.hints import Hints, Reading, needs
from ivi_jax.quotes.words.dates import date_order, looks_like_date, parse_date, parse_tenor
from ivi_jax.quotes.words.numbers import decimal_mark, is_number, parse_number
from ivi_jax.quotes.words.vocabulary import words_of

MOST_DIVIDENDS = 1000
_MOST_ROWS = 20_000
_LONGEST = 50.0  # In years. A larger number is more likely one of days.
_OF = "(cash )?(div(idend[es]?)? ?)?"
# Headings, as their words: the best first. A record date or a payment date will not do.
_HEADINGS = {
    "when": (
        f"{_OF}(ex|xd) ?(div(idend)?|eff)? ?(da(te|y|tum)|dt|tag)?",
        "(times? )?(in )?(years?|t)|times?",
        "(in )?days?",
        "(effective )?dat(es?|um)|index",
    ),
    "amount": (
        f"(gross )?{_OF}(gross )?(amounts?|amt|betrag|dps|per share|value)( per share| gross)?",
        f"(gross )?{_OF}",
        "cash|gross",
    ),
    "name": ("(act )?symbol|ticker|underlying|stock|name",),
    "kind": (f"{_OF}(type|kind|action|event)",),
}
_CURRENCY = " (usd|eur|gbp|chf|jpy|cad|aud|hkd)$"
_NOT_CASH = re.compile(r"(?i)split|stock|scrip|spin|rights|bonus|cancel|omit")


class _Entry(NamedTuple):
    when: Cell
    amount: Cell
    place: str


def read_dividends(reading: Reading, labels: Mapping[float, str]) -> Dividends | None:
    """The `cash_dividends` hint, without those up to today. `labels` are the expiries' dates."""
    if (source := reading.hints.cash_dividends) is None:
        return None
    own = Reading(Hints(root=reading.hints.root))
    try:
        entries, unit = _entries(source, own)
        amounts = _amounts(entries, own, reading.hints)
        times = _times(entries, unit, own, reading, labels)
        cash = _schedule(times, amounts, entries, own)
    except InputError as error:
        name = source if isinstance(source, str | os.PathLike) else "cash_dividends"
        raise InputError(str(error) if str(name) in str(error) else f"{name}: {error}") from None
    for note in own.notes:
        reading.note(f"dividends: {note}")
    return cash


def _entries(source: Any, reading: Reading) -> tuple[list[_Entry], str]:
    """Each dividend's cells, and the heading over their times."""
    if isinstance(source, Dividends):
        source = vars(source)
    elif hasattr(source, "items") and not hasattr(source, "columns"):  # A mapping, or a series.
        pairs = list(source.items())
        if not any(isinstance(key, str) and _meaning(key, "amount") for key, _ in pairs):
            source = {"times": [str(key) for key, _ in pairs], "amounts": [x for _, x in pairs]}
    if isinstance(source, Mapping) and len({np.size(x) for x in source.values()}) > 1:
        raise InputError("there must be one amount for each time")
    if not isinstance(source, str | os.PathLike | Mapping | list) and not hasattr(
        source, "columns"
    ):
        raise InputError(f"give Dividends, a file or amounts by date, not {type(source).__name__}")
    wanted = "a column of ex-dates or of years, and one of amounts"
    sheet = only_sheet(source, _has_table, wanted, reading)
    if len(sheet.rows) > _MOST_ROWS:
        raise InputError(f"{len(sheet.rows):,} rows are over the limit of {_MOST_ROWS:,}")
    reading.separator = sheet.separator
    entries, heading = _of_sheet(sheet, reading)
    if not entries and isinstance(source, str | os.PathLike):
        raise InputError("it has headings, but no dividend")
    return entries, heading


def _meaning(cell: Cell, name: str) -> int:
    """How well a heading means `name`: 0 if it does not."""
    words = re.sub(_CURRENCY, "", " ".join(words_of(str(cell)[:80])))
    patterns = _HEADINGS[name] if words and "%" not in str(cell) else ()
    fits = (len(patterns) - rank for rank, x in enumerate(patterns) if re.fullmatch(x, words))
    return next(fits, 0)


def _column(header: Row, name: str) -> int | None:
    scores = [_meaning(cell, name) for cell in header]
    if (best := max(scores, default=0)) and scores.count(best) > 1:
        raise InputError(f"several columns are headed like {header[scores.index(best)]!r}")
    return scores.index(best) if best else None


def _header(rows: list[Row]) -> int | None:
    """The row of headings. It is -1 for two bare columns, of dates or years and of amounts."""
    for index, row in enumerate(rows[:HEAD_ROWS]):
        if all(any(_meaning(cell, name) for cell in row) for name in ("when", "amount")):
            return index
    is_bare = bool(rows) and all(len(row) == 2 for row in rows[:HEAD_ROWS])
    is_time = is_bare and (looks_like_date(rows[0][0]) or is_number(rows[0][0]))
    return -1 if is_time and is_number(rows[0][1]) else None


def _has_table(rows: list[Row]) -> bool:
    return _header(rows) is not None


def _of_sheet(sheet: Sheet, reading: Reading) -> tuple[list[_Entry], str]:
    top = _header(sheet.rows) or 0
    header: Row = sheet.rows[top] if top >= 0 else ["years", "amount"]
    columns = {name: _column(header, name) for name in _HEADINGS}
    entries, names = [], set()
    for index, row in enumerate(sheet.rows[top + 1 :], top + 1):
        if any(cell != "" for cell in row[len(header) :]):
            raise InputError(f"{sheet.place(index)} has more cells than there are headings")
        when, amount, name, kind = (
            "" if i is None or i >= len(row) else row[i] for i in columns.values()
        )
        if reading.hints.root and name != "" and str(name).upper() != reading.hints.root.upper():
            continue
        names.add(str(name).upper())
        shown = f"{amount} ({kind})" if _NOT_CASH.search(str(kind)) else amount
        entries.append(_Entry(when, shown, sheet.place(index)))
    if len(names - {""}) > 1:
        raise needs(f"the dividends are of {', '.join(sorted(names - {''})[:8])}", "root")
    if not entries and len(sheet.rows) > top + 1:
        raise InputError(f"no dividend is of {reading.hints.root}")
    return entries, str(header[columns["when"] or 0]).lower()


def _settled(infer: Callable[[Reading], Any], own: Reading, hints: Hints) -> Any:
    """What the dividends show themselves, or else what the quotes' hints say."""
    try:
        return infer(own) or infer(Reading(hints))
    except InputError:
        return infer(Reading(hints))


def _amounts(entries: list[_Entry], own: Reading, hints: Hints) -> np.ndarray:
    """NaN for a cell that is no amount of cash, which matters only if it is still to come."""
    cells = [cell for entry in entries for cell in entry[:2]]
    mark = _settled(lambda reading: decimal_mark(cells, reading), own, hints)
    amounts = [None if "%" in repr(x.amount) else parse_number(x.amount, mark) for x in entries]
    own.hints = dataclasses.replace(own.hints, decimal=mark)
    return np.array(amounts, float)


def _times(
    entries: list[_Entry], heading: str, own: Reading, quotes: Reading, labels: Mapping[float, str]
) -> np.ndarray:
    order = _settled(lambda x: date_order([entry.when for entry in entries], x), own, quotes.hints)

    def years(when: Cell, _: Cell, place: str) -> float:
        if (date := parse_date(when, order)) is not None:
            if quotes.quote_date is None:
                raise needs(
                    "the ex-dates count from the quote date, which is missing", "quote_date"
                )
            return _years_to(date, quotes.quote_date, labels)
        if (time := parse_tenor(when)) is None and (time := parse_number(when, mark)) is not None:
            time = time / 365 if heading.endswith("days") else time
        if time is None or not abs(time) <= _LONGEST:
            raise InputError(
                f"{when!r} in {place} is no ex-date, years up to {_LONGEST:g}, or days as in 80d"
            )
        return time

    mark = own.hints.decimal or "."
    return np.array([years(*entry) for entry in entries], float)


def _years_to(date: datetime.date, today: datetime.date, labels: Mapping[float, str]) -> float:
    """Its days over 365, kept on the right side of expiries whose times are counted otherwise.

    A stock goes ex at the open, so an expiry on that very day sees the drop.
    """
    time = (date - today).days / 365
    earlier = [years for years, label in labels.items() if label < str(date)]
    later = [years for years, label in labels.items() if label >= str(date)]
    return min([max([time, *(x + DAY / 24 for x in earlier)]), *later]) if time > 0 else time


def _schedule(
    times: np.ndarray, amounts: np.ndarray, entries: list[_Entry], reading: Reading
) -> Dividends | None:
    coming, seen = np.flatnonzero(times > 0), set()
    if len(times) and not coming.size:
        raise InputError("no ex-date is after the quote date: list the dividends that are expected")
    if coming.size > MOST_DIVIDENDS:
        raise InputError(f"{coming.size:,} dividends are over the limit of {MOST_DIVIDENDS:,}")
    for row in coming:
        if not 0 <= amounts[row] < np.inf:
            raise InputError(
                f"{entries[row].amount!r} in {entries[row].place} is no amount of cash"
            )
        if (times[row], amounts[row]) in seen:
            raise InputError(f"{entries[row].place} repeats a dividend: if both are paid, add them")
        seen.add((times[row], amounts[row]))
    if past := len(times) - coming.size:
        reading.note(
            f"{past} up to the quote date are left out, as the spot is already without them"
        )
    paid = coming[amounts[coming] > 0]
    distinct, which = np.unique(times[paid], return_inverse=True)
    if len(distinct) < len(paid):
        reading.note("those of one date are added up")
    if not len(distinct):
        return None
    totals = np.bincount(which, amounts[paid])
    reading.note(
        f"{len(distinct)} of {totals.sum():g} in all, the first in {365 * distinct[0]:.4g} days "
        f"and the last in {365 * distinct[-1]:.4g}"
    )
    return Dividends(distinct, totals)
