"""A mix of the pathwise and the likelihood-ratio method (Glasserman, 2004, chapter 7).

Let X be Gaussian with variance v, and let its mean move by dm. The pathwise method moves the draw:
d E f(X) = E[f'(X)] dm. The likelihood-ratio method weights it: E[f(X) (X - mean) / v] dm. Any mix
is unbiased too. Here the share `rate` v of the move goes to the weight, and the rest stays in the
draw. That "pulls" a bumped path back towards the unbumped one. It is done where f is steep, since
the pathwise derivative is noisy there. Prices do not change, only their derivatives.
"""

from typing import Any

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array, Real
from ivi_jax.runtime.primitive import with_fixed_jvp


def pulled(
    mean: jax.Array, shock: jax.Array, variance: Array, rate: Real
) -> tuple[jax.Array, jax.Array]:
    """A shift to add to the Gaussian draw `mean` + `shock`, and the path's likelihood ratio.

    Their values are 0 and 1. For a move dm of the mean, their derivatives are -`rate` `variance` dm
    and `rate` `shock` dm. `rate` must not depend on the shock.
    """
    shift, log_weight = _effects(mean, shock, variance, jax.lax.stop_gradient(rate))
    return shift, jnp.exp(log_weight)


def pull_near_edge(position: Array, distance: Array, variance: Array, least: Real) -> jax.Array:
    """A tilt p for the next draw: its mean falls by p variance, and its weight makes up for it.

    p is 0, and its derivative is rate x that of `position`. The rate grows as the `distance` to a
    barrier or an exercise boundary shrinks, so a path arrives there with no pathwise derivative
    left. This rate gave about the least noise on real fits.
    """
    rate = jnp.maximum(1 / (variance + distance**2 / 3 + 1e-12), least)
    return -_effects(position, 0.0, 1.0, jax.lax.stop_gradient(rate))[0]


def _zeros(mean: jax.Array, *_: jax.Array) -> list[jax.Array]:
    """Constants, so that a price alone does none of this work."""
    return [jnp.zeros_like(mean)] * 2


def _effects_jvp(primals: Any, tangents: Any) -> Any:
    """Of -p variance and p (shock - p variance / 2), where p = rate (mean - its value now)."""
    (mean, shock, variance, rate), (d_mean, d_shock, d_variance, _) = primals, tangents
    pull, d_pull = rate * (mean - jax.lax.stop_gradient(mean)), rate * d_mean
    d_shift = -d_pull * variance - pull * d_variance
    d_log_weight = d_pull * (shock - pull * variance) + pull * (d_shock - pull * d_variance / 2)
    return _effects(*primals), [d_shift, d_log_weight]


_effects = with_fixed_jvp(_zeros, _effects_jvp, outputs=2)
