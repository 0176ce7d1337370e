"""Facts stated outside the table: in title rows, or on a sheet of their own."""

import itertools
import re

from ivi_jax.quotes.files.cells import ErrorCell, error_in
from ivi_jax.quotes.files.sheets import Cell, Row
from ivi_jax.quotes.words.dates import looks_like_expiry, monthly_expiry
from ivi_jax.quotes.words.numbers import is_number
from ivi_jax.quotes.words.vocabulary import meaning_in, says_percent

_NUMBERS = {"spot": "spot", "last": "spot", "rate": "rate", "dividend": "dividend"}
_DATES = {"quote_date": "quote_date", "date": "quote_date", "expiry": "expiry"}


def facts_in(rows: list[Row]) -> dict[str, Cell]:
    """The spot, rates and dates in `rows`: after a label's colon, in the next cell, or below it."""
    facts: dict[str, Cell] = {}
    errors: dict[str, Cell] = {}
    for row, below in itertools.pairwise([*rows, []]):
        for index, cell in enumerate(row):
            label, *rest = re.split("[:=]", str(cell), maxsplit=1)
            meaning = meaning_in(label.strip())
            beside = [*(text.strip() for text in rest), *row[index + 1 :][:1], *below[index:][:1]]
            for value in beside if meaning in _NUMBERS | _DATES else ():
                error = value if isinstance(value, ErrorCell) else error_in(str(value))
                if error is not None:  # What lies further on is not its value.
                    errors.setdefault((_NUMBERS | _DATES)[meaning], error)
                    break
                if meaning in _NUMBERS and is_number(value):
                    in_percent = says_percent(label) and meaning in ("rate", "dividend")
                    in_percent &= "%" not in str(value)
                    facts.setdefault(_NUMBERS[meaning], f"{value}%" if in_percent else value)
                elif meaning in _DATES and looks_like_expiry(value):
                    facts.setdefault(_DATES[meaning], value)
    for first, *rest in rows:
        # Cboe's older downloads start "SPX (S&P 500 INDEX),1290.59", and then a bare time stamp.
        if rest and re.fullmatch(r"[\^\w.]+ \(.+\)", str(first)) and is_number(rest[0]):
            facts.setdefault("spot", rest[0])
        elif "expiry" not in facts and _is_time_stamp(first):
            facts.setdefault("time_stamp", first)
    return errors | facts


def _is_time_stamp(cell: Cell) -> bool:
    return not is_number(cell) and not monthly_expiry(cell) and looks_like_expiry(cell)
