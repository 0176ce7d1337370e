"""The day of a file's quotes, as an ordinal."""

import datetime

import numpy as np

from ivi_jax.checks.errors import InputError
from ivi_jax.quotes.files.sheets import Cell
from ivi_jax.quotes.hints import needs
from ivi_jax.quotes.parsing.fields import Fields
from ivi_jax.quotes.words.dates import date_of, is_overnight, parse_date, possible_dates
from ivi_jax.quotes.words.vocabulary import OPTION_TERMS


def _if_plain(cell: Cell, fields: Fields) -> datetime.date | None:
    """The cell's date, or None if it is ambiguous: a date that nothing needs is worth no error."""
    readings = possible_dates(cell, fields.order)
    return readings.pop() if len(readings) == 1 else None


def _stamped_day(fields: Fields, wanted: datetime.date | None, needed: bool) -> int | None:
    """The quote date from the latest time stamp, or None if it is given in another way.

    Stamps of several days are a history, of which one day is kept, if options repeat; else stale.
    """
    reading, stamps = fields.reading, fields.table["stamp"].cells
    dates = {cell: fields.date(cell) if needed else _if_plain(cell, fields) for cell in set(stamps)}
    days = np.array([date.toordinal() if (date := dates[cell]) else np.nan for cell in stamps])
    if not len(distinct := np.unique(days[np.isfinite(days) & reading.kept])):
        return None
    terms = [fields.table[x].cells for x in OPTION_TERMS if x in fields]
    if len(distinct) > 1 and len(set(zip(*terms, strict=True))) < 0.8 * fields.size:
        pick_day(fields, days, distinct, wanted)
    elif wanted is None and "quote_date" not in fields.facts:
        if len(distinct) > 1:
            reading.note(f"the quotes were last changed from {date_of(distinct[0])} on")
        latest = [cell for cell, day in zip(stamps, days, strict=True) if day == distinct[-1]]
        return _trading_day(int(distinct[-1]), latest, fields)
    return None


def pick_day(
    fields: Fields, days: np.ndarray, distinct: np.ndarray, wanted: datetime.date | None
) -> None:
    if wanted is None or wanted.toordinal() not in distinct:
        cause = f"the file has quotes of several days, {date_of(distinct[0])} to "
        cause += f"{date_of(distinct[-1])}" + f", and none of {wanted}" * bool(wanted)
        raise needs(cause, "quote_date")
    fields.reading.drop(days != wanted.toordinal(), "of another day")


def _trading_day(day: int, stamps: list[Cell], fields: Fields) -> int:
    """`day`, or the last close before it for US-listed options stamped at night or on a weekend."""
    if not any(x and x.market == "america" for x in fields.contracts[:100]):
        return day
    last = day - all(map(is_overnight, set(stamps) - {""}))
    last -= max(date_of(last).weekday() - 4, 0)
    if last != day:
        fields.reading.note(f"the quote date is {date_of(last)}, the last close before its stamp")
    return last


def quote_date(fields: Fields, needed: bool) -> int | None:
    reading, given = fields.reading, fields.reading.hints.quote_date
    wanted = None if given is None else parse_date(str(given), reading.hints.date_order)
    if given is not None and wanted is None:
        raise InputError(f"quote_date must be a date such as 2024-03-15, got {given!r}")
    for meaning in ("quote_date", "date"):
        if meaning not in fields:
            continue
        if not needed and len(cells := set(fields.table[meaning].cells)) == 1:
            wanted = wanted or _if_plain(cells.pop(), fields)
            continue
        days = fields.days(meaning)
        distinct = np.unique(days[np.isfinite(days) & reading.kept])
        if len(distinct) > 1:
            pick_day(fields, days, distinct, wanted)
        elif len(distinct) and wanted is None:
            return _trading_day(int(distinct[0]), fields.table[meaning].cells, fields)
    if "stamp" in fields and (day := _stamped_day(fields, wanted, needed)):
        return day
    stamp = fields.facts.get("quote_date", fields.facts.get("time_stamp"))
    if wanted is None and not needed and "quote_date" in fields.facts:
        wanted = _if_plain(fields.facts["quote_date"], fields)
    if wanted is None and needed and stamp is not None and (wanted := fields.date(stamp)):
        # A download stamped with a time on a weekend holds Friday's closing quotes.
        late = max(wanted.weekday() - 4, 0) if ":" in str(stamp).removesuffix("00:00:00") else 0
        wanted -= datetime.timedelta(late)
        reading.note(
            f"the quote date is {wanted}, {'the Friday before' if late else 'from'} {stamp!r}"
        )
    return wanted.toordinal() if wanted else None
