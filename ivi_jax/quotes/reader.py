"""Read a file of option quotes."""

import functools
import os
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from ivi_jax.checks.errors import InputError, warn
from ivi_jax.quotes.cleaning.sense import warn_of_exercise_values, warn_of_nonsense
from ivi_jax.quotes.cleaning.vols import Terms, clean_vols, drop_duplicates
from ivi_jax.quotes.curves.coins import are_in_coin
from ivi_jax.quotes.curves.exercise import AmericanPairs, Stock, as_european
from ivi_jax.quotes.curves.forwards import (
    Curves,
    adopt_forwards,
    coin_forwards,
    median_of,
    stated_spot,
)
from ivi_jax.quotes.curves.parity import Pairs
from ivi_jax.quotes.curves.rate_unit import settle_rate_unit
from ivi_jax.quotes.dividends import read_dividends
from ivi_jax.quotes.files.sheets import load_sheets
from ivi_jax.quotes.hints import Hints, Reading, needs
from ivi_jax.quotes.layouts.layout import has_table, long_table
from ivi_jax.quotes.parsing.deltas import strikes_by_delta, with_strategies
from ivi_jax.quotes.parsing.expiries import maturities
from ivi_jax.quotes.parsing.fields import Fields
from ivi_jax.quotes.parsing.strikes import Levels, absolute, read_levels, strike_scale
from ivi_jax.quotes.parsing.values import Values, read_values
from ivi_jax.quotes.surface import Surface
from ivi_jax.request.records import build

_MOST_EXPIRIES = 5000
_EUROPEAN_ROOTS = ("SPX", "XSP", "NDX", "XND", "RUT", "MRUT", "DJX", "VIX", "XEO")


def read_quotes(path: Any, **hints: Any) -> Surface:
    """Read option quotes from CSV, Excel, JSON or Parquet, a data frame, columns or records.

    Columns are known by their meaning. The result's `notes` list what was inferred, and `dropped`
    counts what was left out. What cannot be inferred raises an `InputError` that names its hint.
    A result that looks misread gets a warning. `ivi-jax inspect` shows how a file was read.

    Hints:
        quote_date, spot, rate, dividend: Where the file lacks them. Rates are fractions.
        cash_dividends: `Dividends`, a file of them, or amounts by ex-date or by years, as in
            {"2024-06-14": 0.5}. What they leave of the forwards is a yield.
        expiry: The one expiry of a file that has none, or the one to keep.
        exercise: "american" takes the value of early exercise out of prices; "european" does not.
        price_unit: "currency", or "underlying" for prices in coin.
        delta: "usual" (spot up to a year, then forward), "spot" or "forward"; add "-adjusted" where
            the premium is paid in the underlying.
        atm: "delta-neutral" (the default), "forward" or "spot", for quotes by delta.
        butterfly: "smile" (the default), or "market" for the brokers' strangle.
        date_order: "dmy", "mdy" or "ymd".
        decimal: "." or ",".
        encoding: Of a text file that is not Unicode, such as "cp1251".
        expiry_unit: "days", "weeks", "months" or "years".
        vol_unit, rate_unit: "percent" or "fraction", for the file's columns.
        moneyness: "spot" or "forward".
        option_type: "call" or "put", where the file does not say: of all, or of the left half.
        quoted: "price" or "vol".
        strike_scale: What to divide strikes by.
        root, sheet: Read only this option root, or this sheet.
        columns: Headers and their meanings, as in {"Prix": "mid"}.
        min_days, max_days: The expiries to keep; by default, from 5 days on.
        max_deviations: The largest |log(strike / forward)| / (vol sqrt(maturity)); by default 3.5.

    Args:
        path: A file's path, or the table itself.

    Returns:
        A `Surface` of implied vols, with the market's forwards and discounts.

    Example:
        >>> columns = {"days": [30, 30, 30], "strike": [95, 100, 105], "vol": [0.22, 0.2, 0.19]}
        >>> ivi.read_quotes(columns, spot=100.0, rate=0.03, dividend=0.0)
        Surface(3 quotes, 1 expiries)
    """
    return read_surface(path, Reading(build(Hints, hints, "the hints")))


def read_surface(path: Any, reading: Reading) -> Surface:
    is_file = isinstance(path, str | os.PathLike)
    reading.file_name = Path(path).stem if is_file else ""
    try:
        sheets = load_sheets(path, functools.partial(has_table, reading=reading), reading)
        with np.errstate(all="ignore"):  # Rows that are dropped hold NaN.
            surface = _surface(Fields(*long_table(sheets, reading), reading))
    except InputError as error:
        if not is_file or str(path) in str(error):
            raise
        raise InputError(f"{path}: {reading.doubt and f'{reading.doubt}. '}{error}") from None
    if reading.doubt:
        warn(reading.doubt)
    return surface


class _Quotes(NamedTuple):
    """The rows of a file, before its forwards are known."""

    levels: Levels
    values: Values
    spot: float
    pairs: list[Pairs] | None  # For each expiry, if prices are quoted.
    in_coin: bool


