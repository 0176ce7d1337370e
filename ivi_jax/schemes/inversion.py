"""The Inverse Gaussian draw as a smooth, increasing function of one normal.

Choosing between two roots is faster, but its jump wastes most of what Sobol points could gain.
The unknown here is e = Z / sqrt(U). With d = sqrt(e^2 + 4 alpha / sigma^2) and Mills' ratio M,
its lower tail is phi(e) (M(-e) + M(d)), and its upper tail phi(e) (M(e) - M(d)).
"""

import math

import jax
import jax.numpy as jnp

from ivi_jax.numerics.mills import scalar_mills
from ivi_jax.numerics.stable import fit_polynomial, horner
from ivi_jax.runtime.fusion import materialised

_ITERATIONS = 2  # Halley steps. They leave an error of 5e-6 in the normal, about the normal's own.
_POLE, _REACH = 4.0, 3.0  # M(x) is fitted in t = _REACH / (x + _POLE), so for x above -1.


_MILLS = fit_polynomial(lambda z: scalar_mills(2 * _REACH / (1 + z) - _POLE), 12)


def _fitted(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    t = _REACH / (x + _POLE)
    return t, 2 * t - 1


def _tail_over_density(e: jax.Array, d: jax.Array, gap: jax.Array, upper: jax.Array) -> jax.Array:
    """The tail over phi(e): M(e) - M(d) if `upper`, and else M(-e) + M(d).

    The first is taken as a divided difference times `gap` = d - e, so it cannot cancel.
    """
    (t_e, z_e), (t_d, z_d) = _fitted(jnp.where(upper, e, -e)), _fitted(d)
    value, slope = jnp.full_like(e, _MILLS[-1]), jnp.zeros_like(e)
    for coefficient in _MILLS[-2::-1]:
        value, slope = value * z_d + coefficient, slope * z_e + value
    difference = slope * (2 / _REACH) * t_e * t_d * jnp.where(upper, gap, d + e)
    return jnp.where(upper, difference, difference + 2 * value)


def standardised_quantile(shape: jax.Array, normal: jax.Array) -> jax.Array:
    """The e with the quantile of `normal`, for `shape` = 4 alpha / sigma^2. It works in float32."""
    shape, n = materialised(
        jnp.clip(shape, 1e-24, 1e24).astype(jnp.float32), normal.astype(jnp.float32)
    )
    upper, target = n > 0, horner(_MILLS, _fitted(abs(n))[1])
    side = jnp.where(upper, -1.0, 1.0).astype(n.dtype)

    def halley(_: int, e: jax.Array) -> jax.Array:
        """One Halley step in log sqrt(U), along which e and d turn like sinh and cosh."""
        d = jnp.sqrt(e * e + shape)
        gap = jnp.where(e < 0, d - e, shape / (d + abs(e)))
        ratio = _tail_over_density(e, d, gap, upper)
        miss = jnp.log(ratio / target) + (n - e) * (n + e) / 2
        slope = side * gap / ratio
        turn = -miss / (slope * jnp.maximum(1 + miss * (e * d + 1 + slope) / (2 * slope), 0.3))
        return jnp.maximum(e * jnp.sqrt(1 + turn * turn) + d * turn, jnp.minimum(n, 0) - 0.7)

    nearly_normal = n - 1 / (1.48 + 1.2 * jnp.sqrt(shape + n * n))
    # With little variance left, the upper tail is nearly proportional to d - e.
    tail = target * jnp.exp(-n * n / 2) / math.sqrt(2 * math.pi)
    gap = tail * (math.sqrt(2 * math.pi) + 0.77 * tail * tail)
    linear = jnp.minimum((shape / gap - gap) / 2, 1e9)
    skewed = jnp.where(linear < 0.03, linear, jnp.sqrt(jnp.log(1 + linear * linear)))
    start = jnp.where(upper, jnp.minimum(nearly_normal, skewed), nearly_normal)
    return jax.lax.fori_loop(0, _ITERATIONS, halley, start).astype(normal.dtype)
