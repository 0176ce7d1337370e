"""Complex functions as plain real arithmetic.

XLA's versions guard against infinities and signed zeros, by hundreds of operations or by scalar
calls. These vectorise, also within `in_one_loop`, and each derivative is one complex product.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ivi_jax.numerics.stable import horner
from ivi_jax.runtime.fused_loops import shared

_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(11)]
_COSINE = [(-1) ** n / math.factorial(2 * n) for n in range(11)]
_EXPREL = [1 / math.factorial(n + 1) for n in range(13)]
# log 2, as a sum of two parts. A whole multiple of the first is exact.
_LOG_TWO = 355 / 512, -2.1219444005469058e-4
_EIGHTH = math.tan(math.pi / 8)
_ARCTANGENT: list[Any] = (
    np.polynomial.Polynomial([(-1) ** n / (2 * n + 1) for n in range(24)])
    .convert([0, _EIGHTH**2], np.polynomial.Chebyshev)
    .truncate(12)
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)
_HUGE = 2.0**40  # Its square is far from overflow, even in float32.


def _half_angle(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The sine and cosine of x / 2, up to a common sign."""
    turns = x * (0.5 / math.pi)
    half = (turns - jnp.round(turns)) * math.pi
    square = half * half
    return half * horner(_SINE, square), horner(_COSINE, square)


@jax.jit
def sine_and_cosine(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """sin x and cos x for a real x, as accurate as x itself."""
    sine, cosine = _half_angle(x)
    return 2 * sine * cosine, 1 - 2 * sine * sine


def _exp_in_parts(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """(scale, rest), with e^x = scale (1 + rest) and scale a power of 2."""
    precision = jnp.finfo(x.dtype)
    bias = precision.maxexp - 1
    x = jnp.clip(x, -bias * math.log(2), (bias + 1) * math.log(2))
    octaves = jnp.round(x * (1 / math.log(2)))
    rest = (x - octaves * _LOG_TWO[0]) - octaves * _LOG_TWO[1]
    bits = (octaves.astype(jnp.int32) + bias).astype(f"int{precision.bits}") << precision.nmant
    return lax.bitcast_convert_type(bits, x.dtype), rest * horner(_EXPREL, rest)


def squared_modulus(z: jax.Array) -> jax.Array:
    x, y = z.real, z.imag
    return x * x + y * y


@jax.custom_jvp
@jax.jit
def reciprocal(z: jax.Array) -> jax.Array:
    """1 / z. The square of |z| must neither overflow nor underflow."""
    scale = shared(1 / squared_modulus(z))
    return lax.complex(z.real * scale, -z.imag * scale)


reciprocal.defjvps(lambda dz, value, _: -(value * value) * dz)


@jax.custom_jvp
@jax.jit
def sqrt(z: jax.Array) -> jax.Array:
    """The principal root, for z other than 0."""
    x, y = z.real, z.imag
    huge = abs(x) + abs(y) > _HUGE
    modulus = jnp.sqrt(squared_modulus(z * jnp.where(huge, _HUGE**-2, 1.0)))
    larger = shared(jnp.sqrt(modulus * jnp.where(huge, _HUGE**2 / 2, 0.5) + abs(x) / 2))
    smaller = y * (0.5 / larger)
    left = x < 0
    return lax.complex(
        jnp.where(left, abs(smaller), larger),
        jnp.where(left, jnp.where(y < 0, -larger, larger), smaller),
    )


sqrt.defjvps(lambda dz, value, _: reciprocal(value) * 0.5 * dz)


@jax.custom_jvp
@jax.jit
def real_exp(x: jax.Array) -> jax.Array:
    """e^x. XLA's own is a call, which LLVM does not take out of `in_one_loop`'s reduction."""
    scale, rest = _exp_in_parts(x)
    return scale * (1 + rest)


real_exp.defjvps(lambda dx, value, _: value * dx)


@jax.custom_jvp
@jax.jit
def exp(z: jax.Array) -> jax.Array:
    size, (sine, cosine) = real_exp(z.real), sine_and_cosine(z.imag)
    return lax.complex(size * cosine, size * sine)


exp.defjvps(lambda dz, value, _: value * dz)


@jax.custom_jvp
@jax.jit
def expm1(z: jax.Array) -> jax.Array:
    (scale, rest), (sine, cosine) = _exp_in_parts(z.real), _half_angle(z.imag)
    gain = scale * rest + (scale - 1)
    twice = 2 * (gain + 1) * sine
    return lax.complex(gain - twice * sine, twice * cosine)


expm1.defjvps(lambda dz, value, _: (value + 1) * dz)


@jax.custom_jvp
@jax.jit
def log1p(z: jax.Array) -> jax.Array:
    x, y = z.real, z.imag
    square = (1 + x) ** 2 + y * y
    lost = jnp.where(abs(x) + abs(y) < 0.25, (x * (2 + x) + y * y) - (square - 1), 0.0)
    return lax.complex((jnp.log(square) + lost) / 2, _angle(1 + x, y))


log1p.defjvps(lambda dz, _, z: reciprocal(1 + z) * dz)


def _angle(x: jax.Array, y: jax.Array) -> jax.Array:
    low, high = jnp.minimum(abs(x), abs(y)), jnp.maximum(abs(x), abs(y))
    wide = low > _EIGHTH * high
    tangent = jnp.where(wide, low - high, low) * (1 / jnp.where(wide, low + high, high))
    angle = tangent * horner(_ARCTANGENT, tangent * tangent) + jnp.where(wide, math.pi / 4, 0.0)
    angle = jnp.where(abs(y) > abs(x), math.pi / 2 - angle, angle)
    angle = jnp.where(x < 0, math.pi - angle, angle)
    return jnp.where(y < 0, -angle, angle)
