"""The Heston model's transform, in a form that survives sigma = 0 and kappa = 0."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Real
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.numerics.stable import horner

_SHORT = 0.05
_X_COTH_X = [1.0, 1 / 3, -1 / 45, 2 / 945]  # In powers of x^2.
_LOG1P_OVER_X = [(-1) ** n / (n + 1) for n in range(8)]
_GAUSS = [
    (float(1 + x) / 2, float(w) / 2) for x, w in np.array(np.polynomial.legendre.leggauss(4)).T
]


def _squared_modulus(z: jax.Array) -> jax.Array:
    return z.real**2 + z.imag**2


def heston_riccati(
    model: Dynamics, length: jax.Array, u: jax.Array, w: Real, psi: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Carry E[exp(u log S + w U + psi V)] = exp(phi + psi' V) back over one interval.

    Returns (phi, psi'). chi = psi' - psi solves the Riccati equation
    chi' = c^2 chi^2 / 2 - beta chi + forcing from 0, whose discriminant is D^2.
    If no argument has a complex type, the results are real, and NaN where the moment is infinite.
    """
    _, a, b, c, rho, _ = model
    beta = -b - u * rho * c
    forcing = w + u * (u - 1) / 2 + psi * (c * c * psi / 2 - beta)
    d_squared = b * b + 2 * b * rho * c * u + c * c * (u * (1 - (1 - rho * rho) * u) - 2 * w)
    beta = beta - c * c * psi

    # With time measured in lengths of the interval:
    beta, d_squared, forcing = beta * length, d_squared * length**2, forcing * length
    curvature = c * c * length
    short = (_squared_modulus(beta) < _SHORT**2) & (_squared_modulus(d_squared) < _SHORT**4)
    near = _short_interval(jnp.where(short, beta, 0), jnp.where(short, d_squared, 0))
    closed_form = _closed_form if jnp.iscomplexobj(forcing) else _real_closed_form
    far = closed_form(
        jnp.where(short, 1, beta), jnp.where(short, 1, d_squared), curvature * forcing
    )
    integral, end = (forcing * jnp.where(short, x, y) for x, y in zip(near, far, strict=True))
    return a * length * (psi + integral), psi + end


def _real_closed_form(
    beta: jax.Array, d_squared: jax.Array, product: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """`_closed_form` without complex numbers, and NaN if chi explodes within the interval."""
    waves = d_squared < 0
    least = jnp.finfo(d_squared.dtype).eps ** 2  # At D = 0 it is 0 / 0, but smooth.
    steady = _closed_form(
        beta, jnp.where(waves, 1, d_squared + least), jnp.where(waves, 0, product)
    )
    angle = jnp.sqrt(jnp.where(waves, -d_squared, 1)) / 2
    sinc = jnp.sin(angle) / angle
    divisor = jnp.where(waves, jnp.cos(angle) + beta * sinc / 2, 1)
    wavy = (beta - 2 * jnp.log(divisor)) / (beta * beta / 2 + 2 * angle * angle), sinc / divisor
    integral, end = (jnp.where(waves, x, y) for x, y in zip(wavy, steady, strict=True))
    # chi / forcing is positive until it explodes, and then negative up to an angle of pi.
    exploded = jnp.where((end > 0) & (angle < np.pi), 0.0, jnp.nan)
    return integral + exploded, end + exploded


def _closed_form(
    beta: jax.Array, d_squared: jax.Array, product: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The integral and the end value of chi / forcing; `product` is c^2 forcing."""
    d = jnp.sqrt(d_squared)
    # The solution is even in D. The principal root keeps the logarithm on its branch, but for
    # growing variance with little noise it makes beta + D cancel.
    growth = jnp.exp(jnp.minimum(d.real, 80.0))
    d = jnp.where((beta.real < 0) & (abs(product) * growth < 0.1 * _squared_modulus(beta)), -d, d)
    mean_decay = -jnp.expm1(-d) / d
    fixed_point = 2 / (beta + d)
    y = product * fixed_point * mean_decay / 2
    small = _squared_modulus(y) < 1e-4
    safe_y = jnp.where(small, 1, y)
    series = horner(_LOG1P_OVER_X, jnp.where(small, y, 0))
    log_ratio = jnp.where(small, series, jnp.log1p(safe_y) / safe_y)
    return fixed_point * (1 - mean_decay * log_ratio), mean_decay / (1 + y)


def _short_interval(beta: jax.Array, d_squared: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The same where beta and D are both small, and the closed form is 0 / 0."""

    def chi(s: float) -> jax.Array:
        # It is near 1, so it needs none of complex division's costly care.
        divisor = beta * (s / 2) + horner(_X_COTH_X, d_squared * (s * s / 4))
        return divisor.conj() * (s / _squared_modulus(divisor))

    return cast(jax.Array, sum(weight * chi(node) for node, weight in _GAUSS)), chi(1.0)
