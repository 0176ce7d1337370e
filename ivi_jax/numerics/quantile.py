"""The normal quantile in float32 arithmetic, which XLA vectorises.

It is within 3e-6 of the exact one, out to 6.3 deviations.
"""

import math
import statistics

import jax
import jax.numpy as jnp

from ivi_jax.numerics.stable import fit_polynomial, horner

SMALLEST_TAIL = 2.0**-33

# The quantile is fitted in t = sqrt(_SHIFT - log(u (2 - u))), where it is nearly linear.
_SHIFT = 4.0
_T_LOW, _T_HIGH = math.sqrt(_SHIFT), math.sqrt(_SHIFT + 31 * math.log(2))


def _quantile_over_distance(z: float) -> float:
    t = (_T_HIGH + _T_LOW + z * (_T_HIGH - _T_LOW)) / 2
    distance = math.sqrt(-math.expm1(_SHIFT - t * t))
    tail = math.exp(_SHIFT - t * t) / (1 + distance)
    return -statistics.NormalDist().inv_cdf(tail / 2) / distance


_QUANTILE = fit_polynomial(_quantile_over_distance, 14)


def two_sided_quantile(tail: jax.Array) -> jax.Array:
    """The x with P(|N| > x) = `tail`."""
    t = jnp.sqrt(_SHIFT - jnp.log(tail * (2 - tail)))
    z = t * (2 / (_T_HIGH - _T_LOW)) - (_T_HIGH + _T_LOW) / (_T_HIGH - _T_LOW)
    return horner(_QUANTILE, z) * (1 - tail)
