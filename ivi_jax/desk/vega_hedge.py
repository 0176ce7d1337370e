"""A hedge of the vegas to thousands of quotes, in a few liquid options.

Neighbouring quotes move together, so their vegas, noise and all, matter only in smooth sums. The
vols are taken to move as a Gaussian field, which is correlated across log maturity and across
log(strike / forward) in deviations. Options are added one by one, each the one that takes the
most variance from the hedged position, as in orthogonal least squares (Chen et al., 1989).
"""

from typing import Annotated, NamedTuple

import numpy as np

from ivi_jax.calibration.local.slices import deviation_at_the_money
from ivi_jax.calibration.vegas import mean_of_batches
from ivi_jax.desk.vegas import QuoteVegas
from ivi_jax.montecarlo.estimators.moments import Estimate
from ivi_jax.quotes.surface import Surface

_MOST_OPTIONS = 6
_WORTHWHILE = 0.01  # An option must remove this share of the unhedged standard deviation.
# The field's correlation falls to 0.6 over these distances, and its size is maturity^-_DECAY.
_IN_TIME, _IN_SCORE, _DECAY = 1.5, 1.5, 0.3
_SCORES = np.linspace(-6, 4, 51)
_LIQUID = np.array(
    [-1.6, -0.8, 0.0, 0.6, 1.1]
)  # About 10 and 25 delta puts, the forward, and calls.
_NEAR = 0.15  # In deviations. Of the quotes this near, that with the narrowest spread is taken.


class VegaHedge(NamedTuple):
    quotes: np.ndarray  # The hedging options' indices in the surface.
    is_call: np.ndarray  # Chosen so that each option is out of the money.
    to_buy: Estimate[np.ndarray]
    unhedged_share: float  # The position's standard deviation with the hedge, over that without.
    unhedged_by_expiry: np.ndarray  # The vega that is left, for one vol point.


def liquid_hedge(vegas: QuoteVegas) -> VegaHedge:
    surface = vegas.surface
    times, expiry = np.unique(surface.maturity, return_inverse=True)
    by_expiry = [np.flatnonzero(expiry == number) for number in range(len(times))]
    deviations = np.array([deviation_at_the_money(surface, quotes) for quotes in by_expiry])
    scores = np.log(surface.strike / surface.forward) / deviations[expiry]
    node = np.rint(np.interp(scores, _SCORES, np.arange(len(_SCORES)))).astype(int)
    in_time = _correlations(np.log(times), _IN_TIME) * np.outer(times, times) ** -_DECAY
    in_score = _correlations(_SCORES, _IN_SCORE)

    fields = vegas.sums(expiry * len(_SCORES) + node, len(times) * len(_SCORES))
    fields = fields.reshape(-1, len(times), len(_SCORES))
    moves = in_time @ fields @ in_score  # Each node's covariance with the position.
    liquid = np.unique([_liquid(surface, own, scores) for own in by_expiry])
    rows, columns = expiry[liquid], node[liquid]
    among = in_time[np.ix_(rows, rows)] * in_score[np.ix_(columns, columns)]
    with_each, variance = moves[:, rows, columns], (moves.mean(0) * fields.mean(0)).sum()
    chosen, left = _most_useful(among, with_each.mean(0), variance)

    quotes, sold = (
        liquid[chosen],
        np.linalg.solve(among[np.ix_(chosen, chosen)], with_each.T[chosen]),
    )
    return VegaHedge(
        quotes,
        scores[quotes] >= 0,
        mean_of_batches(-sold.T / vegas.black_vegas()[quotes]),
        float(np.sqrt(left / variance)) if variance > 0 else 0.0,
        vegas.by_expiry().value - np.bincount(expiry[quotes], sold.mean(1), len(times)),
    )


def _correlations(places: np.ndarray, distance: float) -> np.ndarray:
    """The Matern 3/2 correlation matrix of `places`: smooth, yet neighbours can move apart."""
    gaps = 1.38 * abs(places[:, None] - places) / distance
    return (1 + gaps) * np.exp(-gaps)


def _liquid(surface: Surface, quotes: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The index of one expiry's most liquid quote near each of the scores in `_LIQUID`."""
    gaps, spreads = abs(scores[quotes] - _LIQUID[:, None]), np.zeros(len(quotes))
    if surface.bid_vol is not None and surface.ask_vol is not None:
        spreads = np.nan_to_num((surface.ask_vol - surface.bid_vol)[quotes], nan=1.0)
    return quotes[np.where(gaps < _NEAR, spreads + 1e-6 * gaps, 10 + gaps).argmin(1)]


def _most_useful(
    among: Annotated[np.ndarray, "option option"], with_position: np.ndarray, variance: float
) -> tuple[list[int], float]:
    """Choose options greedily, from their covariances. Returns them, and the variance left."""
    chosen, left, floor = list[int](), variance, 1e-4 * np.diag(among)
    while len(chosen) < _MOST_OPTIONS:
        own = np.diag(among)
        gains = np.where(own > floor, with_position**2 / np.maximum(own, floor), 0.0)
        best = int(gains.argmax())
        after = max(left - gains[best], 0.0)
        if not left**0.5 - after**0.5 > _WORTHWHILE * variance**0.5:
            break
        # What is left of the others, and of the position, once this one has hedged them.
        shares, left = among[best] / own[best], after
        with_position = with_position - shares * with_position[best]
        among = among - np.outer(shares, among[best])
        chosen.append(best)
    return sorted(chosen), left
