"""Calibration to a volatility surface."""

import jax
import numpy as np
import optax

from ivi_jax.calibration.descent import descend, descend_with
from ivi_jax.calibration.objective import Errors, Objective
from ivi_jax.calibration.result import Calibration, fits_by_expiry
from ivi_jax.calibration.space import Space
from ivi_jax.calibration.start import first_guess
from ivi_jax.quotes.surface import Surface
from ivi_jax.support.errors import InputError


def calibrate(
    surface: Surface,
    *,
    optimizer: optax.GradientTransformation | None = None,
    max_iterations: int = 200,
    tolerance: float = 1e-8,
) -> Calibration:
    """Fit Heston to a surface's implied vols, in float64."""
    errors = Errors(surface, "vol", None)
    guess = first_guess(surface)
    space = Space(guess, {}, {}, False)
    if len(surface) < len(space.names):
        raise InputError(f"{len(surface)} quotes cannot fix {len(space.names)} parameters")
    start = space.project(space.point_of(guess))
    objective = Objective(errors, space, start, 0.0)
    with jax.enable_x64(True):
        if optimizer is None:
            outcome = descend(objective, start, max_iterations, tolerance)
        else:
            outcome = descend_with(optimizer, objective, start, max_iterations, tolerance)
    smile = outcome.best.smile
    vol = np.asarray(np.where(errors.both_unresolved(smile), surface.implied_vol, smile.vol))
    return Calibration(
        model=jax.tree.map(float, space.model_at(outcome.best.point)),
        market=surface.market,
        rmse=float(np.sqrt(np.mean((vol - surface.implied_vol) ** 2))),
        converged=outcome.converged,
        message=outcome.message,
        iterations=outcome.iterations,
        expiries=fits_by_expiry(surface, vol),
        model_vol=vol,
    )
