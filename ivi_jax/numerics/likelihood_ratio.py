"""A mix of the pathwise and the likelihood-ratio method (Glasserman, 2004, chapter 7).

Let X be Gaussian with variance v, and let its mean move by dm. The pathwise method moves the draw:
d E f(X) = E[f'(X)] dm. The likelihood-ratio method weights it: E[f(X) (X - mean) / v] dm. Any mix
is unbiased too, and the second is the less noisy where f is steep.

We mix them by exponential tilting. X is drawn with the mean m - p v, and its path is weighted by
the likelihood ratio exp(p (X - m + p v / 2)). The tilt p is 0, so no price changes. But its
derivative is `rate` dm, which passes the share `rate` v of the move from the draw to the weight.
"""

from typing import Any

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array, Real
from ivi_jax.runtime.primitive import with_fixed_jvp


def tilted(
    mean: jax.Array, shock: jax.Array, variance: Array, rate: Real
) -> tuple[jax.Array, jax.Array]:
    """The tilted `shock` of the Gaussian draw `mean` + `shock`, and its likelihood ratio.

    `rate` must not depend on the shock.
    """
    shift, log_ratio = _shift_and_log_ratio(mean, shock, variance, jax.lax.stop_gradient(rate))
    return shock + shift, jnp.exp(log_ratio)


def tilt_near_boundary(position: Array, distance: Array, variance: Array, least: Real) -> jax.Array:
    """The tilt p for a step of this `variance`. Its value is 0, and dp = rate x d `position`.

    rate = max(1 / (variance + distance^2 / 3), `least`), where `distance` is to a barrier or an
    exercise boundary. The share rate x variance of the derivative passes to the likelihood ratio.
    It nears 1 at the boundary, so a path arrives there with no pathwise derivative left. This
    formula gives about the least noise on real fits.
    """
    rate = jnp.maximum(1 / (variance + distance**2 / 3 + 1e-12), least)
    shift, _ = _shift_and_log_ratio(position, 0.0, 1.0, jax.lax.stop_gradient(rate))
    return -shift  # At a variance of 1, the shift is -p.


def weighted(payoff: jax.Array, ratio: jax.Array) -> jax.Array:
    """Each path's payoff times its likelihood ratio, with a leave-one-out baseline b.

    The ratio is 1, and its derivative is a score, whose mean is 0. So score (payoff - b) has the
    mean of score x payoff, and less variance. b is the mean of the other paths, since a baseline
    that included this one would add a bias (Kool, van Hoof and Welling, 2019).
    """
    count = payoff.shape[-1]
    baseline = (payoff.sum(-1, keepdims=True) - payoff) / max(count - 1, 1)
    return payoff + (ratio - 1) * (payoff - jax.lax.stop_gradient(baseline))


def _zeros(mean: jax.Array, *_: jax.Array) -> list[jax.Array]:
    """The shift and the log ratio: constant zeros, so that a price alone does none of this work."""
    return [jnp.zeros_like(mean)] * 2


def _shift_and_log_ratio_jvp(primals: Any, tangents: Any) -> Any:
    """Differentiates -p v and p (shock - p v / 2), where p = rate (mean - its value now)."""
    (mean, shock, variance, rate), (d_mean, d_shock, d_variance, _) = primals, tangents
    tilt, d_tilt = rate * (mean - jax.lax.stop_gradient(mean)), rate * d_mean
    d_shift = -d_tilt * variance - tilt * d_variance
    d_log_ratio = d_tilt * (shock - tilt * variance) + tilt * (d_shock - tilt * d_variance / 2)
    return _shift_and_log_ratio(*primals), [d_shift, d_log_ratio]


_shift_and_log_ratio = with_fixed_jvp(_zeros, _shift_and_log_ratio_jvp, outputs=2)
