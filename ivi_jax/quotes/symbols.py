"""Option symbols."""

import datetime
import re
from typing import NamedTuple

from ivi_jax.quotes.dates import date_from_parts
from ivi_jax.quotes.sheets import Cell


class ParsedSymbol(NamedTuple):
    root: str
    expiry: datetime.date
    is_call: bool
    strike: float


_OCC = re.compile(r"(?:O:|[.^-])?([A-Z]{1,6}\d?) *(\d\d)(\d\d)(\d\d)([CP])(\d+(?:\.\d+)?)")
_CBOE = re.compile(r"\(([A-Z]{1,6})(\d\d)(\d\d)([A-X])(\d+(?:\.\d+)?)(?:-\w)?\)$")
_BLOOMBERG = re.compile(
    r"([A-Z]{1,6}\d?[A-Z]?) (?:\w\w )?(\d\d)/(\d\d)/(\d\d) ([CP])(\d+(?:\.\d+)?)"
)


def parse_symbol(cell: Cell) -> ParsedSymbol | None:
    """SPX260320C03400000, 11 Jan 1075.00 (SPXW1128A1075-E) or SPX US 03/20/26 C3400 Index."""
    text = cell.upper() if isinstance(cell, str) and len(cell) < 80 else ""
    if match := _OCC.fullmatch(text):
        root, year, month, day, side, strike = match.groups()
        strike = float(strike) / (1000 if len(strike) == 8 and "." not in strike else 1)
    elif match := _CBOE.search(text):
        root, year, day, letter, strike = match.groups()
        is_put, month = divmod(ord(letter) - ord("A"), 12)
        month, side = month + 1, "CP"[is_put]
    elif match := _BLOOMBERG.match(text):
        root, month, day, year, side, strike = match.groups()
    else:
        return None
    expiry = date_from_parts(year, month, day)
    return None if expiry is None else ParsedSymbol(root, expiry, side == "C", float(strike))
