"""Numbers as people write them."""

import re
from collections.abc import Iterable

from ivi_jax.quotes.files.sheets import Cell
from ivi_jax.quotes.hints import Reading, needs

_DECORATION = re.compile(r"[\s'\u2019$\u20ac\u00a3\u00a5%]|^(USD|EUR|GBP)|(USD|EUR|GBP)$")
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d{1,3})?")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{2}})*([{mark}]\d{{3}})+") for mark in ".,"
}
_OTHER = {".": ",", ",": "."}


def _bare(text: str) -> str | None:
    """The digits, sign and marks of a number."""
    if len(text) > 40 or re.search(r"%.*[\d%]|\d\s+(?!\d{3}(?!\d))\d|\d{4}\s+\d", text):
        return None  # Spaces may only stand between thousands.
    text = _DECORATION.sub("", text).replace("\u2212", "-")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    return text if _NUMBER.fullmatch(text) else None


def parse_number(cell: Cell, decimal: str) -> float | None:
    """The cell's number, or None. 20% gives 20: the caller knows what unit it wants."""
    if isinstance(cell, float):
        return cell
    if (text := _bare(cell)) is None:
        return None
    whole, mark, fraction = text.partition(decimal)
    if _OTHER[decimal] in whole and not _GROUPED[_OTHER[decimal]].fullmatch(whole):
        return None
    try:
        return float(whole.replace(_OTHER[decimal], "") + "." * bool(mark) + fraction)
    except ValueError:
        return None


def is_number(cell: Cell) -> bool:
    return any(parse_number(cell, mark) is not None for mark in ".,")


def decimal_mark(cells: Iterable[Cell], reading: Reading, presumes_point: bool = False) -> str:
    """The decimal mark under which most cells are numbers. 1,234 is one under both."""
    if reading.hints.decimal:
        return reading.hints.decimal
    votes, ambiguous = {".": 0, ",": 0}, None
    for cell in dict.fromkeys(cells):
        if isinstance(cell, str) and ("." in cell or "," in cell):
            possible = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(possible) == 1:
                votes[possible[0]] += 1
            elif possible:
                ambiguous = cell
            if abs(votes["."] - votes[","]) > 500:
                break
    if votes[","] > votes["."]:
        reading.note("the decimal mark is a comma")
        return ","
    # In a comma-separated file, 8.000 is never eight thousand.
    if ambiguous and not votes["."] and not (reading.separator == "," and "," not in ambiguous):
        if not presumes_point:
            raise needs(f"{ambiguous!r} may hold a decimal mark or a thousands mark", "decimal")
        reading.note(f"the comma in {ambiguous} marks thousands (--decimal sets that)")
    return "."
