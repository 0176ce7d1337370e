"""The exact law of a model or a scheme on a product's dates; see `products.law.Law`."""

import dataclasses
import math

import jax
import jax.numpy as jnp

from ivi_jax.analytic import filon
from ivi_jax.analytic.inversion import Inversion, Strikes, invert
from ivi_jax.analytic.transforms import Exponent, Transform
from ivi_jax.checks.data import Array, Real
from ivi_jax.checks.rules import nan_unless
from ivi_jax.models.base import process_of
from ivi_jax.models.jumps import Sampling
from ivi_jax.numerics.lognormal import log_level
from ivi_jax.numerics.stable import negligible, safe_sqrt

_LOG_SPACING = 0.35  # In log z, for `mean_volatility`. The error is about exp(-pi^2 / 0.35).
_TOLERANCE = {"float32": 1e-4, "float64": 1e-7}  # The relative error that ends the contour search.
_CLEAR = 16  # A value is resolved if it is this many times its error.
_UNKNOWN_CHANCE = 1e-3  # A digital's probability with this error or more is NaN, and not 0.


@dataclasses.dataclass(frozen=True)
class AffineLaw:
    """The `Law` of an affine transform. `rows` maps the product's elements to the transform's rows.

    A time grid may be finer than the product's dates: `owners` gives each leg's next date.
    """

    transform: Transform
    owners: jax.Array
    rows: Array
    times: Array
    spot: Array
    forwards: Array

    def _exponent(self, tilt: Real, weights: Real) -> Exponent:
        tilt, weights = (
            jnp.broadcast_to(x, self.times.shape[-1])[self.owners.T][..., None]
            for x in (tilt, weights)
        )
        return Exponent(self.transform, tilt, weights)

    def _rough_variance(self) -> Array:
        """An approximate variance of log S at the last date, good enough to choose a method."""
        model, years = jax.lax.stop_gradient((self.transform.model, self.times[..., -1]))
        process = process_of(model)
        jumps = process.jumps(Sampling()).exponent(jnp.array(0.5))
        return process.dynamics().mean_integrated_variance(years) - 8 * years * jumps

    def _is_flat(self) -> Array:
        """Where there is no variance at all: no transform decays, and the payoff is certain."""
        return self._rough_variance() < negligible() ** 2

    def log_moment(self, weights: Real, variance_weight: Real = 0.0) -> jax.Array:
        return self._exponent(0.0, weights)(1.0 + 0j, variance_weight).real[self.rows, 0]

    def vanilla(
        self,
        level: Real,
        strike: Real,
        sign: Real,
        *,
        weights: Real = 1.0,
        tilt: Real = 0.0,
        convexity: Real = 0.0,
    ) -> jax.Array:
        """The intrinsic value, plus the price of the option that is out of the money."""
        certain = (strike <= 0) | self._is_flat()
        k = jnp.where(certain, 0.0, -log_level(strike / level))
        forward = level * jnp.exp(convexity)
        smaller = jnp.where(forward < strike, forward, strike)
        side = jnp.where(certain, 0.0, jnp.where(forward < strike, 1.0, -1.0))
        exponent = self._exponent(tilt, weights)
        value, error = self._out_of_the_money(False, exponent, k, side, smaller / level)
        time_value = _denoise(level * value, _CLEAR * level * error, smaller)
        intrinsic = jnp.where(sign > 0, forward, strike) - smaller
        return intrinsic + jnp.where(certain, 0.0, time_value)

    def digital(self, level: Real, strike: Real, sign: Real) -> jax.Array:
        """The digital, from the out-of-the-money tail's probability: `vanilla`'s strike slope."""
        certain = (strike <= 0) | self._is_flat()
        k = jnp.where(certain, 0.0, -log_level(strike / level))
        middle = self._rough_variance() / 2
        side = jnp.where(k < middle, 1.0, -1.0)
        exponent, residue = self._exponent(0.0, 1.0), (1 - side) / 2
        value, error = self._out_of_the_money(True, exponent, k, side * ~certain, residue)
        tail = nan_unless(certain | (error < _UNKNOWN_CHANCE), _denoise(value, _CLEAR * error, 1.0))
        known = (1 + sign * jnp.sign(level - strike)) / 2
        return jnp.where(certain, known, jnp.where(sign == side, tail, 1 - tail))

    def _out_of_the_money(
        self, is_digital: bool, exponent: Exponent, k: jax.Array, side: jax.Array, residue: Array
    ) -> tuple[Array, Array]:
        inversion = Inversion(is_digital, _TOLERANCE[k.dtype.name])
        k, side = jnp.broadcast_arrays(k, side)
        return invert(inversion, exponent, Strikes(self.rows, side, residue), k)[:2]

    def _log_laplace(self, z: Array) -> jax.Array:
        """log E[exp(-z U)] for each row, with z on a last axis."""
        return self._exponent(0.0, 0.0)(0j, -z)

    def _row_means(self) -> jax.Array:
        zero = jnp.zeros(1)
        return -jax.jvp(lambda z: self._log_laplace(z).real, (zero,), (zero + 1,))[1]

    def mean_variance(self) -> jax.Array:
        return self._row_means()[self.rows, 0]

    def mean_volatility(self, added: Array) -> jax.Array:
        """E[sqrt(U + added)], by the trapezoid rule in log z.

        E[sqrt(U)] is the integral of (1 - E[exp(-z U)]) z^(-3/2) / (2 sqrt(pi)) over z > 0.
        The same integral for a constant U is known, and taking it out shortens both tails.
        """
        mean = self._row_means()
        flat = mean < negligible()
        mean, reach = jnp.where(flat, 1.0, mean), -1.5 * math.log(jnp.finfo(mean.dtype).eps)
        z = jnp.exp(jnp.arange(-reach, reach, _LOG_SPACING))
        excess = jnp.expm1(self._log_laplace(z / mean).real) - jnp.expm1(-z)
        mean, flat = mean[self.rows, 0], flat[self.rows, 0]
        excess = excess[self.rows] * jnp.exp(-z * (added / mean)[..., None])
        concavity = (excess / jnp.sqrt(z)).sum(-1) * _LOG_SPACING
        value = jnp.sqrt(mean + added) - jnp.sqrt(mean) * concavity / (2 * math.sqrt(math.pi))
        return jnp.where(flat, safe_sqrt(added), value)

    def variance_option(self, strike: Real, sign: Real) -> jax.Array:
        """An option on U, from the put's Laplace transform in the strike: E[exp(-z U)] / z^2."""
        mean = self.mean_variance()
        certain = (strike <= 0) | (mean < negligible())
        # The contour is z = (1 + 2iu) / scale, so each strike needs a transform of its own.
        scale = jax.lax.stop_gradient(jnp.where(certain, 1.0, jnp.maximum(strike, mean)))
        each = self._with_a_row_for_each(scale.shape)

        def exponent(u: Array) -> jax.Array:
            return each._log_laplace((1 + 2j * u) / scale.reshape(-1, 1))

        edges = filon.panel_edges(exponent(filon.probes()).real)
        expansion = filon.expand(
            exponent, lambda u: [2 / (1 + 2j * u) ** 2], *filon.slice_panels(edges)
        )
        (integral,) = filon.integrate(expansion, each.rows, 2 * strike / scale)
        put = scale * jnp.exp(strike / scale) * integral
        smaller = jnp.where(mean < strike, mean, strike)
        noise = 256 * jnp.finfo(put.dtype).eps * scale
        time_value = _denoise(put - (strike - smaller), noise, smaller)
        return jnp.where(sign > 0, mean, strike) - smaller + jnp.where(certain, 0.0, time_value)

    def _with_a_row_for_each(self, shape: tuple[int, ...]) -> "AffineLaw":
        rows = jnp.broadcast_to(self.rows, shape).ravel()
        return dataclasses.replace(
            self,
            transform=self.transform.on_rows(rows),
            owners=jnp.broadcast_to(self.owners, self.transform.lengths.shape)[rows],
            rows=jnp.arange(len(rows)).reshape(shape),
        )


def _denoise(value: Array, noise: Real, most: Real) -> jax.Array:
    """Keep a value in [0, most], and report as 0 what cannot be told from `noise`.

    The derivatives are left as they are: they are accurate in absolute terms either way.
    """
    cleaned = jnp.where(value < noise, 0.0, jnp.minimum(value, most))
    return jax.lax.stop_gradient(cleaned) + (value - jax.lax.stop_gradient(value))
