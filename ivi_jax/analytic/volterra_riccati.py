"""The transform of a Volterra model, from its Riccati equation psi = K * F(psi).

F is taken as constant on each cell of a mesh, at the value that psi's mean over the cell gives
it. That rule is implicit, so it is stable at any frequency, and each cell needs one quadratic.
It is of second order, and two meshes are extrapolated.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, Real
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.models.kernels import integrated
from ivi_jax.numerics.loops import causal_sum
from ivi_jax.schemes.base import NO_STEP

_CELLS = 24
_FEWEST_CELLS = 4  # In each interval, however many intervals there are.
_GRADING = 2.0  # Cells crowd towards each interval's end, where psi starts and is singular.


def volterra_transform(model: Dynamics, intervals: Array, u: Array, w: Real) -> jax.Array:
    """The model's `HasExactLaw.log_transform`, by Richardson extrapolation of two meshes."""
    cells = min(_CELLS, max(2 * _CELLS // len(u), _FEWEST_CELLS))
    coarse, fine = (_on_mesh(model, intervals, u, w, count) for count in (cells, 2 * cells))
    return fine + (fine - coarse) / 3


def _on_mesh(model: Dynamics, intervals: Array, u: Array, w: Real, cells: int) -> jax.Array:
    a, b, c, rho, kernel = model.a, model.b, model.c, model.rho, model.kernel
    shares = np.diff(np.linspace(0, 1, cells + 1) ** _GRADING)
    lengths = (intervals[:, ::-1, None] * shares).reshape(len(intervals), -1)
    edges = jnp.pad(jnp.cumsum(lengths, -1), ((0, 0), (1, 0)))
    area = integrated(kernel, edges[:, :, None] - edges[:, None], 2)
    widths = jnp.where(lengths > 0, lengths, NO_STEP)
    weights = jnp.tril(-jnp.diff(jnp.diff(area, axis=1), axis=2), -1) / widths[..., None]

    def solve(past: jax.Array, given: Any) -> tuple[jax.Array, jax.Array]:
        (own, length), power = given[:2], u[given[2]]
        constant, slope = w + power * (power - 1) / 2, b + rho * c * power
        known, room = past + own * constant, 1 - own * slope
        psi = 2 * known / (room + jnp.sqrt(room * room - 2 * own * c * c * known))
        rate = (psi - past) / own
        return rate, length * (model.v0 * rate + a * psi)

    each = (x.T[..., None] for x in (kernel.double_integral(widths) / widths, lengths))
    dates = jnp.repeat(jnp.arange(len(u))[::-1], cells)
    return causal_sum(solve, (*each, dates), weights, 0 * (intervals[:, :1] + u[0] + w))
