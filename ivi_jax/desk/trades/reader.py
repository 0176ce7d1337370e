"""A CSV file or a workbook with a row for each trade."""

import datetime
import itertools
import math
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from ivi_jax.checks.errors import InputError, warn
from ivi_jax.checks.rules import require_choice
from ivi_jax.desk.trades.cells import CellReader, text_of, word_of
from ivi_jax.desk.trades.columns import column_meanings, meaning_of
from ivi_jax.desk.trades.market import require_one_currency, require_one_underlying
from ivi_jax.desk.trades.sizes import quantities_are_signed, signed_quantity
from ivi_jax.desk.trades.terms import NUMBERS, SCHEDULES, TERMS, TIMES, product_of
from ivi_jax.desk.trades.underlyings import COLUMNS, Underlying, underlying_of
from ivi_jax.products.base import Product
from ivi_jax.products.portfolio import require_few_trades
from ivi_jax.quotes.files.cells import UNCALCULATED, ErrorCell, is_blank
from ivi_jax.quotes.files.sheets import HEAD_ROWS, Cell, Row, Sheet, load_sheets
from ivi_jax.quotes.hints import Reading, needs
from ivi_jax.quotes.words.dates import date_order
from ivi_jax.quotes.words.numbers import decimal_mark


class Trade(NamedTuple):
    row: str  # As in "Book row 7".
    name: str
    label: str
    quantity: float
    product: Product
    names: tuple[str, ...] = ()  # Of its underlyings, in a book that spans several.


class BadRowsError(InputError):
    def __init__(self, faults: list[str], count: int) -> None:
        super().__init__(f"{len(faults)} of {count} trades cannot be read, so none was priced")
        self.faults = faults


def read_trades(
    path: str,
    reading: Reading,
    today: datetime.date | None,
    spot: float | Mapping[str, float],
    ignored: Collection[str] = (),
) -> list[Trade]:
    """Every trade in the file, or else an error that lists every bad row.

    For a book that spans several names, `spot` maps each to its own.
    """
    sheets = load_sheets(path, lambda rows: _header_of(rows) is not None, missing=("-",))
    sheet = _the_sheet(sheets, reading)
    top, reading.separator = _header_of(sheet.rows) or 0, sheet.separator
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

    spots, level = (spot, math.nan) if isinstance(spot, Mapping) else ({}, spot)
    header = _meanings(sheet.rows[top], [row for _, row in body], ignored, reading, bool(spots))

    def cells_of(*names: str) -> list[Cell]:
        return [x for _, row in body for name, x in zip(header, row, strict=False) if name in names]

    dates = " ".join(map(text_of, cells_of(*TIMES, *SCHEDULES))).replace(";", " ").split()
    numbers = cells_of("quantity", *NUMBERS)
    numbers += [x for cell in cells_of("trigger") for x in re.split(r"[;|\s]+", text_of(cell))[1:]]
    # In a comma-separated file, a comma in a list more likely parts items than marks decimals.
    if sheet.separator != ",":
        for cell in cells_of("past_fixings", "references", "weights"):
            numbers += re.split(r"[;|\s]+", text_of(cell))
    reader = CellReader(decimal_mark(numbers, reading), date_order(dates, reading), today, level)
    if not spots:
        require_one_underlying(cells_of("underlying"), reading)
    require_one_currency(cells_of("currency"), cells_of("quantity", *NUMBERS), reading)
    are_signed = quantities_are_signed([_cells(header, row) for _, row in body], reader, reading)
    trades, faults = [], []
    for place, row in body:
        try:
            trades.append(_trade(place, header, row, reader, sheet.separator, are_signed, spots))
        except InputError as error:
            name = text_of(dict(zip(header, row, strict=False)).get("name", ""))
            faults.append(f"{place}{f' ({name:.40})' if name else ''}: {error}")
    if faults:
        raise BadRowsError(faults, len(body))
    is_of_sales = re.search(r"(?i)(?<![a-z])(sells?|sold|sales|shorts?)(?![a-z])", sheet.name)
    if is_of_sales and "side" not in header and all(trade.quantity > 0 for trade in trades):
        warn(
            f"the trades of {sheet.name!r} count as purchases: a sale needs a minus sign or a side"
        )
    return trades


