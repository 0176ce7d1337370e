"""A file of closing prices: a column for each name, or a row for each name and day."""

import datetime
import re
from collections.abc import Iterator, Sequence

import numpy as np

from ivi_jax.checks.errors import InputError, warn
from ivi_jax.quotes.correlations.names import places_of, plain_name
from ivi_jax.quotes.files.cells import ErrorCell
from ivi_jax.quotes.files.sheets import HEAD_ROWS, Cell, Row, Sheet, cells_at, load_sheets
from ivi_jax.quotes.hints import Reading
from ivi_jax.quotes.words.dates import date_order, looks_like_date, parse_date
from ivi_jax.quotes.words.numbers import decimal_mark, parse_number

_FEWEST_DAYS = 30
_LEAP = 0.35  # A log return this large may be a split that the prices were not adjusted for.
_CLOSE = "adj.*close", "close.*|px.?last|last", "price|value"  # Headings, the best first.

Close = tuple[int, Cell, Cell, str]
"""An asset's index, a day, its price then, and their place in the file."""


def read_closes(
    path: str, names: Sequence[str], reading: Reading, today: datetime.date | None = None
) -> np.ndarray:
    """The prices, with the axes (day, asset), on the days up to `today` when all names have one."""
    wanted = list(map(plain_name, names))

    def header_of(rows: list[Row]) -> int | None:
        """The last row before the first day that names an asset, or else a price."""
        start = next(
            (i for i, row in enumerate(rows[:HEAD_ROWS]) if _day_column(row) is not None), 0
        )
        above = list(enumerate(rows[:start]))[::-1]
        named = [i for i, row in above if len({*map(plain_name, row)} & {*wanted}) > 1]
        return next(iter(named + [i for i, row in above if _price_column(row) is not None]), None)

    sheets = load_sheets(path, lambda rows: header_of(rows) is not None)
    sheet = next((x for x in sheets if header_of(x.rows) is not None), sheets[0])
    if (top := header_of(sheet.rows)) is None:
        raise InputError(
            f"{path} needs a column of dates, and either a column headed by each name "
            f"({', '.join(names)}) or one of names and one headed close"
        )
    reading.separator = sheet.separator
    prices = _by_day(list(_closes(sheet, top, names, path)), names, reading, path)
    days = sorted(x for x, row in prices.items() if np.isfinite(row).all() and x <= (today or x))
    if len(days) < _FEWEST_DAYS:
        until = f" up to {today}" * bool(today)
        raise InputError(
            f"{path} has only {len(days)} days{until} with a price for every name, and a "
            f"correlation needs {_FEWEST_DAYS}"
        )
    left_out = len(prices) - len(days)
    reading.note(
        f"{len(days)} days of closes, from {days[0]} to {days[-1]}"
        + f"; {left_out} that lack a name or come after the fits' day are left out" * bool(left_out)
    )
    table = np.array([prices[day] for day in days])
    _require_prices(table, days, names)
    return table


def _day_column(row: Row) -> int | None:
    """A price may look like a spreadsheet's day number, so the first such column is taken."""
    return next((index for index, cell in enumerate(row[:3]) if looks_like_date(cell)), None)


def _price_column(header: Row) -> int | None:
    found = (i for x in _CLOSE for i, cell in enumerate(header) if re.fullmatch(x, str(cell), re.I))
    return next(found, None)


def _closes(sheet: Sheet, top: int, names: Sequence[str], path: str) -> Iterator[Close]:
    header, wanted = sheet.rows[top], list(map(plain_name, names))
    first = next(i for i, row in enumerate(sheet.rows) if i > top and _day_column(row) is not None)
    body, day = sheet.rows[first:], _day_column(sheet.rows[first]) or 0
    width = max(len(header), *map(len, body))
    if len({*map(plain_name, header)} & {*wanted}) > 1:
        columns = places_of(names, header, f"the header of {path}")
        shift = int(day in columns)  # Its header has no cell over the dates.
        for index, row in enumerate(body, first):
            row = row + [""] * (width + 1 - len(row))
            for asset, column in enumerate(columns):
                yield asset, row[day], row[column + shift], sheet.place(index)
        return
    label = max(range(width), key=lambda i: len({*map(plain_name, cells_at(body, i))} & {*wanted}))
    places_of(names, sorted({*map(plain_name, cells_at(body, label))}), f"a column of {path}")
    price = _price_column(header) or 0
    for index, row in enumerate(body, first):
        row = row + [""] * (width - len(row))
        if (name := plain_name(row[label])) in wanted:
            yield wanted.index(name), row[day], row[price], sheet.place(index)


def _by_day(
    closes: list[Close], names: Sequence[str], reading: Reading, path: str
) -> dict[datetime.date, np.ndarray]:
    closes = [x for x in closes if x[2] != "" and not isinstance(x[2], ErrorCell)]
    order, mark = (
        date_order([x[1] for x in closes], reading),
        decimal_mark([x[2] for x in closes], reading),
    )
    days = {cell: parse_date(cell, order) for cell in {x[1] for x in closes}}
    prices: dict[datetime.date, np.ndarray] = {}
    for asset, when, cell, place in closes:
        if (day := days[when]) is None:
            raise InputError(f"{when!r} in {place} of {path} is not a date")
        if (
            (price := parse_number(cell, mark)) is None
            or not 0 < price < np.inf
            or "%" in str(cell)
        ):
            raise InputError(f"{cell!r} in {place} of {path} is not a price above 0")
        row = prices.setdefault(day, np.full(len(names), np.nan))
        if np.isfinite(row[asset]) and row[asset] != price:
            raise InputError(f"{path} has two prices of {names[asset]} on {day}")
        row[asset] = price
    return prices


def _require_prices(table: np.ndarray, days: list[datetime.date], names: Sequence[str]) -> None:
    returns = np.diff(np.log(table), axis=0)
    for asset in np.flatnonzero(returns.std(0) < 1e-12)[:1]:
        raise InputError(f"the closes of {names[asset]} never vary, so they have no correlation")
    for day, asset in np.argwhere(abs(returns) > _LEAP)[:3]:
        warn(
            f"{names[asset]} moves by {np.expm1(returns[day, asset]):+.0%} on {days[day + 1]}, "
            "which weighs heavily on its correlations: if that is a split, use adjusted closes"
        )
