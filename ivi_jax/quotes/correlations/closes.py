"""A file of closing prices: a column for each name, or a row for each name and day."""

import datetime
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from ivi_jax.checks.errors import InputError, warn
from ivi_jax.quotes.correlations.names import count_named, plain_name, require_named
from ivi_jax.quotes.files.cells import ErrorCell
from ivi_jax.quotes.files.sheets import HEAD_ROWS, Cell, Row, Sheet, cells_at, only_sheet
from ivi_jax.quotes.hints import Reading
from ivi_jax.quotes.words.dates import date_order, looks_like_date, parse_date
from ivi_jax.quotes.words.numbers import decimal_mark, parse_number

_FEWEST_DAYS = 30
_LEAP = 0.35  # A log return this large may be a split that the prices were not adjusted for.
_OF_DAYS = re.compile(r"(?i)^$|da[ty]|time|ticker")  # What may stand over the dates.
_CLOSE = "adj.*clos.*", "(clos(e|ing)|last|px.?last)(.?price)?", "price|value"  # The best first.

Close = tuple[int, Cell, Cell, str]
"""An asset's index, a day, its price then, and their place in the file."""


def read_closes(
    path: str, names: Sequence[str], reading: Reading, today: datetime.date | None = None
) -> np.ndarray:
    """The prices, with the axes (day, asset), on the days up to `today` when all names have one."""
    sheet = only_sheet(
        path,
        lambda rows: _header_of(rows, names) is not None,
        f"a column headed by each name ({', '.join(names)}), or one of names and one headed close",
    )
    reading.separator = sheet.separator
    prices = _by_day(list(_closes(sheet, names, path)), names, reading, path)
    days = sorted(x for x, row in prices.items() if np.isfinite(row).all() and x <= (today or x))
    if len(days) < _FEWEST_DAYS:
        until = f" up to {today}" * bool(today)
        raise InputError(
            f"{path} has only {len(days)} days{until} with a price for every name, and a "
            f"correlation needs {_FEWEST_DAYS}"
        )
    left_out, gap = len(prices) - len(days), (days[-1] - days[0]).days / len(days)
    reading.note(
        f"{len(days)} closes from {days[0]} to {days[-1]}"
        + f", about {gap:.0f} days apart: a return spans that many" * (gap > 4)
        + f"; {left_out} that lack a name or come after the fits' day are left out" * bool(left_out)
    )
    table = np.array([prices[day] for day in days])
    _require_prices(table, days, names)
    return table


def _header_of(rows: list[Row], names: Sequence[str]) -> int | None:
    """The row that names several assets, or else the one that heads a price."""
    head = list(enumerate(rows[:HEAD_ROWS]))
    named = [index for index, row in head if count_named(names, row) > 1]
    priced = [index for index, row in head if _price_column([row], range(len(row))) is not None]
    return next(iter(named + priced), None)


def _price_column(headers: list[Row], columns: Sequence[int]) -> int | None:
    for pattern, column in itertools.product(_CLOSE, columns):
        if any(re.fullmatch(pattern, str(cell), re.I) for cell in cells_at(headers, column)):
            return column
    return None


def _holds_days(cells: list[Cell]) -> bool:
    """A price may look like a spreadsheet's number of a day, but not rise or fall as days do."""
    cells = [cell for cell in cells if cell != ""][:_FEWEST_DAYS]
    dated = [cell for cell in cells if looks_like_date(cell)]
    steps = np.diff([x for cell in dated if (x := parse_number(cell, ".")) is not None])
    return len(dated) > len(cells) / 2 and max((steps >= 0).sum(), (steps <= 0).sum()) == len(steps)


def _closes(sheet: Sheet, names: Sequence[str], path: str) -> Iterator[Close]:
    top = _header_of(sheet.rows, names) or 0
    later = range(top + 1, len(sheet.rows))
    first = next((i for i in later if any(map(looks_like_date, sheet.rows[i]))), len(sheet.rows))
    headers, body = sheet.rows[max(top - 1, 0) : first], sheet.rows[first:]
    header, width = sheet.rows[top], max(map(len, body[:HEAD_ROWS]), default=0)
    days = [column for column in range(width) if _holds_days(cells_at(body[:1000], column))]
    if not days:
        raise InputError(f"{path} needs a column of dates")
    if width > len(header) and days == [0] and not re.search(_OF_DAYS, str(header[0])):
        header, headers = ["", *header], [["", *row] for row in headers]  # No cell heads the dates.
    others = [column for column in range(width) if column not in days]
    if count_named(names, header) > 1:
        label, columns = None, [_own_column(x, header, headers, others, path) for x in names]
    else:
        label = max(others or days, key=lambda column: count_named(names, cells_at(body, column)))
        require_named(names, cells_at(body, label), path)
        columns = [_price_column([header], others) or 0] * len(names)
    # Each name may have dates of its own, to the left of its prices.
    dated = [max((day for day in days if day < column), default=days[0]) for column in columns]
    for index, row in enumerate(body, first):
        row = row + [""] * (width - len(row))
        for asset, (name, day, column) in enumerate(zip(names, dated, columns, strict=True)):
            if label is None or plain_name(row[label]) == plain_name(name):
                yield asset, row[day], row[column], sheet.place(index)


def _own_column(name: str, header: Row, headers: list[Row], columns: list[int], path: str) -> int:
    """The column of this name's closes. A heading also stands over the empty cells to its right."""
    require_named([name], header, path)
    padded = header + [""] * (max(columns, default=0) + 1 - len(header))
    spread: Row = []
    for cell in padded:
        spread.append(spread[-1] if spread and cell == "" else cell)
    own = [column for column in columns if plain_name(spread[column]) == plain_name(name)]
    named = [column for column in own if padded[column] != "" or any(cells_at(headers, column))]
    if (close := _price_column(headers, own)) is None and len(named or own) != 1:
        raise InputError(f"{path} must have one column of {name}, or one of them headed close")
    return (named or own)[0] if close is None else close


def _by_day(
    closes: list[Close], names: Sequence[str], reading: Reading, path: str
) -> dict[datetime.date, np.ndarray]:
    closes = [x for x in closes if x[2] != "" and not isinstance(x[2], ErrorCell)]
    order = date_order([when for _, when, _, _ in closes], reading)
    mark = decimal_mark([cell for _, _, cell, _ in closes], reading)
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
        before, after = table[day : day + 2, asset].tolist()
        warn(
            f"{names[asset]} moves by {after / before - 1:+.0%} on {days[day + 1]}, "
            "which weighs heavily on its correlations: if that is a split, use adjusted closes"
        )
