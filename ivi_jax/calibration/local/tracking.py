"""A local vol that follows small moves of its quotes, far quicker than fitting again.

At each expiry it takes Gauss-Newton steps that restore the fit's own errors, with the Jacobian that
the fit had: the chord method. With no move, nothing changes. Where the steps do not settle, that
expiry is fitted again.
"""

import threading
from typing import Any, NamedTuple

import jax
import numpy as np

from ivi_jax.calibration.local.local_vol import Coefficients, LocalVolProblem
from ivi_jax.calibration.local.slices import OUTLIER, Past, Slice, solve
from ivi_jax.models.table import SpotTable
from ivi_jax.runtime.programs import SMALL_KERNELS, program

_MOST_STEPS = 12
# What one more step may move the vols by, in half-spreads: and as a share of the first step's move.
_SETTLED, _SHARE, _ROUNDING = 0.002, 0.003, 1e-7
_MOST_EVALUATIONS, _TOLERANCE = 30, 1e-5  # Of a new fit.


class _Chord(NamedTuple):
    """Of one expiry of the fit."""

    weights: np.ndarray  # Of the quotes' errors.
    residuals: np.ndarray
    jacobian: np.ndarray
    inverse: np.ndarray

    def gaps(self, vols: np.ndarray, penalties: np.ndarray, expiry: Slice) -> np.ndarray:
        return self.residuals - np.r_[self.weights * (vols - expiry.vol), penalties]


class Tracker:
    def __init__(self, problem: LocalVolProblem, coefficients: Coefficients) -> None:
        self.problem, self.coefficients = problem, coefficients
        self._chords: list[_Chord] = []
        self._past: Past | None = None
        self._lock = threading.Lock()

    def follow(self, moved: LocalVolProblem, first: int) -> Coefficients:
        """`moved` has this problem's expiries, from the one numbered `first`."""
        past, found = moved.today(), []
        for number, expiry in enumerate(moved.slices, first):
            start = self.coefficients[number]
            point, past = (
                _stepped(self._chord(number), start, expiry, past, moved.nodes)
                or (moved.fitted(start, expiry, past, _MOST_EVALUATIONS, _TOLERANCE)[:2])
            )
            found.append(point)
        return np.array(found)

    def _chord(self, number: int) -> _Chord:
        with self._lock:
            while (done := len(self._chords)) <= number:
                expiry, past = self.problem.slices[done], self._past or self.problem.today()
                at = self.problem.linearised(self.coefficients[done], expiry, past)
                errors, slots = at.vols - expiry.vol, len(expiry.vol)
                # The curvature of the pseudo-Huber loss.
                weights = (
                    expiry.precision * (1 + (expiry.precision * errors / OUTLIER) ** 2) ** -0.75
                )
                jacobian = np.vstack([weights[:, None] * at.vol_slopes, at.jacobian[slots:]])
                inverse = np.linalg.solve(jacobian.T @ jacobian, jacobian.T)
                residuals = np.r_[weights * errors, at.residuals[slots:]]
                self._chords.append(_Chord(weights, residuals, jacobian, inverse))
                self._past = at.past
            return self._chords[number]


def _stepped(
    chord: _Chord, point: np.ndarray, expiry: Slice, past: Past, nodes: SpotTable
) -> tuple[np.ndarray, Past] | None:
    sizes, slots = [np.inf], len(expiry.vol)
    for _ in range(_MOST_STEPS):
        residuals, vols, later = _solve(point, expiry, past, nodes)
        step = chord.inverse @ chord.gaps(np.asarray(vols), np.asarray(residuals)[slots:], expiry)
        size = np.linalg.norm(chord.jacobian @ step) / np.count_nonzero(chord.weights) ** 0.5
        sizes.append(float(size))
        if size < np.clip(_SHARE * sizes[1], _ROUNDING, _SETTLED):
            return point, later
        if not size < sizes[-2]:
            break
        point = point + step
    return None


@program(options=SMALL_KERNELS)
def _solve(coefficients: jax.Array, expiry: Slice, past: Past, table: SpotTable) -> Any:
    return solve(coefficients, expiry, past, table)