def _quotes(fields: Fields, maturity: np.ndarray) -> _Quotes:
    """Read strikes and prices or vols, and drop the rows that are unusable on any forward."""
    reading = fields.reading
    reading.drop(np.isnan(maturity), "with no expiry")
    reading.drop(maturity <= 0, "expired")
    days = np.round(365 * maturity)
    reading.drop(days < reading.hints.min_days, "before min_days")
    reading.drop(days > reading.hints.max_days, "after max_days")

    if fields.first_contract("crypto"):
        adopt_forwards(fields, _series(maturity, reading)[1])
    spot = stated_spot(fields)
    underlying = spot if np.isfinite(spot) else median_of(fields.numbers("forward")[reading.kept])
    levels = read_levels(fields, underlying)
    order = -levels.values % 1 if levels.base == "delta" else levels.values
    if levels.base != "delta":
        reading.drop(~((levels.values > 0) & np.isfinite(levels.values)), "with no strike")
    values = read_values(fields, order, _series(maturity, reading)[1])
    if levels.base == "delta":
        values = with_strategies(fields, values, levels.values)._replace(sign=np.zeros(len(order)))
    drop_duplicates(reading, [values.sign, levels.values, maturity], values)

    series = _series(maturity, reading)[1]
    pairs = None if values.are_vols else [Pairs.of(rows, levels.values, values) for rows in series]
    if levels.base != "strike":
        if pairs is not None:
            raise InputError("prices need strikes: moneyness and delta are read with vols only")
        if np.isnan(underlying):
            reading.note("no spot is given: it is taken as 1 (--spot sets it)")
        return _Quotes(levels, values, 1.0 if np.isnan(underlying) else spot, None, False)
    in_coin = pairs is not None and are_in_coin(fields, values, levels.values, underlying, pairs)
    if in_coin:
        adopt_forwards(fields, series)
    scale = strike_scale(fields, levels.values, underlying, [] if in_coin else pairs or [])
    pairs = pairs and [expiry._replace(strike=expiry.strike / scale) for expiry in pairs]
    return _Quotes(levels._replace(values=levels.values / scale), values, spot, pairs, in_coin)


def _surface(fields: Fields) -> Surface:
    """Quotes, then rates and forwards, then European out-of-the-money vols."""
    reading, (maturity, labels) = fields.reading, maturities(fields)
    levels, values, spot, pairs, in_coin = _quotes(fields, maturity)
    times, series = _series(maturity, reading)
    stock = Stock(spot, read_dividends(reading, labels))
    if pairs is not None and not in_coin:
        settle_rate_unit(fields, values, levels.values, maturity, spot, series[-1])
    curves = Curves(fields, times, series, stock.dividends)
    is_american = pairs is not None and not in_coin and _is_american(fields, spot)
    if pairs is not None and in_coin:
        market = curves.market(spot, None, coin_forwards(pairs))
    elif pairs is not None and is_american:
        americans = [AmericanPairs.of(x, stock, t) for x, t in zip(pairs, times, strict=True)]
        market = curves.market(spot, americans)
    else:
        market = curves.market(spot, pairs)
    forward = cast(np.ndarray, market.forward(np.where(reading.kept, maturity, np.nan)))
    terms = Terms(levels.values, maturity, forward, cast(np.ndarray, market.discount(maturity)))
    if levels.base == "delta":
        strike, values = strikes_by_delta(fields, levels.values, values, terms, float(market.spot))
    else:
        strike = absolute(levels, market.spot, forward)
    terms = terms._replace(strike=strike)
    if in_coin:
        values = values.mapped(lambda price: price * forward * terms.discount)
    elif is_american:
        values = as_european(stock, terms, values, reading)
    elif pairs is not None:
        warn_of_exercise_values(fields, terms, values, spot, series)
    vols, weight = clean_vols(reading, terms, values, series), fields.numbers("weight")
    european = pairs if pairs and not (is_american or in_coin) else []
    warn_of_nonsense(curves, terms, vols, market, european, is_american)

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


def _is_american(fields: Fields, spot: float) -> bool:
    """Whether to take the value of early exercise out of the prices."""
    reading = fields.reading
    styles = set(fields.words("exercise")[reading.kept]) - {""}
    is_said = "american" in fields.title or bool(styles & {"a", "american"})
    if reading.hints.exercise == "european":
        return False
    if not (is_said or reading.hints.exercise):
        listed = fields.first_contract("america")
        if listed and not styles and not listed.root.startswith(_EUROPEAN_ROOTS):
            reading.note(f"if {listed.root} is a stock or a fund, give --exercise american")
        return False
    if reading.hints.exercise and np.isnan(spot):
        raise needs("the value of early exercise depends on the spot", "spot")
    are_all_american = bool(styles) and styles <= {"a", "american"}
    if not reading.hints.exercise and (np.isnan(spot) or not are_all_american):
        warn(
            "the file speaks of American options. They are read as European, so their value of "
            "early exercise distorts forwards and vols: give --exercise american, and --spot if "
            "the file has none"
        )
        return False
    reading.note("the options are American: their value of early exercise is taken out")
    return True
