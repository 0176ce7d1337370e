"""Expectations of simple payoffs of a lognormal variable S, with variance 0 allowed.

`log_forward` is log E[S], `variance` is that of log S, and `sign` is +1 for a call, -1 for a put.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from ivi_jax.checks.data import Real, magnitude
from ivi_jax.numerics.elementary import inverse, log, sqrt
from ivi_jax.numerics.stable import negligible
from ivi_jax.runtime.fusion import stored
from ivi_jax.runtime.jax_settings import usual_promotion

_CERTAIN = 40.0  # Standard deviations beyond which the normal density underflows.


@jax.custom_jvp
def normal_cdf(x: Real) -> jax.Array:
    """P(N < x). It is `stored`, or XLA would compile its hundred operations again for each use."""
    return stored(0.5 * jax.lax.erfc(x * -math.sqrt(0.5)))


normal_cdf.defjvps(lambda d_x, _, x: d_x * normal_pdf(x))


def normal_pdf(x: Real) -> jax.Array:
    return jnp.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


def standardise(distance: Real, variance: Real) -> tuple[jax.Array, jax.Array]:
    """Return distance / deviation, clipped to where it is certain, and the deviation."""
    flat = variance < negligible()
    deviation = sqrt(jnp.where(flat, 1.0, variance))
    certain = flat | (magnitude(distance) > (_CERTAIN + deviation) * deviation)
    score = jnp.where(certain, 0.0, distance) * inverse(deviation)
    limit = jnp.sign(distance) * (_CERTAIN + deviation)
    return jnp.where(certain, jax.lax.stop_gradient(limit), score), jnp.where(flat, 0.0, deviation)


def log_level(level: Real) -> jax.Array:
    """The logarithm of a strike or barrier: -inf at or below 0, with a finite derivative."""
    worthless = level <= 0
    return jnp.where(worthless, -jnp.inf, log(jnp.where(worthless, 1.0, level)))


def _exercise_scores(log_ratio: Real, variance: Real) -> tuple[jax.Array, jax.Array, jax.Array]:
    score, deviation = standardise(log_ratio, variance)
    return score + deviation / 2, score - deviation / 2, deviation


def digital(log_forward: Real, strike: Real, variance: Real, sign: Real) -> jax.Array:
    """P(sign (S - strike) > 0)."""
    return normal_cdf(sign * _exercise_scores(log_forward - log_level(strike), variance)[1])


def vanilla(log_forward: Real, strike: Real, variance: Real, sign: Real) -> jax.Array:
    """E[(sign (S - strike))^+]: Black's formula."""
    log_ratio = log_forward - log_level(strike)
    scores = _exercise_scores(log_ratio, variance)
    shares, cash = (sign * normal_cdf(sign * score) for score in scores[:2])
    forward, flat = jnp.exp(log_forward), scores[2] == 0
    vega = jnp.where(flat, 0.0, forward * normal_pdf(scores[0])) / jnp.where(
        flat, 1.0, 2 * scores[2]
    )
    return _black((log_forward, strike, variance), (stored(forward * shares), -cash, vega))


@jax.custom_jvp
def _black(inputs: tuple[Real, ...], slopes: tuple[jax.Array, ...]) -> jax.Array:
    return jnp.maximum(slopes[0] + slopes[1] * inputs[1], 0.0)


@usual_promotion()
def _black_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """The terms that cancel in Black's derivatives are left out, which keeps gamma accurate."""
    value, pairs = _black(*primals), zip(primals[1], tangents[0], strict=True)
    terms = [slope * move for slope, move in pairs if not isinstance(move, SymbolicZero)]
    return value, sum(terms, jnp.zeros_like(value))


_black.defjvp(_black_jvp, symbolic_zeros=True)
