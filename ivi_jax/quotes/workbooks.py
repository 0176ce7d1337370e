"""What the names and titles of a workbook's sheets add to their tables."""

from ivi_jax.quotes.dates import looks_like_date, looks_like_expiry
from ivi_jax.quotes.hints import Reading, needs
from ivi_jax.quotes.sheets import Row
from ivi_jax.quotes.table import Column, Table, stacked_tables
from ivi_jax.quotes.titles import facts_in
from ivi_jax.quotes.vocabulary import OPTION_TERMS, QUOTES, SIDES, words_of

_QUOTED_SIDES = {"bid": "bid", "ask": "ask", "offer": "ask", "mid": "mid"}


def with_own_facts(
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
        if are_days and "time_stamp" in own:
            own.setdefault("quote_date", own["time_stamp"])
    for meaning in ("quote_date", "expiry", "spot", "rate", "dividend"):
        if len({own.get(meaning) for own in facts.values()} - {None}) < 2:
            continue
        for name, parts in tables.items():
            for part in parts:
                cells = [facts[name].get(meaning, "")] * len(part["line"].cells)
                part.setdefault(meaning, Column(f"each sheet's {meaning.replace('_', ' ')}", cells))
    return tables


def joined_sides(tables: dict[str, list[Table]], reading: Reading) -> list[Table]:
    """A sheet of bids and one of asks are one set of quotes, to which one of mids adds nothing."""
    sides: dict[str, list[Table]] = {"bid": [], "ask": [], "mid": [], "": []}
    for name, parts in tables.items():
        words = {_QUOTED_SIDES.get(word.removesuffix("s"), "") for word in words_of(name)} - {""}
        has_one_value = all(len(part.keys() & set(QUOTES)) == 1 for part in parts)
        sides[words.pop() if len(words) == 1 and has_one_value else ""] += parts
    if not (sides["bid"] and sides["ask"]):
        return sides[""] + (sides["mid"] or sides["bid"] + sides["ask"])
    bids, asks = stacked_tables(sides["bid"]), stacked_tables(sides["ask"])
    value = next(name for name in QUOTES if name in bids)
    terms = [name for name in OPTION_TERMS if name in bids]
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


def with_sheet_name(table: Table, name: str) -> Table:
    """A sheet's name stands in for a missing column of expiries or of types."""
    column = Column("the sheet's name", [name] * len(table["line"].cells))
    if not table.keys() & {"expiry", "time", "symbol"} and looks_like_expiry(name):
        return table | {"expiry": column}
    return {"type": column} | table if name.lower() in SIDES else table
