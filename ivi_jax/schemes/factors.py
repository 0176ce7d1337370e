"""The Volterra scheme for a sum of exponentials, whose past fits in one factor for each."""

from typing import Any

import jax
import jax.numpy as jnp

from ivi_jax.models import Dynamics
from ivi_jax.schemes.base import Draw, Step
from ivi_jax.schemes.volterra import Steps, VolterraIvi, by_interval
from ivi_jax.support.data import Numeric
from ivi_jax.support.loops import lean_scan
from ivi_jax.support.stable import exprel


class FactorIvi(VolterraIvi):
    """The same paths as `VolterraIvi`, at a cost linear in the steps."""

    def _grid_limits(self, model: Dynamics, intervals: Numeric, steps: int) -> dict[str, Numeric]:
        return {}  # Positive weights make the kernel log-convex.

    def _heavy_tailed(self, model: Dynamics, intervals: jax.Array, steps: int) -> jax.Array:
        # The test costs the square of the steps, so long paths are judged on fewer.
        return super()._heavy_tailed(
            model, intervals, min(steps, max(256 // intervals.shape[1], 1))
        )

    def _plan(self, model: Dynamics, intervals: jax.Array, steps: int) -> Any:
        grid = Steps.of(intervals, steps)
        dt = jnp.where(grid.moves, grid.dt, 0.0)[..., None]
        loads = model.kernel.weights * dt * exprel(-model.kernel.rates * dt)
        drifts = model.b + 0 * grid.dt, model.c + 0 * grid.dt
        constants = grid.constants(model, grid.forcing(model))
        return by_interval((constants, loads, jnp.exp(-model.kernel.rates * dt), *drifts), steps)

    def _memory(self, plan: Any, shape: tuple[int, int]) -> jax.Array:
        return jnp.zeros((shape[0], plan[1].shape[-2], shape[1]))

    def _stored(self, dates: int, steps: int) -> int:
        return 16 * dates * steps

    def _advance(
        self, constants: Any, variance: jax.Array, memory: Any, draw: Draw, steps: int
    ) -> tuple[Step, Any]:
        def advance(carry: tuple[Step, jax.Array], given: Any) -> tuple[Any, None]:
            (total, factors), ((own, loads, decays, b, c), index) = carry, given
            past = sum((loads[:, j] * factors[:, j] for j in range(loads.shape[1])), zero)
            new = self._step_from(own, past, draw, index)
            push = b * new.integrated_variance + c * new.martingale
            return (total._then(new), decays * (factors + push[:, None])), None

        zero, indices = jnp.zeros_like(variance), jnp.arange(steps, dtype=jnp.uint32)
        return lean_scan(advance, (Step(zero, zero, zero), memory), (constants, indices))[0]
