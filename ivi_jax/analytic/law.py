"""The exact law of a model or a scheme on a product's dates; see `products.base.Law`."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from ivi_jax.analytic import filon
from ivi_jax.analytic.riccati import heston_riccati
from ivi_jax.analytic.volterra_riccati import volterra_transform
from ivi_jax.models import Dynamics
from ivi_jax.schemes.affine import log_transform
from ivi_jax.schemes.base import Transform
from ivi_jax.support.data import Numeric
from ivi_jax.support.lognormal import log_level
from ivi_jax.support.stable import negligible

_LOG_SPACING = 0.35  # The trapezoid rule then errs by about exp(-pi^2 / 0.35).


@dataclasses.dataclass(frozen=True)
class AffineLaw:
    """`intervals` has a row for each grid, and `rows` maps the product's elements to them.

    A grid may be finer than the product's dates: `owners` gives each interval's next date.
    """

    transform: Transform
    model: Dynamics
    intervals: jax.Array
    owners: jax.Array
    rows: jax.Array
    times: jax.Array
    spot: jax.Array
    forwards: jax.Array

    def _exponent(self, tilt: Numeric, weights: Numeric, u: Numeric, w: Numeric = 0.0) -> jax.Array:
        """log E[exp((tilt + u weights) . R + w U)] for each grid, with u and w on a last axis."""
        tilt, weights = (
            jnp.broadcast_to(x, self.times.shape[-1])[self.owners.T][..., None]
            for x in (tilt, weights)
        )
        return self.transform(self.model, self.intervals, tilt + weights * u + 0j, w)

    def _invert(self, expansion: filon.Expansion, k: Numeric) -> jax.Array:
        return filon.integrate(jax.tree.map(lambda leaf: leaf[self.rows], expansion), k)

    def _is_flat(self) -> jax.Array:
        """Where there is no variance at all: no transform decays, and the payoff is certain."""
        return self.model.mean_integrated_variance(self.times[..., -1]) < negligible() ** 2

    def log_moment(self, weights: Numeric, variance_weight: Numeric = 0.0) -> jax.Array:
        return self._exponent(0.0, weights, 1.0, variance_weight).real[self.rows, 0]

    def vanilla(
        self,
        level: Numeric,
        strike: Numeric,
        sign: Numeric,
        *,
        weights: Numeric = 1.0,
        tilt: Numeric = 0.0,
        convexity: Numeric = 0.0,
    ) -> jax.Array:
        """By Lewis's formula for E[min(S, strike)], whose contour always lies in the strip."""
        expansion = lewis_expansion(lambda u: self._exponent(tilt, weights, u))
        certain = (strike <= 0) | self._is_flat()
        k = jnp.where(certain, 0.0, -log_level(strike / level))
        forward, scale = level * jnp.exp(convexity), level * jnp.exp(-k / 2)
        smaller = jnp.where(forward < strike, forward, strike)
        time_value = _denoise(smaller - scale * self._invert(expansion, k), scale, smaller)
        intrinsic = jnp.where(sign > 0, forward, strike) - smaller
        return intrinsic + jnp.where(certain, 0.0, time_value)

    def probability_above(self, level: Numeric, strike: Numeric) -> jax.Array:
        """The slope of Lewis's formula in the strike."""
        expansion = filon.expand(
            lambda u: self._exponent(0.0, 1.0, 0.5 + 1j * u), lambda u: 1 / (0.5 + 1j * u)
        )
        certain = (strike <= 0) | self._is_flat()
        k = jnp.where(certain, 0.0, -log_level(strike / level))
        chance = _denoise(jnp.exp(k / 2) * self._invert(expansion, k), 4 * jnp.exp(k / 2), 1.0)
        return jnp.where(certain, (1 + jnp.sign(level - strike)) / 2, chance)

    def _log_laplace(self, z: Numeric) -> jax.Array:
        """log E[exp(-z U)] for each grid, with z on a last axis."""
        return self._exponent(0.0, 0.0, 0.0, -z)

    def _grid_means(self) -> jax.Array:
        zero = jnp.zeros(1)
        return -jax.jvp(lambda z: self._log_laplace(z).real, (zero,), (zero + 1,))[1]

    def mean_variance(self) -> jax.Array:
        return self._grid_means()[self.rows, 0]

    def mean_volatility(self) -> jax.Array:
        """The integral of (1 - E[exp(-z U)]) z^(-3/2) / (2 sqrt(pi)), by trapezoids in log z.

        The same integral for a constant U is known, and taking it out shortens both tails.
        """
        mean = self._grid_means()
        flat = mean < negligible()
        mean, reach = jnp.where(flat, 1.0, mean), -1.5 * math.log(jnp.finfo(mean.dtype).eps)
        z = jnp.exp(jnp.arange(-reach, reach, _LOG_SPACING))
        excess = jnp.expm1(self._log_laplace(z / mean).real) - jnp.expm1(-z)
        concavity = (excess / jnp.sqrt(z)).sum(-1, keepdims=True) * _LOG_SPACING
        value = jnp.sqrt(mean) * (1 - concavity / (2 * math.sqrt(math.pi)))
        return jnp.where(flat, 0.0, value)[self.rows, 0]

    def variance_option(self, strike: Numeric, sign: Numeric) -> jax.Array:
        """The put's Laplace transform in the strike is E[exp(-z U)] / z^2."""
        mean = self.mean_variance()
        certain = (strike <= 0) | (mean < negligible())
        # The contour is z = (1 + 2iu) / scale, so each strike needs a transform of its own.
        scale = jax.lax.stop_gradient(jnp.where(certain, 1.0, jnp.maximum(strike, mean)))
        each = self._with_a_grid_for_each(scale.shape)
        expansion = filon.expand(
            lambda u: each._log_laplace((1 + 2j * u) / scale.reshape(-1, 1)),
            lambda u: 2 / (1 + 2j * u) ** 2,
        )
        put = scale * jnp.exp(strike / scale) * each._invert(expansion, 2 * strike / scale)
        smaller = jnp.where(mean < strike, mean, strike)
        time_value = _denoise(put - (strike - smaller), 16 * scale, smaller)
        return jnp.where(sign > 0, mean, strike) - smaller + jnp.where(certain, 0.0, time_value)

    def _with_a_grid_for_each(self, shape: tuple[int, ...]) -> "AffineLaw":
        rows = jnp.broadcast_to(self.rows, shape).ravel()
        return dataclasses.replace(
            self,
            intervals=self.intervals[rows],
            owners=jnp.broadcast_to(self.owners, self.intervals.shape)[rows],
            rows=jnp.arange(len(rows)).reshape(shape),
        )


def model_transform(model: Dynamics, intervals: jax.Array, u: Numeric, w: Numeric) -> jax.Array:
    """The model's own `Transform`."""
    if model.kernel is None:
        return log_transform(heston_riccati, model, intervals, u, w)
    return volterra_transform(model, intervals, u, w)


def lewis_expansion(
    exponent: Callable[[jax.Array], jax.Array], panels: int = filon.PANELS
) -> filon.Expansion:
    """Its integral at k = log(level / strike), times sqrt(level strike), is E[min(S, strike)]."""
    return filon.expand(lambda u: exponent(0.5 + 1j * u), lambda u: 1 / (u * u + 0.25), panels)


def _denoise(value: jax.Array, scale: Numeric, most: Numeric) -> jax.Array:
    """Keep a value in [0, most], and report as 0 what is only the rounding of `scale`.

    The derivatives are left as they are: they are accurate in absolute terms either way.
    """
    noise = 16 * jnp.finfo(value.dtype).eps * scale
    cleaned = jnp.where(value < noise, 0.0, jnp.minimum(value, most))
    return jax.lax.stop_gradient(cleaned) + (value - jax.lax.stop_gradient(value))
