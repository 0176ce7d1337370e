"""Correlation matrices: what makes one invalid, the nearest valid one, and its root."""

from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, Mask, magnitude, namespace, without_derivatives

Matrix = Annotated[Array, "asset asset"]

_RIDGES = {"float32": 4e-6, "float64": 1e-12}
_ROUNDING = 1e-6  # Entries that should be equal may differ by this much, as after float32.
_DECIMALS = 4  # Of the nearest valid matrix, which is meant to be read and typed.


def _ridge() -> float:
    """Added to the diagonal, so that a singular matrix has a Cholesky factor too."""
    return _RIDGES[jnp.result_type(float).name]


def as_matrix(correlation: Array, size: int) -> Matrix:
    """The matrix, from itself or from one number for all pairs. Its diagonal is a constant 1."""
    xp = namespace(correlation)
    return xp.where(np.eye(size, dtype=bool), 1.0, (correlation + correlation.T) / 2)


def from_pairs(pairs: Annotated[Array, "pair ..."], size: int, diagonal: float) -> Array:
    """The symmetric matrix with these numbers above its diagonal, row by row."""
    places = np.zeros((size, size), int)
    places[np.triu_indices(size, 1)] = np.arange(len(pairs))
    is_diagonal = np.eye(size, dtype=bool).reshape(size, size, *[1] * (pairs.ndim - 1))
    return namespace(pairs).where(is_diagonal, diagonal, pairs[places + places.T])


def least_eigenvalue(matrix: Matrix) -> Array:
    xp, matrix = namespace(matrix), without_derivatives(matrix)
    return xp.linalg.eigvalsh(xp.nan_to_num(matrix.clip(-2, 2)))[0]


def is_valid(correlation: Array, size: int) -> Mask:
    holds = (magnitude(correlation) <= 1 + _ROUNDING).all()
    if correlation.ndim:
        holds &= (magnitude(correlation - correlation.T) <= _ROUNDING).all()
        holds &= (magnitude(correlation.diagonal() - 1) <= _ROUNDING).all()
    return holds & (least_eigenvalue(as_matrix(correlation, size)) > -_ridge() / 2)


def fault_of(correlation: np.ndarray, size: int) -> str:
    """Why a concrete matrix, or one number for all pairs, is not valid; and what would be."""
    given = correlation if correlation.ndim else np.asarray(as_matrix(correlation, size))
    for i, j in np.argwhere(~(abs(given) <= 1 + _ROUNDING))[:1]:
        where = f"its entry [{i}, {j}]" if correlation.ndim else "it"
        return f"{where} is {given[i, j]:g}, not from -1 to 1 (a fraction, not a percent)"
    cause = (
        f"it has the negative eigenvalue {least_eigenvalue(given):.3g}, so no assets can have all "
        "these correlations at once."
    )
    for i, j in np.argwhere(abs(given - given.T) > _ROUNDING)[:1]:
        cause = f"it is not symmetric: [{i}, {j}] is {given[i, j]:g}, not {given[j, i]:g}."
    for i in np.flatnonzero(abs(given.diagonal() - 1) > _ROUNDING)[:1]:
        cause = f"its diagonal has {given[i, i]:g} at [{i}, {i}], not 1: is it a covariance?"
        if (given.diagonal() > 0).all():
            given = given / np.sqrt(np.outer(given.diagonal(), given.diagonal()))
    return f"{cause} The nearest valid one is {nearest(given).tolist()}"


def nearest(matrix: np.ndarray) -> np.ndarray:
    """The nearest correlation matrix in the Frobenius norm, by Higham's (2002) projections.

    It is rounded, and its eigenvalues are kept far enough above 0 to stay there.
    """
    size = len(matrix)
    floor, correction = size * 10.0**-_DECIMALS / 2, np.zeros((size, size))
    matrix = np.asarray(as_matrix(matrix, size))
    for _ in range(2000):
        values, vectors = np.linalg.eigh(start := matrix - correction)
        positive = (vectors * np.maximum(values, floor)) @ vectors.T
        correction, matrix = positive - start, np.asarray(as_matrix(positive, size))
        if abs(matrix - positive).max() < 1e-9:
            break
    return matrix.round(_DECIMALS) + 0.0


def root(matrix: Annotated[Array, "... asset asset"]) -> jax.Array:
    """The lower triangular L with L L' = `matrix`, which may be singular."""
    ridge = _ridge()
    return jnp.linalg.cholesky((matrix + ridge * jnp.eye(matrix.shape[-1])) / (1 + ridge))
