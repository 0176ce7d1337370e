"""What `calibrate` does for a model with a few parameters: least squares on its Fourier prices."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ivi_jax.calibration.options import FitOptions
from ivi_jax.calibration.parametric.descent import (
    EXACT,
    MOST_ITERATIONS,
    Outcome,
    descend,
    descend_with,
    require_optimizer,
)
from ivi_jax.calibration.parametric.objective import Errors, Objective
from ivi_jax.calibration.parametric.space import Space, as_plain, require_fitting
from ivi_jax.calibration.parametric.start import SLOW_SPEEDS, first_guess, scattered
from ivi_jax.calibration.parametric.uncertainty import Optimum
from ivi_jax.calibration.result import Calibration, calibration_to
from ivi_jax.checks.errors import InputError, warn
from ivi_jax.checks.rules import enforce, require_count, require_positive, require_type
from ivi_jax.models.base import Model, model_as_arrays, model_rules
from ivi_jax.models.fitting import Sketch
from ivi_jax.models.heston import Heston
from ivi_jax.quotes.surface import Surface


def fit_parameters(surface: Surface, options: FitOptions) -> Calibration:
    errors = Errors(surface, options.errors, options.weights)
    prior = options.prior.model if isinstance(options.prior, Calibration) else options.prior
    start = prior if options.start is None else options.start
    fixed = {} if options.fixed is None else options.fixed
    require_type("fixed", fixed, Mapping, "a dictionary from parameter to value")
    fitting = require_fitting(options.model or Heston)
    if surface.market.cash_dividends is not None:
        name = (options.model or (Heston if start is None else type(start))).__name__
        raise InputError(
            f"{name} has no Fourier price under cash dividends, so it cannot be fitted with them: "
            "use --model local-vol or lsv (model=LocalVol or calibrate_leverage in Python)"
        )
    if start is None:
        guesses = fitting.guesses(first_guess(surface, fixed))
    else:
        guesses = [_checked("start or prior", start, options.model or Model)]
    space = Space(guesses[0], fixed, options.bounds, options.feller)
    objective = _objective(errors, space, guesses[0], prior, options)
    with jax.enable_x64(True):
        outcome = _best_descent(objective, guesses, options)
        if start is not None:
            for guess in _scalar_guesses(space, first_guess(surface, fixed)):
                outcome = _with_second_start(objective, outcome, guess, options)
        if space.is_cornered(outcome.best.point):
            slow = _scalar_guesses(space, first_guess(surface, fixed, SLOW_SPEEDS))[0]
            outcome = _with_second_start(objective, outcome, slow, options)
    if not outcome.best.is_finite():
        raise InputError("the model has no finite prices at the start: give another, or bounds")
    return _result(surface, objective, outcome, options)


def _checked(name: str, model: Any, kind: type) -> Model:
    require_type(name, model, kind, f"a {kind.__name__}")
    converted = model_as_arrays(model)
    enforce(model_rules(converted))
    return converted


def _objective(
    errors: Errors, space: Space, guess: Model, prior: Model | None, options: FitOptions
) -> Objective:
    if prior is None:
        if (usable := np.count_nonzero(errors.scale)) < len(space.names):
            raise InputError(f"too few quotes: {usable} cannot fix {len(space.names)} parameters")
        return Objective(errors, space, space.point_of(guess), 0.0, options.smoothing)
    prior = _checked("prior", prior, type(space.template))
    try:
        anchor = space.point_of(prior)
    except ValueError:
        raise InputError("prior must have as many pieces as start") from None
    pull = require_positive("prior_weight", options.prior_weight)
    return Objective(errors, space, anchor, pull, options.smoothing)


def _best_descent(objective: Objective, guesses: list[Model], options: FitOptions) -> Outcome:
    """The best of the descents from each guess, and from more points around the first."""
    space, starts = objective.space, require_count("starts", options.starts, most=1000)
    points = scattered(space, space.point_of(guesses[0]), starts)
    points += [space.project(space.point_of(guess)) for guess in guesses[1:]]
    method = descend
    if options.optimizer is not None:
        method = functools.partial(descend_with, require_optimizer(options.optimizer))
    outcomes = (method(objective, x, options.iteration_limit, options.tolerance) for x in points)
    return min(outcomes, key=_loss)


def _loss(outcome: Outcome) -> float:
    return outcome.best.loss if outcome.best.is_finite() else math.inf


def _scalar_guesses(space: Space, sketch: Sketch) -> list[Model]:
    """The model's default guesses, with one number for all the pieces that a field may have."""
    guesses = space.fitting.guesses(sketch)
    return [jax.tree.map(lambda x: np.ravel(x)[0] if np.size(x) else x, guess) for guess in guesses]


def _with_second_start(
    objective: Objective, first: Outcome, guess: Model, options: FitOptions
) -> Outcome:
    """`first`, checked against a descent from `guess`, which may expose it as a local minimum."""
    # A caller who sets the optimiser or its budget is told of a better fit, but not given it.
    may_replace = options.optimizer is None and options.max_iterations is None
    if _loss(first) <= EXACT**2 or not (first.converged or may_replace):
        return first
    start = objective.space.project(objective.space.point_of(guess))
    second = descend(objective, start, MOST_ITERATIONS, options.tolerance)
    # Two descents to one minimum stop a little apart.
    margin = max(100 * options.tolerance, 1e-4) * _loss(second) + 100 * EXACT**2
    is_beaten = _loss(first) > _loss(second) + margin
    is_matched = second.converged and not first.converged and _loss(second) <= _loss(first) + margin
    if may_replace and (is_beaten or is_matched):
        return second._replace(message=f"{second.message} (from a second start, which did better)")
    if not is_beaten:
        return first
    return first._replace(
        converged=False,
        message="not converged: this is a local minimum, and a second start leads to a root loss "
        f"of {_loss(second) ** 0.5:.4g} instead of {_loss(first) ** 0.5:.4g}",
    )


def _result(
    surface: Surface, objective: Objective, outcome: Outcome, options: FitOptions
) -> Calibration:
    smile, model = outcome.best.smile, as_plain(objective.space.model_at(outcome.best.point))
    for note in (notes := objective.space.fitting.implausibilities(model)):
        warn(note)
    method = {
        "errors": options.errors,
        "weights": options.weights,
        "bounds": options.bounds,
        "fixed": list(options.fixed or ()),
        "feller": options.feller,
        "anchor": objective.anchor,
        "pull": objective.pull,
        "smoothing": options.smoothing,
    }
    return calibration_to(
        surface,
        np.where(objective.errors.both_unresolved(smile), surface.implied_vol, smile.vol),
        notes,
        method,
        model=model,
        converged=outcome.converged,
        message=outcome.message,
        iterations=outcome.iterations,
        **Optimum(objective, outcome.best).diagnose()._asdict(),
    )
