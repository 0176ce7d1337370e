"""What is quoted: prices or vols, of calls or puts, and which of them are usable."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ivi_jax.checks.errors import InputError
from ivi_jax.quotes.files.sheets import Cell
from ivi_jax.quotes.hints import Reading, needs
from ivi_jax.quotes.layouts.table import GRID
from ivi_jax.quotes.parsing.fields import Fields
from ivi_jax.quotes.parsing.stubs import at_least_price, prefers_last
from ivi_jax.quotes.surface import HIGHEST_VOL
from ivi_jax.quotes.words.vocabulary import SIDES, words_of

_AMBIGUOUS_VOLS = (1.5, 3.0)  # A median below is a fraction, and one above is in percent.


class Values(NamedTuple):
    """Prices or vols. A missing bid or ask is NaN. `sign` is +1 for a call, -1 for a put, or 0."""

    are_vols: bool
    bid: np.ndarray
    ask: np.ndarray
    mid: np.ndarray
    sign: np.ndarray

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Values":
        return self._replace(bid=change(self.bid), ask=change(self.ask), mid=change(self.mid))


def read_values(fields: Fields, level: np.ndarray, series: list[np.ndarray]) -> Values:
    """Read the quotes. `level` rises with the strike, and `series` has each expiry's rows."""
    reading, signs = fields.reading, read_signs(fields)
    columns = _best_columns(fields, typed=bool(signs.any()) or "half" in fields)
    if columns == ("bid", "ask") and prefers_last(fields, signs, level, series):
        columns = ("last",)
    reading.note("quotes are from " + " and ".join(repr(fields.table[x].header) for x in columns))
    are_vols = columns[0].endswith("vol") or reading.hints.quoted == "vol"
    if not are_vols:
        raw = np.mean([fields.numbers(x) / 100.0 ** fields.has_percent_sign(x) for x in columns], 0)
        are_vols = not _infer_signs(fields, signs, raw, level, series)
    numbers = [
        fields.fractions(name, "vol_unit", _AMBIGUOUS_VOLS, np.median)
        if are_vols
        else fields.numbers(name)
        for name in columns
    ]
    if fields.table[columns[0]].header == GRID and reading.hints.quoted is None:
        title = fields.title.replace("spot price", "")
        titled = re.search("price|premium", title) and "vol" not in fields.title
        if titled or reading.hints.option_type or _direction(numbers[0], level, series):
            raise needs("the grid may hold prices, not vols", "quoted")
    if len(numbers) == 1:
        reading.drop(~(numbers[0] > 0), "with no quote")
        if columns == ("last",) and not are_vols:
            reading.drop(at_least_price(numbers[0], signs, level, series), "at the least price")
        return Values(are_vols, np.nan * level, np.nan * level, numbers[0], signs)
    bid, ask = numbers
    reading.drop(~(bid > 0), "zero bid")
    reading.drop(~(ask > 0), "with no ask")
    reading.drop(bid > ask, "crossed")
    return Values(are_vols, bid, ask, (bid + ask) / 2, signs)


def _best_columns(fields: Fields, typed: bool) -> tuple[str, ...]:
    """The columns to read quotes from: by default a bid and ask, then a mid, then the last price.

    At each of those ranks prices beat vols, since a vendor's vols rest on the vendor's forwards.
    """
    quoted = fields.reading.hints.quoted
    choices = [("bid", "ask"), ("bid_vol", "ask_vol"), ("mid",), ("vol",), ("last",)]
    present = [names for names in choices if all(name in fields for name in names)]
    if len(present) > 1 and ("vol",) in present and is_volume(fields):
        header, cells = fields.table["vol"]
        if quoted != "vol" or ("bid_vol", "ask_vol") in present:
            present.remove(("vol",))
            roles = fields.reading.roles
            roles |= {name: "unused" for name, role in roles.items() if role == "vol"}
        elif max(fields.number(cell) or 0 for cell in set(cells)) > 100 * HIGHEST_VOL:
            raise InputError(f"{header!r} is a trading volume, not a vol: leave out --quoted vol")
    if quoted == "vol" or (quoted is None and not typed and present[:1] != choices[:1]):
        present.sort(key=lambda names: not names[0].endswith("vol"))
    elif quoted == "price":
        present = [names for names in present if not names[0].endswith("vol")]
    if not present:
        raise needs("no columns hold bid and ask, or a price or a vol", "columns", "HEADER=mid")
    return present[0]


def is_volume(fields: Fields) -> bool:
    header, cells = fields.table["vol"]
    numbers = filter(None, map(fields.number, set(cells)))
    bare = set(words_of(header)) <= {"vol", *SIDES} and not fields.marked_percent("vol").any()
    return bare and all(number % 1 == 0 for number in numbers)


def vendor_vols(fields: Fields) -> np.ndarray:
    """The vols that a file gives beside its prices, as fractions. NaN where there are none."""
    if "vol" not in fields or is_volume(fields):
        return np.full(fields.size, np.nan)
    vols = fields.numbers_or_nan("vol")
    vols[~(vols > 0.001)] = np.nan
    known = vols[np.isfinite(vols) & fields.reading.kept]
    level = np.median(known) if known.size else np.nan
    # Between these, a vol is absurd both as a fraction and in percent.
    return vols * (1.0 if level <= 2.5 else 0.01 if level >= 4 else np.nan)


