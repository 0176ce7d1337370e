"""A second descent, which can show that the first ended at a local minimum."""

import math

from ivi_jax.calibration.parametric.descent import EXACT, MOST_ITERATIONS, Outcome, descend
from ivi_jax.calibration.parametric.escape import is_finite
from ivi_jax.calibration.parametric.objective import Objective
from ivi_jax.models.base import Model


def loss_of(outcome: Outcome) -> float:
    return outcome.best.loss if is_finite(outcome.best) else math.inf


def challenged(
    objective: Objective, own: Outcome, guess: Model, tolerance: float, may_replace: bool
) -> Outcome:
    """`own`, unless a descent from `guess` does better."""
    if loss_of(own) <= EXACT**2 or not (own.converged or may_replace):
        return own
    start = objective.space.project(objective.space.point_of(guess))
    rival = descend(objective, start, MOST_ITERATIONS, tolerance)
    # Two descents to one minimum stop a little apart.
    margin = max(100 * tolerance, 1e-4) * loss_of(rival) + 100 * EXACT**2
    is_beaten = loss_of(own) > loss_of(rival) + margin
    is_matched = rival.converged and not own.converged and loss_of(rival) <= loss_of(own) + margin
    if may_replace and (is_beaten or is_matched):
        return rival._replace(message=f"{rival.message} (from a second start, which did better)")
    if not is_beaten:
        return own
    return own._replace(
        converged=False,
        message="not converged: this is a local minimum, and a second start leads to a root loss "
        f"of {loss_of(rival) ** 0.5:.4g} instead of {loss_of(own) ** 0.5:.4g}",
    )
