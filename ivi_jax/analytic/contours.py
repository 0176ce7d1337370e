"""Where to integrate a transform, so that a small price keeps its digits.

A price is an integral of E[exp(z R)] along a line Re z = power. Lewis's line, at 1/2, suits every
model, but it gives a far option as the difference of two numbers the size of the spot. Beyond the
poles at 1 and 0, the integral is the call or the put itself, and near the saddle point nothing
cancels. So each wing has a few lines, which all strikes of a grid share, and a line is tried only
if some price is still rough. They are found from the exponent alone, whatever the model.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ivi_jax.analytic import filon
from ivi_jax.checks.data import Array, Real

Exponent = Partial
"""Maps z to log E[exp(z R)], with axes (grid, any). For real z an infinite moment is not finite."""

_NEAREST, _OCTAVES = -10.0, 32.0  # The search covers distances from 2^-10 to 2^22 from a pole.
_ROUNDS, _SECTIONS = 3, 10


class Aim(NamedTuple):
    """What a line is for."""

    side: Real  # 1 for high strikes, -1 for low ones, and 0 for Lewis's line.
    depth: Real  # It is the saddle point of prices near exp(-depth),
    margin: Real  # unless moments explode within this share of its distance from the pole.


class Contour(NamedTuple):
    """A line for each grid."""

    power: Array
    log_moment: Array  # Taken out of the integrand, which might overflow.
    clearance: Array  # No singularity is nearer than this.

    @classmethod
    def lewis(cls, grids: int) -> "Contour":
        return cls(np.full(grids, 0.5), np.zeros(grids), np.full(grids, 0.5))


class Integrand(NamedTuple):
    """A transform and a payoff's kernel, sampled along a `Contour`."""

    expansion: filon.Expansion
    power: Array
    log_moment: Array
    doubt: filon.Doubt


class Attempt(NamedTuple):
    value: Array
    error: Array

    def is_rough(self, side: Array, aim: Aim, tolerance: float) -> Array:
        """Where the line of `aim` is worth a try."""
        return (side == aim.side) & (self.error > tolerance * self.value)


def aims() -> list[Aim]:
    """Lewis's line, then each wing's from the inside out. float64 needs none near the money."""
    steps = [(2.5, 1 / 2), (16.0, 1 / 6), (48.0, 1 / 24)][_is_double() :]
    return [Aim(0.0, 0.0, 0.0), *(Aim(side, *step) for side in (1.0, -1.0) for step in steps)]


def _is_double() -> bool:
    return jnp.result_type(float) == jnp.float64


def find_contour(exponent: Exponent, grids: int, aim: Aim) -> Contour:
    """The farthest line that meets `aim`, or Lewis's if the moments allow none."""
    exponent = jax.lax.stop_gradient(exponent)
    pole = jnp.maximum(aim.side, 0.0)

    def narrow(turn: jax.Array, found: tuple[jax.Array, Contour]) -> tuple[jax.Array, Contour]:
        step = _OCTAVES / _SECTIONS ** (turn + 1.0)
        distance = 2 ** (found[0][:, None] + step * np.arange(_SECTIONS))
        powers = pole + aim.side * jnp.hstack([distance, distance * (1 + aim.margin)])
        here, beyond = jnp.split(exponent(powers), 2, -1)
        depth = (beyond - here) / aim.margin - here  # The Legendre transform, by a secant.
        count = jnp.cumprod(jnp.isfinite(depth) & (depth < aim.depth), -1).sum(-1)
        last = jnp.maximum(count - 1, 0)
        lines = powers, here, distance * aim.margin
        farthest = (x[jnp.arange(grids), last] for x in lines)
        kept = (jnp.where(count > 0, *pair) for pair in zip(farthest, found[1], strict=True))
        return found[0] + step * last, Contour(*kept)

    start = jax.tree.map(jnp.asarray, (np.full(grids, _NEAREST), Contour.lewis(grids)))
    return jax.lax.fori_loop(0, jnp.where(aim.side == 0, 0, _ROUNDS), narrow, start)[1]


def _along(exponent: Exponent, contour: Contour) -> Callable[[jax.Array], jax.Array]:
    return lambda u: exponent(contour.power[:, None] + 1j * u) - contour.log_moment[:, None]


