"""Calibration to a volatility surface."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import optax

from ivi_jax.calibration.descent import MOST_ITERATIONS, descend, descend_with, require_optimizer
from ivi_jax.calibration.escape import is_finite
from ivi_jax.calibration.objective import Errors, Objective
from ivi_jax.calibration.result import Calibration, fits_by_expiry
from ivi_jax.calibration.rivals import challenged, loss_of
from ivi_jax.calibration.space import Bounds, Space
from ivi_jax.calibration.start import SLOW_SPEEDS, first_guess, scattered
from ivi_jax.calibration.uncertainty import Optimum
from ivi_jax.models import Heston, Model, RoughHeston, model_as_arrays
from ivi_jax.quotes.surface import Surface
from ivi_jax.support.data import Numeric
from ivi_jax.support.errors import InputError
from ivi_jax.support.rules import (
    enforce,
    require_choice,
    require_count,
    require_positive,
    require_type,
)


def calibrate(
    surface: Surface,
    *,
    model: type[Model] | None = None,
    start: Model | None = None,
    optimizer: optax.GradientTransformation | None = None,
    errors: str = "vol",
    weights: str | Numeric | None = None,
    bounds: Bounds | None = None,
    fixed: Mapping[str, float] | None = None,
    feller: bool = False,
    prior: Model | Calibration | None = None,
    prior_weight: float = 0.01,
    starts: int = 1,
    max_iterations: int | None = None,
    tolerance: float = 1e-7,
) -> Calibration:
    """Fit a model to a surface by its Fourier prices, in float64.

    Args:
        model: `Heston` or `RoughHeston`. By default that of `start` or `prior`, or else `Heston`.
        start: A first guess. By default it is `prior`, or is read off the quotes. Any other is
            checked against a descent from the one read off the quotes, and the better fit is kept.
        optimizer: Any optax optimiser. By default `optax.lbfgs`, preconditioned.
        errors: "vol" or "price".
        weights: "equal", "spread", or a number for each quote. By default the surface's own.
        bounds: As in {"kappa": (0.5, 10)}. None leaves an end at its default.
        fixed: Parameters to hold, as in {"rho": -0.7}.
        feller: Require sigma^2 <= 2 kappa theta.
        prior: An earlier fit to pull towards. A relative change x in a parameter (for rho or
            hurst, a change x) costs as much as an RMSE of x `prior_weight`.
        starts: The best of this many descents is kept.
        max_iterations: For each descent: 200 by default, or 2000 with `optimizer`.
        tolerance: Stop when no step promises more than this share of the loss.
    """
    measure = Errors(surface, errors, weights)
    earlier = prior.model if isinstance(prior, Calibration) else prior
    guess = next((given for given in (start, earlier) if given is not None), None)
    require_choice("model", model, (None, Heston, RoughHeston))
    is_users_start = guess is not None
    guess = first_guess(surface, model or Heston) if guess is None else guess
    guess = _checked("start or prior", guess, model or Model)
    space = Space(guess, fixed, bounds, feller)
    usable = np.count_nonzero(measure.scale)
    if usable < len(space.names) and earlier is None:
        raise InputError(f"too few quotes: {usable} cannot fix {len(space.names)} parameters")
    anchor = space.point_of(guess if earlier is None else _checked("prior", earlier, type(guess)))
    pull = 0.0 if earlier is None else require_positive("prior_weight", prior_weight)
    objective = Objective(measure, space, anchor, pull)
    usual_most = MOST_ITERATIONS if optimizer is None else 10 * MOST_ITERATIONS
    most = usual_most if max_iterations is None else max_iterations
    stopping = require_count("max_iterations", most), require_positive("tolerance", tolerance)
    points = scattered(space, space.point_of(guess), require_count("starts", starts, most=1000))
    with jax.enable_x64(True):
        outcomes = [
            descend(objective, point, *stopping)
            if optimizer is None
            else descend_with(require_optimizer(optimizer), objective, point, *stopping)
            for point in points
        ]
        outcome = min(outcomes, key=loss_of)
        # A caller who sets the optimiser or its budget is told of a better fit, but not given it.
        may_replace = optimizer is None and max_iterations is None
        if is_users_start:
            usual = first_guess(surface, type(guess))
            outcome = challenged(objective, outcome, usual, stopping[1], may_replace)
        if space.is_cornered(outcome.best.point):
            slow = first_guess(surface, type(guess), SLOW_SPEEDS)
            outcome = challenged(objective, outcome, slow, stopping[1], may_replace)
    if not is_finite(outcome.best):
        raise InputError("the model has no finite prices at the start: give another, or bounds")
    optimum, smile = Optimum(objective, outcome.best), outcome.best.smile
    vol = np.asarray(np.where(measure.both_unresolved(smile), surface.implied_vol, smile.vol))
    return Calibration(
        model=jax.tree.map(float, space.model_at(outcome.best.point)),
        market=surface.market,
        rmse=float(np.sqrt(np.mean((vol - surface.implied_vol) ** 2))),
        converged=outcome.converged,
        message=outcome.message,
        iterations=outcome.iterations,
        **optimum.diagnose()._asdict(),
        expiries=fits_by_expiry(surface, vol),
        notes=surface.notes,
        dropped=dict(surface.dropped),
        model_vol=vol,
        _optimum=optimum,
    )


def _checked(name: str, model: Any, kind: type) -> Model:
    require_type(name, model, kind, f"a {kind.__name__}")
    converted = model_as_arrays(model)
    enforce(converted._rules())
    return converted
