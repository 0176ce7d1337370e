"""What calls and puts of every kind share."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array, Data, Real, is_given
from ivi_jax.checks.rules import Rule, boolean, non_negative
from ivi_jax.products.point import Point


def option_rules(strike: Array, is_call: Array) -> list[Rule]:
    return [non_negative("strike", strike), boolean("is_call", is_call)]


def given_rules(product: Data, **rules: Callable[[str, Array], Rule]) -> list[Rule]:
    """The rules of those optional fields that were given."""
    values = {name: getattr(product, name) for name in rules}
    return [rules[name](name, value) for name, value in values.items() if is_given(value)]


def count_of(dates: Array) -> Array:
    """The number of dates, without the repeats of the last one that a portfolio adds."""
    return 1 + (dates[1:] > dates[:-1]).sum()


def sign_of(is_call: Array) -> jax.Array:
    return jnp.where(is_call, 1.0, -1.0)


def per_path(field: Real) -> jax.Array:
    """Give a product's field the trailing axis of paths."""
    return jnp.expand_dims(field, -1)


def by_parity(
    now: Point, sign: jax.Array, value: Callable[..., jax.Array], call_less_put: Real
) -> jax.Array:
    """`value(sign)`, except that a call on a heavy-tailed spot is priced from the bounded put."""
    swapped = now.date.heavy_tailed & (sign > 0)
    return value(jnp.where(swapped, -1.0, sign)) + jnp.where(swapped, call_less_put, 0.0)
