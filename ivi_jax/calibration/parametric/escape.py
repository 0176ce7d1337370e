"""Places where the loss looks flat, and yet is not at a minimum."""

import numpy as np

from ivi_jax.calibration.parametric.objective import Evaluation, Objective
from ivi_jax.calibration.parametric.steps import Quadratic, step_axes

_TRIALS = 8  # Each a quarter as long as the one before.


def is_finite(here: Evaluation) -> bool:
    return bool(np.isfinite(here.loss + here.gradient.sum() + here.curvature.sum()))


def escape(objective: Objective, here: Evaluation, least_gain: float) -> Evaluation | None:
    """A point that is better by `least_gain`, found by raising parameters that are tiny.

    Doubling a tiny parameter changes nothing, so the slope in its logarithm is nearly 0 however
    much the fit wants it larger. This step is Gauss and Newton's in the values themselves.
    """
    space, stretches = objective.space, objective.space.stretches(here.point)
    if (stretches == 1).all() or here.loss <= least_gain:
        return None
    # The same damping as for a move of 1, but each tiny parameter may make an ordinary change.
    curvature = here.curvature + np.diag(1e-3 * here.loss / stretches**2)
    least = 1e-15 * np.trace(curvature)
    axes, _ = step_axes(space, Quadratic(here.point, here.gradient, curvature), least)
    step = -axes @ (axes.T @ here.gradient)
    # If that step would take a parameter below 0, one that only raises a single one may still do.
    lone = np.maximum(-here.gradient, 0) / np.diag(curvature) * (stretches > 1)
    for move in (step, lone * (np.arange(len(lone)) == (-here.gradient * lone).argmax())):
        move = move / max((np.abs(move) / stretches).max(), 1.0)
        for _ in range(_TRIALS):
            if -here.gradient @ move / 2 <= least_gain:
                break
            shift = np.where(space.logarithmic, np.log1p(np.maximum(move, -0.9)), move)
            trial = objective(space.project(here.point + shift))
            if is_finite(trial) and trial.loss < here.loss - least_gain:
                return trial
            move = move / 4
    return None


def is_blind(objective: Objective, here: Evaluation) -> bool:
    """Whether most of the loss is at quotes whose model price is stuck at a floor or a cap."""
    squares = objective.errors(here.smile) ** 2
    stuck = ~here.slopes.vol.any(1)
    return bool(squares[stuck].sum() > here.loss / 2)
