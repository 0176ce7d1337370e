"""Trading a path's derivatives for those of a likelihood ratio."""

from typing import Any

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array, Real
from ivi_jax.numerics.primitive import with_fixed_jvp


def pulled(
    mean: jax.Array, shock: jax.Array, variance: Array, rate: Real
) -> tuple[jax.Array, jax.Array]:
    """A shift of 0 for a Gaussian draw, `mean` + `shock`, and a weight of 1.

    In derivatives, the shift takes back the share `rate` `variance` of the mean's move, and the
    weight makes up for that. Any rate that does not depend on the shock leaves means unbiased.
    """
    (pull,) = _zero_that_moves(mean, jax.lax.stop_gradient(rate))
    return -pull * variance, jnp.exp(pull * (shock - pull * variance / 2))


def _zero(mean: jax.Array, rate: jax.Array) -> list[jax.Array]:
    return [jnp.zeros_like(mean)]


def _zero_jvp(primals: Any, tangents: Any) -> Any:
    return _zero_that_moves(*primals), [primals[1] * tangents[0]]


_zero_that_moves = with_fixed_jvp(_zero, _zero_jvp, outputs=1)
