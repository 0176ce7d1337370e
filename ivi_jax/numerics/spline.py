"""A cubic spline through a table with three axes, of which the last varies slowly."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from ivi_jax.numerics.fusion import stored
from ivi_jax.numerics.stable import horner

# The four cubic B-splines on one cell, a column each, lowest power first.
_BASIS = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]).T / 6


class Knots(NamedTuple):
    """Evenly spaced nodes. The spline is level at both ends, and constant beyond them."""

    low: float
    high: float
    size: int

    def nodes(self) -> np.ndarray:
        return np.linspace(*self)

    def position(self, x: jax.Array) -> jax.Array:
        """In cells from the first node."""
        cells = (x - self.low) * ((self.size - 1) / (self.high - self.low))
        return jnp.clip(cells, 0, self.size - 1.0001).astype(jnp.float32)


def even_basis(positions: np.ndarray, count: int, order: int) -> np.ndarray:
    """That derivative of `count` cubic B-splines on cells of width 1, a column each."""
    cells, basis = positions.astype(int), np.zeros((len(positions), count))
    values = np.polynomial.polynomial.polyval(
        positions - cells, np.polynomial.polynomial.polyder(_BASIS, order)
    )
    np.put_along_axis(basis, cells[:, None] + np.arange(4), values.T, 1)
    return basis


def cubic_spline(table: np.ndarray, axes: Sequence[Knots]) -> Callable[..., jax.Array]:
    """A float32 function of three arrays. The third must have length 1 on its last axis."""
    coefficients = table
    for axis in axes:  # Each solve moves the next axis to the front.
        rows = np.abs(np.arange(-1, axis.size + 1))
        mirror = np.eye(axis.size)[np.minimum(rows, 2 * (axis.size - 1) - rows)]
        at_nodes = (mirror[:-2] + 4 * mirror[1:-1] + mirror[2:]) / 6
        coefficients = np.tensordot(coefficients, mirror @ np.linalg.inv(at_nodes), (0, 1))
    width = coefficients.shape[1]
    planes = coefficients.reshape(-1, coefficients.shape[2]).T.astype(np.float32)

    def patch(order: int, row: jax.Array, column: jax.Array, depth: jax.Array) -> list[jax.Array]:
        """The 16 coefficients around each point, differentiated `order` times in `depth`."""
        layer, weights = _cell(depth), _weights(depth, order)
        plane = sum(w[..., None] * jnp.asarray(planes)[layer + k] for k, w in enumerate(weights))
        first = planes.shape[1] * jnp.arange(layer.size, dtype=jnp.int32).reshape(layer.shape)
        corner, flat = first + _cell(row) * width + _cell(column), jnp.ravel(plane)
        return [
            flat[i * width + j :]
            .at[corner]
            .get(mode="promise_in_bounds", wrap_negative_indices=False)
            for i, j in np.ndindex(4, 4)
        ]

    @functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
    @functools.partial(jax.jit, static_argnums=0)
    def derivative(orders: tuple[int, ...], *position: jax.Array) -> jax.Array:
        near = patch(orders[2], *position)
        down, across = map(_weights, position[:2], orders[:2])
        return _dot(down, [_dot(across, near[4 * i : 4 * i + 4]) for i in range(4)])

    def derivative_jvp(orders: tuple[int, ...], position: Any, tangents: Any) -> Any:
        """Autodiff would look every direction's tangent up in a table of its own."""
        slopes = [
            tangent
            * stored(derivative(tuple(n + (i == j) for j, n in enumerate(orders)), *position))
            for i, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero)
        ]
        return derivative(orders, *position), sum(slopes)

    derivative.defjvp(derivative_jvp, symbolic_zeros=True)
    return lambda *point: derivative((0, 0, 0), *map(Knots.position, axes, point))


def _cell(position: jax.Array) -> jax.Array:
    return jnp.where(position > 0, position, 0.0).astype(jnp.int32)


def _weights(position: jax.Array, order: int) -> list[jax.Array]:
    """That derivative of the cell's four B-splines."""
    basis = np.polynomial.polynomial.polyder(_BASIS, order).T.tolist()
    offset = position - _cell(position).astype(position.dtype)
    return [jnp.asarray(horner(each, offset), position.dtype) for each in basis]


def _dot(first: Sequence[jax.Array], second: Sequence[jax.Array]) -> jax.Array:
    return functools.reduce(operator.add, map(operator.mul, first, second))
