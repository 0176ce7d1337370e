"""One cell of a file of trades: a number, a time, a list of them, or a word."""

import datetime
import math
import re
from typing import NamedTuple

import numpy as np
from dateutil.relativedelta import relativedelta

from ivi_jax.checks.errors import InputError
from ivi_jax.desk.trades.calendar import Calendar
from ivi_jax.market import Market
from ivi_jax.quotes.files.cells import ErrorCell, Money, Percent
from ivi_jax.quotes.files.sheets import Cell
from ivi_jax.quotes.hints import needs
from ivi_jax.quotes.words.currencies import currency_in
from ivi_jax.quotes.words.dates import monthly_expiry, parse_date, parse_tenor
from ivi_jax.quotes.words.numbers import is_number, parse_number

# The longest time in years, and the longest that may have no unit: a larger number may mean days.
_LONGEST, _LONGEST_BARE = 100.0, 10.0
_TIME_OF_DAY = re.compile(r"[T ]\d\d:\d\d(:\d\d)?\b")
_NAMED_DATE = re.compile(
    r"(\d{1,2}\.?[ -]?[^\W\d]{3,9}\.?|[a-z]{3,9}\.? \d{1,2}),?[ -]?(\d\d|\d{4})", re.I
)
_PLAIN_DATE = re.compile(r"\d{1,4}[./-]\d{1,2}[./-]\d{1,4}")
_WHOLE_MONTHS = re.compile(r"(\d+ ?[my][a-z]* ?)+", re.I)
_DAYS = {"daily": 1, "weekly": 7}
_MONTHS = {"monthly": 1, "quarterly": 3, "semiannual": 6, "annual": 12}
FREQUENCIES = (*_DAYS, *_MONTHS)
_NO_CALL = "none", "no", "nc", "inf"
_YES, _NO = ("yes", "y", "true", "1"), ("no", "n", "false", "0")


def text_of(cell: Cell) -> str:
    """The cell's text, as an export to CSV would have it."""
    if isinstance(cell, float):
        return str(cell) if isinstance(cell, Percent) else f"{cell:.15g}"
    return cell.text if isinstance(cell, ErrorCell) else cell


def currency_of(cell: Cell) -> str | None:
    return cell.currency if isinstance(cell, Money) else currency_in(text_of(cell))


def word_of(cell: Cell) -> str:
    return re.sub(r"[\s_-]+", "-", text_of(cell).lower())


def truth_of(cell: Cell) -> bool:
    if word_of(cell) not in _YES + _NO:
        raise InputError(f"{text_of(cell)!r} is not yes or no")
    return word_of(cell) in _YES


def regular_times(frequency: str, start: float, end: float) -> list[float]:
    """Evenly spaced times after `start`, counted back from `end`. A year has 252 working days."""
    step = {"daily": 1 / 252, "weekly": 7 / 365}.get(frequency) or _MONTHS[frequency] / 12
    return list((end - step * np.arange(math.ceil((end - start) / step - 1e-6)))[::-1].tolist())


