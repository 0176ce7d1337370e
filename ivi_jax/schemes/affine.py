"""Chaining an exponentially affine transform through the legs of a grid."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array, Real
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.schemes.base import NO_STEP

Exponents = tuple[jax.Array, jax.Array]
"""(phi, psi), of a transform exp(phi + psi V)."""
Riccati = Callable[[Dynamics, jax.Array, jax.Array, Real, jax.Array], Exponents]


def log_transform(riccati: Riccati, model: Dynamics, legs: Array, u: Array, w: Real) -> jax.Array:
    """Chain backwards through the legs. See `HasExactLaw.log_transform` for the axes."""
    legs = legs.T[..., None]
    shape = jnp.broadcast_shapes(legs.shape[1:], u.shape[1:], jnp.shape(w))
    zero = jnp.zeros(shape, jnp.result_type(u, w))

    def back(carry: Exponents, inputs: Any) -> tuple[Exponents, None]:
        (phi, psi), (length, weight, leg) = carry, inputs
        empty = length == 0
        gain, earlier = riccati(
            model.on_leg(leg), jnp.where(empty, NO_STEP, length), weight, w, psi
        )
        return (phi + jnp.where(empty, 0, gain), jnp.where(empty, psi, earlier)), None

    each = legs, u, jnp.arange(len(u))
    phi, psi = jax.lax.scan(back, (zero, zero), each, reverse=True)[0]
    return phi + psi * model.v0
