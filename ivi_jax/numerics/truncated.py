"""A Gaussian confined to a range, with variance 0 allowed. Ranges exclude their ends."""

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Real
from ivi_jax.numerics.lognormal import normal_cdf, standardise
from ivi_jax.numerics.quantile import SMALLEST_TAIL, upper_quantile

_HOPELESS = 1.5e-10  # As far out as the random normals reach.


def tails(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """P(N < x) and P(N > x), each to full precision."""
    small = normal_cdf(jnp.where(x < 0, x, -x))
    return jnp.where(x < 0, small, 1 - small), jnp.where(x < 0, 1 - small, small)


def _split(
    mean: jax.Array, variance: jax.Array, low: Real, high: Real | None
) -> tuple[jax.Array, ...]:
    """The chances below, inside and above the range, and the deviation."""
    score, deviation = standardise(low - mean, variance)
    below, inside = tails(score)
    above, on_edge = jnp.zeros(()), mean == low
    if high is not None:
        not_above, above = tails(standardise(high - mean, variance)[0])
        inside, on_edge = (
            jnp.where(score > 0, inside - above, not_above - below),
            on_edge | (mean == high),
        )
    return below, jnp.where(on_edge & (deviation == 0), 0.0, inside), above, deviation


def chance_between(mean: jax.Array, variance: jax.Array, low: Real, high: Real | None) -> jax.Array:
    return _split(mean, variance, low, high)[1]


def truncated_normal(
    mean: jax.Array, variance: jax.Array, normal: jax.Array, low: Real, high: Real | None = None
) -> tuple[jax.Array, jax.Array]:
    """The chance of the range, and a draw inside it at the quantile of `normal`.

    Where that chance is hopeless it is reported as 0, and the draw is `low` + 1.
    """
    return truncated_at(mean, variance, tails(normal.astype(jnp.float32)), low, high)


def truncated_at(
    mean: jax.Array, variance: jax.Array, shares: tuple[Real, Real], low: Real, high: Real | None
) -> tuple[jax.Array, jax.Array]:
    """The same, for the draw that has these shares of the range under and over it."""
    (below, inside, above, deviation), (under, over) = _split(mean, variance, low, high), shares
    lower, upper = below + inside * under, above + inside * over
    size = upper_quantile(jnp.maximum(jnp.where(lower < upper, lower, upper), SMALLEST_TAIL))
    draw = jnp.clip(mean + deviation * jnp.where(lower < upper, -size, size), low, high)
    hopeless = inside < _HOPELESS
    return jnp.where(hopeless, 0.0, inside), jnp.where(hopeless, low + 1.0, draw)
