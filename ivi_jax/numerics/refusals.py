"""Derivatives that autodiff would get wrong, turned into NaN or an error.

`with_refusals` adds a zero to a result. The value is unchanged, and so is every derivative that is
not refused, in forward and in reverse mode.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Tree, is_traced, known_values
from ivi_jax.checks.errors import InputError, warn
from ivi_jax.runtime.primitive import with_fixed_jvp


class Inputs(NamedTuple):
    """Parts of a request, by name."""

    parameters: tuple[str, ...] = ()  # Fields of the model, or of a part: "models.0.rho".
    market: bool = False
    terms: bool = False  # The product's fields.
    dates: bool = False  # Those of the products and of any cash dividends.


class Refusal(NamedTuple):
    """Where `when` is true, derivatives in `inputs` of `order` and above are unavailable."""

    inputs: Inputs
    when: Any  # One truth value, which may be traced.
    reason: str
    order: int = 1
    raises: bool = False
    spot_only: bool = False  # Only the spot loses these derivatives: the variance keeps them.


def with_refusals(
    result: Tree,
    refusals: Iterable[Refusal],
    values_of: Callable[[Inputs], Any],
    *,
    quiet: bool = False,
) -> Tree:
    """Return `result`, with a NaN derivative wherever one is refused.

    Unless `quiet`, taking such a derivative also warns, or raises, with the reason.
    """
    zeros = []
    for refusal in refusals:
        when = known_values(refusal.when)
        leaves = jax.tree.leaves(values_of(refusal.inputs))
        traced = [leaf.ravel() for leaf in leaves if is_traced(leaf) and leaf.size]
        if traced and (is_traced(when) or when):
            silent = quiet or is_traced(when)
            notice = None if silent else (refusal.reason, refusal.raises)
            (zero,) = _refusing_zeros(
                jnp.concatenate(traced), when, order=refusal.order, notice=notice
            )
            zeros.append(zero.sum())
    return jax.tree.map(lambda leaf: leaf + sum(zeros), result) if zeros else result


def announce(refusals: Iterable[Refusal]) -> None:
    """Warn of each refusal that is known to apply."""
    known = (refusal for refusal in refusals if not is_traced(refusal.when))
    for reason in dict.fromkeys(refusal.reason for refusal in known if refusal.when):
        warn(reason)


def _zeros(x: jax.Array, when: jax.Array, **_: Any) -> list[jax.Array]:
    return [jnp.zeros_like(x)]


def _zeros_jvp(primals: Any, tangents: Any, order: int, notice: tuple[str, bool] | None) -> Any:
    (x, when), (tangent, _) = primals, tangents
    zeros = _refusing_zeros(x, when, order=order, notice=notice)
    # A zero whose own derivative is refused carries the refusal to the next order.
    (lower,) = _refusing_zeros(x, when, order=max(order - 1, 1), notice=notice)
    slope = lower.sum(-1, keepdims=True) * tangent
    if order > 1:
        return zeros, [slope]
    if notice is not None:
        reason, raises = notice
        if raises:
            raise InputError(reason)
        warn(reason)

    # NaN * 0 must be 0 here, or one refused input would spoil all the others. A linear solve is
    # the public way to give JAX a self-transposing map that it does not look inside.
    def spoil(_: Any, direction: jax.Array) -> jax.Array:
        return jnp.where((when != 0) & (direction != 0), jnp.nan, jnp.zeros_like(direction))

    return zeros, [slope + jax.lax.custom_linear_solve(lambda v: v, tangent, spoil, symmetric=True)]


_refusing_zeros = with_fixed_jvp(_zeros, _zeros_jvp, outputs=1)
