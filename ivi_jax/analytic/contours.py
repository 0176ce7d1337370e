"""Where to integrate a transform, so that a small price keeps its digits.

A price is an integral of E[exp(z R)] along a line Re z = power. Lewis's line, at 1/2, suits every
model, but it gives a far option as the difference of two numbers the size of the spot. Beyond the
poles at 1 and 0, the integral is the call or the put itself, and near the saddle point nothing
cancels. So each wing has a few lines, which all strikes of a row share, and a line is tried only
if some price is still rough. They are found from the exponent alone, whatever the model.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.analytic import filon
from ivi_jax.analytic.transforms import Exponent
from ivi_jax.checks.data import Array, Real
from ivi_jax.runtime.fusion import stored

_NEAREST, _OCTAVES = 2.0**-10, 32.0  # The search covers distances from 2^-10 to 2^22 from a pole.
_ROUNDS, _SECTIONS = 3, 10


class Aim(NamedTuple):
    """What a line of integration is chosen for: a wing, and how small its prices are."""

    side: Real  # 1 for high strikes, -1 for low ones, and 0 for Lewis's line.
    depth: Real  # The line passes through the saddle point of prices near exp(-depth),
    margin: Real  # unless moments explode within this share of its distance from the pole.


class Contour(NamedTuple):
    """For each row, the line of integration Re z = `power`, and the edges of its panels."""

    power: jax.Array
    log_moment: jax.Array  # log E[exp(power R)], or 0 on Lewis's line. Scales the integrand.
    edges: jax.Array


class Attempt(NamedTuple):
    """The values that one line of integration gives, and estimates of their absolute errors."""

    value: Array
    error: Array
    extras: Any = ()  # Whatever else comes from the same line.

    def is_rough(self, side: Array, aim: Aim, tolerance: float) -> Array:
        """Where a value is on the side of `aim`, and its relative error exceeds `tolerance`."""
        return (side == aim.side) & (self.error > tolerance * self.value)


def aims() -> list[Aim]:
    """Lewis's line, then each wing's from the inside out. float64 needs none near the money."""
    steps = [(2.5, 1 / 2), (16.0, 1 / 6), (48.0, 1 / 24)][_is_double() :]
    return [Aim(0.0, 0.0, 0.0), *(Aim(side, *step) for side in (1.0, -1.0) for step in steps)]


def _is_double() -> bool:
    return jnp.result_type(float) == jnp.float64


def find_contour(exponent: Exponent, aim: Aim, panels: int) -> Contour:
    """The farthest line that meets `aim`, or Lewis's if the moments allow none."""
    return _search(jax.lax.stop_gradient(exponent), aim, panels)


@functools.partial(jax.jit, static_argnames="panels")
def _search(exponent: Exponent, aim: Aim, panels: int) -> Contour:
    """Each round narrows the line's distance from the pole, where 0 stands for Lewis's line.

    A last round samples the line, to place its panels. One loop, so the exponent compiles once.
    """
    rows, pole = len(exponent.transform.lengths), jnp.maximum(aim.side, 0.0)
    frequencies = np.r_[0.0, filon.probes()]
    width = max(len(frequencies), 2 * _SECTIONS)
    steps = _OCTAVES / _SECTIONS ** np.arange(1.0, _ROUNDS + 1)
    ratios = 2 ** np.outer([*steps, 0.0], np.arange(width) % _SECTIONS)
    is_beyond = np.arange(width) >= _SECTIONS

    def power_at(distance: jax.Array) -> jax.Array:
        return jnp.where(distance > 0, pole + aim.side * distance, 0.5)

    def narrow(turn: jax.Array, state: tuple[Any, Any]) -> tuple[jax.Array, jax.Array]:
        is_last, distances = turn == _ROUNDS, state[0] * jnp.asarray(ratios)[turn]
        powers = power_at(distances * jnp.where(is_beyond & ~is_last, 1 + aim.margin, 1.0))
        # Each constant that XLA took out of the loop would be one more kernel to compile.
        own = jax.lax.optimization_barrier((exponent, turn))[0]
        logs = own(jax.lax.complex(powers, is_last * np.resize(frequencies, (1, width))))
        logs = stored(jnp.where(is_last | (logs.imag == 0), logs.real, jnp.nan))
        here, beyond = logs[:, :_SECTIONS], logs[:, _SECTIONS : 2 * _SECTIONS]
        # The Legendre transform by a secant, times the margin.
        depth = beyond - here * (1 + aim.margin)
        meets = is_last | (jnp.isfinite(depth) & (depth < aim.depth * aim.margin))
        nearer = jnp.pad(distances[:, : _SECTIONS - 1], ((0, 0), (1, 0)))
        farthest = jnp.where(meets, distances[:, _SECTIONS - 1 : _SECTIONS], nearer)
        return farthest.min(-1, keepdims=True), logs

    is_lewis = aim.side == 0
    start = (
        jnp.full((rows, 1), jnp.where(is_lewis, 0.0, _NEAREST), float),
        jnp.zeros((rows, width)),
    )
    distance, logs = jax.lax.fori_loop(is_lewis * _ROUNDS, _ROUNDS + 1, narrow, start)
    log_moment = jnp.where(distance > 0, logs[:, :1], 0.0)
    # The line is at least this far from any singularity.
    clearance = jnp.where(distance > 0, distance * aim.margin, 0.5)
    edges = filon.panel_edges(logs[:, 1 : len(frequencies)] - log_moment, panels, clearance)
    return Contour(power_at(distance)[:, 0], log_moment[:, 0], edges)


def best_attempt(
    attempt: Callable[[Aim], Attempt], side: Array, tolerance: float, extras: Any = ()
) -> Attempt:
    """The best of `attempt` over the lines, tried until each relative error is within `tolerance`.

    The lines share one compiled loop. No value depends on which others are asked for. A value
    whose `side` is 0 takes Lewis's line alone. `extras` is shaped like those of each attempt.
    """

    def visit(best: Attempt, aim: Aim) -> tuple[Attempt, None]:
        first, rough = aim.side == 0, best.is_rough(side, aim, tolerance)

        def improve() -> Attempt:
            new = attempt(aim)
            better = first | (rough & (new.error < best.error))
            return jax.tree.map(lambda x, y: jnp.where(better, x, y), new, best)

        return jax.lax.cond(first | in_any_lane(rough.any()), improve, lambda: best), None

    nothing = jnp.zeros(side.shape, float)
    return jax.lax.scan(visit, Attempt(nothing, nothing, extras), Aim(*np.array(aims()).T))[0]


@jax.custom_batching.custom_vmap
def in_any_lane(flag: jax.Array) -> jax.Array:
    """`flag`, or under `vmap` whether any lane has it: a batched `cond` would run both branches."""
    return flag


@in_any_lane.def_vmap
def _across_lanes(_: int, __: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_lane(flags.any()), False
