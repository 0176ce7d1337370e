"""Dates and tenors as people write them."""

import datetime
import re
import unicodedata
import warnings
from collections.abc import Iterable

from dateutil import parser

from ivi_jax.quotes.files.sheets import Cell
from ivi_jax.quotes.hints import Reading, needs

UNITS_A_YEAR = {"days": 365.0, "weeks": 365 / 7, "months": 12.0, "years": 1.0}

_DAY_AND_MONTH = re.compile(r"(?<![\d./-])(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?!\d)")
_YEAR_FIRST = re.compile(r"(\d{4})([./-]?)(\d{1,2})\2(\d{1,2})(?:\.0)?(?:$|[T ])")
_TENOR = re.compile(r"(\d+(?:[.,]\d+)?) ?(d|days?|w|wks?|weeks?|m|mo|mths?|months?|y|yrs?|years?)")
_MONTH = re.compile(r"([A-Za-z]{3,9})(?:[-']| '| (?=20\d\d))?(\d\d|20\d\d)")  # Mar 28 is a day.
_UNIX = re.compile(r"[12]\d{9}(\d{3}){0,3}(\.\d+)?")
_WITHIN_TEXT = re.compile(
    r"\b(\d{1,4}[./-]\d\d?[./-]\d{1,4}|20\d{6}|\d\d?[ -]?[A-Z][A-Za-z]{2,8},?[ -]?\d{2,4}"
    r"|[A-Z][A-Za-z]{2,8}\.? \d\d?(?:st|nd|rd|th)?,? \d{4})(?!\d)"
)
# In French, German, Spanish, Italian, Portuguese and Dutch, without accents.
_FOREIGN_MONTHS = {
    "Jan": "janvier janv januar janner enero ene gennaio gen janeiro januari",
    "Feb": "fevrier fevr fev februar febrero febbraio fevereiro februari",
    "Mar": "mars marz maerz mrz marzo marco maart mrt",
    "Apr": "avril avr abril abr aprile",
    "May": "mai mayo maggio mag maio mei",
    "Jun": "juin juni junio giugno giu junho",
    "Jul": "juillet juil juli julio luglio lug julho",
    "Aug": "aout agosto ago augustus",
    "Sep": "septembre septiembre settembre set setembro",
    "Oct": "octobre oktober okt octubre ottobre ott outubro out",
    "Nov": "novembre noviembre novembro",
    "Dec": "decembre dezember dez diciembre dicembre dic dezembro",
}
_SPREADSHEET_EPOCH = datetime.date(1899, 12, 30)


def parse_tenor(cell: Cell) -> float | None:
    """ON, 1W, 3M or 1Y6M, in years."""
    text = cell.lower() if isinstance(cell, str) and len(cell) < 20 else ""
    text = "1d" if text in ("on", "o/n") else text
    if not re.fullmatch(f"({_TENOR.pattern} ?)+", text):
        return None
    per_year = {unit[0]: count for unit, count in UNITS_A_YEAR.items()}
    parts = re.findall(r"([\d.,]+) ?([dwmy])", text)
    return sum(float(count.replace(",", ".")) / per_year[unit] for count, unit in parts)


def date_order(cells: Iterable[Cell], reading: Reading) -> str | None:
    """Whether day or month comes first, if any of the cells shows it."""
    if reading.hints.date_order:
        return reading.hints.date_order
    texts = (cell for cell in dict.fromkeys(cells) if isinstance(cell, str))
    matches = list(filter(None, map(_DAY_AND_MONTH.search, texts)))
    firsts, lasts = ([int(match[i]) for match in matches if len(match[4]) == 2] for i in (1, 4))
    if lasts and max(lasts) - min(lasts) > 10 >= max(firsts) - min(firsts) and min(firsts) > 12:
        raise needs(f"{matches[0][0]} may have its year or its day first", "date_order")
    for match in matches:
        if max(int(match[1]), int(match[3])) > 12:
            first, order = ("day", "dmy") if int(match[1]) > 12 else ("month", "mdy")
            reading.note(f"the {first} comes first, as in {match[0]}")
            return order
    return None


def parse_date(cell: Cell, order: str | None) -> datetime.date | None:
    try:
        date = _parse_date(f"{cell:.19g}" if isinstance(cell, float) else cell, order)
    except (OverflowError, OSError, parser.ParserError):
        return None
    return date if date is not None and 1950 <= date.year <= 2200 else None


