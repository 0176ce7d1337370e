"""Keeping an estimate from falling, by noise or by bias, under a bound that holds in any model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, without_derivatives
from ivi_jax.market import Market
from ivi_jax.products.abilities import HasFloor
from ivi_jax.products.base import Contract
from ivi_jax.products.portfolio import BookContract


def floored(price: jax.Array, contract: Contract[Any], market: Market) -> jax.Array:
    """The derivatives stay the estimate's own, or noise would decide whether there are any."""
    if not any(isinstance(member, HasFloor) for member in contract.stacked_members()):
        return price
    plain, market = without_derivatives((price, market))
    lifted: Array
    if isinstance(contract, HasFloor):
        lifted = jnp.maximum(plain, contract.floor(market))
    elif isinstance(contract, BookContract) and contract.product.itemised:
        lifted = _floored_rows(np.array(plain), contract, market)
    else:
        return price
    return (price - plain) + without_derivatives(lifted)


def _floored_rows(rows: np.ndarray, book: BookContract, market: Market) -> Array:
    """Each row is a trade times its quantity, and the last is their total."""
    for stack, member in zip(book.product.stacks, book.stacked_members(), strict=True):
        if isinstance(member, HasFloor):
            own, sign = rows[stack.positions], np.sign(stack.quantities)
            lift = sign * np.maximum(sign * (stack.quantities * member.floor(market) - own), 0.0)
            rows[stack.positions] += lift
            rows[-1] += lift.sum()
    return rows
