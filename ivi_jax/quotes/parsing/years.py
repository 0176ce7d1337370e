"""Expiries that are written with no year, such as Jun 21 or Fri 6/21."""

import datetime
import re

from dateutil import parser

from ivi_jax.checks.errors import InputError
from ivi_jax.quotes.files.sheets import Cell
from ivi_jax.quotes.hints import needs
from ivi_jax.quotes.layouts.table import Column
from ivi_jax.quotes.parsing.fields import Fields
from ivi_jax.quotes.parsing.quote_date import quote_date
from ivi_jax.quotes.words.dates import date_of, date_order, looks_like_date, parse_date

_LEAP_YEAR = 2000
_DAY_AND_MONTH = re.compile(
    r"((?P<weekday>mon|tue|wed|thu|fri)[a-z]*[.,]? )?(?:(?P<digits>\d\d?/\d\d?)"
    r"|(?P<named>\d\d?[ -]?[a-z]{3,9}|[a-z]{3,9}\.? \d\d?(st|nd|rd|th)?))",
    re.IGNORECASE,
)


def supply_years(fields: Fields) -> None:
    """Make each such expiry the next day that it can be, unless the file counts the days to it."""
    if "expiry" not in fields or {"days", "years", "time"} & fields.table.keys():
        return
    header, cells = fields.table["expiry"]
    matches = ((cell, _DAY_AND_MONTH.fullmatch(str(cell))) for cell in dict.fromkeys(cells))
    written = {cell: x for cell, x in matches if x and looks_like_date(_in_year(x, _LEAP_YEAR))}
    if not written or any(x and x.expiry for x in fields.contracts):
        return
    if (ordinal := quote_date(fields, needed=True)) is None:
        raise needs("the expiries have no year, and the quote date is missing", "quote_date")
    today, samples = date_of(ordinal), [_in_year(x, _LEAP_YEAR) for x in written.values()]
    years = {f"{year % 100}" for year in range(today.year, today.year + 4)}
    if all(not x["weekday"] and re.findall(r"\d+", x[0])[-1] in years for x in written.values()):
        raise InputError(f"{next(iter(written))!r} may be a month and its year: write it in full")
    order = date_order(samples, fields.reading) or fields.order
    dates = {cell: _next_date(match, today, order) for cell, match in written.items()}
    listed = list(dates.values())
    if listed != sorted(listed):
        raise InputError(
            f"{header!r} is out of order, if within a year of {today}: write its years"
        )
    if weekends := [date for date in listed if date.weekday() > 4]:
        raise InputError(f"{header!r} has no years, and {weekends[0]} is no weekday: write them")
    fields.reading.note(f"{header!r} has no years: its dates are taken to run to {max(listed)}")
    filled: list[Cell] = [str(dates[cell]) if cell in dates else cell for cell in cells]
    fields.table["expiry"] = Column(header, filled)


def _in_year(match: re.Match[str], year: int) -> str:
    return f"{match['digits']}/{year}" if match["digits"] else f"{match['named']} {year}"


def _next_date(match: re.Match[str], today: datetime.date, order: str | None) -> datetime.date:
    """A weekday, if it is given, tells the year."""
    weekday = parser.parserinfo().weekday(match["weekday"] or "")
    for year in range(today.year, today.year + 4):
        date = parse_date(_in_year(match, year), order)
        if date and date >= today and weekday in (None, date.weekday()):
            return date
    raise InputError(f"the expiry {match[0]!r} is no date of the coming years")