class CellReader(NamedTuple):
    """Reads cells by one file's conventions, and by the day and the market of its valuation."""

    decimal: str
    date_order: str | None
    today: datetime.date | None
    calendar: Calendar | None = None
    market: Market = Market(math.nan)  # On several names, it has only their level, as its spot.
    levels_are_shares: bool = False  # As on a worst-of, where a level of 70% is 0.7.

    @property
    def spot(self) -> float:
        return float(self.market.spot)

    def number(self, cell: Cell, is_share: bool = False, unit: str = "a plain number") -> float:
        """The cell's number. A percentage needs `is_share`, or else the error asks for `unit`."""
        number = parse_number(cell, self.decimal)
        if number is None or not math.isfinite(number):
            raise InputError(f"{text_of(cell)!r} is not a number")
        if self.decimal == "." and re.search(r"\d\s+\d", text_of(cell)):
            raise InputError(f"{cell!r} is not one number")
        if "%" in text_of(cell) and not is_share:
            raise InputError(f"{text_of(cell)!r} is a percentage: give {unit}")
        return number / 100 if "%" in text_of(cell) else float(number)

    def numbers(self, cell: Cell, unit: str, is_share: bool = False) -> list[float]:
        return [self.number(part, is_share, unit) for part in self._parts(cell)]

    def triggers(self, cell: Cell, is_share: bool, unit: str) -> float | list[float]:
        """One level, or one for each date. Where there is no call it is infinite."""
        parts = [cell] if is_number(cell) else self._parts(cell)
        levels = [
            math.inf if word_of(x) in _NO_CALL else self.number(x, is_share, unit) for x in parts
        ]
        return levels[0] if len(levels) == 1 else levels

    def time(self, cell: Cell) -> float:
        """Years from today, at 365 days each, before any roll. A past date is negative."""
        text = _TIME_OF_DAY.sub("", text_of(cell))
        years, number = self._tenor(text), parse_number(cell, self.decimal)
        is_in_years = number is not None and abs(number) <= _LONGEST_BARE and "%" not in text
        if years is None and is_in_years:
            years = number
        is_date = number is not None or _PLAIN_DATE.fullmatch(text) or _NAMED_DATE.fullmatch(text)
        if years is None and is_date and (date := parse_date(text, self.date_order)):
            years = self._years_to(date)
        if years is None or abs(years) > _LONGEST:
            raise InputError(
                f"{text!r} is not a date, a tenor such as 90D or 15Y, or up to {_LONGEST_BARE:g} "
                f"years{'' if years is None else f': it is over {_LONGEST:g} years away'}"
            )
        return years

    def maturity(self, cell: Cell) -> float:
        """A `time`; or a month, for its third Friday, or the day before if that is a holiday."""
        if (friday := monthly_expiry(cell)) is None:
            return self.time(cell)
        return self._years_to(self.calendar.preceding(friday) if self.calendar else friday)

    def times(self, cell: Cell) -> list[float]:
        """A list of times, each `rolled`."""
        listed = [self.time(part) for part in self._parts(cell)]
        if len(set(times := list(map(self.rolled, listed)))) < len(set(listed)):
            raise InputError("two of its dates roll to the same trading day")
        return times

    def rolled(self, time: float) -> float:
        """`time`, moved to a trading day if there is a calendar, and if it is a date."""
        date = self._date_at(time)
        return self._years_to(self.calendar.rolled(date)) if self.calendar and date else time

    def regular(self, frequency: str, start: float, end: float) -> list[float]:
        """A schedule after `start`, counted back from `end`, and `rolled`."""
        if (last := self._date_at(end)) is None:
            return regular_times(frequency, start, end)
        gap, times = (
            relativedelta(months=_MONTHS.get(frequency, 0), days=_DAYS.get(frequency, 0)),
            set(),
        )
        for count in range(round(365 * (end - start)) + 1):
            date = last - gap * count
            time = self.rolled(self._years_to(date))
            if min(time, self._years_to(date)) <= start + 1e-9:
                break
            is_open = self.calendar.is_open(date) if self.calendar else date.weekday() < 5
            if frequency != "daily" or is_open or not count:
                times.add(time)
        return sorted(times)

    def _tenor(self, text: str) -> float | None:
        """With a calendar, a number of months leads to a date, and not to twelfths of a year."""
        years = parse_tenor(text)
        if self.calendar and self.today and _WHOLE_MONTHS.fullmatch(text) and years and years < 200:
            return self._years_to(self.today + relativedelta(months=round(12 * years)))
        return years

    def _years_to(self, date: datetime.date) -> float:
        if self.today is None:
            raise needs("it is a date, and the fit has no quote date", "quote_date")
        return (date - self.today).days / 365

    def _date_at(self, time: float) -> datetime.date | None:
        """The date, if today's is known and `time` is in whole days. A calendar rounds it so."""
        days = round(365 * time)
        is_date = self.calendar or abs(365 * time - days) <= 1e-6
        return self.today + datetime.timedelta(days) if self.today and is_date else None

    def _parts(self, cell: Cell) -> list[Cell]:
        """Split a list at semicolons, bars, spaces and commas that cannot be part of a number."""
        if isinstance(cell, float):
            return [cell]
        parts: list[Cell] = []
        for piece in re.split(r"\s*[;|\n]\s*", _TIME_OF_DAY.sub("", cell)):
            for part in [piece] if _NAMED_DATE.fullmatch(piece) else re.split(r",?\s+", piece):
                if self.decimal == "," or "," not in part or _NAMED_DATE.fullmatch(part):
                    parts.append(part)
                elif not is_number(part):
                    parts += part.split(",")
                else:
                    raise InputError(
                        f"{part!r} may be one number or two: use "
                        f"spaces between the items of a list, and no thousands mark"
                    )
        return [part for part in parts if part != ""]
