"""From quotes and their forwards to out-of-the-money implied vols."""

from typing import NamedTuple

import jax
import numpy as np

from ivi_jax.analytic.black import quiet_implied_vol
from ivi_jax.checks.data import as_arrays
from ivi_jax.checks.errors import warn
from ivi_jax.market import Market, market_as_arrays
from ivi_jax.products.european import European
from ivi_jax.quotes.hints import Reading
from ivi_jax.quotes.parsing.stubs import STUB_RATIO
from ivi_jax.quotes.parsing.values import Values
from ivi_jax.quotes.surface import HIGHEST_VOL

_CHUNK = 4096  # Vols are implied in chunks of this size, so all files share one compiled program.
_DEEPEST_IN_THE_MONEY = 1.5  # At-the-money standard deviations.
_STUB_VOL_RATIO = 1.6  # A quote that is wide in price is a stub if ask vol / bid vol reaches this.
_STUB_VOLS = 2.0  # Where only vols are quoted, a stub's ask vol / bid vol is above this.


class Terms(NamedTuple):
    strike: np.ndarray
    maturity: np.ndarray
    forward: np.ndarray
    discount: np.ndarray


def drop_duplicates(reading: Reading, keys: list[np.ndarray], values: Values) -> None:
    """Of the kept rows with equal `keys`, keep the one with the tightest spread."""
    rows, spread = np.flatnonzero(reading.kept), np.nan_to_num(values.ask - values.bid)
    rows = rows[np.lexsort([spread[rows], *(key[rows] for key in keys)])]
    repeats = np.zeros(len(spread), bool)
    repeats[rows[1:]] = np.all([np.diff(key[rows]) == 0 for key in keys], 0)
    differing = (repeats[rows[1:]] & (np.diff(values.mid[rows]) != 0)).sum()
    if differing > max(0.2 * len(rows), 2):
        warn(
            f"{differing} of {len(rows)} quotes repeat an option at another value: "
            "the file may mix moments, underlyings or series. See --quote-date, --root and --sheet"
        )
    reading.drop(repeats, "duplicate")


def clean_vols(reading: Reading, terms: Terms, values: Values, series: list[np.ndarray]) -> Values:
    strike, maturity, forward, discount = terms
    in_the_money = values.sign == np.where(strike >= forward, -1, 1)
    distance = abs(np.log(strike / forward)) / np.sqrt(maturity)
    is_wide = values.ask > (_STUB_VOLS if values.are_vols else STUB_RATIO) * values.bid
    if not values.are_vols:
        intrinsic = discount * in_the_money * abs(forward - strike)
        reading.drop(values.mid < intrinsic * (1 - 1e-12), "below intrinsic value")
        bound = discount * np.where(values.sign > 0, forward, strike)
        reading.drop(values.mid >= bound, "above the upper bound")
        # By parity, the time value is the price of the out-of-the-money option.
        values = values.mapped(lambda price: implied_vols(reading.kept, terms, price - intrinsic))
    # A bid of one tick in the far wing is wide in price, yet still fixes the vol.
    reading.drop(is_wide & ~(values.ask < _STUB_VOL_RATIO * values.bid), "stub")
    both_sides, near = np.zeros((2, len(strike)), bool)
    for rows in (rows[reading.kept[rows]] for rows in series):
        both_sides[rows] = len(set(values.sign[rows])) > 1
        level = np.median(values.mid[rows[np.argsort(distance[rows])[:3]]]) if len(rows) else 0
        near[rows] = values.are_vols | (distance[rows] <= _DEEPEST_IN_THE_MONEY * level)
    reading.drop(in_the_money & (both_sides | ~near), "in the money")
    if (in_the_money & reading.kept).any():
        reading.note("an expiry with calls alone, or puts alone, keeps some that are in the money")
    reading.drop(~((values.mid > 0) & (values.mid <= HIGHEST_VOL)), "with no sensible implied vol")
    reading.drop(distance > reading.hints.max_deviations * values.mid, "beyond max_deviations")
    return values


def implied_vols(kept: np.ndarray, terms: Terms, time_value: np.ndarray) -> np.ndarray:
    rows, vols = np.flatnonzero(kept & np.isfinite(time_value)), np.full(len(kept), np.nan)
    for start in range(0, len(rows), _CHUNK):
        chunk = np.resize(rows[start : start + _CHUNK], _CHUNK)
        strike, maturity, forward, discount = (column[chunk] for column in terms)
        price = np.maximum(time_value[chunk], 0) / (discount * forward)
        option = as_arrays(European(strike / forward, maturity, strike >= forward))
        with jax.enable_x64(True):
            vol, _ = quiet_implied_vol(price, option, market_as_arrays(Market()))
        vols[chunk] = np.where(price > 0, vol, 0.0)  # A bid may have no time value.
    return vols
