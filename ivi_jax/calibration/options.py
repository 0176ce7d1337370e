"""The options of `calibrate`, as each fitter receives them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import optax

from ivi_jax.calibration.parametric.descent import MOST_ITERATIONS
from ivi_jax.calibration.parametric.space import Bounds
from ivi_jax.calibration.result import Calibration
from ivi_jax.checks.data import Numeric
from ivi_jax.models.base import Model


class FitOptions(NamedTuple):
    """See `calibrate`, which checks the last three options. The fitter checks the rest."""

    model: type[Model] | None
    start: Model | None
    optimizer: optax.GradientTransformation | None
    errors: str
    weights: str | Numeric | None
    bounds: Bounds | None
    fixed: Mapping[str, Any] | None
    feller: bool
    prior: Model | Calibration | None
    prior_weight: float
    starts: int
    smoothing: float
    max_iterations: int | None
    tolerance: float

    @property
    def iteration_limit(self) -> int:
        return self.max_iterations or MOST_ITERATIONS * (1 if self.optimizer is None else 10)
