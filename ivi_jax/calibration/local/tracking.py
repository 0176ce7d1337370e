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
# The steps stop when the next would move the vols by less than _SHARE of the first step's move,
# clipped to [_ROUNDING, _SETTLED]. Moves are root mean squares, in half-spreads.
_SETTLED, _SHARE, _ROUNDING = 0.002, 0.003, 1e-7
_MOST_EVALUATIONS, _TOLERANCE = 30, 1e-5  # For an expiry that is fitted again.


class _Chord(NamedTuple):
    """One expiry's linearisation at the original fit, which every chord step reuses."""

    weights: np.ndarray  # Multiply the quotes' errors in vol.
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
        """The coefficients that fit `moved`, whose expiries are this problem's from `first` on."""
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
