"""The basis: log(stated spot / the spot that the forwards lead back to).

Options often trade on after the index has closed. The move since then is no yield, and spread over
the first expiry it would distort that expiry's theta and the forwards around it.
"""

import numpy as np

from ivi_jax.market import DAY
from ivi_jax.quotes.curves.smoothing import Measured, day_numbers, spline


def _later_periods(yields: Measured) -> tuple[np.ndarray, np.ndarray]:
    """The lengths of the periods between expiries, and their yields, which no spot affects."""
    days = yields.at(np.flatnonzero(np.diff(day_numbers(yields.times), prepend=-1)))
    later = days.after(0, days.accrued[0])
    spans = np.diff(later.times, prepend=0)
    return spans, np.diff(spline(later), prepend=0) / spans


def _usual_yield(spans: np.ndarray, rates: np.ndarray) -> float:
    """The yield of the first weeks. A median, so that a dividend among them does not count."""
    near = rates[: max(3, np.searchsorted(np.cumsum(spans), 30 * DAY))]
    return float(np.quantile(near, 0.5, method="lower")) if near.size else 0.0


def first_excess(yields: Measured) -> float:
    """What accrues by the first expiry beyond the yield of the periods after it."""
    return float(yields.accrued[0] - _usual_yield(*_later_periods(yields)) * yields.times[0])


def spot_basis(yields: Measured) -> float:
    """The first expiry's excess, or 0 if a yield can account for it."""
    spans, rates = _later_periods(yields)
    usual, first = _usual_yield(spans, rates), yields.times[0]
    excess = float(yields.accrued[0] - usual * first)
    if not spans.size:  # With nothing to compare it to, only a wild yield tells.
        return excess if first < 30 * DAY and abs(excess) > 0.1 * first else 0.0
    # Where dividends are lumpy, a long first period may hold one, or be the one that has none.
    noise = (0.015 + 0.03 * first) * first
    is_lumpy = -max(usual, 0) * first - noise / 2 < excess < 1.5 * np.max((rates - usual) * spans)
    return 0.0 if (is_lumpy and first > 14 * DAY) or abs(excess) < noise else excess
