"""What the names and titles of a workbook's sheets add to their tables."""

import re

from ivi_jax.checks.errors import warn
from ivi_jax.quotes.files.sheets import Cell, Row
from ivi_jax.quotes.hints import Reading, needs
from ivi_jax.quotes.layouts.table import Column, Table, row_count, stacked_tables
from ivi_jax.quotes.layouts.titles import facts_in
from ivi_jax.quotes.words.dates import looks_like_date, looks_like_expiry, parse_date
from ivi_jax.quotes.words.vocabulary import OPTION_TERMS, QUOTES, SIDES, words_of

_QUOTED_SIDES = {"bid": "bid", "ask": "ask", "offer": "ask", "mid": "mid"}
_DIGITS_OF_A_DATE = re.compile(
    r"(?<!\d)(?:(20\d\d)[_ ]?([01]\d)[_ ]?(\d\d)|(\d\d)[_ ]?(\d\d)[_ ]?(20\d\d))(?!\d)"
)


def with_sheet_facts(
    tables: dict[str, list[Table]], titles: dict[str, list[Row]], reading: Reading
) -> dict[str, list[Table]]:
    """Where sheets' titles differ, each one's facts become columns of its own quotes."""
    facts = {name: facts_in(titles[name]) for name in tables}
    stamps = {name: facts[name]["time_stamp"] for name in facts if "time_stamp" in facts[name]}
    if len(tables) > 1:
        undated = {name: tables[name] for name in tables if "quote_date" not in facts[name]}
        for days in (_days_in_names(undated, reading), _if_days(stamps, tables)):
            for name, day in days.items():
                facts[name].setdefault("quote_date", day)
    for meaning in ("quote_date", "expiry", "spot", "rate", "dividend"):
        # One sheet's spot must not stand in for that of another day or another root.
        is_private = len(tables) > 1 and (
            (meaning == "spot" and len(_stated(facts, "quote_date")) > 1)
            or (meaning in ("spot", "dividend") and reading.hints.root is not None)
        )
        if len(_stated(facts, meaning)) < (1 if is_private else 2):
            continue
        for name, parts in tables.items():
            for part in parts:
                cells = [facts[name].get(meaning, "")] * row_count(part)
                part.setdefault(meaning, Column(f"each sheet's {meaning.replace('_', ' ')}", cells))
    return tables


def _stated(facts: dict[str, dict[str, Cell]], meaning: str) -> set[Cell]:
    return {stated[meaning] for stated in facts.values() if meaning in stated}


def _if_days(dates: dict[str, Cell], tables: dict[str, list[Table]]) -> dict[str, Cell]:
    """The sheets' `dates` if they are quote dates, shown by an expiry under two; else {}."""
    expiries: dict[Cell, set[Cell]] = {}
    for name, parts in tables.items():
        for part in parts:
            column = next(part[x] for x in ("expiry", "symbol", "time", "line") if x in part)
            expiries.setdefault(dates.get(name, ""), set()).update(set(column.cells) - {""})
    recur = sum(map(len, expiries.values())) > len(set().union(*expiries.values()))
    return dates if recur else {}


def _days_in_names(tables: dict[str, list[Table]], reading: Reading) -> dict[str, Cell]:
    """Quote dates in sheets' names, as in 15032024 or "SPX 15 Mar 24". One order must suit all."""
    texts = {name: _DIGITS_OF_A_DATE.sub(_with_dashes, name) for name in tables}
    dated = [name for name, text in texts.items() if looks_like_date(text)]
    readings = []
    for order in [reading.hints.date_order] if reading.hints.date_order else ["dmy", "mdy"]:
        days: dict[str, Cell] = {name: str(parse_date(texts[name], order)) for name in dated}
        if "None" not in days.values() and days not in readings and _if_days(days, tables):
            readings.append(days)
    if len(readings) > 1:
        raise needs(f"the sheet {dated[0]!r} may have its day or its month first", "date_order")
    return readings[0] if readings else {}


def _with_dashes(match: re.Match[str]) -> str:
    return "-".join(filter(None, match.groups()))


def joined_sides(tables: dict[str, list[Table]], reading: Reading) -> list[Table]:
    """All the tables, with sheets of bids and of asks joined. One of mids is then left out."""
    sides: dict[str, list[Table]] = {"bid": [], "ask": [], "mid": [], "": []}
    for name, parts in tables.items():
        words = {_QUOTED_SIDES.get(word.removesuffix("s"), "") for word in words_of(name)} - {""}
        has_one_value = all(len(part.keys() & set(QUOTES)) == 1 for part in parts)
        sides[words.pop() if len(words) == 1 and has_one_value else ""] += parts
    if not (sides["bid"] and sides["ask"]):
        if (sides["bid"] or sides["ask"]) and not sides["mid"]:
            warn(f"a sheet of {'bids' if sides['bid'] else 'asks'} alone is read as if of mids")
        return sides[""] + (sides["mid"] or sides["bid"] + sides["ask"])
    bids, asks = stacked_tables(sides["bid"]), stacked_tables(sides["ask"])
    value = next(name for name in QUOTES if name in bids)
    terms = [name for name in OPTION_TERMS if name in bids]
    if value not in asks or any(name not in asks for name in terms):
        cause = "the sheets of bids and of asks must be laid out alike. Or, if one holds mids"
        raise needs(cause, "sheet")
    bid_keys, ask_keys = (zip(*(x[n].cells for n in terms), strict=True) for x in (bids, asks))
    asked = dict(zip(ask_keys, asks[value].cells, strict=False))
    header, cells = bids.pop(value)
    reading.note("the sheets of bids and of asks are joined")
    end = "_vol" * value.endswith("vol")
    bids[f"bid{end}"] = Column(f"{header}, of bids", cells)
    bids[f"ask{end}"] = Column(f"{header}, of asks", [asked.get(key, "") for key in bid_keys])
    return [*sides[""], bids]


def with_sheet_name(table: Table, name: str) -> Table:
    """A sheet's name stands in for a missing column of expiries or of types."""
    column = Column("the sheet's name", [name] * row_count(table))
    if not table.keys() & {"expiry", "time", "symbol"} and looks_like_expiry(name):
        return table | {"expiry": column}
    return {"type": column} | table if name.lower() in SIDES else table
