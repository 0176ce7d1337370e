"""Mills' ratio M(d) = P(N > d) / phi(d), as plain arithmetic that XLA vectorises and fuses."""

import math

import jax
import jax.numpy as jnp

from ivi_jax.numerics.complex_plane import real_exp
from ivi_jax.numerics.stable import horner
from ivi_jax.runtime.fused_loops import shared

_POLE = 5.0
# (d + pole) M(d) in powers of (d - pole) / (d + pole). Chebyshev's fit, to 5e-17 for d >= 0.
_SERIES = [
    *(1.9280810471531575, -1.66786659518896, 1.2415470615738775, -0.7859110755465564),
    *(0.4136447157321585, -0.17325473408686237, 0.05212550242204108, -0.007503282824110726),
    *(-0.001999962068763271, 0.0013658591836822514, -1.4883252059344195e-4, -1.2473575030704645e-4),
    *(4.181267401102617e-05, 9.975019887056757e-06, -6.940506858753617e-06, -8.364769829556147e-07),
    *(1.0865133209531655e-06, 9.714014063737079e-08, -1.68950785887896e-07, -1.7716963082707206e-8),
    *(2.3233082810138598e-8, 3.314020668505498e-9, -1.9658975117286336e-9, -3.557387269023187e-10),
]


def _right_of_zero(inverse: jax.Array | float) -> jax.Array | float:
    """M(d) for d >= 0, from 1 / (d + pole)."""
    return inverse * horner(_SERIES, 1 - 2 * _POLE * inverse)


@jax.custom_jvp
@jax.jit
def mills(d: jax.Array) -> jax.Array:
    right = _right_of_zero(shared(1 / (abs(d) + _POLE)))
    return jnp.where(d < 0, math.sqrt(2 * math.pi) * real_exp(d * d / 2) - right, right)


mills.defjvps(lambda step, value, d: (d * value - 1) * step)


def scalar_mills(d: float) -> float:
    """M(d) for one Python float. The scheme fits float32 polynomials of half the degree to it."""
    right = float(_right_of_zero(1 / (abs(d) + _POLE)))
    return math.sqrt(2 * math.pi) * math.exp(d * d / 2) - right if d < 0 else right
