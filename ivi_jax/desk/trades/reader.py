"""A CSV file or a workbook with a row for each trade."""

import datetime
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from ivi_jax.checks.errors import InputError, warn
from ivi_jax.checks.rules import require_choice
from ivi_jax.desk.trades.calendar import Calendar
from ivi_jax.desk.trades.cells import CellReader, text_of, word_of
from ivi_jax.desk.trades.columns import column_meanings, meaning_of
from ivi_jax.desk.trades.market import require_one_currency, require_one_underlying
from ivi_jax.desk.trades.rows import (
    Body,
    Meanings,
    cells_by_meaning,
    is_remark,
    require_whole,
    without_totals,
)
from ivi_jax.desk.trades.sizes import SIZES, quantities_are_signed, signed_quantity
from ivi_jax.desk.trades.terms import NUMBERS, SCHEDULES, TERMS, TIMES, label_of, product_of
from ivi_jax.desk.trades.underlyings import COLUMNS, Underlying, underlying_of
from ivi_jax.market import Market
from ivi_jax.products.base import Product
from ivi_jax.products.portfolio import require_few_trades
from ivi_jax.quotes.files.cells import UNCALCULATED, ErrorCell
from ivi_jax.quotes.files.sheets import HEAD_ROWS, Cell, Row, Sheet, load_sheets
from ivi_jax.quotes.hints import Reading, needs
from ivi_jax.quotes.words.dates import date_order, dates_within, monthly_expiry
from ivi_jax.quotes.words.numbers import decimal_mark

Markets = Market | Mapping[str, Market]
"""One underlying's market; or, for a book that spans several names, each one's."""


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
    markets: Markets,
    ignored: Collection[str] = (),
    calendar: Calendar | None = None,
) -> list[Trade]:
    """Every trade in the file, or else an error that lists every bad row."""
    sheets = load_sheets(path, lambda rows: _header_of(rows) is not None, reading, missing=("-",))
    sheet, spans_names = _the_sheet(sheets, reading), isinstance(markets, Mapping)
    top, reading.separator = _header_of(sheet.rows) or 0, sheet.separator
    body = _body(sheet, top, path)
    header = _meanings(sheet.rows[top], [row for _, row in body], ignored, reading, spans_names)
    if not (body := without_totals(header, body, reading)):
        raise InputError(f"{path} has a header but no trades")
    rows = [cells_by_meaning(header, row) for _, row in body]
    reader = _cell_reader(rows, reading, today, calendar)
    _warn_of_another_day(sheet.rows[:top], reader)
    if not spans_names:
        require_one_underlying(_column(rows, "underlying"), reading)
    of_notionals = [
        x for x, name in zip(sheet.rows[top], header, strict=True) if name == "notional"
    ]
    amounts = [*of_notionals, *_column(rows, *SIZES, *NUMBERS)]
    require_one_currency(_column(rows, "currency"), amounts, reading)
    are_signed, trades, faults = quantities_are_signed(rows, reader, reading), [], []
    for (place, row), cells in zip(body, rows, strict=True):
        name = " ".join(text_of(cells.get("name", "")).split())
        try:
            require_whole(header, row, sheet.separator)
            _require_complete(cells, has_sides="side" in header)
            trades.append(Trade(place, name or place, *_trade(cells, reader, are_signed, markets)))
        except InputError as error:
            faults.append(f"{place}{f' ({name:.40})' if name else ''}: {error}")
    if faults:
        raise BadRowsError(faults, len(body))
    _note_conventions(rows, reading)
    is_of_sales = re.search(r"(?i)(?<![a-z])(sells?|sold|sales|shorts?)(?![a-z])", sheet.name)
    if is_of_sales and "side" not in header and all(trade.quantity > 0 for trade in trades):
        warn(
            f"the trades of {sheet.name!r} count as purchases: a sale needs a minus sign or a side"
        )
    return trades


def _body(sheet: Sheet, top: int, path: str) -> Body:
    body = [
        (sheet.place(index), row)
        for index, row in enumerate(sheet.rows[top + 1 :], top + 1)
        if row != sheet.rows[top] and not is_remark(row)
    ]
    require_few_trades(len(body))
    if body and sheet.ends_abruptly and len(sheet.rows[-1]) < len(sheet.rows[-2]):
        raise InputError(f"{path} is truncated: it ends in the middle of row {sheet.lines[-1]}")
    return body


def _column(rows: list[dict[str, Cell]], *names: str) -> list[Cell]:
    return [cell for row in rows for name, cell in row.items() if name in names]


