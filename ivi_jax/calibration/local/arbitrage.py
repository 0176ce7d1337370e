"""The quotes that no model can match, because they hold an arbitrage with others."""

from typing import NamedTuple

import numpy as np

from ivi_jax.analytic.plain_black import numpy_black
from ivi_jax.quotes.surface import Surface

_ROUNDING = 1e-4  # How far rounding may have moved a quoted vol.
_SMALLEST = 1e-10  # The least profit that counts, as a share of the forward.


class Arbitrage(NamedTuple):
    """A quote that can be sold for more than others cost that pay at least as much.

    The others share its expiry in a "butterfly" (or a vertical spread), and expire later in a
    "calendar". Sales are at the bid and purchases at the ask, where there are any.
    """

    quote: int  # An index into the surface.
    kind: str


def arbitrage_in(surface: Surface) -> tuple[Arbitrage, ...]:
    butterfly, calendar = profits(surface)
    quotes = np.flatnonzero(butterfly + calendar).tolist()
    return tuple(Arbitrage(i, "butterfly" if butterfly[i] else "calendar") for i in quotes)


def profits(surface: Surface) -> np.ndarray:
    """Each quote's arbitrage profit if sold, in units of the forward. Rows: butterfly, calendar."""
    moneyness, mid = surface.strike / surface.forward, surface.implied_vol
    bid, ask = (mid if side is None else side for side in (surface.bid_vol, surface.ask_vol))
    sold = _calls(surface, np.fmax(bid - _ROUNDING, 1e-9)) - _SMALLEST
    bought, costs = _calls(surface, np.fmin(ask + _ROUNDING, 1e3)), np.zeros((2, len(surface)))
    later = np.zeros(1), np.ones(1)  # The cheapest calls of later expiries. Strike 0 is a forward.
    for maturity in np.unique(surface.maturity)[::-1]:
        quotes = np.flatnonzero(surface.maturity == maturity)
        same = _cheapest(np.r_[0.0, moneyness[quotes]], np.r_[1.0, bought[quotes]])
        costs[:, quotes] = [np.interp(moneyness[quotes], *curve) for curve in (same, later)]
        later = _cheapest(np.r_[later[0], same[0]], np.r_[later[1], same[1]])
    return np.maximum(sold - costs, 0.0)


def _calls(surface: Surface, vols: np.ndarray) -> np.ndarray:
    """Black's prices of calls, undiscounted and in units of the forward."""
    return numpy_black(surface.strike / surface.forward, vols * np.sqrt(surface.maturity), 1.0)


def _cheapest(strikes: np.ndarray, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the greatest convex, falling minorant of the prices: their lower hull."""
    from scipy.optimize import isotonic_regression  # Slow to import, and a fit does not need it.

    order = np.lexsort([prices, strikes])
    strikes, first = np.unique(strikes[order], return_index=True)
    prices, gaps = np.minimum.accumulate(prices[order][first]), np.diff(strikes)
    corners = isotonic_regression(np.diff(prices) / gaps, weights=gaps).blocks
    return strikes[corners], prices[corners]
