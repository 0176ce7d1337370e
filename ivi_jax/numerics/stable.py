"""Elementary functions whose values and derivatives stay finite at a removable singularity."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, Real, SomeReal, magnitude, namespace

_SERIES_RADIUS = 0.25


def horner(coefficients: Sequence[float], x: SomeReal) -> SomeReal:
    """Evaluate a polynomial, lowest power first, unrolled so that it fuses with its neighbours."""
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def fit_polynomial(function: Callable[[float], float], degree: int) -> list[float]:
    """Interpolate `function` at Chebyshev points of (-1, 1); the result goes to `horner`."""
    series = np.polynomial.chebyshev.chebinterpolate(np.vectorize(function), degree)
    return [float(coefficient) for coefficient in np.polynomial.chebyshev.cheb2poly(series)]


def _near_zero(x: Real, offset: int, direct: Callable[[Array], Array]) -> Array:
    """`direct(x)`, or near 0 its series, the sum of x^n / (n + offset)!."""
    xp = namespace(x)
    small = magnitude(x) < _SERIES_RADIUS
    series = horner([1 / math.factorial(n + offset) for n in range(12)], xp.where(small, x, 0.0))
    return xp.where(small, series, direct(xp.where(small, 1.0, x)))


def exprel(x: Real) -> Array:
    """(e^x - 1) / x."""
    return _near_zero(x, 1, lambda x: (namespace(x).exp(x) - 1) / x)


def exprel2(x: Real) -> Array:
    """(e^x - 1 - x) / x^2."""
    return _near_zero(x, 2, lambda x: (namespace(x).expm1(x) / x - 1) / x)


def negligible() -> float:
    """A variance so small that it counts as zero: dividing by its cube still cannot overflow."""
    return float(jnp.finfo(jnp.result_type(float)).tiny) ** (1 / 3) * 8


def safe_sqrt(x: Real) -> Any:
    """The square root, with value and derivative 0 where `x` is 0 or less."""
    xp, zero = np if isinstance(x, np.ndarray) else jnp, x <= 0
    return xp.where(zero, 0.0, xp.sqrt(xp.where(zero, 1.0, x)))


def asinh(x: Array) -> jax.Array:
    """For moderate x, in operations that XLA vectorises."""
    sign = jnp.where(x < 0, -1, 1).astype(x.dtype)
    return sign * jnp.log(sign * x + jnp.sqrt(x * x + 1))
