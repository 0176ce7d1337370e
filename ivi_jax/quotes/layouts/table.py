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
"""It begins the key of a column with no meaning."""


class Column(NamedTuple):
    header: str
    cells: list[Cell]


Table = dict[str, Column]
"""Columns by meaning. A grid adds "level", for strikes or moneyness with no label, and sides with
no label add "half". "line" is each quote's place in the file."""


def body_of(sheet: Sheet, top: int) -> tuple[list[Row], Table]:
    """The rows under the header, at its width, without repeated headers and remarks.

    With them come their lines, and the expiry or type that the label above each block gives.
    """
    header, rows, lines, labels, broken = sheet.rows[top], [], [], [], []
    width, last = len(header), len(sheet.rows) - 1
    section = {
        name: cell for row in first_labels(sheet, top) for name, cell in block_label(row).items()
    }
    for index in range(top + 1, last + 1):
        row, line = sheet.rows[index], sheet.place(index)
        if sheet.ends_abruptly and index == last and _is_cut(row, sheet.rows[index - 1]):
            raise InputError(f"the file is truncated: it ends in the middle of {line}")
        if label := block_label(row) if index < last else None:
            section = section | label
        elif index < last and _is_broken_label(row):
            broken.append(line)
        elif (
            row != header
            and not _repeats(row, header)
            and not (len(row) - row.count("") == 1 and width > 2 and row[0] != "")
        ):
            if len(row) > width and set(row[width:]) != {""}:
                raise InputError(f"{line} has {len(row)} cells, but the header has {width}")
            rows.append(row + [""] * (width - len(row)))
            lines.append(line)
            labels.append(section)
    if broken and section:  # The block would take the expiry or the type of the one above.
        raise InputError(f"{broken[0]} may be a block's label, and holds an error: mend it")
    columns = {
        name: Column("a block's label", [own.get(name, "") for own in labels])
        for name in section
        if any(own.get(name) for own in labels)
    }
    return rows, columns | {"line": Column("line", list(lines))}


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

    def worth(index: int) -> tuple[bool, int]:
        return bool(
            rows and headers[index].meaning == "expiry" and monthly_expiry(rows[0][index])
        ), headers[index].rank

    for index in sorted(headers, key=worth):
        meaning = headers[index].meaning
        cells = [row[index] for row in rows]
        first = next((cell for cell in cells if cell != ""), None)
        if meaning == "expiry" and first is not None and parse_tenor(first) is not None:
            meaning = "time"  # It may stand beside the dates.
        if meaning not in table and first is not None:
            table[meaning] = Column(str(names[index]), cells)
        elif first is None and meaning not in QUOTES and not all(map(is_blank, cells)):
            only_errors.setdefault(meaning, Column(str(names[index]), cells))
    table = only_errors | table
    for index, name in enumerate(names):
        if name != "" and index not in others:
            reading.roles.setdefault(str(name), "unused")
            if index not in headers:
                table[f"{UNUSED}{name}"] = Column(str(name), [row[index] for row in rows])
    return table


def footer_of(sheet: Sheet, top: int) -> list[Row]:
    """The remarks under the table."""
    last = sheet.rows[top + 1 :][::-1][:3]
    return list(itertools.takewhile(lambda row: set(row[1:]) <= {""}, last))


def _repeats(row: Row, header: Row) -> bool:
    """A header that is merged over two rows."""
    return sum(cell == name != "" for cell, name in zip(row, header, strict=False)) > 1 and all(
        isinstance(x, str) and not is_number(x) for x in row
    )


def _is_cut(row: Row, previous: Row) -> bool:
    is_remark = len(row) == 1 and set(words_of(str(row[0]))) - set(words_of(str(previous[0])))
    return len(row) < len(previous) and not is_remark


def stacked_tables(parts: list[Table]) -> Table:
    require_few_enough(sum(len(part["line"].cells) for part in parts))
    stacked = {
        meaning: Column(column.header, [])
        for part in parts[::-1]
        for meaning, column in part.items()
    }
    for part in parts:
        for meaning, column in stacked.items():
            column.cells.extend(
                part[meaning].cells if meaning in part else [""] * len(part["line"].cells)
            )
    return stacked
