"""A book's value after moves of the spot and of the vol."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ivi_jax.desk.scenarios.moves import Move, scales_one_path, spot_move
from ivi_jax.desk.scenarios.plan import Plan
from ivi_jax.montecarlo.estimators.estimator import estimate
from ivi_jax.montecarlo.settings import Settings
from ivi_jax.request.request import Request
from ivi_jax.request.step_limits import require_admissible
from ivi_jax.runtime.progress import Say, with_time_left

SPOT_MOVES = (-20, -10, -5, 0, 5, 10, 20)  # In percent,
VOL_MOVES = (-5, 0, 5)  # and in points.
_RUNGS = list(itertools.product(VOL_MOVES, SPOT_MOVES))


class Ladder(NamedTuple):
    """The book's total value, with a row for each of `VOL_MOVES` and a column for each spot."""

    value: np.ndarray
    stderr: np.ndarray

    @classmethod
    def of(cls, estimates: list[Any]) -> "Ladder":
        return cls(*np.transpose(estimates).reshape(2, len(VOL_MOVES), -1))

    def change(self) -> np.ndarray:
        return self.value - self.value[VOL_MOVES.index(0), SPOT_MOVES.index(0)]


def held_ladder(key: Any, request: Request, settings: Settings, say: Say) -> Ladder:
    """The ladder of an itemised book, with the model held. Rungs share their random numbers."""

    def totals() -> Iterator[np.ndarray]:
        for points in VOL_MOVES:
            moved = request._replace(model=request.process.with_vol(points / 100))
            require_admissible(moved, settings.stepper)
            for percent in SPOT_MOVES:
                spot = np.asarray(request.market.spot * (1 + percent / 100))
                rung = moved._replace(market=request.market.replace(spot=spot))
                yield np.array(estimate(key, rung, settings)[0])[:, -1]

    say("the ladder")
    return Ladder.of(list(with_time_left(totals(), len(_RUNGS), "rungs", say)))


def planned_ladder(plan: Plan, sticky: str, quantities: np.ndarray) -> Callable[[], Ladder]:
    """Plan the ladder under sticky strike or moneyness. A move of the vol shifts every quote."""
    rungs = []
    for points, percent in _RUNGS:
        move, scale = Move(vol=points / 100), 1 + percent / 100
        if percent and not scales_one_path(sticky, plan.book.refit.market):
            move, scale = spot_move(math.log(scale), sticky)._replace(vol=move.vol), 1.0
        rungs.append((plan.at(move, scale), move, scale))

    def ladder() -> Ladder:
        return Ladder.of([plan.values(*rung).mapped(quantities.dot).estimate() for rung in rungs])

    return ladder
