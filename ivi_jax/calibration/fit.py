"""Calibration to a volatility surface."""

from collections.abc import Callable, Mapping
from typing import Any

import optax

from ivi_jax.calibration.options import FitOptions
from ivi_jax.calibration.parametric.fit import fit_parameters
from ivi_jax.calibration.parametric.space import Bounds
from ivi_jax.calibration.result import Calibration
from ivi_jax.checks.data import Numeric
from ivi_jax.checks.rules import non_negative, require_count, require_number, require_positive
from ivi_jax.models.base import Model
from ivi_jax.models.local_vol import LocalVol
from ivi_jax.quotes.surface import Surface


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
            With `optimizer` or `max_iterations`, a better one is only reported, in `message`.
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
    if max_iterations is not None:
        max_iterations = require_count("max_iterations", max_iterations)
    tolerance = require_positive("tolerance", tolerance)
    options = FitOptions(
        model=model,
        start=start,
        optimizer=optimizer,
        errors=errors,
        weights=weights,
        bounds=bounds,
        fixed=fixed,
        feller=feller,
        prior=prior,
        prior_weight=prior_weight,
        starts=starts,
        smoothing=smoothing,
        max_iterations=max_iterations,
        tolerance=tolerance,
    )
    fitter = _FITTERS.get(model) if isinstance(model, type) else None
    return (fitter or fit_parameters)(surface, options)


def _fit_local_vol(surface: Surface, options: FitOptions) -> Calibration:
    from ivi_jax.calibration.local.surface_fit import fit_local_vol  # It loads much of SciPy.

    return fit_local_vol(surface, options)


_FITTERS: dict[type, Callable[[Surface, FitOptions], Calibration]] = {LocalVol: _fit_local_vol}
"""The fitters of models that are not parametric. All others go to `fit_parameters`."""
