"""iVi for Volterra models (Abi Jaber and Attal, arXiv:2504.19885), on any grid.

With X = bU + cZ on each step, the scheme is U = G + A X: G integrates g = v0 + a (integral of K)
over each step, and A[i, j] integrates K(s - t_j) over step i. Solving for X leaves each step's
alpha as a sum of earlier U with weights that are not negative, so nothing cancels.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, Real, is_traced
from ivi_jax.checks.memory import require_memory
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.models.kernels import integrated
from ivi_jax.numerics.loops import causal_scan, causal_sum, chunk_length
from ivi_jax.schemes.base import NO_STEP
from ivi_jax.schemes.ivi import Constants, IviStepper, step_exponent
from ivi_jax.schemes.stepper import Crossing, Draw
from ivi_jax.schemes.stepping import Stepping


class Steps(NamedTuple):
    """Every step of every row. The axes are (row, step)."""

    start: jax.Array
    dt: jax.Array
    moves: Array

    @classmethod
    def of(cls, legs: Array, stepping: Stepping) -> "Steps":
        dt = (legs[..., None] * stepping.shares()).reshape(len(legs), -1)
        return cls(jnp.cumsum(dt, -1) - dt, jnp.where(dt > 0, dt, NO_STEP), dt > 0)

    def forcing(self, model: Dynamics) -> jax.Array:
        """G: the integral over each step of g = v0 + a (integral of K)."""
        ends = (integrated(model.kernel, time, 2) for time in (self.start + self.dt, self.start))
        return jnp.where(self.moves, model.v0 * self.dt + model.a * jnp.subtract(*ends), 0.0)

    def constants(self, model: Dynamics, level: jax.Array) -> Constants:
        """Each step's iVi constants: alpha = slope (`level` + the past's share, which replaces V).

        The variance reported is the step's average, plus g's own rise to the end of the step.
        """
        own = model.kernel.integral(self.dt)
        slope = 1 / (1 - model.b * own)
        end = model.v0 + model.a * integrated(model.kernel, self.start + self.dt)
        rise = jnp.maximum(end - self.forcing(model) / self.dt, 0.0)
        return Constants(slope, slope * level, model.c * own * slope, 1 / self.dt, rise)


def _recursion(model: Dynamics, grid: Steps) -> tuple[jax.Array, jax.Array]:
    """(level, weights) such that alpha = level + weights U, before the implicit drift."""
    rows, count = grid.dt.shape
    require_memory(8 * rows * count**2, f"a rough path of {count:,} steps", "take fewer steps")
    lag, identity = grid.start[:, :, None] - grid.start[:, None], jnp.eye(count)
    matrix = integrated(model.kernel, lag + grid.dt[..., None]) - integrated(model.kernel, lag)
    own = model.kernel.integral(grid.dt)
    linked = jnp.tril(grid.moves[:, :, None] & grid.moves[:, None], -1)
    # Scaled to a unit diagonal, A's inverse is the identity less the weights.
    unit = jnp.where(linked, matrix / own[:, None], identity)
    inverse = jax.scipy.linalg.solve_triangular(unit, identity + 0 * unit, lower=True)
    return (inverse * grid.forcing(model)[:, None]).sum(-1), jnp.tril(-inverse, -1)


@jax.jit
def _keeps_alpha_positive(model: Dynamics, grid: Steps) -> jax.Array:
    level, weights = _recursion(model, grid)
    rounding = jnp.sqrt(jnp.finfo(level.dtype).eps)
    scale = grid.dt[:, :, None] / grid.dt[:, None]
    levels_hold = level >= -rounding * grid.forcing(model)
    positive = model.kernel.integral(grid.dt) > 0
    return (levels_hold & positive & (weights >= -rounding * jnp.maximum(scale, 1)).all(-1)).all(-1)


class VolterraStepper(IviStepper):
    """iVi for any kernel. A step reads all earlier ones, so the cost is quadratic in the steps."""

    def step_limits(self, model: Dynamics, dt: Array) -> dict[str, Array]:
        own = integrated(model.kernel, dt)
        condition = "the martingale condition (rho sigma - kappa) (integral of K over a step) <= 1"
        return {condition: (model.rho * model.c + model.b) * own <= 1}

    def grid_limits(self, model: Dynamics, legs: Array, stepping: Stepping) -> dict[str, Array]:
        with jax.ensure_compile_time_eval():
            inputs = jax.lax.stop_gradient((model, Steps.of(legs, stepping)))
            holds = _keeps_alpha_positive(*inputs)
        name = "the need for a kernel that keeps alpha >= 0 (positive, decreasing and log-convex)"
        return {name: holds if is_traced(holds) else np.asarray(holds)}

    def plan(self, model: Dynamics, legs: Array, stepping: Stepping) -> Any:
        grid, steps = Steps.of(legs, stepping), stepping.steps
        level, weights = _recursion(model, grid)
        weights = weights.reshape(len(weights), -1, steps, weights.shape[-1]).swapaxes(0, 1)
        return (
            by_leg(grid.constants(model, level), steps),
            weights,
            steps * jnp.arange(len(weights)),
        )

    def start(self, plan: Any, shape: tuple[int, int]) -> jax.Array:
        return jnp.zeros((shape[0], plan[1].shape[-1], shape[1]))

    def kept_numbers(self, legs: int, steps: int) -> int:
        return legs * steps * (legs * steps // chunk_length(steps) + 24)

    def cross_from(self, constants: Constants, past: jax.Array, draw: Draw, index: Any) -> Crossing:
        # `grid_limits` has shown that only rounding can make alpha negative.
        alpha = constants.slope * past + constants.level
        alone = constants._replace(slope=1.0, level=0.0)
        return self.cross(alone, jnp.where(alpha < 0, 0.0, alpha), draw(index))

    def advance(
        self, constants: Any, variance: jax.Array, memory: Any, draw: Draw, steps: int
    ) -> tuple[Crossing, Any]:
        def update(sofar: Crossing, past: jax.Array, given: Any) -> tuple[Crossing, jax.Array]:
            new = self.cross_from(given[0], past, draw, given[1])
            return sofar.then(new), new.total.integrated_variance

        each, weights, first = constants
        inputs = each, jnp.arange(steps, dtype=jnp.uint32)
        return causal_scan(update, Crossing.start(variance), inputs, weights, memory, first)

    def log_transform(
        self, model: Dynamics, legs: Array, u: Array, w: Real, stepping: Stepping
    ) -> jax.Array:
        grid = Steps.of(legs, stepping)
        level, weights = _recursion(model, grid)

        def back(future: jax.Array, given: Any) -> tuple[jax.Array, jax.Array]:
            constants, moves, date = given
            g = jnp.where(moves, step_exponent(model.rho, constants.sigma, u[date], w + future), 0)
            return g * constants.slope, g * constants.level

        each = jax.tree.map(
            lambda x: x.T[::-1, :, None], (grid.constants(model, level), grid.moves)
        )
        dates = jnp.repeat(jnp.arange(len(u)), stepping.steps)[::-1]
        zero = 0 * (legs[:, :1] + u[0] + w)
        return causal_sum(back, (*each, dates), weights.mT[:, ::-1, ::-1], zero)


def by_leg(tree: Any, steps: int) -> Any:
    """From the axes (row, step, ...) to (leg, step, row, ..., path)."""
    return jax.tree.map(
        lambda x: jnp.moveaxis(x.reshape(len(x), -1, steps, *x.shape[2:], 1), 0, 2), tree
    )
