"""The least and the greatest spot so far, between the steps' ends too.

They are drawn once for each path. Any number of barriers, at any levels, then only compare.
"""

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array, Real
from ivi_jax.models.diffusion import SpotStep
from ivi_jax.models.jumps import JumpStep
from ivi_jax.numerics.overshoot import overshoot
from ivi_jax.products.point import Extremes, Point


def extremes_after(
    old: Extremes, start: Array, now: Point, step: SpotStep, jump: JumpStep, uniform: Array
) -> Extremes:
    """The running extremes after one step, from log(S / today's spot) = `start` to `now`."""
    of_step = step.quadratic_variation, step.inverse_distance, now.bridge.correlation, uniform
    first, last, variation, inverse_distance, rho, uniform = (
        jnp.asarray(x, jnp.float32) for x in (start, now.log_return, *of_step)
    )
    deviation = jnp.sqrt(variation + 1e-20)

    def greatest(side: float, jumped: Real, uniform: Array) -> jax.Array:
        """A draw of the step's maximum of `side` times log S. A jump comes at the step's end."""
        ends = side * first, side * (last - jnp.asarray(jumped, jnp.float32))
        move, closeness = (ends[1] - ends[0]) / deviation, deviation * inverse_distance
        peak = jnp.maximum(*ends) + deviation * overshoot(move, closeness, side * rho, uniform)
        return jnp.maximum(peak, side * last)

    # Opposite uniforms, since a step that dips low is less likely to reach high.
    lowest, highest = -greatest(-1.0, jump.below, uniform), greatest(1.0, jump.above, 1 - uniform)
    return Extremes(jnp.minimum(old.lowest, lowest), jnp.maximum(old.highest, highest))
