"""Stretched meshes, and second-order differences on them."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline


def stretched(
    anchors: Sequence[float], centres: Sequence[tuple[float, float]], density: float, level: int
) -> np.ndarray:
    """Nodes through all `anchors`, from the least to the greatest, crowded at each (centre, width).

    Every level samples the same smooth map, `level` times as finely, so errors can be extrapolated.
    """

    def coordinate(x: np.ndarray) -> np.ndarray:
        return np.sum([np.arcsinh((x - centre) / width) for centre, width in centres], 0)

    knots = np.unique(anchors)
    cells = np.ceil(density * np.diff(coordinate(knots))).astype(int)
    indices = level * np.append(0, cells.cumsum())
    targets = CubicSpline(indices, coordinate(knots), bc_type="natural")(np.arange(indices[-1] + 1))
    low, high = np.full_like(targets, knots[0]), np.full_like(targets, knots[-1])
    for _ in range(60):
        nodes = (low + high) / 2
        short = coordinate(nodes) < targets
        low, high = np.where(short, nodes, low), np.where(short, high, nodes)
    nodes[indices] = knots
    if (np.diff(nodes) <= 0).any():
        raise ValueError(f"the anchors {knots} are too close together for a smooth mesh")
    return nodes


def differences(nodes: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The first and second derivative. At each end the function is taken to be a straight line."""
    gaps = np.diff(nodes)
    left, right = gaps[:-1], gaps[1:]

    def matrix(below: np.ndarray, above: np.ndarray) -> sparse.csr_array:
        middle = -np.append(0, below) - np.append(above, 0)
        return sparse.diags_array([below, middle, above], offsets=[-1, 0, 1], format="csr")

    to_left, to_right = 1 / (left * (left + right)), 1 / (right * (left + right))
    first = matrix(
        np.append(-right * to_left, -1 / gaps[-1]), np.append(1 / gaps[0], left * to_right)
    )
    return first, matrix(np.append(2 * to_left, 0), np.append(0, 2 * to_right))


def slope_at_first(nodes: np.ndarray) -> np.ndarray:
    """The weights of the one-sided derivative at the first of three nodes."""
    near, far = nodes[1:3] - nodes[0]
    return np.array([-1 / near - 1 / far, far / near / (far - near), -near / far / (far - near)])
