"""The interface between a scheme and the loop that drives it."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ivi_jax.models import Dynamics
from ivi_jax.support.data import Numeric
from ivi_jax.support.errors import NoExactPriceError
from ivi_jax.support.loops import lean_scan

NO_STEP = 1e-6
"""Stands for the length of an empty step, whose result is discarded."""


class Noise(NamedTuple):
    """One step's independent random numbers, one of each for every path."""

    normal: jax.Array
    uniform: jax.Array  # Strictly inside (0, 1), and finest near 0.


class Step(NamedTuple):
    """The result of one step. log S then gains, with N a new normal,

    -integrated_variance / 2 + rho martingale + drift + sqrt((1 - rho^2) spot_variance) N.
    """

    variance: jax.Array  # The state at the end of the step; reported as 0 where it is negative.
    integrated_variance: jax.Array
    martingale: jax.Array
    drift: jax.Array | None = None  # 0 if absent.
    spot_variance: jax.Array | None = None  # `integrated_variance` if absent.

    def _then(self, later: "Step") -> "Step":
        """Both steps as one."""
        total: Step = jax.tree.map(jnp.add, self, later)
        return total._replace(variance=later.variance)


Draw = Callable[[jax.Array], Noise]

Transform = Callable[[Dynamics, jax.Array, Numeric, Numeric], jax.Array]
"""Maps (model, intervals, u, w) to log E[exp(sum of u_j R_j + w U)], with axes (grid, any).

R_j is the change of log(S / forward) over interval j. The axes of `intervals` are (grid, date),
and those of `u` (date, grid, any). For real arguments an infinite moment is NaN.
"""


class Scheme(abc.ABC):
    """Subclass this to add a scheme. An instance is compiled once, so it must not change."""

    name: str = "custom"
    weak_order: int = 1
    differentiable: bool = False
    """Whether autodiff through `step` is unbiased in the model and in the step length."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    @abc.abstractmethod
    def init(self, model: Dynamics, dt: jax.Array) -> Any:
        """Return what all steps of length `dt` share: a pytree of arrays, elementwise in `dt`."""

    @abc.abstractmethod
    def step(self, constants: Any, variance: jax.Array, noise: Noise) -> Step:
        """Advance a block of paths by one step."""

    def limits(self, model: Dynamics, dt: Numeric) -> dict[str, Numeric]:
        """Map each condition that a step must meet, in words, to where `dt` meets it."""
        return {}

    def derivative_faults(self, model: Dynamics) -> dict[str, Numeric]:
        """Map each reason not to trust autodiff through `step`, in words, to whether it applies."""
        return {"its draws jump as they move": not self.differentiable}

    # The rest serves the built-in schemes. `intervals` has the axes (grid, date).

    def _plan(self, model: Dynamics, intervals: jax.Array, steps: int) -> Any:
        """The constants of each interval, stacked."""
        lengths = intervals.T[..., None]
        return jax.vmap(lambda dt: self.init(model, dt))(
            jnp.where(lengths > 0, lengths / steps, NO_STEP)
        )

    def _memory(self, plan: Any, shape: tuple[int, int]) -> Any:
        """What paths of this (grid, path) shape remember at time 0, besides their variance."""
        return ()

    def _stored(self, dates: int, steps: int) -> int:
        """About how many numbers a path's reverse pass keeps."""
        return dates * steps

    def _advance(
        self, constants: Any, variance: jax.Array, memory: Any, draw: Draw, steps: int
    ) -> tuple[Step, Any]:
        """Cross one interval: the last variance with the sums of the increments, and the memory."""

        def accumulate(total: Step, index: jax.Array) -> tuple[Step, None]:
            return total._then(self.step(constants, total.variance, draw(index))), None

        indices = jnp.arange(steps, dtype=jnp.uint32)
        layout = jax.eval_shape(lambda: self.step(constants, variance, draw(indices[0])))
        start = jax.tree.map(lambda _: jnp.zeros_like(variance), layout)._replace(variance=variance)
        return lean_scan(accumulate, start, indices)[0], memory

    def _log_transform(
        self, model: Dynamics, intervals: jax.Array, u: Numeric, w: Numeric, steps: int
    ) -> jax.Array:
        """The scheme's own `Transform`."""
        raise NoExactPriceError(f'the law of scheme "{self.name}" is not known: use "ivi"')

    def _heavy_tailed(self, model: Dynamics, intervals: jax.Array, steps: int) -> jax.Array:
        """For each grid: is S known to be a martingale with too heavy a tail for an error bar?"""
        return jnp.zeros(len(intervals), bool)

    def _grid_limits(self, model: Dynamics, intervals: Numeric, steps: int) -> dict[str, Numeric]:
        """Like `limits`, for each whole grid, where more steps would not help."""
        return {}

    def _for_sobol(self) -> "Scheme":
        """The same law, drawn so that Sobol points gain the most."""
        return self
