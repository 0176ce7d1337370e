"""A CSV file or a workbook with a row for each trade."""

import datetime
import re
from collections.abc import Collection
from typing import NamedTuple

from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import require_choice, require_known
from ivi_jax.cli.trade_cells import CellReader, text_of, word_of
from ivi_jax.cli.trade_terms import NUMBERS, SCHEDULES, TERMS, TIMES, product_of
from ivi_jax.products.base import Product
from ivi_jax.products.portfolio import require_few_trades
from ivi_jax.quotes.dates import date_order
from ivi_jax.quotes.hints import Reading, needs
from ivi_jax.quotes.numbers import decimal_mark
from ivi_jax.quotes.sheets import HEAD_ROWS, Cell, Row, Sheet, load_sheets

_ALIASES = {
    **dict.fromkeys(("trade", "trade_id", "id"), "name"),
    "qty": "quantity",
    **dict.fromkeys(("call/put", "put/call", "call_put", "option_type"), "type"),
    "expiry": "maturity",
    "realized": "realised",
    "annualized": "annualised",
}
_REMARKS = (
    "note",
    "notes",
    "comment",
    "comments",
    "remarks",
    "description",
    "book",
    "desk",
    "counterparty",
)


class Trade(NamedTuple):
    row: str  # Its place in the file.
    name: str
    label: str
    quantity: float
    product: Product


class BadRowsError(InputError):
    def __init__(self, faults: list[str], count: int) -> None:
        super().__init__(f"{len(faults)} of {count} trades cannot be read, so none was priced")
        self.faults = faults


def read_trades(
    path: str,
    reading: Reading,
    today: datetime.date | None,
    spot: float,
    ignored: Collection[str] = (),
) -> list[Trade]:
    """All of them, or an error with every bad row."""
    sheet = _the_sheet(
        load_sheets(path, lambda rows: _header_of(rows) is not None, missing=("-",)), reading
    )
    top, reading.separator = _header_of(sheet.rows) or 0, sheet.separator
    header = _columns(sheet.rows[top], {*_REMARKS, *map(_meaning, ignored)})
    body = [
        (sheet.place(index), row)
        for index, row in enumerate(sheet.rows[top + 1 :], top + 1)
        if row != sheet.rows[top] and not _is_remark(row)
    ]
    if not body:
        raise InputError(f"{path} has a header but no trades")
    require_few_trades(len(body))
    if sheet.ends_abruptly and len(sheet.rows[-1]) < len(sheet.rows[-2]):
        raise InputError(f"{path} is truncated: it ends in the middle of row {sheet.lines[-1]}")

    def cells_of(*names: str) -> list[Cell]:
        return [x for _, row in body for name, x in zip(header, row, strict=False) if name in names]

    dates = [
        part for x in cells_of(*TIMES, *SCHEDULES) for part in text_of(x).replace(";", " ").split()
    ]
    numbers = cells_of("quantity", *NUMBERS)
    if sheet.separator != ",":  # Between commas, one inside a list more likely parts its items.
        numbers += [
            part for x in cells_of("past_fixings") for part in re.split(r"[;|\s]+", text_of(x))
        ]
    reader = CellReader(decimal_mark(numbers, reading), date_order(dates, reading), today, spot)
    trades, faults = [], []
    for place, row in body:
        try:
            trades.append(_trade(place, header, row, reader, sheet.separator))
        except InputError as error:
            name = text_of(dict(zip(header, row, strict=False)).get("name", ""))
            faults.append(f"{place}{f' ({name:.40})' if name else ''}: {error}")
    if faults:
        raise BadRowsError(faults, len(body))
    return trades


def _trade(
    place: str, header: list[str | None], row: Row, reader: CellReader, separator: str
) -> Trade:
    if any(
        cell != ""
        for name, cell in zip([*header, *[""] * len(row)], row, strict=False)
        if name == ""
    ):
        raise InputError("it has a cell under no heading: is a separator inside a cell not quoted?")
    for name, cell, before in zip(header[1:], row[1:], row, strict=False):
        is_split = re.fullmatch(r"-?\d{1,3},\d{3}(\.\d+)?", f"{before}{separator}{cell}")
        if name is None and is_split:
            raise InputError(
                f"{is_split[0]} may be one number that was split: quote it, or drop the comma"
            )
    if separator and any("\n" in text_of(cell) for cell in row):
        raise InputError(
            "a cell runs over several lines, and may hide trades: is a quote left open?"
        )
    cells = {name: cell for name, cell in zip(header, row, strict=False) if name and cell != ""}
    if missing := [name for name in ("product", "quantity") if name not in cells]:
        raise InputError(f"it has no {' or '.join(missing)}")
    name, label = text_of(cells.pop("name", place)), word_of(cells.pop("product"))
    try:
        quantity = reader.number(cells.pop("quantity"))
    except InputError as error:
        raise InputError(f"quantity: {error}") from None
    return Trade(place, name, label, quantity, product_of(label, cells, reader))


def _meaning(heading: Cell) -> str:
    name = word_of(heading).replace("-", "_")
    return _ALIASES.get(name, name)


def _header_of(rows: list[Row]) -> int | None:
    heads = enumerate(rows[:HEAD_ROWS])
    return next((i for i, row in heads if {"product", "quantity"} <= set(map(_meaning, row))), None)


def _is_remark(row: Row) -> bool:
    return text_of(row[0]).startswith("#") and set(row[1:]) <= {""}


def _the_sheet(sheets: list[Sheet], reading: Reading) -> Sheet:
    if (wanted := reading.hints.sheet) is not None:
        require_choice("sheet", wanted, [sheet.name for sheet in sheets])
        sheets = [sheet for sheet in sheets if sheet.name == wanted]
    books = [sheet for sheet in sheets if _header_of(sheet.rows) is not None]
    if not books:
        raise InputError(
            "no row has the headings product and quantity, which a file of trades needs"
        )
    if len(books) > 1:
        raise needs("several sheets hold trades", "sheet", "|".join(x.name for x in books))
    if others := [sheet.name for sheet in sheets if sheet.rows and sheet is not books[0]]:
        reading.note(
            f"these sheets have no product and quantity, and were not read: {', '.join(others)}"
        )
    return books[0]


def _columns(header: Row, ignored: set[str]) -> list[str | None]:
    """The meaning of each: "" if it has no heading, and None if it is ignored."""
    names = [None if (name := _meaning(cell)) in ignored else name for cell in header]
    named = [name for name in names if name]
    try:
        require_known(named, ["name", "product", "quantity", *TERMS], "the headings")
    except InputError as error:
        raise InputError(f"{error}. If it changes no price, give --ignore and its name") from None
    if twice := [name for name in named if named.count(name) > 1]:
        raise InputError(f"two columns hold the {twice[0]}: give --ignore and the name of one")
    return names