def _cell_reader(
    rows: list[dict[str, Cell]],
    reading: Reading,
    today: datetime.date | None,
    calendar: Calendar | None,
) -> CellReader:
    """A reader for the decimal mark and the order of dates that these rows show."""
    dates = " ".join(map(text_of, _column(rows, *TIMES, *SCHEDULES))).replace(";", " ").split()
    numbers = _column(rows, *SIZES, "multiplier", *NUMBERS)
    numbers += [x for cell in _column(rows, "trigger") for x in _items(cell)[1:]]
    # In a comma-separated file, a comma in a list more likely parts items than marks decimals.
    if reading.separator != ",":
        lists = _column(rows, "past_fixings", "references", "weights")
        numbers += [x for cell in lists for x in _items(cell)]
    if calendar:
        if today is None:
            raise needs("a calendar needs dates, and the fit has no quote date", "quote_date")
        reading.note(f"dates on which {calendar.name} is closed roll by the rule {calendar.roll}")
    # Where the decimal mark is a comma, spreadsheets put another mark between the cells.
    decimal = decimal_mark(numbers, reading, presumes_point=reading.separator == ",")
    return CellReader(decimal, date_order(dates, reading), today, calendar)


def _items(cell: Cell) -> list[str]:
    return re.split(r"[;|\s]+", text_of(cell))


def _warn_of_another_day(title: list[Row], reader: CellReader) -> None:
    dates = {x for row in title for cell in row for x in dates_within(cell, reader.date_order)}
    if dates and reader.today and reader.today not in dates:
        warn(f"the file's title has the date {max(dates)}, but it is valued on {reader.today}")


def _note_conventions(rows: list[dict[str, Cell]], reading: Reading) -> None:
    if any(map(monthly_expiry, _column(rows, "maturity"))):
        reading.note("a month stands for its third Friday")
    if any("quantity" not in row for row in rows):
        reading.note("notionals of calls and puts are divided by their strikes, to give quantities")
    if _column(rows, "multiplier"):
        reading.note("each quantity is multiplied by its multiplier, or by 1 where that is empty")


def _require_complete(cells: dict[str, Cell], has_sides: bool) -> None:
    if errors := [_error(name, x) for name, x in cells.items() if isinstance(x, ErrorCell)]:
        raise InputError("; ".join(errors))
    needed = "product", *["quantity"] * ("notional" not in cells), *["side"] * has_sides
    if missing := [name for name in needed if name not in cells]:
        raise InputError(f"it has no {' or '.join(missing)}")


def _trade(
    cells: dict[str, Cell], reader: CellReader, are_signed: bool, markets: Markets
) -> tuple[str, float, Product, tuple[str, ...]]:
    """The fields of a `Trade` that follow its name."""
    if isinstance(markets, Market):
        underlying = Underlying((), markets)
    else:
        underlying = underlying_of(cells, markets, reader)
    label, reader = label_of(cells["product"]), underlying.reader(reader)
    product = product_of(label, {x: own for x, own in cells.items() if x in TERMS}, reader)
    quantity = signed_quantity(label, cells, reader, are_signed)
    return label, quantity, underlying.carrying(product), underlying.names


def _meanings(
    header: Row, rows: list[Row], ignored: Collection[str], reading: Reading, spans_names: bool
) -> Meanings:
    """`column_meanings`, with the further columns of a book that spans several names."""
    own = [word if spans_names and word in COLUMNS else None for word in map(word_of, header)]
    for name in COLUMNS:
        if own.count(name) > 1:
            raise InputError(f"two columns hold the {name}: delete one")
    others: Row = ["notes" if name else cell for name, cell in zip(own, header, strict=True)]
    meanings = column_meanings(others, rows, ignored, reading)
    return [name or meaning for name, meaning in zip(own, meanings, strict=True)]


def _error(name: str, cell: ErrorCell) -> str:
    if cell is UNCALCULATED:
        return f"{name}: it is {cell.text}: open the workbook in a spreadsheet, and save it"
    return f"{name}: {cell!r} is not a number or a word, but a spreadsheet's error"


def _header_of(rows: list[Row]) -> int | None:
    for index, row in enumerate(rows[:HEAD_ROWS]):
        meanings = set(map(meaning_of, row))
        is_by_notional = "notional" in meanings and meanings & set(TERMS)  # Or it is a summary.
        if "product" in meanings and ("quantity" in meanings or is_by_notional):
            return index
    return None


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