def _direction(values: np.ndarray, level: np.ndarray, series: list[np.ndarray]) -> float:
    """-1 or +1 if the values fall or rise with the strike as prices do, else 0.

    A smile falls and then rises; prices keep to one direction, over orders of magnitude.
    """
    quoted = (rows[values[rows] > 0] for rows in series)
    curves = [values[rows[np.argsort(level[rows])]] for rows in quoted if len(rows) > 2]
    steep = [curve for curve in curves if curve.max() > 4 * curve.min()]
    moves = np.sign(np.concatenate([[], *map(np.diff, steep)]))
    clear = 2 * len(steep) > len(curves) and abs(moves.sum()) > 0.8 * abs(moves).sum()
    return float(np.sign(moves.sum()) * clear)


def read_signs(fields: Fields) -> np.ndarray:
    """+1 for a call, -1 for a put, or 0: from symbols, else the column of types, else the hint."""
    signs = np.array([0.0 if x is None else 2.0 * x.is_call - 1 for x in fields.contracts])
    if not signs[fields.reading.kept].all():
        signs = np.where(signs == 0, _named_signs(fields), signs)
    if (kind := fields.reading.hints.option_type) and not signs.any():
        signs = np.where(fields.words("half") == "right", -1.0, 1.0) * (1 if kind == "call" else -1)
    return signs


def _named_signs(fields: Fields) -> np.ndarray:
    header = fields.table["type"].header.lower() if "type" in fields else ""
    is_flag = header[:2] == "is" or words_of(header) == ["putcall"]  # As in FIX, where 0 is a put.
    flags = {"true": "call", "1": "call", "false": "put", "0": "put"} if is_flag else {}
    words = SIDES | {"1": "call", "-1": "put"} | flags

    def sign(cell: Cell) -> float | None:
        return {"call": 1.0, "put": -1.0}.get(words.get(str(cell).lower().removesuffix(".0"), ""))

    return np.nan_to_num(np.array(fields.parsed("type", sign, "call or put"), float))


def _infer_signs(
    fields: Fields,
    signs: np.ndarray,
    values: np.ndarray,
    level: np.ndarray,
    series: list[np.ndarray],
) -> bool:
    """Fill in missing types from how prices move with the strike. False if these are vols."""
    reading, halves = fields.reading, fields.words("half")
    if signs.any():
        reading.drop(signs == 0, "neither call nor put")
        for sign, kind in ((1, "calls"), (-1, "puts")):
            if _direction(np.where(signs == sign, values, np.nan), level, series) == sign:
                raise InputError(
                    f"the prices labelled as {kind} move the wrong way with the strike"
                )
        return True
    if reading.hints.quoted is None and "half" not in fields and _are_vols(values, level, reading):
        return False
    if "half" in fields and (side := _side_of_the_left(values, level, series, halves == "left")):
        signs[:] = np.where(halves == "left", side, -side)
        reading.note(f"the left quotes are {'calls' if side > 0 else 'puts'}: their prices say so")
        return True
    for half in np.unique(halves):
        if direction := _direction(np.where(halves == half, values, np.nan), level, series):
            signs[halves == half] = -direction
            kind, way = ("calls", "fall") if direction < 0 else ("puts", "rise")
            which = f"{half} quotes".strip()
            reading.note(f"the {which} are {kind}: they {way} with the strike")
        else:
            cause = "nothing says whether these are calls or puts (if vols, give --quoted vol)"
            cause += ". If they are mixed, add a column of types. If all are of one kind"
            cause += ". For those on the left" * ("half" in fields)
            raise needs(cause, "option_type")
    return True


def _side_of_the_left(
    values: np.ndarray, level: np.ndarray, series: list[np.ndarray], is_left: np.ndarray
) -> float:
    """+1 if the left half is calls, -1 if puts, 0 if unclear: call less put falls with strike."""
    moves = []
    for rows in (rows[values[rows] > 0] for rows in series):
        left, right = rows[is_left[rows]], rows[~is_left[rows]]
        strikes, i, j = np.intersect1d(level[left], level[right], return_indices=True)
        moves += np.sign(np.diff(values[left[i]] - values[right[j]]) / np.diff(strikes)).tolist()
    return -float(np.sign(sum(moves))) * (abs(sum(moves)) > 0.7 * len(moves))


def _are_vols(values: np.ndarray, level: np.ndarray, reading: Reading) -> bool:
    """Whether unlabelled values are vols: negligible as prices, and within the range of vols."""
    usable = reading.kept & (values > 0)
    if not usable.any():
        return False
    low, middle = np.percentile(values[usable], [1, 50])
    are_small = values[usable].max() < 0.01 * np.median(level[usable])
    if are_small and 0.01 < low <= middle < _AMBIGUOUS_VOLS[0]:
        reading.note("those are implied vols: they are too small and too level for prices")
        return True
    return False
