"""The interface between a scheme and the loop that drives it."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ivi_jax.models import Dynamics
from ivi_jax.schemes.stepping import Stepping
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


class Crossing(NamedTuple):
    """Consecutive steps as one: the last variance, and the sums of the increments."""

    total: Step
    confinement: jax.Array
    """1 / d, if the last step ended when W first met a line that began d away. Otherwise 0."""

    @classmethod
    def start(cls, variance: jax.Array, layout: Step | None = None) -> "Crossing":
        """No step yet. `layout` shows which of the optional increments the steps will have."""
        zero = jnp.zeros_like(variance)
        total = jax.tree.map(lambda _: zero, layout or Step(zero, zero, zero))
        return cls(total._replace(variance=variance), zero)

    def then(self, later: "Crossing") -> "Crossing":
        total: Step = jax.tree.map(jnp.add, self.total, later.total)
        return later._replace(total=total._replace(variance=later.total.variance))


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

    def _plan(self, model: Dynamics, intervals: jax.Array, stepping: Stepping) -> Any:
        """The constants of each step, with the leading axes (interval, step)."""
        dt = intervals.T[:, None, :, None] * stepping.shares()[:, None, None]
        init = jax.vmap(jax.vmap(lambda dt: self.init(model, dt)))
        return init(jnp.where(dt > 0, dt, NO_STEP))

    def _memory(self, plan: Any, shape: tuple[int, int]) -> Any:
        """What paths of this (grid, path) shape remember at time 0, besides their variance."""
        return ()

    def _stored(self, dates: int, steps: int) -> int:
        """About how many numbers a path's reverse pass keeps."""
        return dates * steps

    def _advance(
        self, constants: Any, variance: jax.Array, memory: Any, draw: Draw, steps: int
    ) -> tuple[Crossing, Any]:
        """Cross one interval, and update the memory."""

        def accumulate(sofar: Crossing, given: Any) -> tuple[Crossing, None]:
            return sofar.then(self._cross(given[0], sofar.total.variance, draw(given[1]))), None

        inputs = constants, jnp.arange(steps, dtype=jnp.uint32)
        first, index = jax.tree.map(lambda x: x[0], inputs)
        layout = jax.eval_shape(lambda: self.step(first, variance, draw(index)))
        return lean_scan(accumulate, Crossing.start(variance, layout), inputs)[0], memory

    def _cross(self, constants: Any, variance: jax.Array, noise: Noise) -> Crossing:
        return Crossing(self.step(constants, variance, noise), jnp.zeros_like(variance))

    def _log_transform(
        self, model: Dynamics, intervals: jax.Array, u: Numeric, w: Numeric, stepping: Stepping
    ) -> jax.Array:
        """The scheme's own `Transform`."""
        raise NoExactPriceError(f'the law of scheme "{self.name}" is not known: use "ivi"')

    def _heavy_tailed(self, model: Dynamics, intervals: jax.Array, stepping: Stepping) -> jax.Array:
        """For each grid: is S known to be a martingale with too heavy a tail for an error bar?"""
        return jnp.zeros(len(intervals), bool)

    def _grid_limits(
        self, model: Dynamics, intervals: Numeric, stepping: Stepping
    ) -> dict[str, Numeric]:
        """Like `limits`, for each whole grid, where more steps would not help."""
        return {}

    def _for_sobol(self) -> "Scheme":
        """The same law, drawn so that Sobol points gain the most."""
        return self
