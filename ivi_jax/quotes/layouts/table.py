"""The long table that every layout is turned into."""

import itertools
from collections.abc import Collection
from typing import NamedTuple

from ivi_jax.checks.errors import InputError
from ivi_jax.quotes.files.cells import ErrorCell, is_blank
from ivi_jax.quotes.files.sheets import Cell, Row, Sheet
from ivi_jax.quotes.hints import Reading
from ivi_jax.quotes.layouts.labels import block_label
from ivi_jax.quotes.surface import require_few_enough
from ivi_jax.quotes.words.dates import monthly_expiry, parse_tenor
from ivi_jax.quotes.words.numbers import is_number
from ivi_jax.quotes.words.symbols import parse_symbol
from ivi_jax.quotes.words.vocabulary import QUOTES, Header, words_of

GRID = "the grid"
"""The header of a grid's values."""
UNUSED = "unused "
"""The prefix of the key of a column with no meaning."""


class Column(NamedTuple):
    header: str
    cells: list[Cell]

    @classmethod
    def of(cls, names: Row, rows: list[Row], index: int) -> "Column":
        return cls(str(names[index]), [row[index] for row in rows])


Table = dict[str, Column]
"""Columns by meaning. A grid adds "level", for strikes or moneyness with no label, and sides with
no label add "half". "line" is each quote's place in the file."""


def row_count(table: Table) -> int:
    return len(table["line"].cells)


def body_of(sheet: Sheet, top: int) -> tuple[list[Row], Table]:
    """The rows under the header, at its width, without repeated headers and remarks.

    With them come their lines, and the expiry or type that the label above each block gives.
    """
    header, rows, lines, labels, broken = sheet.rows[top], [], [], [], []
    width, last = len(header), len(sheet.rows) - 1
    section: dict[str, Cell] = {}
    for row in first_labels(sheet, top):
        section |= block_label(row)
    for index in range(top + 1, last + 1):
        row, line = sheet.rows[index], sheet.place(index)
        if sheet.ends_abruptly and index == last and _is_cut(row, sheet.rows[index - 1]):
            raise InputError(f"the file is truncated: it ends in the middle of {line}")
        if label := block_label(row) if index < last else None:
            section = section | label
        elif index < last and _is_broken_label(row):
            broken.append(line)
        elif row != header and not _repeats(row, header) and not _is_remark(row, width):
            if len(row) > width and set(row[width:]) != {""}:
                raise InputError(f"{line} has {len(row)} cells, but the header has {width}")
            rows.append(row + [""] * (width - len(row)))
            lines.append(line)
            labels.append(section)
    if broken and section:  # The block would take the expiry or the type of the one above.
        raise InputError(f"{broken[0]} may be a block's label, and holds an error: mend it")
    columns = {
        name: Column("a block's label", [block.get(name, "") for block in labels])
        for name in section
        if any(block.get(name) for block in labels)
    }
    return rows, columns | {"line": Column("line", list(lines))}


def _is_remark(row: Row, width: int) -> bool:
    return len(row) - row.count("") == 1 and width > 2 and row[0] != ""


def _is_broken_label(row: Row) -> bool:
    cells = [cell for cell in row if not is_blank(cell)]
    is_short = len(cells) <= 2 < len(row) or len(cells) == 1
    has_error = is_short and any(isinstance(cell, ErrorCell) for cell in cells)
    return has_error and not any(is_number(cell) or parse_symbol(cell) for cell in cells)


def first_labels(sheet: Sheet, top: int) -> list[Row]:
    """The rows above the header that label the first block, and so are no titles."""
    wanted = {name for row in sheet.rows[top + 1 : -1] for name in block_label(row)}
    nearest = {name: row for row in sheet.rows[:top] for name in block_label(row)}
    return [row for name, row in nearest.items() if name in wanted or name == "type"]


def chosen_columns(
    headers: dict[int, Header],
    names: Row,
    rows: list[Row],
    reading: Reading,
    others: Collection[int],
) -> Table:
    """The best column for each meaning. Those with no header here, nor in `others`, are unused."""
    table: Table = {}
    only_errors: Table = {}

    def rank(index: int) -> tuple[bool, int]:
        is_month = rows and headers[index].meaning == "expiry" and monthly_expiry(rows[0][index])
        return bool(is_month), headers[index].rank

    for index in sorted(headers, key=rank):
        meaning, column = headers[index].meaning, Column.of(names, rows, index)
        first = next((cell for cell in column.cells if cell != ""), None)
        if meaning == "expiry" and first is not None and parse_tenor(first) is not None:
            meaning = "time"  # Tenors may stand beside a column of dates.
        if meaning not in table and first is not None:
            table[meaning] = column
        elif first is None and meaning not in QUOTES and not all(map(is_blank, column.cells)):
            only_errors.setdefault(meaning, column)
    table = only_errors | table
    for index, name in enumerate(names):
        if name != "" and index not in others:
            reading.roles.setdefault(str(name), "unused")
            if index not in headers:
                table[f"{UNUSED}{name}"] = Column.of(names, rows, index)
    return table


def footer_of(sheet: Sheet, top: int) -> list[Row]:
    """The remarks under the table."""
    last = sheet.rows[top + 1 :][::-1][:3]
    return list(itertools.takewhile(lambda row: set(row[1:]) <= {""}, last))


def _repeats(row: Row, header: Row) -> bool:
    """Whether `row` repeats part of the header, as where that is merged over two rows."""
    shared = sum(cell == name != "" for cell, name in zip(row, header, strict=False))
    return shared > 1 and all(isinstance(cell, str) and not is_number(cell) for cell in row)


def _is_cut(row: Row, previous: Row) -> bool:
    is_remark = len(row) == 1 and set(words_of(str(row[0]))) - set(words_of(str(previous[0])))
    return len(row) < len(previous) and not is_remark


def stacked_tables(parts: list[Table]) -> Table:
    """The tables, one under another. Each column keeps the first header that it has."""
    require_few_enough(sum(map(row_count, parts)))
    stacked = {name: Column(x.header, []) for part in parts[::-1] for name, x in part.items()}
    for part in parts:
        for meaning, column in stacked.items():
            column.cells.extend(part[meaning].cells if meaning in part else [""] * row_count(part))
    return stacked
