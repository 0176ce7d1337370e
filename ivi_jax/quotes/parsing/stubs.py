"""Stubs: bids and asks too far apart to give a price. Settlement prices can stand in for them."""

import numpy as np

from ivi_jax.quotes.parsing.fields import Fields

STUB_RATIO = 5.0  # Ask / bid, beyond which the mid says little.


def prefers_last(
    fields: Fields, signs: np.ndarray, strike: np.ndarray, series: list[np.ndarray]
) -> bool:
    """Whether to use last prices: after the close, expiries may have settlements but only stubs."""
    reading = fields.reading
    if "last" not in fields or reading.hints.quoted == "vol":
        return False
    bid, ask = fields.numbers("bid"), fields.numbers("ask")
    is_live = (bid > 0) & (bid <= ask) & (ask <= STUB_RATIO * bid)
    lost = sum(is_live[rows].mean() < 0.1 for rows in series)
    if lost < 0.2 * len(series):
        return False
    last = fields.numbers_or_nan("last")
    sides = signs if signs.any() else np.where(fields.words("half") == "right", -1, 1)
    agree = [_are_synchronous(last[rows], sides[rows], strike[rows]) for rows in series]
    are_usable = bool(np.mean(agree) >= 0.8)
    reading.note(
        f"{lost} of {len(series)} expiries have only stubs for bids and asks, or none, and parity "
        f"{'vouches' if are_usable else 'does not vouch'} for the last prices"
    )
    return are_usable


def _are_synchronous(price: np.ndarray, signs: np.ndarray, strike: np.ndarray) -> bool:
    """Whether call less put is straight near the money. Trades of different hours scatter."""
    calls, puts = ((price > 0) & (signs == side) for side in (1, -1))
    strikes, i, j = np.intersect1d(strike[calls], strike[puts], return_indices=True)
    call, put = price[calls][i], price[puts][j]
    near = np.argsort(abs(call - put))[:15]
    if len(near) < 3:
        return False
    strikes, gap = strikes[near] - strikes[near].mean(), (call - put)[near]
    misses = gap - np.polyval(np.polyfit(strikes, gap, 1), strikes)
    return bool(np.sqrt(misses @ misses / (len(near) - 2)) < 0.01 * np.min((call + put)[near]))


def at_least_price(
    price: np.ndarray, signs: np.ndarray, strike: np.ndarray, series: list[np.ndarray]
) -> np.ndarray:
    """A mask of prices stuck at the minimum tick over several strikes, where vols would soar."""
    is_least, found = price == price[price > 0].min(), np.zeros(len(price), bool)
    for rows in series:
        for side in (1, -1):
            floored = rows[is_least[rows] & (signs[rows] == side)]
            found[floored] = len(set(strike[floored])) > 1
    return found
