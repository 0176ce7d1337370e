"""The long table that every layout is turned into."""

from typing import NamedTuple

from ivi_jax.checks.errors import InputError
from ivi_jax.quotes.sheets import Cell, Row, Sheet
from ivi_jax.quotes.titles import facts_in
from ivi_jax.quotes.vocabulary import side_named, words_of

GRID = "the grid"
"""The header of a grid's values."""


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
    header, rows, lines, labels = sheet.rows[top], [], [], []
    width, last = len(header), len(sheet.rows) - 1
    section = {name: cell for row in first_labels(sheet, top) for name, cell in _label(row).items()}
    for index in range(top + 1, last + 1):
        row, line = sheet.rows[index], f"{sheet.name} row {sheet.lines[index]}".strip()
        if sheet.ends_abruptly and index == last and _is_cut(row, sheet.rows[index - 1]):
            raise InputError(f"the file is truncated: it ends in the middle of {line}")
        if label := _label(row) if index < last else None:
            section = section | label
        elif row != header and not (len(row) - row.count("") == 1 and width > 2 and row[0] != ""):
            if len(row) > width and set(row[width:]) != {""}:
                raise InputError(f"{line} has {len(row)} cells, but the header has {width}")
            rows.append(row + [""] * (width - len(row)))
            lines.append(line)
            labels.append(section)
    columns = {
        name: Column("a block's label", [own.get(name, "") for own in labels]) for name in section
    }
    return rows, columns | {"line": Column("line", list(lines))}


def first_labels(sheet: Sheet, top: int) -> list[Row]:
    """The rows above the header that label the first block, and so are no titles."""
    wanted = {name for row in sheet.rows[top + 1 : -1] for name in _label(row)}
    nearest = {name: row for row in sheet.rows[:top] for name in _label(row)}
    return [row for name, row in nearest.items() if name in wanted or name == "type"]


def _label(row: Row) -> dict[str, Cell]:
    if len(row) - row.count("") > 2:
        return {}
    cells = [cell for cell in row if cell != ""]
    if len(cells) == 1 and (side := side_named(cells[0])):
        return {"type": side}
    facts = facts_in([cells])
    expiry = facts.get("expiry", facts.get("time_stamp") if len(cells) == 1 else None)
    return {} if expiry is None else {"expiry": expiry}


def _is_cut(row: Row, previous: Row) -> bool:
    is_remark = len(row) == 1 and set(words_of(str(row[0]))) - set(words_of(str(previous[0])))
    return len(row) < len(previous) and not is_remark
