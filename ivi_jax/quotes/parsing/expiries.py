"""Each quote's time to expiry, and the name of its series."""

import datetime
import itertools

import numpy as np

from ivi_jax.checks.errors import InputError, warn
from ivi_jax.quotes.hints import needs
from ivi_jax.quotes.layouts.labels import dates_in_name
from ivi_jax.quotes.parsing.fields import Fields
from ivi_jax.quotes.parsing.quote_date import pick_day, quote_date
from ivi_jax.quotes.parsing.years import supply_years
from ivi_jax.quotes.words.dates import (
    UNITS_A_YEAR,
    date_of,
    monthly_expiry,
    parse_date,
    parse_tenor,
)
from ivi_jax.quotes.words.symbols import underlying_of
from ivi_jax.quotes.words.vocabulary import EXPIRIES, OPTION_TERMS, words_of

_MORNING_ROOTS = ("SPX", "NDX", "RUT", "DJX", "VIX")
_TRADING_DAY = 6.5 / (24 * 365)
_LAST_SATURDAY_EXPIRY = datetime.date(2015, 2, 1).toordinal()

_Times = tuple[np.ndarray, str | None, str]
"""Times to expiry, their unit if the file states it, and their header."""


def _are_months(fields: Fields) -> bool:
    """Whether expiries are written as Mar-25, with no day."""
    return "expiry" in fields and any(map(monthly_expiry, set(fields.table["expiry"].cells)))


def maturities(fields: Fields) -> tuple[np.ndarray, dict[float, str]]:
    """Years to expiry, at 365 days each, and a label for each distinct value."""
    roots = _roots(fields)
    dates, times = _expiry_dates(fields), _stated_times(fields)
    in_months = _are_months(fields)
    by_date = times is None or (dates is not None and times[1] == "tenors" and not in_months)
    today = quote_date(fields, needed=by_date)
    _pick_counted_day(fields, dates, times, roots, today)
    today = today or _counted_back(dates, times, fields)
    fields.reading.quote_date = None if today is None else date_of(today)
    dates, times = _with_one_expiry(fields, dates, times, today)
    by_date |= fields.reading.hints.quote_date is not None and not in_months
    if times is not None and not (dates is not None and today and by_date):
        years = _in_years(fields, *times, dates)
    elif dates is None and len(months := _months_of_symbols(fields)) > 1:
        cause = f"the symbols give only the months {', '.join(months[:8])}. Add a column of "
        raise needs(cause + "expiries; or, to read one of them", "expiry")
    elif dates is None:
        cause = "no column holds expiries. Name one with --columns HEADER=expiry; or, if all is one"
        raise needs(cause, "expiry")
    elif today is None:
        cause = "the expiries are dates, and the quote date is missing"
        raise needs(cause, "quote_date")
    else:
        years = (dates - today) / 365
        if in_months and not -0.1 < np.nanmin(years, initial=99) < 1.5:
            cause = "expiries such as Mar-25 make no sense here as a month and a year"
            raise needs(f"{cause}. If another column has them in full", "columns", "HEADER=expiry")
    morning = np.isin(roots, _MORNING_ROOTS) | np.isin(fields.words("settlement"), ("am", "a", "1"))
    kept = fields.reading.kept
    if morning[kept].any() and not morning[kept].all():
        fields.reading.note("series that settle at the open are kept apart, 6.5 hours earlier")
        years = years - morning * _TRADING_DAY
    else:
        morning[:] = False
    labels = {}
    for year, first in zip(*np.unique(years, return_index=True), strict=True):
        if dates is not None and np.isfinite(dates[first]):
            labels[float(year)] = str(date_of(dates[first])) + " AM" * bool(morning[first])
    return years, labels


def _roots(fields: Fields) -> np.ndarray:
    named = [contract.root if contract else "" for contract in fields.contracts]
    roots = np.char.upper(fields.words("root")) if "root" in fields else np.array(named)
    names = np.char.upper(fields.words("name"))
    if 3 * len(set(names) - {""}) > (names != "").sum():  # They name contracts, not underlyings.
        names = np.full(fields.size, "")
    if wanted := fields.reading.hints.root:
        _keep_root(fields, wanted.upper(), roots, names)
    for column in (roots, names):
        distinct = sorted(set(column[fields.reading.kept].tolist()) - {""})
        if len(set(map(underlying_of, distinct))) > 1:
            raise needs(f"the file mixes the roots {', '.join(distinct[:8])}", "root")
    # A column of names holds roots too if it tells SPX from SPXW.
    return names if not any(roots) and len(set(names)) > 1 else roots


