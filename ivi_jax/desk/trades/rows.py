"""The rows of a file of trades that are not one whole trade each."""

import itertools
import math
import re

from ivi_jax.checks.errors import InputError
from ivi_jax.desk.trades.cells import text_of, word_of
from ivi_jax.desk.trades.sizes import SIZES
from ivi_jax.desk.trades.terms import KINDS, SCHEDULES, TIMES
from ivi_jax.quotes.files.cells import is_blank
from ivi_jax.quotes.files.sheets import Cell, Row
from ivi_jax.quotes.hints import Reading
from ivi_jax.quotes.words.numbers import parse_number

Meanings = list[str | None]
Body = list[tuple[str, Row]]  # Each row's place in the file, and its cells.

# As in "Total:" or "SPX total"; also in French, German, Russian, Chinese and Japanese.
_TOTAL = re.compile(
    r"(?i)(.*[ -])?((sub)?tota(l|ls|ux)|sum(me)?|gesamt"
    r"|\u0438\u0442\u043e\u0433\u043e|\u5408[\u8ba1\u8a08]) ?:?"
)
_ONLY_OF_A_TRADE = {"type", *TIMES, *SCHEDULES}


def cells_by_meaning(header: Meanings, row: Row) -> dict[str, Cell]:
    return {name: x for name, x in zip(header, row, strict=False) if name and not is_blank(x)}


def is_remark(row: Row) -> bool:
    return str(row[0]).startswith("#") and all(map(is_blank, row[1:]))


def without_totals(header: Meanings, body: Body, reading: Reading) -> Body:
    """The rows that are no totals. One of those says so, or else is last and has the right sum."""
    kept: Body = []
    for place, row in body:
        cells = cells_by_meaning(header, row)
        has_product = "product" in cells and not _says_total(cells["product"])
        is_a_trade = has_product or cells.keys() & _ONLY_OF_A_TRADE
        is_last_sum = row is body[-1][1] and len(kept) > 1 and _sums(header, kept, cells)
        if not is_a_trade and (any(map(_says_total, row)) or is_last_sum):
            reading.note(f"{place} holds totals, and is no trade")
        else:
            kept.append((place, row))
    return kept


def _says_total(cell: Cell) -> bool:
    return bool(_TOTAL.fullmatch(text_of(cell)))


def _sums(header: Meanings, above: Body, cells: dict[str, Cell]) -> bool:
    """Whether `cells` are only sizes, each the sum of those above it, under either decimal mark."""
    rows = [cells_by_meaning(header, row) for _, row in above]

    def is_sum(name: str, mark: str) -> bool:
        total = sum(parse_number(row.get(name, ""), mark) or 0.0 for row in rows)
        return math.isclose(total, parse_number(cells[name], mark) or math.nan)

    are_sums = (name in SIZES and (is_sum(name, ".") or is_sum(name, ",")) for name in cells)
    return bool(cells) and all(are_sums)


def require_whole(header: Meanings, row: Row, separator: str) -> None:
    """Raise if a slip in quoting has split one of a text file's cells, or joined rows in one."""
    headed = itertools.zip_longest(header, row, fillvalue="")
    if any(name == "" and not is_blank(cell) for name, cell in headed):
        raise InputError("it has a cell under no heading: is a separator inside a cell not quoted?")
    for name, cell, before in zip(header[1:], row[1:], row, strict=False):
        is_split = re.fullmatch(r"-?\d{1,3},\d{3}(\.\d+)?", f"{before}{separator}{cell}")
        if name is None and is_split:
            raise InputError(
                f"{is_split[0]} may be one number that was split: quote it, or drop the comma"
            )
    for text in map(text_of, row):
        if separator and "\n" in text and separator in text:
            words = {word_of(x.strip()) for x in re.split(f"[\n{re.escape(separator)}]", text)}
            if words & KINDS.keys() or text.count(separator) >= len(header) - 1:
                raise InputError(
                    "a cell runs over several lines, and may hide trades: is a quote left open?"
                )
