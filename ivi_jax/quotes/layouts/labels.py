"""What the label above a block of quotes says, and what a file's name says."""

import datetime
import re

from ivi_jax.quotes.files.sheets import Cell, Row
from ivi_jax.quotes.layouts.titles import facts_in
from ivi_jax.quotes.words.dates import looks_like_expiry, monthly_expiry, possible_dates
from ivi_jax.quotes.words.vocabulary import side_named

_COUNTED = re.compile(r"(.{6,20}?)\s*\((\d+)(d?)\)(.*)")  # As in "21-Jun-24 (98d); R 4.00".
_PARTS = {"forward": r"\bI?Fwd (-?[\d.,]+)", "rate": r"\bR (-?[\d.,]+)"}
_IN_A_NAME = re.compile(
    r"(exp(?:iry|iration|ires|date)?[-_ ]?)?(?<!\d)"
    r"(20\d\d[-_.]?\d\d[-_.]?\d\d|\d{1,2}[-_ ]?[a-z]{3}[-_ ]?(?:20)?\d\d"
    r"|\d\d[-_.]\d\d[-_.]20\d\d)(?!\d)",
    re.IGNORECASE,
)


def block_label(row: Row) -> dict[str, Cell]:
    """The values that a label gives to the block under it, by meaning. Empty for other rows."""
    cells = [cell for cell in row if cell != ""]
    if not 0 < len(cells) <= 2:
        return {}
    if len(cells) == 1 and (side := side_named(cells[0])):
        return {"type": side}
    if (match := _COUNTED.fullmatch(str(cells[0]))) and looks_like_expiry(match[1]):
        found = {name: re.search(pattern, match[4]) for name, pattern in _PARTS.items()}
        parts = {name: x[1] + "%" * (name == "rate") if x else "" for name, x in found.items()}
        return {"expiry": match[1], "days": match[2] if match[3] else "", **parts}
    if len(cells) == 1 and monthly_expiry(cells[0]):
        return {"expiry": cells[0]}
    facts = facts_in([cells])
    expiry = facts.get("expiry", facts.get("time_stamp") if len(cells) == 1 else None)
    return {} if expiry is None else {"expiry": expiry}


def dates_in_name(name: str, order: str | None) -> tuple[set[datetime.date], bool]:
    """The dates in a file's name that may be its expiry, and whether the name says so."""
    found: dict[bool, set[datetime.date]] = {True: set(), False: set()}
    for mark, text in _IN_A_NAME.findall(name):
        text = re.sub(r"^(\d+)-?([a-z]{3})-?", r"\1 \2 ", text.replace("_", "-").lower())
        found[bool(mark)] |= possible_dates(text, order)
    if re.search("export|download|snapshot|as.?of", name, re.IGNORECASE):
        found[False].clear()
    return found[True] or found[False], bool(found[True])
