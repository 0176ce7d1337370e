"""Gauss-Newton steps that keep to the constraints."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from ivi_jax.calibration.space import Space

LONGEST_MOVE = 1.0  # In any coordinate: a factor of e in a parameter.


class Quadratic(NamedTuple):
    """A loss near a point."""

    point: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray


def step_axes(space: Space, here: Quadratic, damping: float) -> tuple[np.ndarray, np.ndarray]:
    """Axes in which the damped curvature is the identity, and the constraints they keep to.

    Of the constraints that the point touches, the fewest are held that make the best step legal.
    """
    touching = space.touching(here.point)
    metric = here.curvature + damping * np.eye(len(here.point))
    options = []
    for count in range(len(touching) + 1):
        for chosen in itertools.combinations(touching, count):
            held = np.array(chosen, int)
            basis = space.directions(held)
            sizes, turns = np.linalg.eigh(basis.T @ metric @ basis)
            axes = basis @ turns / np.sqrt(np.maximum(sizes, damping))
            step = -axes @ (axes.T @ here.gradient)
            if (space.normals[touching] @ step <= 1e-10 * np.abs(step).max(initial=1e-300)).all():
                options.append((here.gradient @ step, axes, held))
    _, axes, held = min(options, key=lambda option: option[0])
    return axes, held


def trusted_axes(space: Space, here: Quadratic, damping: float) -> tuple[Any, Any, float]:
    """Whitening axes, damped until the first step is of a trusted length; padded to a square."""
    while True:
        axes, held = step_axes(space, here, damping)
        if np.abs(axes @ (axes.T @ here.gradient)).max() <= LONGEST_MOVE:
            return np.pad(axes, ((0, 0), (0, len(axes) - axes.shape[1]))), held, damping
        damping *= 3
