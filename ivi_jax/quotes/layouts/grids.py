"""Layouts with strikes or moneyness along one edge and expiries along the other."""

import itertools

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
)

_CURVES = ("forward", "rate", "dividend", "discount")


def _is_axis(cell: Cell) -> bool:
    is_level = is_number(cell) or str(cell).upper() == "ATM" or delta_label(cell) is not None
    return is_level or looks_like_expiry(cell)


def _axis(row: Row) -> list[int]:
    return [index for index, cell in enumerate(row) if _is_axis(cell)]


def _labelled(row: Row) -> list[int]:
    """The columns whose header says that they hold strikes or expiries."""
    headers = (classify(cell, {}) for cell in row)
    found = {
        i: own.meaning
        for i, own in enumerate(headers)
        if own and own.meaning in (*LEVELS, *EXPIRIES)
    }
    return sorted(found, key=lambda index: found[index] == "date")  # That may be the quotes' day.


def grid_header(rows: list[Row]) -> int | None:
    """An axis above numbers, beside a label or after an empty corner."""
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
    down, *across = _corner(corner, reading)
    dated = all(looks_like_expiry(names[j]) and not is_number(names[j]) for j in axis)
    dated |= all(looks_like_expiry(names[j]) and len(str(names[j])) >= 8 for j in axis)
    dated_rows = looks_like_expiry(first := rows[0][margins[0]]) and not is_number(first)
    # Beside tenors, 25D is a delta.
    in_days = all(str(names[j]).upper().endswith(("D", "ATM")) for j in axis)
    if dated and not (dated_rows and in_days):
        labels = [meaning for meaning in (down, *across) if meaning in LEVELS]
        down, across = (labels[0] if labels else "level"), ["expiry"]
    elif dated_rows:
        across = [meaning for meaning in (down, *across) if meaning in LEVELS]
        down = down if down in EXPIRIES else "expiry"
    elif down is None:
        cause = "nothing tells whether the grid's rows are strikes or expiries"
        raise needs(cause, "columns", f"'{corner}=strike' or '{corner}=expiry'")
    top_meaning = across[0] if across and across[0] else "level" if down in EXPIRIES else "expiry"
    named = {j: own for j in margins[1:] if (own := classify(names[j], reading.hints.columns))}
    named = {j: own for j, own in named.items() if own.meaning not in (*QUOTES, top_meaning)}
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
        if (curve := _curve_in(row)) and top_meaning == "expiry" and len(row) > axis[-1]:
            table[curve] = Column(str(row[0]), [row[j] for _, j in places])
    table[top_meaning] = Column(corner or "the grid's header", [names[j] for _, j in places])
    table[value] = Column(GRID, [rows[i][j] for i, j in places])
    return [table]


def _curve_in(row: Row) -> str | None:
    """The meaning of a row with a forward or a rate for each expiry."""
    header = classify(row[0], {}) if sum(map(is_number, row[1:3])) == 2 else None
    return header.meaning if header and header.meaning in _CURVES else None


def _corner(text: str, reading: Reading) -> list[str | None]:
    """What a corner such as "Tenor / Strike" says of the rows, and then of the columns."""
    whole = classify(text, reading.hints.columns)
    parts = (
        [whole] if whole else [classify(part, {}) for part in text.replace("\\", "/").split("/")]
    )
    return [
        part.meaning if part and part.meaning in (*LEVELS, *EXPIRIES) else None for part in parts
    ]
