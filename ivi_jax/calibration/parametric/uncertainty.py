"""How well the quotes pin a fit down, and how it moves with them."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ivi_jax.calibration.parametric.descent import binding
from ivi_jax.calibration.parametric.objective import Errors, Evaluation, Objective
from ivi_jax.calibration.parametric.space import Space, as_plain
from ivi_jax.quotes.surface import Surface

_VISIBLE = 1e-3  # The least root-mean-square move of the vols that quotes can show.
_LARGE_SHIFT = 0.2  # A large move of a linear parameter. For a logarithmic one, a factor of 2.
_BUMP = 1e-4


class Diagnosis(NamedTuple):
    stderr: Any
    at_bounds: tuple[str, ...]
    undetermined: tuple[str, ...]


def restore_objective(model: Any, surface: Surface, method: Mapping[str, Any]) -> Objective:
    """Rebuild what a fit minimised, from the `method` that is saved with it."""
    fixed = {name: getattr(model, name) for name in method["fixed"]}
    space = Space(model, fixed, method["bounds"], method["feller"])
    errors = Errors(surface, method["errors"], method["weights"])
    anchor = np.array(method["anchor"])
    return Objective(errors, space, anchor, method["pull"], method["smoothing"])


def restore_optimum(model: Any, surface: Surface, method: Mapping[str, Any]) -> "Optimum":
    objective = restore_objective(model, surface, method)
    with jax.enable_x64(True):
        return Optimum(objective, objective(objective.space.point_of(objective.space.template)))


class Optimum:
    def __init__(self, objective: Objective, best: Evaluation) -> None:
        self.objective, self.best, self.space = objective, best, objective.space

    def _as_model(self, rows: np.ndarray) -> Any:
        """A model from a row for each coordinate. Fixed parameters get 0."""
        zeros = jax.tree.map(lambda x: np.zeros(x.shape + rows.shape[1:]), self.space.template)
        return zeros.replace(**self.space.by_field(rows))

    def diagnose(self) -> Diagnosis:
        """The `Diagnosis`. Its errors treat the residuals as independent, and ignore any prior."""
        space, best, errors = self.space, self.best, self.objective.errors
        held = binding(space, best)
        jacobian, basis = self.objective.jacobian(best.slopes), space.directions(held)
        eigenvalues, eigenvectors = np.linalg.eigh(
            basis.T @ np.einsum("qi,qj->ij", jacobian, jacobian) @ basis
        )
        # How far each coordinate can go, with the others following, for a unit move of the vols.
        reach = np.sqrt(((basis @ eigenvectors) ** 2 / np.maximum(eigenvalues, 1e-30)).sum(1))
        freedom = np.count_nonzero(errors.scale) - basis.shape[1]
        noise = math.sqrt((errors(best.smile) ** 2).sum() / freedom) if freedom > 0 else math.nan
        large = np.where(space.logarithmic, math.log(2), _LARGE_SHIFT)
        loose = reach * np.fmax(_VISIBLE, noise) > large
        stderr = np.where(reach > 1e-9, noise * reach * space.slopes(best.point), np.nan)
        return Diagnosis(
            as_plain(self._as_model(stderr)),
            tuple(dict.fromkeys(space.labels[index] for index in space.touching(best.point))),
            tuple(name for name, flag in zip(space.names, loose, strict=True) if flag),
        )

    def slopes_in_quotes(self) -> Any:
        """d parameter / d quoted vol, by the implicit function theorem in the free directions."""
        point, errors = self.best.point, self.objective.errors
        basis = self.space.directions(binding(self.space, self.best))
        with jax.enable_x64(True):
            # The whole Hessian, not its Gauss-Newton part: the residuals of a real fit matter.
            gradient_changes = [
                self.objective(point + _BUMP * direction).gradient
                - self.objective(point - _BUMP * direction).gradient
                for direction in basis.T
            ]
        hessian = np.reshape(gradient_changes, basis.T.shape) @ basis / (2 * _BUMP)
        mixed_partials = (
            2 * self.objective.jacobian(self.best.slopes).T * errors.scale * errors.per_vol
        )
        moves = basis @ np.linalg.solve((hessian + hessian.T) / 2, basis.T @ mixed_partials)
        return self._as_model(self.space.slopes(point)[:, None] * moves)
