"""Expectations of simple payoffs of a lognormal variable S, with variance 0 allowed.

`log_forward` is log E[S], `variance` is that of log S, and `sign` is +1 for a call, -1 for a put.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Real, magnitude
from ivi_jax.numerics.fusion import stored
from ivi_jax.numerics.stable import horner, negligible

_CERTAIN = 40.0  # Standard deviations beyond which the normal density underflows.


@jax.custom_jvp
def normal_cdf(x: Real) -> jax.Array:
    """Stored: XLA would compile its hundred operations again for each use."""
    return stored(0.5 * jax.lax.erfc(x * -math.sqrt(0.5)))


normal_cdf.defjvps(lambda d_x, _, x: d_x * normal_pdf(x))


def normal_pdf(x: Real) -> jax.Array:
    return jnp.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


def mills(d: jax.Array) -> jax.Array:
    """Mills' ratio. JAX's `erfcx` would do, but it returns 0 near 26.5, where erfc underflows."""
    far = d > (30 if d.dtype == jnp.float64 else 10)
    near, inverse = jnp.where(far, 0.0, d), 1 / jnp.where(far, d, 1.0)
    direct = normal_cdf(-near) * jnp.exp(near * near / 2) * math.sqrt(2 * math.pi)
    return jnp.where(far, inverse * horner([1, -1, 3, -15, 105, -945, 10395], inverse**2), direct)


def standardise(distance: Real, variance: Real) -> tuple[jax.Array, jax.Array]:
    """Return distance / deviation, clipped to where it is certain, and the deviation."""
    flat = variance < negligible()
    deviation = jnp.sqrt(jnp.where(flat, 1.0, variance))
    certain = flat | (magnitude(distance) > (_CERTAIN + deviation) * deviation)
    score = jnp.where(certain, 0.0, distance) / deviation
    limit = jnp.sign(distance) * (_CERTAIN + deviation)
    return jnp.where(certain, jax.lax.stop_gradient(limit), score), jnp.where(flat, 0.0, deviation)


def log_level(level: Real) -> jax.Array:
    """The logarithm of a strike or barrier: -inf at or below 0, with a finite derivative."""
    worthless = level <= 0
    return jnp.where(worthless, -jnp.inf, jnp.log(jnp.where(worthless, 1.0, level)))


def _exercise_scores(
    log_forward: Real, strike: Real, variance: Real
) -> tuple[jax.Array, jax.Array, jax.Array]:
    score, deviation = standardise(log_forward - log_level(strike), variance)
    return score + deviation / 2, score - deviation / 2, deviation


def digital(log_forward: Real, strike: Real, variance: Real, sign: Real) -> jax.Array:
    """P(sign (S - strike) > 0)."""
    return normal_cdf(sign * _exercise_scores(log_forward, strike, variance)[1])


@jax.custom_jvp
def vanilla(log_forward: Real, strike: Real, variance: Real, sign: Real) -> jax.Array:
    """E[(sign (S - strike))^+]: Black's formula."""
    d1, d2, _ = _exercise_scores(log_forward, strike, variance)
    value = sign * (jnp.exp(log_forward) * normal_cdf(sign * d1) - strike * normal_cdf(sign * d2))
    return jnp.maximum(value, 0.0)


@vanilla.defjvp
def _vanilla_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # The terms that cancel in Black's derivatives are left out, which keeps gamma accurate.
    log_forward, strike, variance, sign = primals
    d_log_forward, d_strike, d_variance, _ = tangents
    d1, d2, deviation = _exercise_scores(log_forward, strike, variance)
    forward, flat = jnp.exp(log_forward), deviation == 0
    vega = jnp.where(flat, 0.0, forward * normal_pdf(d1)) / jnp.where(flat, 1.0, 2 * deviation)
    return vanilla(*primals), (
        sign * forward * normal_cdf(sign * d1) * d_log_forward
        - sign * normal_cdf(sign * d2) * d_strike
        + vega * d_variance
    )
