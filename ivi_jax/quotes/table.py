"""The long table that every layout is turned into."""

from typing import NamedTuple

from ivi_jax.quotes.sheets import Cell, Row, Sheet
from ivi_jax.quotes.vocabulary import words_of
from ivi_jax.support.errors import InputError


class Column(NamedTuple):
    header: str
    cells: list[Cell]


Table = dict[str, Column]
"""Columns by meaning. A grid adds "level", for strikes or moneyness with no label, and sides with
no label add "half". "line" is each quote's place in the file."""


def body_of(sheet: Sheet, top: int) -> tuple[list[Row], Column]:
    """The rows under the header, at its width, without repeated headers and remarks."""
    header, rows, lines = sheet.rows[top], [], []
    width, last = len(header), len(sheet.rows) - 1
    for index in range(top + 1, last + 1):
        row, line = sheet.rows[index], f"{sheet.name} row {sheet.lines[index]}".strip()
        if sheet.ends_abruptly and index == last and _is_cut(row, sheet.rows[index - 1]):
            raise InputError(f"the file is truncated: it ends in the middle of {line}")
        if row == header or (len(row) - row.count("") == 1 and width > 2 and row[0] != ""):
            continue
        if len(row) > width and set(row[width:]) != {""}:
            raise InputError(f"{line} has {len(row)} cells, but the header has {width}")
        rows.append(row + [""] * (width - len(row)))
        lines.append(line)
    return rows, Column("line", list(lines))


def _is_cut(row: Row, previous: Row) -> bool:
    is_remark = len(row) == 1 and set(words_of(str(row[0]))) - set(words_of(str(previous[0])))
    return len(row) < len(previous) and not is_remark
