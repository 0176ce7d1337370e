"""Strikes, from whatever stands for them."""

import re
from typing import NamedTuple

import numpy as np

from ivi_jax.checks.data import Real
from ivi_jax.quotes.curves.forwards import median_of
from ivi_jax.quotes.curves.parity import Pairs
from ivi_jax.quotes.hints import needs
from ivi_jax.quotes.parsing.deltas import read_deltas
from ivi_jax.quotes.parsing.fields import Fields
from ivi_jax.quotes.words.vocabulary import LEVELS, delta_label

_BASES = {
    "spot": r"spot moneyness|of (the )?spot|\b(k ?/ ?s|s ?/ ?k)\b",
    "forward": r"(forward|fwd) moneyness|of (the )?(forward|fwd)|\b(k ?/ ?f|f ?/ ?k)\b",
}


class Levels(NamedTuple):
    """Strikes if `base` is "strike"; else their ratio to "spot", "forward" or, if None, either.

    If it is "delta", they are deltas: negative for puts, and 0 at the money.
    """

    values: np.ndarray
    base: str | None


def read_levels(fields: Fields, underlying: float) -> Levels:
    """Each quote's strike, moneyness or delta. `underlying` is the spot or a forward, or NaN."""
    reading = fields.reading
    meaning = next((name for name in (*LEVELS, "level") if name in fields), None)
    if meaning is None and not any(fields.contracts):
        return Levels(read_deltas(fields, "delta"), "delta")
    if meaning is None or (meaning != "strike" and any(fields.contracts)):
        return Levels(np.array([x and x.strike for x in fields.contracts], float), "strike")
    label = fields.table[meaning].header.lower()
    text = label if meaning == "strike" else f"{label} {fields.title}"
    if meaning == "level" and not reading.hints.moneyness:
        headings = set(fields.table[meaning].cells)
        is_labelled = any(delta_label(x) or str(x).upper().endswith("D") for x in headings)
        if is_labelled or "delta" in label or reading.hints.delta:
            return Levels(read_deltas(fields, meaning), "delta")
        if "delta" in text:
            raise needs(
                "a title speaks of delta. If the grid is by delta give --delta usual; if by "
                "strike over spot or forward",
                "moneyness",
            )
    at_the_money = np.char.upper(fields.words(meaning)) == "ATM"
    cells = fields.parsed(
        meaning, lambda x: np.nan if str(x).upper() == "ATM" else fields.number(x), "a number"
    )
    values, percent = np.array(cells, float), bool(fields.marked_percent(meaning).any())
    said = percent or reading.hints.moneyness or re.search("moneyness|% of", text)
    if meaning == "strike" and not said:
        return Levels(values, "strike")
    if meaning == "level" and not said and not _are_ratios(values, underlying, at_the_money.any()):
        reading.note("the grid's unlabelled axis holds strikes")
        return Levels(values, "strike")
    ratios = _as_ratios(fields, values, percent, meaning == "log_moneyness")
    if re.search(r"\b[sf] ?/ ?k\b", label):
        reading.note("that moneyness is the underlying over the strike")
        ratios = 1 / ratios
    named = [x for x in _BASES if re.search(_BASES[x], text) or meaning.startswith(x)]
    base = reading.hints.moneyness or (named[0] if len(named) == 1 else None)
    return Levels(np.where(at_the_money, 1.0, ratios), base)


def _are_ratios(values: np.ndarray, underlying: float, has_at_the_money: bool) -> bool:
    """For an axis with no label: is it around 1 or 100, and not around the underlying?"""
    low, high = np.nanmin(np.r_[values, np.inf]), np.nanmax(np.r_[values, -np.inf])
    straddled = [centre for centre in (1, 100) if low <= centre <= high]
    if np.isnan(underlying):
        return has_at_the_money
    if straddled and not low <= underlying <= high and 0.5 < underlying / straddled[-1] < 2:
        cause = f"the axis may hold strikes or moneyness, with the underlying at {underlying:g}"
        raise needs(f"{cause}. Label it Strike, or", "moneyness")
    return bool(straddled) and not low <= underlying <= high


def _as_ratios(fields: Fields, values: np.ndarray, percent: bool, logarithmic: bool) -> np.ndarray:
    middle = median_of(values)
    if logarithmic:
        return np.exp(values / 100 if percent else values)
    if percent and (values < 0).any():
        fields.reading.note("strikes are given as offsets from the money, in percent")
        return 1 + values / 100
    scale = 100 if percent or middle > 10 else 1
    if not 0.3 < middle / scale < 3:
        cause = (
            f"moneyness near {middle:g} is not strike over spot, and must be converted to that. "
            "Only if it is the logarithm of that"
        )
        raise needs(cause, "columns", "HEADER=log_moneyness")
    fields.reading.note(f"strikes are given as moneyness{', in percent' * (scale == 100)}")
    return values / scale


def strike_scale(
    fields: Fields, strikes: np.ndarray, underlying: float, pairs: list[Pairs]
) -> float:
    """What to divide the strikes by: some vendors write them times 1000."""
    if fields.reading.hints.strike_scale is not None:
        return fields.reading.hints.strike_scale
    ratio = median_of(strikes[fields.reading.kept]) / underlying
    if np.isnan(ratio):
        ratio = 1 / np.float64(median_of(np.array([expiry.discount()[0] for expiry in pairs])))
    if 400 < ratio < 2500:
        fields.reading.note("strikes are written times 1000")
        return 1000.0
    if ratio > 20 or 0 < ratio < 0.05:
        cause = f"the strikes are about {ratio:.3g} times the underlying"
        raise needs(cause, "strike_scale", "DIVISOR, or --moneyness if they are ratios")
    return 1.0


def absolute(levels: Levels, spot: Real, forward: np.ndarray) -> np.ndarray:
    if levels.base == "strike":
        return levels.values
    if levels.base is None and not np.allclose(forward[np.isfinite(forward)], spot, 1e-12):
        raise needs("the file does not say what its moneyness is relative to", "moneyness")
    return levels.values * (forward if levels.base == "forward" else spot)
