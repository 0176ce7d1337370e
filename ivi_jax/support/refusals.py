"""Derivatives that autodiff would get wrong, turned into NaN or an error.

`marked` adds a zero to a result. The value is unchanged, and so is every derivative that is not
refused, in forward and in reverse mode.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from ivi_jax.support.data import Numeric, Tree, is_traced, peek
from ivi_jax.support.errors import InputError, warn


class Refusal(NamedTuple):
    """Where `when` is true, derivatives in `inputs` of `order` and above are unavailable."""

    inputs: Any
    when: Numeric
    reason: str
    order: int = 1
    raises: bool = False


def marked(result: Tree, refusals: Iterable[Refusal], *, quiet: bool = False) -> Tree:
    """Return `result`, with a NaN derivative wherever one is refused.

    Unless `quiet`, taking such a derivative also warns, or raises, with the reason.
    """
    zeros = []
    for refusal in refusals:
        when = peek(refusal.when)
        traced = [leaf.ravel() for leaf in jax.tree.leaves(refusal.inputs) if is_traced(leaf)]
        if traced and (is_traced(when) or when):
            silent = quiet or is_traced(when)
            notice = None if silent else (refusal.reason, refusal.raises)
            zeros.append(_zero(refusal.order, notice, jnp.asarray(when), jnp.concatenate(traced)))
    return jax.tree.map(lambda leaf: leaf + sum(zeros), result) if zeros else result


def announce(refusals: Iterable[Refusal]) -> None:
    """Warn of each refusal that is known to apply."""
    known = (refusal for refusal in refusals if not is_traced(refusal.when))
    for reason in dict.fromkeys(refusal.reason for refusal in known if refusal.when):
        warn(reason)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _zero(order: int, notice: tuple[str, bool] | None, when: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.zeros((), x.dtype)


def _zero_jvp(
    order: int, notice: tuple[str, bool] | None, primals: Any, tangents: Any
) -> tuple[jax.Array, jax.Array]:
    (when, x), (_, tangent) = primals, tangents
    zero = _zero(order, notice, when, x)
    if isinstance(tangent, SymbolicZero):
        return zero, jnp.zeros_like(zero)
    if order > 1:
        return zero, _zero(order - 1, notice, when, x) * tangent.sum()
    if notice is not None:
        reason, raises = notice
        if raises:
            raise InputError(reason)
        warn(reason)

    # NaN * 0 must be 0 here, or one refused input would spoil all the others. A linear solve is
    # the public way to give JAX a self-transposing map that it does not look inside.
    def spoil(_: Any, direction: jax.Array) -> jax.Array:
        return jnp.where(when & (direction != 0), jnp.nan, jnp.zeros_like(direction))

    return zero, jax.lax.custom_linear_solve(lambda v: v, tangent, spoil, symmetric=True).sum()


_zero.defjvp(_zero_jvp, symbolic_zeros=True)