def _trade(
    place: str,
    header: list[str | None],
    row: Row,
    reader: CellReader,
    separator: str,
    are_signed: bool,
    spots: Mapping[str, float],
) -> Trade:
    headed = itertools.zip_longest(header, row, fillvalue="")
    if any(name == "" and not is_blank(cell) for name, cell in headed):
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
    cells = _cells(header, row)
    if errors := [_error(name, x) for name, x in cells.items() if isinstance(x, ErrorCell)]:
        raise InputError("; ".join(errors))
    needed = "product", "quantity", *["side"] * ("side" in header)
    if missing := [name for name in needed if name not in cells]:
        raise InputError(f"it has no {' or '.join(missing)}")
    name, label = text_of(cells.pop("name", place)), word_of(cells.pop("product"))
    underlying = underlying_of(cells, spots, reader) if spots else Underlying((), reader.spot)
    reader, terms = underlying.reader(reader), {x: own for x, own in cells.items() if x in TERMS}
    product = underlying.carrying(product_of(label, terms, reader))
    quantity = signed_quantity(label, cells, reader, are_signed)
    return Trade(place, name, label, quantity, product, underlying.names)


def _meanings(
    header: Row, rows: list[Row], ignored: Collection[str], reading: Reading, spans_names: bool
) -> list[str | None]:
    """`column_meanings`, with the further columns of a book that spans several names."""
    own = [word if spans_names and word in COLUMNS else None for word in map(word_of, header)]
    for name in COLUMNS:
        if own.count(name) > 1:
            raise InputError(f"two columns hold the {name}: delete one")
    others: Row = ["notes" if name else cell for name, cell in zip(own, header, strict=True)]
    meanings = column_meanings(others, rows, ignored, reading)
    return [name or meaning for name, meaning in zip(own, meanings, strict=True)]


def _cells(header: list[str | None], row: Row) -> dict[str, Cell]:
    return {name: x for name, x in zip(header, row, strict=False) if name and not is_blank(x)}


def _error(name: str, cell: ErrorCell) -> str:
    if cell is UNCALCULATED:
        return f"{name}: it is {cell.text}: open the workbook in a spreadsheet, and save it"
    return f"{name}: {cell!r} is not a number or a word, but a spreadsheet's error"


def _header_of(rows: list[Row]) -> int | None:
    for index, row in enumerate(rows[:HEAD_ROWS]):
        if {"product", "quantity"} <= set(map(meaning_of, row)):
            return index
    return None


def _is_remark(row: Row) -> bool:
    return str(row[0]).startswith("#") and all(map(is_blank, row[1:]))


def _the_sheet(sheets: list[Sheet], reading: Reading) -> Sheet:
    if (wanted := reading.hints.sheet) is not None:
        require_choice("sheet", wanted, [sheet.name for sheet in sheets])
        left = [x.name for x in sheets if x.name != wanted and _header_of(x.rows) is not None]
        if left:
            reading.note(f"the totals leave out the trades of these sheets: {', '.join(left)}")
        sheets = [sheet for sheet in sheets if sheet.name == wanted]
    books = [sheet for sheet in sheets if _header_of(sheet.rows) is not None]
    if not books:
        raise InputError(
            "no row has the headings product and quantity, which a file of trades needs"
        )
    if len(books) > 1:
        cause = "several sheets hold trades, and one is valued at a time"
        raise needs(cause, "sheet", "|".join(book.name for book in books))
    if others := [sheet.name for sheet in sheets if sheet.rows and sheet is not books[0]]:
        reading.note(
            f"these sheets have no product and quantity, and were not read: {', '.join(others)}"
        )
    return books[0]
