"""From sheets in any layout to one long table, with a row for each quote."""

import re
from collections.abc import Callable

from ivi_jax.checks.errors import InputError, warn
from ivi_jax.quotes.files.cells import ErrorCell
from ivi_jax.quotes.files.sheets import HEAD_ROWS, Row, Sheet, cells_at
from ivi_jax.quotes.hints import Reading, needs
from ivi_jax.quotes.layouts.error_cells import note_errors
from ivi_jax.quotes.layouts.fx import fx_header, melt_strategies
from ivi_jax.quotes.layouts.fx_rows import melt_strategy_rows, rows_header
from ivi_jax.quotes.layouts.grids import grid_header, melt_grid
from ivi_jax.quotes.layouts.lists import list_header, split_sides
from ivi_jax.quotes.layouts.table import (
    UNUSED,
    Table,
    first_labels,
    footer_of,
    row_count,
    stacked_tables,
)
from ivi_jax.quotes.layouts.workbooks import joined_sides, with_sheet_facts, with_sheet_name
from ivi_jax.quotes.words.vocabulary import LEVELS, folded, is_ignored, words_of

_ROLES = {"level": "strike or moneyness", "time": "time to expiry", "stamp": "time stamp"}

_Melt = Callable[[Sheet, int, Reading], list[Table]]


def _layout(rows: list[Row], reading: Reading) -> tuple[int, _Melt] | None:
    """The row of the header, and how to read what is under it."""
    if (top := fx_header(rows)) is not None:
        return top, melt_strategies
    if (top := rows_header(rows)) is not None:
        return top, melt_strategy_rows
    if (top := list_header(rows, reading)) is not None:
        return top, split_sides
    return None if (top := grid_header(rows)) is None else (top, melt_grid)


def has_table(rows: list[Row], reading: Reading) -> bool:
    return _layout(rows, reading) is not None


def long_table(sheets: list[Sheet], reading: Reading) -> tuple[Table, list[Row]]:
    """All sheets' quotes, and the rows outside their tables."""
    tables: dict[str, list[Table]] = {}
    titles: dict[str, list[Row]] = {}
    read: list[Sheet] = []
    for sheet in _wanted(sheets, reading):
        layout = _layout(sheet.rows, reading)
        reading.separator = sheet.separator
        if layout is None:
            titles[sheet.name] = _without_ignored(sheet, None, reading).rows[:HEAD_ROWS]
        elif reading.hints.sheet in (None, sheet.name):
            (top, melt), sheet = layout, _without_ignored(sheet, layout[0], reading)
            labels = first_labels(sheet, top)
            _warn_of_lost_headings(sheet, top)
            _doubt_short_rows(sheet, top, reading)
            read.append(sheet)
            above = [row for row in sheet.rows[:top] if row not in labels]
            titles[sheet.name], parts = above + footer_of(sheet, top), melt(sheet, top, reading)
            tables[sheet.name] = [with_sheet_name(part, sheet.name) for part in parts]
        if sheet.name and sheet.name in titles:
            reading.note(f"sheet {sheet.name!r} holds {'no ' * (layout is None)}quotes")
    _require_one_kind(tables)
    note_errors(read, reading)
    parts = joined_sides(with_sheet_facts(tables, titles, reading), reading)
    if not any(map(row_count, parts)):
        rows = [row for sheet in sheets for row in sheet.rows[:5]] or [[]]
        header = max(rows, key=lambda row: sum(bool(words_of(str(cell))) for cell in row))
        start = ", ".join(map(str, header))[:200]
        raise needs(
            "found no quotes under a header that names strikes and prices or vols, and no grid "
            f"(its header may be {start!r}). If its headers are unusual",
            "columns",
            "HEADER=strike HEADER=vol ...",
        )
    _require_named_headers(sheets, reading)
    for meaning, column in (item for part in parts for item in part.items()):
        if column.header and meaning not in ("line", "half") and not meaning.startswith(UNUSED):
            reading.roles[column.header] = _ROLES.get(meaning, meaning)
    return stacked_tables(parts), [row for rows in titles.values() for row in rows]


