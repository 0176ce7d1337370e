"""A cubic spline through a table with three axes, of which the last varies slowly."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from ivi_jax.numerics.elementary import at_least, at_most
from ivi_jax.numerics.stable import horner
from ivi_jax.runtime.fusion import stored
from ivi_jax.runtime.jax_settings import usual_promotion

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
        """The position of x, in cells from the first node, clipped to the nodes' range."""
        cells = (x - self.low) * ((self.size - 1) / (self.high - self.low))
        return at_most(at_least(cells, 0.0), self.size - 1.0001).astype(jnp.float32)


def even_basis(positions: np.ndarray, count: int, order: int) -> np.ndarray:
    """The derivative of this `order` of `count` cubic B-splines on unit cells, a column each."""
    cells, basis = positions.astype(int), np.zeros((len(positions), count))
    values = np.polynomial.polynomial.polyval(
        positions - cells, np.polynomial.polynomial.polyder(_BASIS, order)
    )
    np.put_along_axis(basis, cells[:, None] + np.arange(4), values.T, 1)
    return basis


def cubic_spline(table: np.ndarray, axes: Sequence[Knots]) -> Callable[..., jax.Array]:
    """The spline as a float32 function of three arrays. The third's last axis has length 1."""
    coefficients = table
    for axis in axes:  # Each solve moves the next axis to the front.
        rows = np.abs(np.arange(-1, axis.size + 1))
        mirror = np.eye(axis.size)[np.minimum(rows, 2 * (axis.size - 1) - rows)]
        at_nodes = (mirror[:-2] + 4 * mirror[1:-1] + mirror[2:]) / 6
        coefficients = np.tensordot(coefficients, mirror @ np.linalg.inv(at_nodes), (0, 1))
    width = coefficients.shape[1]
    planes = coefficients.reshape(-1, coefficients.shape[2]).T.astype(np.float32)

    def spline(*point: jax.Array) -> jax.Array:
        position = tuple(map(Knots.position, axes, point))
        row, column, depth = jax.lax.stop_gradient(position)
        layer, table = _cell(depth), jnp.asarray(planes)
        first = planes.shape[1] * jnp.arange(layer.size, dtype=jnp.int32).reshape(layer.shape)

        def plane(order: int) -> jax.Array:
            """The coefficients at this depth, differentiated `order` times in it."""
            each = enumerate(_weights(depth, order))
            return stored(jnp.ravel(sum(w[..., None] * table[layer + k] for k, w in each)))

        cell = _Cell(
            [plane(order) for order in range(4)], first + _cell(row) * width + _cell(column)
        )
        return _derivative((0, 0, 0), width, cell, *position)

    return spline


class _Cell(NamedTuple):
    planes: list[jax.Array]
    corner: jax.Array  # The flat index of the first of the 16 coefficients around each point.


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@functools.partial(jax.jit, static_argnums=(0, 1))
def _derivative(
    orders: tuple[int, ...], width: int, cell: _Cell, *position: jax.Array
) -> jax.Array:
    plane = cell.planes[orders[2]] if orders[2] < 4 else 0 * cell.planes[0]
    near = [
        plane[i * width + j :]
        .at[cell.corner]
        .get(mode="promise_in_bounds", wrap_negative_indices=False)
        for i, j in np.ndindex(4, 4)
    ]
    down, across = map(_weights, position[:2], orders[:2])
    return stored(_dot(down, [_dot(across, near[4 * i : 4 * i + 4]) for i in range(4)]))


@usual_promotion()
def _derivative_jvp(orders: tuple[int, ...], width: int, primals: Any, tangents: Any) -> Any:
    """Uses the spline's own slopes: autodiff would look each tangent up in a table of its own."""
    slopes = [
        tangent * _derivative(_raised(orders, axis), width, *primals)
        for axis, tangent in enumerate(tangents[1:])
        if not isinstance(tangent, SymbolicZero)
    ]
    value = _derivative(orders, width, *primals)
    return value, sum(slopes, jnp.zeros_like(value))


_derivative.defjvp(_derivative_jvp, symbolic_zeros=True)


def _raised(order: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return tuple(n + (axis == own) for own, n in enumerate(order))


def _cell(position: jax.Array) -> jax.Array:
    return jnp.where(position > 0, position, 0.0).astype(jnp.int32)


def _weights(position: jax.Array, order: int) -> list[jax.Array]:
    """The derivative of this `order` of the four B-splines of the cell at `position`."""
    basis = np.polynomial.polynomial.polyder(_BASIS, order).T.tolist()
    offset = position - _cell(position).astype(position.dtype)
    return [jnp.asarray(horner(each, offset), position.dtype) for each in basis]


def _dot(first: Sequence[jax.Array], second: Sequence[jax.Array]) -> jax.Array:
    return functools.reduce(operator.add, map(operator.mul, first, second))
