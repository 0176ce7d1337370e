"""Elementary functions whose values and derivatives stay finite at a removable singularity."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, Real, SomeReal, is_traced, magnitude, namespace
from ivi_jax.numerics.elementary import sqrt
from ivi_jax.runtime.jax_settings import usual_promotion

_SERIES_RADIUS = 0.25


def horner(coefficients: Sequence[Real], x: SomeReal) -> SomeReal:
    """Evaluate a polynomial, lowest power first, unrolled so that it fuses with its neighbours."""
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def fit_polynomial(function: Callable[[float], float], degree: int) -> list[float]:
    """Interpolate `function` at Chebyshev points of (-1, 1); the result goes to `horner`."""
    series = np.polynomial.chebyshev.chebinterpolate(np.vectorize(function), degree)
    return [float(coefficient) for coefficient in np.polynomial.chebyshev.cheb2poly(series)]


def _phi(order: int, x: Any) -> Array:
    """The sum of x^n / (n + order)!. Near 0 it is taken as that series."""
    xp, small = namespace(x), magnitude(x) < _SERIES_RADIUS
    series = horner([1 / math.factorial(n + order) for n in range(12)], xp.where(small, x, 0.0))
    rest = xp.expm1(x) if order == 1 else _phi(order - 1, x) - 1 / math.factorial(order - 1)
    return xp.where(small, series, rest) / xp.where(small, 1.0, x)


_traced_phi = jax.custom_jvp(_phi, nondiff_argnums=(0,))


@_traced_phi.defjvp
@usual_promotion()
def _phi_jvp(order: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    value = _traced_phi(order, *primals)
    return value, (value - order * _traced_phi(order + 1, *primals)) * tangents[0]


def exprel(x: Real) -> Array:
    """(e^x - 1) / x."""
    return (_traced_phi if is_traced(x) else _phi)(1, x)


def exprel2(x: Real) -> Array:
    """(e^x - 1 - x) / x^2."""
    return (_traced_phi if is_traced(x) else _phi)(2, x)


def negligible() -> float:
    """A variance so small that it counts as zero: dividing by its cube still cannot overflow."""
    return float(jnp.finfo(jnp.result_type(float)).tiny) ** (1 / 3) * 8


def safe_sqrt(x: Real) -> Any:
    """The square root, with value and derivative 0 where `x` is 0 or less."""
    if isinstance(x, np.ndarray):
        return np.sqrt(np.maximum(x, 0.0))
    return jnp.where(x <= 0, 0.0, sqrt(jnp.where(x <= 0, 1.0, x)))
