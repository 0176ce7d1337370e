"""Gauss-Newton steps that keep to the constraints."""

from typing import Any, NamedTuple

import numpy as np

from ivi_jax.calibration.parametric.space import Space

LONGEST_MOVE = 1.0  # In any coordinate: a factor of e in a parameter.


class Quadratic(NamedTuple):
    """The quadratic model of a loss near a point."""

    point: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray


def step_axes(space: Space, here: Quadratic, damping: float) -> tuple[np.ndarray, np.ndarray]:
    """Axes in which the damped curvature is the identity, and the constraints they keep to.

    This is an active-set method: a constraint that the point touches is held if its Lagrange
    multiplier is positive.
    """
    touching = space.touching(here.point)
    metric = here.curvature + damping * np.eye(len(here.point))

    def axes_within(held: np.ndarray) -> np.ndarray:
        basis = space.directions(held)
        eigenvalues, eigenvectors = np.linalg.eigh(basis.T @ metric @ basis)
        return basis @ eigenvectors / np.sqrt(np.maximum(eigenvalues, damping))

    axes, held = axes_within(touching[:0]), touching[:0]
    if not len(touching):
        return axes, held
    held = touching[_pressed(space.normals[touching] @ axes, axes.T @ here.gradient)]
    while True:  # Rounding can hide a constraint that is barely pressed.
        axes = axes_within(held)
        step, others = -axes @ (axes.T @ here.gradient), np.setdiff1d(touching, held)
        approach = space.normals[others] @ step
        if not (approach > 1e-10 * np.abs(step).max()).any():
            return axes, held
        held = np.union1d(held, others[approach.argmax()])


def _pressed(normals: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Which constraints have a positive multiplier, where the curvature is the identity."""
    from scipy.optimize import nnls  # Slow to import, and most fits touch no constraint.

    if not gradient.any():
        return np.zeros(len(normals), bool)
    columns = (normals / np.abs(normals).max(1, keepdims=True)).T
    return nnls(columns, -gradient / np.abs(gradient).max(), maxiter=100 * len(normals))[0] > 0


def trusted_axes(space: Space, here: Quadratic, damping: float) -> tuple[Any, Any, float]:
    """`step_axes` padded square, and the damping, raised until the step is in the trust region."""
    while True:
        axes, held = step_axes(space, here, damping)
        if np.abs(axes @ (axes.T @ here.gradient)).max() <= LONGEST_MOVE:
            return np.pad(axes, ((0, 0), (0, len(axes) - axes.shape[1]))), held, damping
        damping *= 3
