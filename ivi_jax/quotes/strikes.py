"""Strikes, from whatever stands for them."""

from typing import NamedTuple

import numpy as np

from ivi_jax.quotes.fields import Fields
from ivi_jax.quotes.forwards import median_of
from ivi_jax.quotes.hints import needs
from ivi_jax.quotes.parity import Pairs
from ivi_jax.quotes.vocabulary import LEVELS


class Levels(NamedTuple):
    """Strikes if `base` is "strike"; else their ratio to "spot", "forward" or, if None, either."""

    values: np.ndarray
    base: str | None


def read_levels(fields: Fields, underlying: float) -> Levels:
    """`underlying` is the spot or a forward, or NaN."""
    reading = fields.reading
    meaning = next((name for name in (*LEVELS, "level") if name in fields), None)
    if meaning is None or (meaning != "strike" and any(fields.contracts)):
        return Levels(np.array([own and own.strike for own in fields.contracts], float), "strike")
    if meaning == "log_moneyness":
        return Levels(np.exp(fields.numbers(meaning)), reading.hints.moneyness)
    at_the_money = np.char.upper(fields.words(meaning)) == "ATM"
    values = np.array(
        fields.parsed(
            meaning, lambda x: np.nan if str(x).upper() == "ATM" else fields.number(x), "a number"
        ),
        float,
    )
    middle, percent = median_of(values), fields.marked_percent(meaning).any()
    if meaning in ("strike", "level") and not (
        percent or at_the_money.any() or reading.hints.moneyness
    ):
        # Only an unlabelled axis far from the underlying, yet around 1 or 100, is moneyness.
        relative = (0.5 < middle < 2 or 50 < middle < 200) and not 0.5 < middle / underlying < 2
        if meaning == "strike" or not relative or np.isnan(underlying):
            return Levels(values, "strike")
    if percent or middle > 10:
        values = values / 100
    if not 0.3 < median_of(values) < 3:
        raise needs(
            f"moneyness near {middle:g} is not strike over spot", "columns", "HEADER=log_moneyness"
        )
    reading.note(f"strikes are given as moneyness{', in percent' * bool(percent or middle > 10)}")
    named = [base for base in ("spot", "forward") if f"{base} moneyness" in fields.title]
    base = meaning.removesuffix("_moneyness") if "_" in meaning else next(iter(named), None)
    return Levels(np.where(at_the_money, 1.0, values), reading.hints.moneyness or base)


def strike_scale(
    fields: Fields, strikes: np.ndarray, underlying: float, pairs: list[Pairs]
) -> float:
    """Some vendors write strikes times 1000."""
    if fields.reading.hints.strike_scale is not None:
        return fields.reading.hints.strike_scale
    ratio = median_of(strikes[fields.reading.kept]) / underlying
    if np.isnan(ratio):
        ratio = 1 / np.float64(median_of(np.array([own.discount()[0] for own in pairs])))
    if 400 < ratio < 2500:
        fields.reading.note("strikes are written times 1000")
        return 1000.0
    if ratio > 20 or 0 < ratio < 0.05:
        cause = f"the strikes are about {ratio:.3g} times the underlying"
        raise needs(cause, "strike_scale", "DIVISOR, or --moneyness if they are ratios")
    return 1.0


def absolute(levels: Levels, spot: float, forward: np.ndarray) -> np.ndarray:
    if levels.base == "strike":
        return levels.values
    if levels.base is None and not np.allclose(forward[np.isfinite(forward)], spot, 1e-12):
        raise needs("the file does not say what its moneyness is relative to", "moneyness")
    return levels.values * (forward if levels.base == "forward" else spot)
