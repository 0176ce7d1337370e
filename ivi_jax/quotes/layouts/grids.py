"""Layouts with strikes or moneyness along one edge and expiries along the other."""

import itertools
import re

from ivi_jax.checks.errors import InputError
from ivi_jax.quotes.files.sheets import HEAD_ROWS, Cell, Row, Sheet
from ivi_jax.quotes.hints import Reading, needs
from ivi_jax.quotes.layouts.table import GRID, Column, Table, body_of, chosen_columns
from ivi_jax.quotes.surface import require_few_enough
from ivi_jax.quotes.words.dates import looks_like_expiry
from ivi_jax.quotes.words.numbers import is_number
from ivi_jax.quotes.words.vocabulary import (
    EXPIRIES,
    LEVELS,
    QUOTES,
    Header,
    classify,
    delta_label,
    meaning_in,
)

_CURVES = ("forward", "rate", "dividend", "discount")


def _is_axis(cell: Cell) -> bool:
    is_level = is_number(cell) or str(cell).upper() == "ATM" or delta_label(cell) is not None
    return is_level or looks_like_expiry(cell)


def _axis(row: Row) -> list[int]:
    return [index for index, cell in enumerate(row) if _is_axis(cell)]


def _labelled(row: Row) -> list[int]:
    """The columns whose header says that they hold strikes or expiries."""
    found = {i: x for i, x in enumerate(map(meaning_in, row)) if x in (*LEVELS, *EXPIRIES)}
    return sorted(found, key=lambda index: found[index] == "date")  # A date may be the quotes' day.


def grid_header(rows: list[Row]) -> int | None:
    """The index of a grid's header: an axis above numbers, with a label or an empty corner."""
    for top, (row, below) in enumerate(itertools.pairwise(rows[:HEAD_ROWS])):
        axis = _axis(row)
        if len(axis) < 2 or (axis[-1] - axis[0] >= len(axis) and not _labelled(row)):
            continue
        above = rows[top - 1] if top else []
        goes_on = len(above) == len(row) and "" not in above[1:] and row[0] != ""
        if not _labelled(row) and (axis[0] == 0 or goes_on):
            continue  # A row of data, perhaps under a header that was not understood.
        if not _curve_in(row) and any(is_number(below[index]) for index in axis if below[index:]):
            return top
    return None


def melt_grid(sheet: Sheet, top: int, reading: Reading) -> list[Table]:
    names, axis = sheet.rows[top], _axis(sheet.rows[top])
    rows, given = body_of(sheet, top)
    require_few_enough(len(rows) * len(axis))
    quoted = [i for i, row in enumerate(rows) if not _curve_in(row)]
    places = [(i, j) for i in quoted for j in axis if rows[i][j] != ""]
    others = dict.fromkeys([*_labelled(names), *range(len(names))])
    margins = [j for j in others if j not in axis and any(row[j] != "" for row in rows)]
    if not margins:
        raise InputError("the grid has no strikes or expiries beside its rows")
    corner = str(names[margins[0]])
    down, across = _axis_meanings(corner, [names[j] for j in axis], rows[0][margins[0]], reading)
    headers = {j: classify(names[j], reading.hints.columns) for j in margins[1:]}
    named = {j: x for j, x in headers.items() if x and x.meaning not in (*QUOTES, across)}
    named[margins[0]] = Header(down, -2)
    table = chosen_columns(named, names, [rows[i] for i, _ in places], reading, axis)
    value = "mid" if reading.hints.quoted == "price" else "vol"
    reading.note(f"a grid of {'prices' if value == 'mid' else 'vols'}, with a row for each {down}")
    table |= {
        m: Column(header, [cells[i] for i, _ in places])
        for m, (header, cells) in given.items()
        if m not in table and not (m == "expiry" and "time" in table)
    }
    for row in (*sheet.rows[:top], *rows):
        if (curve := _curve_in(row)) and across == "expiry" and len(row) > axis[-1]:
            table[curve] = Column(str(row[0]), [row[j] for _, j in places])
    table[across] = Column(corner or "the grid's header", [names[j] for _, j in places])
    table[value] = Column(GRID, [rows[i][j] for i, j in places])
    return [table]


def _axis_meanings(corner: str, headings: Row, first: Cell, reading: Reading) -> tuple[str, str]:
    """What the rows and the columns stand for. `first` labels the first row."""
    down, *across = _corner(corner, reading)
    dated = all(looks_like_expiry(x) and not is_number(x) for x in headings)
    dated |= all(looks_like_expiry(x) and len(str(x)) >= 8 for x in headings)
    dated_rows = looks_like_expiry(first) and not is_number(first)
    # Beside tenors, 25D is a delta.
    in_days = all(str(x).upper().endswith(("D", "ATM")) for x in headings)
    if dated and not (dated_rows and in_days):
        labels = [meaning for meaning in (down, *across) if meaning in LEVELS]
        down, across = (labels[0] if labels else "level"), ["expiry"]
    elif dated_rows:
        across = [meaning for meaning in (down, *across) if meaning in LEVELS]
        down = down if down in EXPIRIES else "expiry"
    elif down is None:
        cause = "nothing tells whether the grid's rows are strikes or expiries"
        raise needs(cause, "columns", f"'{corner}=strike' or '{corner}=expiry'")
    return down, across[0] if across and across[0] else "level" if down in EXPIRIES else "expiry"


def _curve_in(row: Row) -> str | None:
    """The meaning of a row with a forward or a rate for each expiry."""
    meaning = meaning_in(row[0]) if sum(map(is_number, row[1:3])) == 2 else ""
    return meaning if meaning in _CURVES else None


def _corner(text: str, reading: Reading) -> list[str | None]:
    """What a corner such as "Tenor / Strike" says of the rows, and then of the columns."""
    whole = classify(text, reading.hints.columns)
    meanings = [whole.meaning] if whole else map(meaning_in, re.split(r"[/\\]", text))
    return [meaning if meaning in (*LEVELS, *EXPIRIES) else None for meaning in meanings]