def _keep_root(fields: Fields, wanted: str, roots: np.ndarray, names: np.ndarray) -> None:
    reading, is_other = fields.reading, (roots != wanted) & (names != wanted)
    unnamed = reading.kept & (roots == "") & (names == "")
    others = set(roots[is_other].tolist()) | set(names[is_other].tolist())
    if siblings := sorted(x for x in others if underlying_of(x) == underlying_of(wanted)):
        reading.note(f"--root {wanted} leaves out {', '.join(siblings)}, on the same underlying")
    reading.drop(is_other, "of another root")
    if unnamed.any():
        warn(
            f"{unnamed.sum()} quotes name no root, the first in {reading.places[unnamed.argmax()]}"
            f", and --root leaves them out: if they are of {wanted}, write that beside them"
        )


def _months_of_symbols(fields: Fields) -> list[str]:
    kept = itertools.compress(fields.contracts, fields.reading.kept)
    return list(dict.fromkeys(x.month for x in kept if x and x.month))


def _expiry_dates(fields: Fields) -> np.ndarray | None:
    table = fields.table
    varies = "date" in fields and len(set(table["date"].cells) - {""}) > 1
    if varies and "expiry" not in fields and not any(fields.contracts) and not _is_history(fields):
        table["expiry"] = table.pop("date")
    fields.adopt_fact("expiry")
    supply_years(fields)
    if "expiry" in fields:
        sample = [cell for cell in table["expiry"].cells[:200] if cell != ""]
        if sum(bool(fields.expiry(cell)) for cell in set(sample)) <= len(set(sample)) / 2:
            table.setdefault("time", table.pop("expiry"))
    named = np.array([x and x.expiry and x.expiry.toordinal() for x in fields.contracts], float)
    if "expiry" not in fields and np.isnan(named).all():
        return None
    dates = fields.days("expiry")
    by_symbol = np.isnan(dates) | (_are_months(fields) & np.isfinite(named))
    dates = _filled_down(fields, np.where(by_symbol, named, dates))
    for day in np.unique(dates[dates < _LAST_SATURDAY_EXPIRY]):
        if date_of(day).weekday() == 5 and 16 <= date_of(day).day <= 22:
            fields.reading.note("monthly options dated Saturday settle on the Friday before")
            dates[dates == day] -= 1
    return dates


def _filled_down(fields: Fields, dates: np.ndarray) -> np.ndarray:
    """Fill in expiries written only on a block's first row, if its strikes run one way."""
    known = np.isfinite(dates)
    if "strike" not in fields or known.mean() > 0.5 or not known[0]:
        return dates
    moves = np.diff(fields.numbers_or_nan("strike"))[~known[1:]]
    if np.isnan(moves).mean() > 0.1 or ((moves > 0).any() and (moves < 0).any()):
        return dates
    fields.reading.note("each expiry holds for the rows under it that have none")
    return dates[np.maximum.accumulate(np.where(known, np.arange(len(dates)), 0))]


def _counted_back(dates: np.ndarray | None, times: _Times | None, fields: Fields) -> int | None:
    """The quote date, if each expiry comes with its time, and they all count from one day."""
    if dates is None or times is None:
        return None
    for days in {"days": [1.0], "years": [365.0, 365.25]}.get(times[1] or "", []):
        starts = (dates - days * times[0])[fields.reading.kept & np.isfinite(dates - times[0])]
        day = np.round(starts[0]) if starts.size else np.nan
        if 7e5 < day < 8e5 and (abs(starts - day) < 0.01).all():  # About the years 1917 to 2191.
            return int(day)
    return None


def _pick_counted_day(
    fields: Fields,
    dates: np.ndarray | None,
    times: _Times | None,
    roots: np.ndarray,
    today: int | None,
) -> None:
    """Keep one day's quotes, if options recur with different times left to the same expiry."""
    if dates is None or times is None or times[1] not in ("days", "years") or _are_months(fields):
        return
    starts = dates - times[0] * (365 if times[1] == "years" else 1)
    rows = np.flatnonzero(fields.reading.kept & (abs(starts - dates) < 36500))
    if not rows.size or np.ptp(starts[rows]) < 0.9:
        return
    terms = [fields.table[x].cells for x in OPTION_TERMS if x in fields and x not in EXPIRIES]
    options = list(zip(dates, roots, fields.words("settlement"), *terms, strict=True))
    first = {options[row]: starts[row] for row in rows[::-1]}
    if np.mean([abs(starts[row] - first[options[row]]) > 0.9 for row in rows]) < 0.2:
        return
    if {"trading", "business"} & set(words_of(times[2])):
        raise InputError(f"{times[2]!r} shows quotes of several days: add a column of their dates")
    days = np.round(starts)
    is_given = fields.reading.hints.quote_date is not None
    pick_day(fields, days, np.unique(days[rows]), date_of(today) if today and is_given else None)