def _parse_date(text: str, order: str | None) -> datetime.date | None:
    if re.fullmatch(r"[3-6]\d{4}([.,]\d+)?", text):
        return _SPREADSHEET_EPOCH + datetime.timedelta(int(text[:5]))
    if _UNIX.fullmatch(text):  # Unix time, to any precision.
        return datetime.datetime.fromtimestamp(int(text[:10]), datetime.UTC).date()
    if re.fullmatch(r"20\d{10}(\d\d)?", text):  # With the time of day.
        return date_from_parts(text[:4], text[4:6], text[6:8])
    if (match := _YEAR_FIRST.match(text)) and (match[2] or len(match[3] + match[4]) == 4):
        return date_from_parts(match[1], match[3], match[4])
    if match := _DAY_AND_MONTH.search(text):
        if order == "ymd":
            return date_from_parts(match[1], match[3], match[4])
        if order is None and int(match[1]) != int(match[3]):
            raise needs(f"{match[0]} may have its day or its month first", "date_order")
        month, day = (match[1], match[3]) if order == "mdy" else (match[3], match[1])
        return date_from_parts(match[4], month, day)
    if len(text) > 80 or not re.search(r"[^\W\d]{3}", text) or not re.search(r"\d", text):
        return None
    text = _in_english(text)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # dateutil warns of unknown time zones.
        # Two defaults agree only on a date that has all three of its parts.
        defaults = datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 2)
        try:
            first, second = (parser.parse(text, fuzzy=True, default=x).date() for x in defaults)
        except (ValueError, ArithmeticError, TypeError):
            return None
    return first if first == second else None


def _in_english(text: str) -> str:
    """A date such as "15 mars 2024" with its month in English, and without what surrounds it."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower()
    if match := re.search(
        r"(?<!\d)(\d\d?)(?:er|\.)?[ -](?:de )?([a-z]+)\.?[ -](?:de )?(\d{4}|\d\d$)", plain
    ):
        for month, names in _FOREIGN_MONTHS.items():
            if match[2] in names.split():
                return f"{match[1]} {month} {match[3]}"
    return text


def is_overnight(cell: Cell) -> bool:
    """Whether a time stamp is in the small hours. In UTC, those are New York's evening."""
    text = f"{cell:.19g}" if isinstance(cell, float) else cell
    if _UNIX.fullmatch(text):
        return 0 < int(text[:10]) % 86400 < 6 * 3600
    return bool(re.search(r"[T ]0[0-5]:\d\d(?!.*(?i:pm))", text)) and "00:00" not in text[:17]


def date_of(ordinal: float) -> datetime.date:
    return datetime.date.fromordinal(int(ordinal))


def date_from_parts(year: str, month: str | int, day: str) -> datetime.date | None:
    century = 0 if len(year) == 4 else 1900 if int(year) >= 80 else 2000
    try:
        return datetime.date(century + int(year), int(month), int(day))
    except ValueError:
        return None


def monthly_expiry(cell: Cell) -> datetime.date | None:
    """The third Friday of Mar-25, March 2025, 2025-03 or 03/2025."""
    text, first = f"{cell:g}" if isinstance(cell, float) else cell, None
    if (match := _MONTH.fullmatch(text)) and (month := parser.parserinfo().month(match[1])):
        first = date_from_parts(match[2], month, "1")
    elif match := re.fullmatch(r"(20\d\d)-?(\d\d)", re.sub(r"^(\d\d)/(\d{4})$", r"\2\1", text)):
        first = date_from_parts(match[1], match[2], "1")
    return first and first + datetime.timedelta(14 + (4 - first.weekday()) % 7)


def possible_dates(cell: Cell, order: str | None) -> set[datetime.date]:
    """The dates that a cell may mean. With no `order`, both day first and month first are tried."""
    orders = [order] if order else ["dmy", "mdy"]
    return {date for way in orders if (date := parse_date(cell, way))}


def dates_within(cell: Cell, order: str | None) -> set[datetime.date]:
    """The dates that a line of text, such as a title, may mention."""
    found = _WITHIN_TEXT.findall(cell[:200]) if isinstance(cell, str) else []
    return {date for text in found for date in possible_dates(text, order)}


def looks_like_date(cell: Cell) -> bool:
    """Whether the cell is a date, in either order of day and month."""
    return any(parse_date(cell, way) for way in ("dmy", "mdy"))


def looks_like_expiry(cell: Cell) -> bool:
    is_month = isinstance(cell, str) and not cell.isdigit() and monthly_expiry(cell) is not None
    return parse_tenor(cell) is not None or is_month or looks_like_date(cell)
