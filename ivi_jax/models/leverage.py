"""A spot whose volatility is a function of time and of itself, times the root of the variance.

A step must know its leverage before it starts, or S is no martingale. Freezing it there misses
how it moves within the step, which biases the smile at order 1. So each step also pays what the
one before missed, as the Adams-Bashforth method does: its squared leverage is
L^2(S) + (L^2(S) - L^2(S a step ago)) / 2. All three read this step's table, averaged over the
step: only the spot is a step old. That makes the error of order 2.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, Real
from ivi_jax.models.diffusion import Diffusion, Increments, SpotStep
from ivi_jax.models.table import SpotTable, mean_squares, place_among, place_of, spline
from ivi_jax.runtime.fusion import with_stored_slopes

# The cap on rho L sigma dt. Above 1, S would lose mass, and the extrapolation may still add to L.
_STEEPEST = 0.75
_TINY = 1e-14


class Leverage(Diffusion):
    """dS / S = (r - q) dt + table(t, S) sqrt(V) dB. Its memory is where S was a step ago."""

    is_local = True
    first_node: Any = 0  # Where its table begins among a leg's constants.

    def __init__(self, table: SpotTable, rho_sigma: Real = 0.0) -> None:
        self.table, self.rho_sigma = table, rho_sigma

    def plan(self, ends: Array, lengths: Array) -> jax.Array:
        ends, lengths = ends[:, 0, 0], lengths[:, 0, 0]  # Such models have one row.
        return self.capped(mean_squares(self.table, ends, lengths), lengths[:, None])

    def capped(self, squares: jax.Array, length: Array) -> jax.Array:
        """The squared leverages, capped by `_STEEPEST` for a step of this length."""
        steepness = jnp.maximum(self.rho_sigma * length / _STEEPEST, 1e-9)
        return jnp.minimum(squares, steepness**-2).astype(jnp.float32)

    def start(self, shape: tuple[int, int]) -> jax.Array:
        return jnp.zeros(shape, jnp.float32)  # 0 marks the first step: no real place is 0.

    def log_centre(self) -> Real:
        return jnp.log(self.table.centre)

    def place(self, log_spot: Array) -> jax.Array:
        return place_of(self.table, (log_spot - self.log_centre()).astype(jnp.float32))

    def variance_factor(self, constants: jax.Array, log_spot: Array) -> jax.Array:
        return spline(constants, self.place(log_spot), self.first_node).astype(float)

    def step(
        self, constants: jax.Array, memory: jax.Array, log_spot: Array, driver: Increments
    ) -> tuple[SpotStep, jax.Array]:
        place = self.place(log_spot)
        now = spline(constants, place, self.first_node)
        earlier = spline(constants, jnp.where(memory > 0, memory, place), self.first_node)
        leverage = with_stored_slopes(jnp.sqrt(now * _extrapolation(earlier / now))).astype(float)
        step = driver.levered(leverage)
        rate = self._tilt_rate(constants, log_spot, driver.integrated_variance, step.shock_variance)
        return step._replace(tilt_rate=rate), jnp.where(driver.length > 0, place, memory)

    def _tilt_rate(
        self, constants: jax.Array, log_spot: Array, integrated: Array, shock_variance: Array
    ) -> jax.Array:
        """The `rate` of `numerics.likelihood_ratio` for this step's shock.

        A step multiplies a pathwise derivative by 1 + (dL / d log S) dB, so under a rough leverage
        the derivatives of a few paths grow without bound. With q the variance of that factor, the
        share q / (1 + q) of the derivative passes to the likelihood ratio, which stops its third
        moment from growing.
        """

        def leverage(log_spot: jax.Array) -> jax.Array:
            return jnp.sqrt(self.variance_factor(jax.lax.stop_gradient(constants), log_spot))

        slope = jax.jvp(leverage, (jax.lax.stop_gradient(log_spot),), (jnp.ones_like(log_spot),))[1]
        share = 1 - 1 / (1 + slope**2 * integrated)
        return jnp.where(shock_variance > _TINY, share / (shock_variance + _TINY), 0.0)


class Leverages(Leverage):
    """Several assets' leverages, one to a row of paths. A leg's constants hold them end to end."""

    def __init__(self, each: list[Diffusion]) -> None:
        ones = Leverage(SpotTable(np.ones(1), np.ones(()), np.ones(()), np.ones((1, 4))))
        self.each = [own if isinstance(own, Leverage) else ones for own in each]
        self.nodes = np.array([[own.table.values.shape[-1]] for own in self.each], np.int32)
        self.first_node = self.nodes.cumsum(0, np.int32) - self.nodes

    def plan(self, ends: Array, lengths: Array) -> jax.Array:
        return jnp.concatenate([own.plan(ends, lengths) for own in self.each], -1)

    def log_centre(self) -> Real:
        return jnp.log(jnp.stack([own.table.centre for own in self.each]))[:, None]

    def place(self, log_spot: Array) -> jax.Array:
        widths = jnp.stack([own.table.width for own in self.each])[:, None]
        log_ratio = (log_spot - self.log_centre()).astype(jnp.float32)
        return place_among(self.nodes.astype(np.float32), widths, log_ratio)


def _extrapolation(ratio: jax.Array) -> jax.Array:
    """(3 - ratio) / 2, bent smoothly beyond a ratio of 2 so that it stays positive."""
    return jnp.where(ratio < 2, 1.5 - ratio / 2, 0.25 + 0.25 / (2 * jnp.maximum(ratio, 2) - 3))