def _warn_of_lost_headings(sheet: Sheet, top: int) -> None:
    """Warn of a heading that is an error: its column is lost, be it a rate or a grid's expiry."""
    for index, cell in enumerate(sheet.rows[top]):
        if isinstance(cell, ErrorCell) and set(cells_at(sheet.rows[top + 1 :], index)) - {""}:
            warn(f"a heading in {sheet.place(top)} is {cell!r}, so its column may not be read")


def _doubt_short_rows(sheet: Sheet, top: int, reading: Reading) -> None:
    """If no row of a text file is as long as the header, cells may be under the wrong headings."""
    headings = max(
        index for index, cell in enumerate(sheet.rows[top], 1) if cell != "" or index == 1
    )
    cells = max(map(len, sheet.rows[top + 1 :]), default=headings)
    if sheet.separator and cells < headings:
        reading.doubt = (
            f"the header has {headings} cells and the rows {cells}: if they lack any but the last, "
            "their columns are shifted"
        )


def _require_one_kind(tables: dict[str, list[Table]]) -> None:
    """Sheets of quotes by delta and of quotes by strike are of different underlyings."""
    by_delta = {
        not any(part.keys() & {*LEVELS, "level", "symbol"} for part in parts)
        for parts in tables.values()
    }
    if len(by_delta) > 1:
        raise needs("some sheets quote by delta, and others by strike", "sheet", "|".join(tables))


def _require_named_headers(sheets: list[Sheet], reading: Reading) -> None:
    heads = (cell for sheet in sheets for row in sheet.rows[:HEAD_ROWS] for cell in row)
    cells = {f"{cell:g}" if isinstance(cell, float) else cell.casefold() for cell in heads}
    cells |= {"", *(re.split("[:=]", cell)[0].strip() for cell in cells)}
    for name in reading.hints.columns:
        if folded(name) not in cells:
            raise InputError(f"columns names the header {name!r}, and the file has none")


def _wanted(sheets: list[Sheet], reading: Reading) -> list[Sheet]:
    wanted, names = reading.hints.sheet, [sheet.name for sheet in sheets]
    if wanted is not None and wanted not in names:
        raise InputError(f"there is no sheet {wanted!r}, only {names}")
    shown = [sheet for sheet in sheets if not sheet.is_hidden or sheet.name == wanted]
    hidden = [sheet for sheet in sheets if sheet.is_hidden and sheet.name != wanted]
    if not any(has_table(sheet.rows, reading) for sheet in shown):
        return sheets
    if stale := [sheet.name for sheet in hidden if has_table(sheet.rows, reading)]:
        reading.note(f"hidden sheets are read only if --sheet names them: {', '.join(stale)}")
    return shown + [sheet for sheet in hidden if sheet.name not in stale]  # They may hold facts.


def _without_ignored(sheet: Sheet, top: int | None, reading: Reading) -> Sheet:
    """Take out the columns, and the labels in titles, that the hints say to ignore."""
    overrides = reading.hints.columns
    if "ignore" not in overrides.values():
        return sheet
    head = sheet.rows[: HEAD_ROWS if top is None else top + 1]
    reading.roles |= {str(x): "ignored" for row in head for x in row if is_ignored(x, overrides)}
    gone = set() if top is None else {i for i, x in enumerate(head[-1]) if is_ignored(x, overrides)}
    titles = [
        ["" if is_ignored(re.split("[:=]", str(x))[0].strip(), overrides) else x for x in row]
        for row in head[:top]
    ]
    rest = sheet.rows[len(titles) :]
    body = [
        row if set(row[1:]) <= {""} else [x for i, x in enumerate(row) if i not in gone]
        for row in rest
    ]
    return sheet._replace(rows=titles + body)
