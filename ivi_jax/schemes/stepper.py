"""How the engines drive a scheme. Users write a `Scheme`, and never meet these."""

import abc
import dataclasses
from typing import Annotated, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ivi_jax.checks.data import Array, Real
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.numerics.loops import lean_scan
from ivi_jax.runtime.programs import program
from ivi_jax.schemes.base import NO_STEP, Noise, Scheme, Step
from ivi_jax.schemes.stepping import Stepping

Draw = Partial
"""Maps the number of a draw in its leg to its `Noise`. It is a pytree."""


class Crossing(NamedTuple):
    """Consecutive steps as one: the last variance, and the sums of the increments."""

    total: Step
    inverse_distance: jax.Array
    """sigma / alpha of an iVi step, and 0 for other schemes. Valid only for a leg of one step.

    In the time u = integral of V dt, such a step ends when the variance's Brownian motion W first
    meets the line alpha + sigma W = u. Until then W stayed on one side of it, so the spot is no
    Brownian bridge inside the step. A barrier's chance of no touch (`numerics.wedge`) needs the
    line's first distance, alpha / sigma. This is its inverse, so that 0 means no line.
    """

    @classmethod
    def start(cls, variance: jax.Array, layout: Step | None = None) -> "Crossing":
        """An empty crossing. `layout` shows which optional increments the steps will have."""
        zero = jnp.zeros_like(variance)
        total = jax.tree.map(lambda _: zero, layout or Step(zero, zero, zero))
        return cls(total._replace(variance=variance), zero)

    def then(self, later: "Crossing") -> "Crossing":
        total: Step = jax.tree.map(jnp.add, self.total, later.total)
        return later._replace(total=total._replace(variance=later.total.variance))


@dataclasses.dataclass(frozen=True)
class Stepper:
    """Takes paths across a leg, for a scheme whose only state is the variance.

    A scheme with a longer memory overrides `plan`, `start` and `advance`.
    """

    scheme: Scheme
    draws: ClassVar[int] = 1  # The noises that one step takes.
    is_exact: ClassVar[bool] = False  # Whether a step of any length has the model's own law.

    def plan(self, model: Dynamics, legs: Annotated[Array, "row leg"], stepping: Stepping) -> Any:
        """What all paths share, with a leading axis of legs: here, the steps' constants."""
        shares = stepping.shares()[: 1 if stepping.are_equal() else None]

        def on_leg(leg: jax.Array, length: Array) -> Any:
            dt = shares[:, None, None] * length[:, None]
            init = jax.vmap(lambda dt: self.scheme.init(model.on_leg(leg), dt))
            return init(jnp.where(dt > 0, dt, NO_STEP))

        return jax.vmap(on_leg)(jnp.arange(legs.shape[1]), legs.T)

    def start(self, plan: Any, shape: tuple[int, int]) -> Any:
        """What paths of this (row, path) shape remember at time 0, besides their variance."""
        return ()

    def advance(
        self, constants: Any, variance: jax.Array, memory: Any, draw: Draw, steps: int
    ) -> tuple[Crossing, Any]:
        """Cross one leg with its part of the plan, and update the memory."""

        first, indices = (
            jax.tree.map(lambda x: x[0], constants),
            jnp.arange(steps, dtype=jnp.uint32),
        )
        are_alike = all(len(x) == 1 for x in jax.tree.leaves(constants))

        def accumulate(sofar: Crossing, given: Any) -> tuple[Crossing, None]:
            own = first if are_alike else given[0]
            return sofar.then(self.cross(own, sofar.total.variance, draw(given[1]))), None

        if steps == 1:
            return self.cross(first, variance, draw(np.uint32(0))), memory
        layout = jax.eval_shape(lambda: self.scheme.step(first, variance, draw(indices[0])))
        inputs = None if are_alike else constants, indices
        return lean_scan(accumulate, Crossing.start(variance, layout), inputs)[0], memory

    def cross(self, constants: Any, variance: jax.Array, noise: Noise) -> Crossing:
        """Take one step."""
        return Crossing(self.scheme.step(constants, variance, noise), jnp.zeros_like(variance))

    def kept_numbers(self, legs: int, steps: int) -> int:
        """About how many numbers a path's reverse pass keeps."""
        return legs * steps

    def step_limits(self, model: Dynamics, dt: Annotated[Array, "row leg"]) -> dict[str, Any]:
        """Map each condition that a step must meet, in words, to where `dt` meets it."""
        return self.scheme.limits(model, dt)

    def grid_limits(
        self, model: Dynamics, legs: Annotated[Array, "row leg"], stepping: Stepping
    ) -> dict[str, Any]:
        """Map each condition that more steps would not mend, in words, to the rows that meet it."""
        return {}


class HasExactLaw(abc.ABC):
    """A stepper whose paths have a known transform, which `scheme_price` inverts."""

    @abc.abstractmethod
    def log_transform(
        self,
        model: Dynamics,
        legs: Annotated[Array, "row leg"],
        u: Annotated[Array, "leg row any"],
        w: Real,
        stepping: Stepping,
    ) -> Annotated[Array, "row any"]:
        """log E[exp(sum of u_j R_j + w U)], where log(S / forward) gains R_j on leg j.

        For real arguments, an infinite moment is NaN.
        """

    def is_heavy_tailed(
        self, model: Dynamics, legs: Annotated[Array, "row leg"], stepping: Stepping
    ) -> Array:
        """For each row: does E[S | variance path] lack a third moment, and so an error bar?"""
        return _lacks_third_moment(self, model, legs, stepping)


@program("stepper", "stepping")
def _lacks_third_moment(
    stepper: HasExactLaw, model: Dynamics, legs: Array, stepping: Stepping
) -> Array:
    model, legs = jax.lax.stop_gradient((model, legs))
    power = jnp.full((legs.shape[1], 1, 1), 3.0)
    rho = jnp.where(model.rho * model.c > 0, model.rho, 0.0).max()
    moment = stepper.log_transform(model, legs, power, -3 * (1 - rho**2), stepping)
    return (rho != 0) & jnp.isnan(moment[:, 0])
