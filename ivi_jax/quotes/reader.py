"""Read a file of option quotes."""

import functools
import os
from typing import Any, cast

import numpy as np

from ivi_jax.checks.errors import InputError, warn
from ivi_jax.quotes.cleaning import Terms, clean_vols, drop_duplicates
from ivi_jax.quotes.expiries import maturities
from ivi_jax.quotes.fields import Fields
from ivi_jax.quotes.forwards import Curves, median_of, stated_spot
from ivi_jax.quotes.hints import Hints, Reading
from ivi_jax.quotes.layout import has_table, long_table
from ivi_jax.quotes.parity import Pairs
from ivi_jax.quotes.sheets import load_sheets
from ivi_jax.quotes.strikes import absolute, read_levels, strike_scale
from ivi_jax.quotes.surface import Surface
from ivi_jax.quotes.values import read_values
from ivi_jax.request.records import build

_MOST_EXPIRIES = 5000


def read_quotes(path: Any, **hints: Any) -> Surface:
    """Read option quotes from a CSV file, a workbook, a data frame or a dictionary of columns.

    Columns are known by their meaning. The result's `notes` list what was inferred, and `dropped`
    counts what was left out. What cannot be inferred raises an `InputError` that names its hint.

    Hints:
        quote_date, spot, rate, dividend: Where the file lacks them. Rates are fractions.
        date_order: "dmy", "mdy" or "ymd".
        decimal: "." or ",".
        expiry_unit: "days", "weeks", "months" or "years".
        vol_unit, rate_unit: "percent" or "fraction", for the file's columns.
        moneyness: "spot" or "forward".
        option_type: "call" or "put", where the file has one kind and does not say which.
        quoted: "price" or "vol".
        strike_scale: What to divide strikes by.
        root, sheet: Read only this option root, or this sheet.
        columns: Headers and their meanings, as in {"Prix": "mid"}.
        min_days, max_days: The expiries to keep; by default, from 5 days on.
        max_deviations: The largest |log(strike / forward)| / (vol sqrt(maturity)); by default 3.5.
    """
    reading = Reading(build(Hints, hints, "the hints"))
    try:
        sheets = load_sheets(path, functools.partial(has_table, reading=reading))
        with np.errstate(all="ignore"):  # Rows that are dropped hold NaN.
            return _surface(Fields(*long_table(sheets, reading), reading))
    except InputError as error:
        if not isinstance(path, str | os.PathLike) or str(path) in str(error):
            raise
        raise InputError(f"{path}: {error}") from None


def _surface(fields: Fields) -> Surface:
    reading = fields.reading
    _warn_if_american(fields)
    maturity, labels = maturities(fields)
    reading.drop(np.isnan(maturity), "with no expiry")
    reading.drop(maturity <= 0, "expired")
    days = np.round(365 * maturity)
    reading.drop(days < reading.hints.min_days, "before min_days")
    reading.drop(days > reading.hints.max_days, "after max_days")

    spot = stated_spot(fields)
    underlying = spot if np.isfinite(spot) else median_of(fields.numbers("forward"))
    levels = read_levels(fields, underlying)
    reading.drop(~((levels.values > 0) & np.isfinite(levels.values)), "with no strike")
    values = read_values(fields, levels.values, _series(maturity, reading)[1])
    drop_duplicates(reading, [values.sign, levels.values, maturity], values)

    times, series = _series(maturity, reading)
    pairs = None if values.are_vols else [Pairs.of(rows, levels.values, values) for rows in series]
    if levels.base == "strike":
        scale = strike_scale(fields, levels.values, underlying, pairs or [])
        levels = levels._replace(values=levels.values / scale)
        pairs = pairs and [own._replace(strike=own.strike / scale) for own in pairs]
    elif pairs is not None:
        raise InputError("prices need strikes: moneyness is read with implied vols only")
    elif np.isnan(underlying):
        reading.note("no spot is given: it is taken as 1 (--spot sets it)")
        spot = 1.0
    market = Curves(fields, times, series).market(spot, pairs)
    forward = cast(np.ndarray, market.forward(np.where(reading.kept, maturity, np.nan)))
    strike = absolute(levels, market.spot, forward)
    terms = Terms(strike, maturity, forward, cast(np.ndarray, market.discount(maturity)))
    vols, weight = clean_vols(reading, terms, values, series), fields.numbers("weight")

    rows = np.flatnonzero(reading.kept)
    rows = rows[np.lexsort([strike[rows], maturity[rows]])]
    has_spread = np.isfinite(vols.bid[rows]).any()
    return Surface(
        strike[rows],
        maturity[rows],
        vols.mid[rows],
        market,
        bid_vol=vols.bid[rows] if has_spread else None,
        ask_vol=vols.ask[rows] if has_spread else None,
        weight=weight[rows] if "weight" in fields else None,
        labels=labels,
        notes=tuple(reading.notes),
        dropped=dict(reading.dropped),
        quote_date=reading.quote_date,
    )


def _series(maturity: np.ndarray, reading: Reading) -> tuple[np.ndarray, list[np.ndarray]]:
    """The distinct maturities of the kept rows, and the row numbers of each."""
    rows = np.flatnonzero(reading.kept)
    rows = rows[np.argsort(maturity[rows], kind="stable")]
    times, starts = np.unique(maturity[rows], return_index=True)
    if len(times) > _MOST_EXPIRIES:
        raise InputError(f"{len(times):,} expiries are over the limit of {_MOST_EXPIRIES:,}")
    return times, np.split(rows, starts[1:])


def _warn_if_american(fields: Fields) -> None:
    if "american" in fields.title or np.isin(fields.words("exercise"), ("a", "american")).any():
        warn(
            "the file says that its options are American. They are read as European, so their "
            "early-exercise premium distorts forwards and vols"
        )
