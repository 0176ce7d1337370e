"""A book's value after moves of the spot and of the vol."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ivi_jax.montecarlo.estimators.estimator import estimate
from ivi_jax.montecarlo.settings import Settings
from ivi_jax.request.request import Request
from ivi_jax.request.step_limits import require_admissible

SPOT_MOVES = (-20, -10, -5, 0, 5, 10, 20)  # In percent,
VOL_MOVES = (-5, 0, 5)  # and in points.


class Ladder(NamedTuple):
    """The axes are the move of the vol, and that of the spot."""

    value: np.ndarray
    stderr: np.ndarray

    def change(self) -> np.ndarray:
        return self.value - self.value[VOL_MOVES.index(0), SPOT_MOVES.index(0)]


def find_ladder(
    key: Any, request: Request, settings: Settings, say: Callable[[str], Any]
) -> Ladder:
    """`request` is for an itemised book. Every rung has the same random numbers."""
    results, market = [], request.market
    for points in VOL_MOVES:
        say(f"the ladder, with the vol moved by {points:+} points")
        moved = request._replace(model=request.process.with_vol(points / 100))
        require_admissible(moved, settings.stepper)
        for percent in SPOT_MOVES:
            spot = np.asarray(market.spot * (1 + percent / 100))
            (rung,) = estimate(key, moved._replace(market=market.replace(spot=spot)), settings)
            results.append(np.array(rung)[:, -1])
    return Ladder(*np.transpose(results).reshape(2, len(VOL_MOVES), -1))
