"""The Heston model's transform, in a form that survives sigma = 0 and kappa = 0."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Real
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.numerics.complex_plane import expm1, log1p, real_exp, reciprocal, sqrt, squared_modulus
from ivi_jax.numerics.stable import horner
from ivi_jax.runtime.fused_loops import holomorphic

_SHORT = 0.05
_LOG1P_OVER_X = [(-1) ** n / (n + 1) for n in range(8)]


class _Solution(NamedTuple):
    """chi / forcing ends at `rate` / (1 + y). Its integral is `level` + `gain` log(1 + y) / y."""

    y: Any
    rate: Any
    level: Any
    gain: Any


def heston_riccati(
    model: Dynamics, length: jax.Array, u: jax.Array, w: Real, psi: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Step back over one interval: E[exp(u R + w U + psi V_end)] = exp(phi + psi_new V_start).

    R is the change in log(S / forward), and U the integrated variance.
    Returns (phi, psi_new). chi = psi_new - psi solves the Riccati equation
    chi' = c^2 chi^2 / 2 - beta chi + forcing from 0, whose discriminant is D^2.
    For arguments on the real axis the results are real, and NaN where the moment is infinite.
    """
    a, b, c, rho = model.a, model.b, model.c, model.rho
    beta = -b - u * (rho * c)
    forcing = w + u * (u - 1) * 0.5 + psi * (c * c / 2 * psi - beta)
    d_squared = b * b + 2 * b * rho * c * u + c * c * (u * (1 - (1 - rho * rho) * u) - 2 * w)
    beta = beta - c * c * psi

    # With time measured in lengths of the interval:
    beta, d_squared, forcing = beta * length, d_squared * length**2, forcing * length
    integral, end = _solve(beta, d_squared, c * c * length / 2 * forcing)
    if not jnp.iscomplexobj(forcing):
        integral, end = integral.real, end.real
    return a * length * (psi + forcing * integral), psi + forcing * end


@functools.partial(holomorphic, outputs=2)
@jax.jit
def _solve(beta: jax.Array, d_squared: jax.Array, q: jax.Array) -> list[jax.Array]:
    """The integral and the end value of chi / forcing; q is c^2 forcing / 2."""
    short = (squared_modulus(beta) < _SHORT**2) & (squared_modulus(d_squared) < _SHORT**4)
    near = _series(jnp.where(short, beta, 0), jnp.where(short, q, 0))
    far = _closed_form(jnp.where(short, 1, beta), jnp.where(short, 1, d_squared), q)
    y, rate, level, gain = (jnp.where(short, *pair) for pair in zip(near, far, strict=True))
    small = squared_modulus(y) < 1e-4
    safe_y = jnp.where(small, 1, y)
    series = horner(_LOG1P_OVER_X, jnp.where(small, y, 0))
    integral = level + gain * jnp.where(small, series, log1p(safe_y) * reciprocal(safe_y))
    end = rate * reciprocal(1 + y)
    # On the real axis, `end` is positive until chi explodes, and then negative up to D = 2 pi i.
    real = (beta.imag == 0) & (d_squared.imag == 0)
    spoiled = jnp.where(real & ((end.real <= 0) | (d_squared.real <= -4 * math.pi**2)), jnp.nan, 0)

    def cleaned(x: jax.Array) -> jax.Array:
        return x - jax.lax.complex(spoiled, jax.lax.stop_gradient(jnp.where(real, x.imag, 0)))

    return [cleaned(integral), cleaned(end)]


def _closed_form(beta: jax.Array, d_squared: jax.Array, q: jax.Array) -> _Solution:
    d = sqrt(d_squared + jnp.finfo(d_squared.dtype).eps ** 2)  # At D = 0 it is 0 / 0, but smooth.
    # The solution is even in D. The principal root keeps the logarithm on its branch, but for
    # growing variance with little noise it makes beta + D cancel.
    size, growth = jax.lax.stop_gradient((abs(q.real) + abs(q.imag), jnp.minimum(d.real, 80.0)))
    noise = size * real_exp(growth)
    d = jnp.where((beta.real < 0) & (noise < 0.05 * squared_modulus(beta)), -d, d)
    mean_decay = -expm1(-d) * reciprocal(d)
    fixed_point = 2 * reciprocal(beta + d)
    gain = -fixed_point * mean_decay
    return _Solution(-q * gain, mean_decay, fixed_point, gain)


def _series(beta: jax.Array, q: jax.Array) -> _Solution:
    """`_Solution` by power series, where beta and D are both small and the closed form is 0 / 0.

    1 + y = 1 - q h, where h'' + beta h' + q h = 1 from rest. h and h' are the coefficients of x in
    (e^x - 1) / x and in e^x, modulo x^2 + beta x + q.
    """
    constant: Any = 1 / math.factorial(8)
    linear: Any = 1 / math.factorial(9)
    for n in range(7, 0, -1):
        constant, linear = 1 / math.factorial(n) - q * linear, constant - beta * linear
    return _Solution(-q * linear, constant - beta * linear, 0.0, linear)
