"""A spot whose volatility is a function of time and of itself, times the root of the variance.

A step must know its leverage before it starts, or S is no martingale. Freezing it there misses
how it moves within the step, which biases the smile at order 1. So each step also pays what the
one before missed, as the Adams-Bashforth method does: its squared leverage is
L^2(now) + (L^2(now) - L^2(a step ago)) / 2. That makes the error of order 2.
"""

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array, Real
from ivi_jax.checks.errors import NoExactPriceError
from ivi_jax.models.spot import MotionDraw, Move, Passage, SpotMotion
from ivi_jax.models.table import SpotTable, mean_squares, place_of, spline
from ivi_jax.runtime.fusion import with_stored_slopes

_STEEPEST = 0.75  # Of rho L sigma dt. Above 1, with the step's own addition, S would lose mass.
# Each step multiplies a path's derivatives by 1 + (dL / d log S) dB, so under a rough leverage a
# few paths' grow without bound. Pulling them back by this many times that factor's variance stops
# their third moments from growing.
_PULL, _TINY = 1.0, 1e-14


class Leverage(SpotMotion):
    """dS / S = (r - q) dt + table(t, S) sqrt(V) dB. It remembers where S was a step ago."""

    reads_spot = True

    def __init__(self, table: SpotTable, rho_sigma: Real = 0.0) -> None:
        self.table, self.rho_sigma = table, rho_sigma

    def plan(self, ends: Array, lengths: Array) -> jax.Array:
        ends, lengths = ends[:, 0, 0], lengths[:, 0, 0]  # Such models have one grid.
        return self.capped(mean_squares(self.table, ends, lengths), lengths[:, None])

    def capped(self, squares: jax.Array, length: Array) -> jax.Array:
        """The squared leverages that a step of this length uses."""
        steepness = jnp.maximum(self.rho_sigma * length / _STEEPEST, 1e-9)
        return jnp.minimum(squares, steepness**-2).astype(jnp.float32)

    def start(self, shape: tuple[int, int]) -> jax.Array:
        return jnp.zeros(shape, jnp.float32)  # No place is 0.

    def place(self, log_spot: Array) -> jax.Array:
        return place_of(self.table, (log_spot - jnp.log(self.table.centre)).astype(jnp.float32))

    def variance_factor(self, constants: jax.Array, log_spot: Array) -> jax.Array:
        return spline(constants, self.place(log_spot)).astype(float)

    def move(self, memory: jax.Array, passage: Passage, draw: MotionDraw) -> tuple[Move, jax.Array]:
        place = self.place(passage.log_spot)
        now = spline(passage.constants, place)
        earlier = spline(passage.constants, jnp.where(memory > 0, memory, place))
        leverage = with_stored_slopes(jnp.sqrt(now * _extrapolation(earlier / now))).astype(float)
        scaled = passage._replace(
            martingale=leverage * passage.martingale,
            integrated_variance=leverage**2 * passage.integrated_variance,
            spot_variance=leverage**2 * passage.spot_variance,
            confinement=passage.confinement / leverage,
        )
        move = super().move(memory, scaled, draw)[0]
        steepness = (
            self._slope(passage.constants, passage.log_spot) ** 2 * passage.integrated_variance
        )
        share = 1 - 1 / (1 + _PULL * steepness)
        pull = jnp.where(move.shock_variance > _TINY, share / (move.shock_variance + _TINY), 0.0)
        return move._replace(leverage=leverage, pull=pull), jnp.where(
            passage.length > 0, place, memory
        )

    def _slope(self, constants: jax.Array, log_spot: Array) -> jax.Array:
        """Of the leverage in log S."""

        def leverage(log_spot: jax.Array) -> jax.Array:
            return jnp.sqrt(self.variance_factor(jax.lax.stop_gradient(constants), log_spot))

        return jax.jvp(leverage, (jax.lax.stop_gradient(log_spot),), (jnp.ones_like(log_spot),))[1]

    def exponent(self, power: Array) -> Real:
        raise NoExactPriceError(
            "a model with a local volatility has no transform, so no Fourier price, exact bias or "
            "control: use price(), or pde_price() for a LocalVol's Europeans"
        )


def _extrapolation(ratio: jax.Array) -> jax.Array:
    """(3 - ratio) / 2, bent smoothly beyond a ratio of 2 so that it stays positive."""
    return jnp.where(ratio < 2, 1.5 - ratio / 2, 0.25 + 0.25 / (2 * jnp.maximum(ratio, 2) - 3))
