"""Trading a path's derivatives for those of a likelihood ratio."""

from typing import Any

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array, Real
from ivi_jax.runtime.primitive import with_fixed_jvp


def pulled(
    mean: jax.Array, shock: jax.Array, variance: Array, rate: Real
) -> tuple[jax.Array, jax.Array]:
    """A shift of 0 for a Gaussian draw, `mean` + `shock`, and a weight of 1.

    In derivatives, the shift takes back the share `rate` `variance` of the mean's move, and the
    weight makes up for that. Any rate that does not depend on the shock leaves means unbiased.
    """
    shift, log_weight = _effects(mean, shock, variance, jax.lax.stop_gradient(rate))
    return shift, jnp.exp(log_weight)


def pull_near_edge(position: Array, distance: Array, variance: Array, least: Real) -> jax.Array:
    """0, with derivatives that draw a moved path back to its old course, per unit of variance.

    A path that still felt a move of the inputs next to a barrier would have huge slopes. So the
    draw gives the move up on its way there, and a likelihood ratio takes it on. Any rate is
    unbiased; this one gave about the least noise on real fits.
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
