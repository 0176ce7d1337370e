"""Calibration to a volatility surface."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import optax

from ivi_jax.calibration.parametric.descent import (
    MOST_ITERATIONS,
    descend,
    descend_with,
    require_optimizer,
)
from ivi_jax.calibration.parametric.escape import is_finite
from ivi_jax.calibration.parametric.objective import Errors, Objective
from ivi_jax.calibration.parametric.rivals import challenged, loss_of
from ivi_jax.calibration.parametric.space import Bounds, Space, as_plain, require_fitting
from ivi_jax.calibration.parametric.start import SLOW_SPEEDS, scattered, sketch_of
from ivi_jax.calibration.parametric.uncertainty import Optimum
from ivi_jax.calibration.result import Calibration, fits_by_expiry
from ivi_jax.checks.data import Numeric
from ivi_jax.checks.errors import InputError, warn
from ivi_jax.checks.rules import (
    enforce,
    non_negative,
    require_count,
    require_number,
    require_positive,
    require_type,
)
from ivi_jax.models.base import Model, model_as_arrays, model_rules
from ivi_jax.models.fitting import Sketch
from ivi_jax.models.heston import Heston
from ivi_jax.models.local_vol import LocalVol
from ivi_jax.quotes.surface import Surface
from ivi_jax.request.records import as_record


def calibrate(
    surface: Surface,
    *,
    model: type[Model] | None = None,
    start: Model | None = None,
    optimizer: optax.GradientTransformation | None = None,
    errors: str = "vol",
    weights: str | Numeric | None = None,
    bounds: Bounds | None = None,
    fixed: Mapping[str, Any] | None = None,
    feller: bool = False,
    prior: Model | Calibration | None = None,
    prior_weight: float = 0.01,
    smoothing: float = 0.001,
    starts: int = 1,
    max_iterations: int | None = None,
    tolerance: float = 1e-7,
) -> Calibration:
    """Fit a model to a surface by its Fourier prices, in float64.

    A `LocalVol` is fitted by its forward equation instead. It takes `weights` (by default, the
    spreads), `smoothing` (more gives a smoother local vol), `max_iterations` and `tolerance`.

    Args:
        surface: The quotes, as from `read_quotes`.
        model: The class of model to fit. By default that of `start` or `prior`, or else `Heston`.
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
        smoothing: For parameters with a value for each piece: the same cost, of a change x from one
            piece to the next.
        starts: The best of this many descents is kept.
        max_iterations: For each descent: 200 by default, or 2000 with `optimizer`.
        tolerance: Stop when no step promises more than this share of the loss.

    Returns:
        A `Calibration`.

    Example:
        >>> vols = [[0.24, 0.2, 0.18], [0.23, 0.2, 0.18]]
        >>> surface = ivi.Surface([90, 100, 110], [[0.5], [1.0]], vols, market)
        >>> fit = ivi.calibrate(surface, fixed={"kappa": 2.0})
        >>> print(fit.converged, round(fit.model.rho, 1), fit.rmse < 0.005)
        True -0.5 True
    """
    smoothing = require_number("smoothing", smoothing, non_negative)
    usual_most = MOST_ITERATIONS if optimizer is None else 10 * MOST_ITERATIONS
    most = usual_most if max_iterations is None else max_iterations
    stopping = require_count("max_iterations", most), require_positive("tolerance", tolerance)
    if model is LocalVol:
        given = {"start": start, "optimizer": optimizer, "prior": prior}
        unused = [name for name, value in given.items() if value is not None]
        others = {"bounds": bounds, "fixed": fixed, "feller": feller, "starts": starts != 1}
        unused += [name for name, value in (others | {"errors": errors != "vol"}).items() if value]
        if unused:
            raise InputError(f"a LocalVol is fitted with no {' or '.join(unused)}: leave that out")
        from ivi_jax.calibration.local.surface_fit import fit_local_vol  # It loads much of SciPy.

        return fit_local_vol(surface, weights, require_positive("smoothing", smoothing), *stopping)
    measure = Errors(surface, errors, weights)
    earlier = prior.model if isinstance(prior, Calibration) else prior
    guess = next((given for given in (start, earlier) if given is not None), None)
    fixed = {} if fixed is None else fixed
    require_type("fixed", fixed, Mapping, "a dictionary from parameter to value")
    is_users_start = guess is not None
    if guess is None:
        guesses = require_fitting(model or Heston).guesses(sketch_of(surface, fixed))
    else:
        require_fitting(model or Heston)
        guesses = [_checked("start or prior", guess, model or Model)]
    guess = guesses[0]
    space = Space(guess, fixed, bounds, feller)
    usable = np.count_nonzero(measure.scale)
    if usable < len(space.names) and earlier is None:
        raise InputError(f"too few quotes: {usable} cannot fix {len(space.names)} parameters")
    anchor = space.point_of(guess) if earlier is None else _anchor(space, earlier)
    pull = 0.0 if earlier is None else require_positive("prior_weight", prior_weight)
    objective = Objective(measure, space, anchor, pull, smoothing)
    points = scattered(space, space.point_of(guess), require_count("starts", starts, most=1000))
    points += [space.project(space.point_of(other)) for other in guesses[1:]]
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
            for usual in _like_template(space, sketch_of(surface, fixed)):
                outcome = challenged(objective, outcome, usual, stopping[1], may_replace)
        if space.is_cornered(outcome.best.point):
            slow = _like_template(space, sketch_of(surface, fixed, SLOW_SPEEDS))[0]
            outcome = challenged(objective, outcome, slow, stopping[1], may_replace)
    if not is_finite(outcome.best):
        raise InputError("the model has no finite prices at the start: give another, or bounds")
    optimum, smile = Optimum(objective, outcome.best), outcome.best.smile
    vol = np.asarray(np.where(measure.both_unresolved(smile), surface.implied_vol, smile.vol))
    fitted = as_plain(space.model_at(outcome.best.point))
    for doubt in (doubts := space.fitting.doubts(fitted)):
        warn(doubt)
    return Calibration(
        model=fitted,
        market=surface.market,
        rmse=float(np.sqrt(np.mean((vol - surface.implied_vol) ** 2))),
        converged=outcome.converged,
        message=outcome.message,
        iterations=outcome.iterations,
        **optimum.diagnose()._asdict(),
        expiries=fits_by_expiry(surface, vol),
        notes=(*surface.notes, *doubts),
        dropped=dict(surface.dropped),
        model_vol=vol,
        surface=surface,
        _method=as_record(
            {"errors": errors, "weights": weights, "bounds": bounds, "fixed": list(fixed)}
            | {"feller": feller, "anchor": anchor, "pull": pull, "smoothing": smoothing}
        ),
    )


def _anchor(space: Space, prior: Any) -> np.ndarray:
    checked = _checked("prior", prior, type(space.template))
    try:
        return space.point_of(checked)
    except ValueError:
        raise InputError("prior must have as many pieces as start") from None


def _like_template(space: Space, sketch: Sketch) -> list[Model]:
    """The model's own guesses, with one number for all the pieces that the template may have."""
    guesses = space.fitting.guesses(sketch)
    return [jax.tree.map(lambda x: np.ravel(x)[0] if np.size(x) else x, guess) for guess in guesses]


def _checked(name: str, model: Any, kind: type) -> Model:
    require_type(name, model, kind, f"a {kind.__name__}")
    converted = model_as_arrays(model)
    enforce(model_rules(converted))
    return converted
