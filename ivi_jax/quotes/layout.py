"""From sheets in any layout to one long table, with a row for each quote."""

from ivi_jax.checks.errors import InputError
from ivi_jax.quotes.dates import looks_like_expiry
from ivi_jax.quotes.grids import grid_header, melt_grid
from ivi_jax.quotes.hints import Reading, needs
from ivi_jax.quotes.lists import list_header, split_sides
from ivi_jax.quotes.sheets import HEAD_ROWS, Row, Sheet, require_few_enough
from ivi_jax.quotes.table import Column, Table, first_labels
from ivi_jax.quotes.vocabulary import SIDES, words_of


def has_table(rows: list[Row], reading: Reading) -> bool:
    return list_header(rows, reading) is not None or grid_header(rows) is not None


def long_table(sheets: list[Sheet], reading: Reading) -> tuple[Table, list[Row]]:
    """All sheets' quotes, and the rows outside their tables."""
    parts, titles, wanted = [], [], reading.hints.sheet
    if wanted is not None and wanted not in [sheet.name for sheet in sheets]:
        raise InputError(f"there is no sheet {wanted!r}, only {[sheet.name for sheet in sheets]}")
    for sheet in sheets:
        long = list_header(sheet.rows, reading)
        top = grid_header(sheet.rows) if long is None else long
        if top is not None and wanted not in (None, sheet.name):
            continue
        labels = [] if top is None else first_labels(sheet, top)
        titles += [row for row in sheet.rows[:HEAD_ROWS][:top] if row not in labels]
        if top is not None:
            own = (melt_grid if long is None else split_sides)(sheet, top, reading)
            parts += [_with_sheet_name(part, sheet.name) for part in own]
        if sheet.name:
            reading.note(f"sheet {sheet.name!r} holds {'no ' * (top is None)}quotes")
    if not any(part["line"].cells for part in parts):
        rows = [row for sheet in sheets for row in sheet.rows[:5]] or [[]]
        header = max(rows, key=lambda row: sum(bool(words_of(str(cell))) for cell in row))
        start = ", ".join(map(str, header))[:200]
        raise needs(
            "found no quotes under a header that names strikes and prices or vols, and no grid "
            f"(its header may be {start!r}). If its headers are unusual",
            "columns",
            "HEADER=strike HEADER=vol ...",
        )
    cells = {str(x).casefold() for sheet in sheets for row in sheet.rows[:HEAD_ROWS] for x in row}
    for name in reading.hints.columns:
        if str(name).strip().casefold() not in cells | {""}:
            raise InputError(f"columns names the header {name!r}, and the file has none")
    return _stack(parts), titles


def _with_sheet_name(table: Table, name: str) -> Table:
    """A sheet's name stands in for a missing column of expiries or of types."""
    column = Column("the sheet's name", [name] * len(table["line"].cells))
    if not table.keys() & {"expiry", "symbol"} and looks_like_expiry(name):
        return table | {"expiry": column}
    return {"type": column} | table if name.lower() in SIDES else table


def _stack(parts: list[Table]) -> Table:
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