def edges_along(exponent: Exponent, contour: Contour, panels: int = filon.PANELS) -> jax.Array:
    along = _along(jax.lax.stop_gradient(exponent), contour)
    return filon.panel_edges(along, panels, contour.clearance[:, None])


def sample(
    exponent: Exponent,
    kernel: Callable[[Array], Array],
    contour: Contour,
    edges: jax.Array,
    which: Real = 0,
    slices: Real = 1,
) -> Integrand:
    """On the panels between `edges`, or on some of their slices."""
    expansion = filon.expand(
        _along(exponent, contour),
        lambda u: kernel(contour.power[:, None, None] + 1j * u),
        *filon.slice_panels(edges, which, slices),
    )
    doubt = filon.Doubt.of(expansion, jnp.max(which) == slices - 1)
    return Integrand(expansion, contour.power, contour.log_moment, doubt)


def over_slices(part: Callable[[jax.Array], Attempt], slices: jax.Array) -> Attempt:
    """The mean of the values of `part(0)` to `part(slices - 1)`, with the sum of their errors."""

    def add(total: Attempt, which: jax.Array) -> tuple[Attempt, None]:
        def added() -> Attempt:
            value, error = part(jnp.minimum(which, slices - 1))
            new = Attempt(total.value + value / slices, total.error + error)
            return jax.tree.map(lambda x, y: jnp.where(which < slices, x, y), new, total)

        return jax.lax.cond(_in_any_lane(which < slices), added, lambda: total), None

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(part, slices))
    each = jnp.arange(filon.MOST_SLICES, dtype=slices.dtype)
    return jax.lax.scan(jax.checkpoint(add, prevent_cse=False), nothing, each)[0]


def vanilla_kernel(z: Array) -> Array:
    return 1 / (z * (z - 1))


def time_value(integrand: Integrand, integral: jax.Array, k: jax.Array, most: jax.Array) -> Attempt:
    """The out-of-the-money price over the level, at k = log(level / strike).

    `most` is its upper bound, the lesser of forward and strike, in the same unit.
    """
    residue = jnp.where(integrand.power == 0.5, most, 0.0)
    return _rescale(integrand, integral, k, integrand.power - 1, residue)


def tail_chance(
    integrand: Integrand, integral: jax.Array, k: jax.Array, side: jax.Array
) -> Attempt:
    """The chance of ending above the strike, or below it if `side` is -1. The kernel is 1 / z."""
    residue = jnp.where((side < 0) & (integrand.power > 0), 1.0, 0.0)
    return _rescale(integrand, side * integral, k, integrand.power, residue)


def _rescale(
    integrand: Integrand, integral: jax.Array, k: jax.Array, rate: Array, residue: jax.Array
) -> Attempt:
    """residue + exp(rate k) integral, with the moment put back."""
    # Only strikes on the other side of the line reach the cap. They must not overflow.
    scale = jnp.exp(jnp.minimum(rate * k + integrand.log_moment, 40.0))
    precision = jnp.finfo(scale.dtype)
    error = scale * integrand.doubt.error(k) + precision.eps * residue + precision.tiny
    return Attempt(residue + scale * integral, jax.lax.stop_gradient(error))


def best_attempt(attempt: Callable[[Aim], Attempt], side: Array, tolerance: float) -> Attempt:
    """Try lines until each value is within `tolerance` of itself; its `side` is 0 to try none.

    The lines share one compiled loop. No value depends on which others are asked for.
    """

    def visit(best: Attempt, aim: Aim) -> tuple[Attempt, None]:
        first, rough = aim.side == 0, best.is_rough(side, aim, tolerance)

        def improve() -> Attempt:
            new = attempt(aim)
            better = first | (rough & (new.error < best.error))
            return jax.tree.map(lambda x, y: jnp.where(better, x, y), new, best)

        return jax.lax.cond(first | _in_any_lane(rough.any()), improve, lambda: best), None

    nothing = jnp.zeros(side.shape, float)
    return jax.lax.scan(visit, Attempt(nothing, nothing), Aim(*np.array(aims()).T))[0]


@jax.custom_batching.custom_vmap
def _in_any_lane(flag: jax.Array) -> jax.Array:
    """One answer for all the lanes of a `vmap`, which would otherwise run both branches."""
    return flag


@_in_any_lane.def_vmap
def _across_lanes(_: int, __: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return _in_any_lane(flags.any()), False