def _with_one_expiry(
    fields: Fields, dates: np.ndarray | None, times: _Times | None, today: int | None
) -> tuple[np.ndarray | None, _Times | None]:
    """Keep only the hint's expiry. A file with none takes the hint's, or that in its name."""
    reading, given = fields.reading, fields.reading.hints.expiry
    has_none = dates is None and times is None
    if given is None:
        date = _expiry_in_name(fields, today) if has_none else None
    elif (years := parse_tenor(str(given))) and has_none:
        return None, (np.full(fields.size, years), "tenors", "expiry")
    else:
        date = monthly_expiry(str(given)) or parse_date(str(given), reading.hints.date_order)
        if date is None or (dates is None and times is not None):
            raise InputError(
                f"expiry must be a date such as 2024-06-21 that the file has, or a date or a tenor "
                f"if it has no expiries, got {given!r}"
            )
    if date is None:
        return dates, times
    if dates is None or not (dates == date.toordinal()).any() or np.isfinite(dates).sum() <= 2:
        # Rows with no expiry take this one, unless their symbols name another month.
        months = ("", str(date.month), f"{date.month}/{date:%y}")
        fits = np.array([not x or x.month in months for x in fields.contracts])
        known = np.full(fields.size, np.nan) if dates is None else dates
        dates = np.where(np.isnan(known) & fits, date.toordinal(), known)
    else:
        reading.drop(np.isnan(dates), "with no expiry")
    reading.drop(dates != date.toordinal(), "of another expiry")
    return dates, times


def _expiry_in_name(fields: Fields, today: int | None) -> datetime.date | None:
    found, is_marked = dates_in_name(fields.reading.file_name, fields.order)
    if found and today is None:
        cause = "the expiry may be in the file's name, and the quote date is missing"
        raise needs(cause, "quote_date")
    # An unmarked date that is not well after the quotes' is the day of the download.
    later = [date for date in found if today and date.toordinal() > today + 4 * (not is_marked)]
    if len(later) != 1:
        return None
    fields.reading.note(f"the expiry is {later[0]}, from the file's name (--expiry)")
    return later[0]


def _is_history(fields: Fields) -> bool:
    """Whether "date" is the day of each quote: then the times to expiry do not follow from it."""
    stated = [fields.table[name].cells for name in ("years", "days", "time") if name in fields]
    dates = fields.table["date"].cells
    return bool(stated) and len(set(zip(dates, stated[0], strict=True))) > len(set(dates))


def _stated_times(fields: Fields) -> _Times | None:
    for meaning in ("years", "days", "time"):
        if meaning not in fields:
            continue
        header, cells = fields.table[meaning]
        if any(parse_tenor(cell) is not None for cell in cells[:200]):
            return np.array(fields.parsed(meaning, parse_tenor, "a tenor"), float), "tenors", header
        words = {meaning, *words_of(header)}
        named = [unit for unit in UNITS_A_YEAR if words & {unit, unit[:-1], unit[0]}]
        times = fields.parsed(meaning, fields.number, "a date, a tenor or a number")
        return np.array(times, float), named[0] if named else None, header
    return None


def _in_years(
    fields: Fields, times: np.ndarray, unit: str | None, header: str, dates: np.ndarray | None
) -> np.ndarray:
    if unit == "tenors":
        return times
    unit, known = fields.reading.hints.expiry_unit or unit, np.isfinite(times) & fields.reading.kept
    if unit is None and known.any():
        starts = np.array([]) if dates is None else (dates - times)[known & np.isfinite(dates)]
        if len(np.unique(times[known])) > 1 and starts.size and np.ptp(starts) < 1:
            unit = "days"
            fields.reading.note(f"{header!r} is in days: it matches the expiry dates")
        elif (times[known] % 1 != 0).any() and times[known].max() <= 30:
            unit = "years"
            fields.reading.note(f"{header!r} is in years: it holds small fractions")
        else:
            raise needs(f"{header!r} has no unit", "expiry_unit")
    if unit == "days" and {"trading", "business"} & set(words_of(header)):
        fields.reading.note(f"{header!r} counts 252 to a year")
        return times / 252
    return times / UNITS_A_YEAR[unit or "years"]
