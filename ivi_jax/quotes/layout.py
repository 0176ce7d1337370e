"""From sheets in any layout to one long table, with a row for each quote."""

import re
from collections.abc import Callable

from ivi_jax.checks.errors import InputError
from ivi_jax.quotes.dates import looks_like_date, looks_like_expiry
from ivi_jax.quotes.fx import fx_header, melt_strategies
from ivi_jax.quotes.grids import grid_header, melt_grid
from ivi_jax.quotes.hints import Reading, needs
from ivi_jax.quotes.lists import list_header, split_sides
from ivi_jax.quotes.sheets import HEAD_ROWS, Row, Sheet
from ivi_jax.quotes.surface import require_few_enough
from ivi_jax.quotes.table import UNUSED, Column, Table, first_labels, footer_of
from ivi_jax.quotes.titles import facts_in
from ivi_jax.quotes.vocabulary import EXPIRIES, LEVELS, QUOTES, SIDES, is_ignored, words_of

_Melt = Callable[[Sheet, int, Reading], list[Table]]


def _layout(rows: list[Row], reading: Reading) -> tuple[int, _Melt] | None:
    """The row of the header, and how to read what is under it."""
    if (top := fx_header(rows)) is not None:
        return top, melt_strategies
    if (top := list_header(rows, reading)) is not None:
        return top, split_sides
    return None if (top := grid_header(rows)) is None else (top, melt_grid)


def has_table(rows: list[Row], reading: Reading) -> bool:
    return _layout(rows, reading) is not None


def long_table(sheets: list[Sheet], reading: Reading) -> tuple[Table, list[Row]]:
    """All sheets' quotes, and the rows outside their tables."""
    tables: dict[str, list[Table]] = {}
    titles: dict[str, list[Row]] = {}
    for sheet in _wanted(sheets, reading):
        layout = _layout(sheet.rows, reading)
        reading.separator = sheet.separator
        if layout is None:
            titles[sheet.name] = _without_ignored(sheet, None, reading).rows[:HEAD_ROWS]
        elif reading.hints.sheet in (None, sheet.name):
            (top, melt), sheet = layout, _without_ignored(sheet, layout[0], reading)
            labels = first_labels(sheet, top)
            titles[sheet.name] = [row for row in sheet.rows[:top] if row not in labels] + footer_of(
                sheet, top
            )
            tables[sheet.name] = [
                _with_sheet_name(x, sheet.name) for x in melt(sheet, top, reading)
            ]
        if sheet.name and sheet.name in titles:
            reading.note(f"sheet {sheet.name!r} holds {'no ' * (layout is None)}quotes")
    parts = _joined_sides(_with_own_facts(tables, titles), reading)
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
    cells = {
        f"{x:g}" if isinstance(x, float) else x.casefold()
        for sheet in sheets
        for row in sheet.rows[:HEAD_ROWS]
        for x in row
    }
    cells |= {re.split("[:=]", cell)[0].strip() for cell in cells}
    for name in reading.hints.columns:
        if str(name).strip().casefold() not in cells | {""}:
            raise InputError(f"columns names the header {name!r}, and the file has none")
    for meaning, column in (item for part in parts for item in part.items()):
        if column.header and meaning not in ("line", "half") and not meaning.startswith(UNUSED):
            reading.roles[column.header] = {
                "level": "strike or moneyness",
                "time": "time to expiry",
            }.get(meaning, meaning)
    return _stack(parts), [row for rows in titles.values() for row in rows]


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
    """With those columns emptied, and those labels among the titles."""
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


def _with_own_facts(
    tables: dict[str, list[Table]], titles: dict[str, list[Row]]
) -> dict[str, list[Table]]:
    """Where sheets' titles differ, each one's facts become columns of its own quotes."""
    facts = {name: facts_in(titles[name]) for name in tables}
    expiries = [
        {x for part in parts for x in part.get("expiry", part["line"]).cells}
        for parts in tables.values()
    ]
    are_days = sum(map(len, expiries)) > len(set().union(*expiries))  # Their expiries repeat.
    for name, own in facts.items():
        if are_days and looks_like_date(name):
            own.setdefault("quote_date", name)
        if "time_stamp" in own:
            own.setdefault("quote_date", own["time_stamp"])
    for meaning in ("quote_date", "expiry", "spot", "rate", "dividend"):
        if len({own.get(meaning) for own in facts.values()} - {None}) < 2:
            continue
        for name, parts in tables.items():
            for part in parts:
                cells = [facts[name].get(meaning, "")] * len(part["line"].cells)
                part.setdefault(meaning, Column(f"each sheet's {meaning.replace('_', ' ')}", cells))
    return tables


def _joined_sides(tables: dict[str, list[Table]], reading: Reading) -> list[Table]:
    """A sheet of bids and one of asks are one set of quotes, to which one of mids adds nothing."""
    sides: dict[str, list[Table]] = {"bid": [], "ask": [], "mid": [], "": []}
    for name, parts in tables.items():
        words = {
            "ask" if word == "offer" else word.removesuffix("s") for word in words_of(name)
        } & {"bid", "ask", "mid"}
        has_one_value = all(len(part.keys() & set(QUOTES)) == 1 for part in parts)
        sides[words.pop() if len(words) == 1 and has_one_value else ""] += parts
    if not (sides["bid"] and sides["ask"]):
        return sides[""] + (sides["mid"] or sides["bid"] + sides["ask"])
    bids, asks = _stack(sides["bid"]), _stack(sides["ask"])
    value = next(name for name in QUOTES if name in bids)
    terms = [
        name
        for name in (*EXPIRIES, *LEVELS, "level", "delta", "type", "half", "symbol")
        if name in bids
    ]
    if value not in asks or any(name not in asks for name in terms):
        raise needs("the sheets of bids and of asks are laid out differently", "sheet", "NAME")
    bid_keys, ask_keys = (
        zip(*(own[name].cells for name in terms), strict=True) for own in (bids, asks)
    )
    asked = dict(zip(ask_keys, asks[value].cells, strict=False))
    header, cells = bids.pop(value)
    reading.note("the sheets of bids and of asks are joined")
    end = "_vol" * value.endswith("vol")
    bids[f"bid{end}"] = Column(f"{header}, of bids", cells)
    bids[f"ask{end}"] = Column(f"{header}, of asks", [asked.get(key, "") for key in bid_keys])
    return [*sides[""], bids]


def _with_sheet_name(table: Table, name: str) -> Table:
    """A sheet's name stands in for a missing column of expiries or of types."""
    column = Column("the sheet's name", [name] * len(table["line"].cells))
    if not table.keys() & {"expiry", "time", "symbol"} and looks_like_expiry(name):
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
