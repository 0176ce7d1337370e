"""Option symbols."""

import datetime
import re
from typing import NamedTuple

from ivi_jax.quotes.files.sheets import Cell
from ivi_jax.quotes.words.dates import date_from_parts


class ParsedSymbol(NamedTuple):
    root: str
    expiry: datetime.date | None  # Some give only the month.
    is_call: bool
    strike: float
    market: str = ""  # "america" or "crypto", where the form of the symbol tells.
    month: str = ""  # In place of an expiry: 3/25, or just 3.


_OCC = re.compile(r"(?:O:|[.^-])?([A-Z]{1,6}\d?) *(\d\d)(\d\d)(\d\d)([CP])(\d+(?:\.\d+)?)")
_CBOE = re.compile(r"\(([A-Z]{1,6})(\d\d)(\d\d)([A-X])(\d+(?:\.\d+)?)(?:-\w)?\)$")
_BLOOMBERG = re.compile(
    r"([A-Z]{1,6}\d?[A-Z]?) (?:[A-Z]\w )?(\d\d?)(?:/(?:(\d\d?)/)?(\d\d))? ([CP])(\d+(?:\.\d+)?)"
)
_BROKER = re.compile(r"([A-Z]{1,6})_(\d\d)(\d\d)(\d\d)([CP])(\d+(?:\.\d+)?)")
_CRYPTO = re.compile(
    r"([A-Z\d]{2,8}(?:[-_]USD[CT]?)?)-(\d\d?)([A-Z]{3}|\d\d)(\d\d)-(\d+(?:[.D]\d+)?)-([CP])(?:-USD[CT])?"
)
_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]


def parse_symbol(cell: Cell) -> ParsedSymbol | None:
    """SPX260320C03400000, (SPXW1128A1075-E), SPX US 3/20/26 C3400 Index or BTC-5MAR21-57500-C."""
    text = cell.upper() if isinstance(cell, str) and len(cell) < 80 else ""
    if match := _OCC.fullmatch(text):
        root, year, month, day, side, strike = match.groups()
        strike = float(strike) / (1000 if len(strike) == 8 and "." not in strike else 1)
    elif match := _CBOE.search(text):
        root, year, day, letter, strike = match.groups()
        is_put, month = divmod(ord(letter) - ord("A"), 12)
        month, side = month + 1, "CP"[is_put]
    elif match := _BLOOMBERG.match(text) or _BROKER.fullmatch(text):
        root, month, day, year, side, strike = match.groups()
        if day is None:
            named = str(int(month)) + (f"/{year}" if year else "")
            symbol = ParsedSymbol(root, None, side == "C", float(strike), month=named)
            return symbol if 1 <= int(month) <= 12 else None
    elif match := _CRYPTO.fullmatch(text):
        root, day, month, year, strike, side = match.groups()
        strike = strike.replace("D", ".")
        if month.isdigit():
            year, day = day, year
        else:
            month = _MONTHS.index(month) + 1 if month in _MONTHS else 0
    else:
        return None
    expiry = date_from_parts(year, month, day)
    if expiry is None:
        return None
    market = {_BLOOMBERG: "", _CRYPTO: "crypto"}.get(match.re, "america")
    return ParsedSymbol(root, expiry, side == "C", float(strike), market)


def underlying_of(root: str) -> str:
    """An option root without its series' suffix: SPXW and SPXPM give SPX."""
    return re.sub("(?<=...)(W|PM|P|Q)$", "", root)
