"""Special functions as plain arithmetic, which XLA vectorises and fuses into one loop."""

import math

import jax
import jax.numpy as jnp

from ivi_jax.numerics.complex_plane import real_exp, sine_and_cosine
from ivi_jax.numerics.stable import horner
from ivi_jax.runtime.fused_loops import shared

_SWITCH = 8.0  # Bessel's upward recurrence is stable above this, for orders up to twice it.
_MILLS_POLE = 5.0
# (d + pole) mills(d) in powers of (d - pole) / (d + pole). Chebyshev's fit, to 5e-17 for d >= 0.
_MILLS = [
    *(1.9280810471531575, -1.66786659518896, 1.2415470615738775, -0.7859110755465564),
    *(0.4136447157321585, -0.17325473408686237, 0.05212550242204108, -0.007503282824110726),
    *(-0.001999962068763271, 0.0013658591836822514, -1.4883252059344195e-4, -1.2473575030704645e-4),
    *(4.181267401102617e-05, 9.975019887056757e-06, -6.940506858753617e-06, -8.364769829556147e-07),
    *(1.0865133209531655e-06, 9.714014063737079e-08, -1.68950785887896e-07, -1.7716963082707206e-8),
    *(
        2.3233082810138598e-08,
        3.314020668505498e-09,
        -1.9658975117286336e-9,
        -3.557387269023187e-10,
    ),
]


@jax.custom_jvp
@jax.jit
def mills(d: jax.Array) -> jax.Array:
    """Mills' ratio: the normal's tail beyond d over its density at d."""
    inverse = shared(1 / (abs(d) + _MILLS_POLE))
    right = inverse * horner(_MILLS, 1 - 2 * _MILLS_POLE * inverse)
    return jnp.where(d < 0, math.sqrt(2 * math.pi) * real_exp(d * d / 2) - right, right)


mills.defjvps(lambda step, value, d: (d * value - 1) * step)


def spherical_bessel(x: jax.Array, count: int) -> list[jax.Array]:
    """j_n(x) for n below `count`, which is at most 16."""
    small = abs(x) < _SWITCH
    near, far = jnp.where(small, x, 0.0), jnp.where(small, _SWITCH, x)
    inverse = shared(1 / abs(far)) * jnp.where(far < 0, -1.0, 1.0)
    scaled = [_scaled_series(near, count), _scaled_series(near, count - 1)]
    for order in range(count - 1, 0, -1):
        scaled.append((2 * order + 1) * scaled[-1] - near * near * scaled[-2])
    sine, cosine = sine_and_cosine(x)
    below, current, power = cosine * inverse, sine * inverse, jnp.ones_like(x)
    values = []
    for order in range(count):
        values.append(jnp.where(small, scaled.pop() * power, current))
        below, current, power = current, (2 * order + 1) * inverse * current - below, power * near
    return values


def _scaled_series(x: jax.Array, order: int) -> jax.Array:
    """j_n(x) / x^n."""
    terms = [1 / math.prod(range(1, 2 * order + 2, 2))]
    for k in range(1, 16):
        terms.append(-terms[-1] * _SWITCH**2 / (2 * k * (2 * order + 2 * k + 1)))
    return horner(terms, (x / _SWITCH) ** 2)
