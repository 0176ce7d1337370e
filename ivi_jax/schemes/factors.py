"""The Volterra scheme for a sum of exponentials: one state for each term holds all the past."""

from typing import Any

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.numerics.loops import lean_scan
from ivi_jax.numerics.stable import exprel
from ivi_jax.schemes.stepper import Crossing, Draw
from ivi_jax.schemes.stepping import Stepping
from ivi_jax.schemes.volterra import Steps, VolterraStepper, by_leg


class FactorStepper(VolterraStepper):
    """The same paths as `VolterraStepper`, at a cost linear in the steps."""

    def grid_limits(self, model: Dynamics, legs: Array, stepping: Stepping) -> dict[str, Array]:
        return {}  # Positive weights make the kernel log-convex.

    def is_heavy_tailed(self, model: Dynamics, legs: Array, stepping: Stepping) -> Array:
        # The test costs the square of the steps, so long paths are judged on fewer.
        steps = min(stepping.steps, max(256 // legs.shape[1], 1))
        return super().is_heavy_tailed(model, legs, stepping.with_steps(steps))

    def plan(self, model: Dynamics, legs: Array, stepping: Stepping) -> Any:
        grid = Steps.of(legs, stepping)
        dt = jnp.where(grid.moves, grid.dt, 0.0)[..., None]
        loads = model.kernel.weights * dt * exprel(-model.kernel.rates * dt)
        drifts = model.b + 0 * grid.dt, model.c + 0 * grid.dt
        constants = grid.constants(model, grid.forcing(model))
        return by_leg(
            (constants, loads, jnp.exp(-model.kernel.rates * dt), *drifts), stepping.steps
        )

    def start(self, plan: Any, shape: tuple[int, int]) -> jax.Array:
        return jnp.zeros((shape[0], plan[1].shape[-2], shape[1]))

    def kept_numbers(self, legs: int, steps: int) -> int:
        return 16 * legs * steps

    def advance(
        self, constants: Any, variance: jax.Array, memory: Any, draw: Draw, steps: int
    ) -> tuple[Crossing, Any]:
        def advance(carry: tuple[Crossing, jax.Array], given: Any) -> tuple[Any, None]:
            (sofar, factors), ((own, loads, decays, b, c), index) = carry, given
            past = sum((loads[:, j] * factors[:, j] for j in range(loads.shape[1])), zero)
            new = self.cross_from(own, past, draw, index)
            push = b * new.total.integrated_variance + c * new.total.martingale
            return (sofar.then(new), decays * (factors + push[:, None])), None

        zero, indices = jnp.zeros_like(variance), jnp.arange(steps, dtype=jnp.uint32)
        return lean_scan(advance, (Crossing.start(variance), memory), (constants, indices))[0]
