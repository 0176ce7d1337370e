"""Europeans on another product's last date, as its control variates."""

from typing import Any

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array, Field
from ivi_jax.checks.rules import Rule
from ivi_jax.products.abilities import HasExactPrice, control_of
from ivi_jax.products.base import Contract, Product, contract_of
from ivi_jax.products.law import Law
from ivi_jax.products.machinery.options import per_path
from ivi_jax.products.point import Point
from ivi_jax.products.portfolio import Book


class Vanillas(Product):
    """Puts, and the spot itself for a strike of 0. The spot's own noise is drawn."""

    strike: Field
    dates: Field


def takes_vanillas(contract: Contract[Any]) -> bool:
    """Whether it has no better control of its own, and no exact price to use instead."""
    has_better = control_of(contract) or isinstance(contract, HasExactPrice)
    return contract.traits().needs_spot and not (has_better or isinstance(contract.product, Book))


@contract_of.register(Vanillas)
class VanillasContract(Contract[Vanillas], HasExactPrice):
    elementwise = ("strike",)

    def rules(self) -> list[Rule]:
        return []

    def dates(self) -> Array:
        return self.product.dates

    def settle(self, state: Any, before: Point, now: Point) -> jax.Array:
        strike, spot = per_path(self.product.strike), jnp.exp(now.log_spot)
        shares = jnp.where(now.heavy_tailed, now.forward, spot)
        return jnp.where(strike > 0, jnp.maximum(strike - spot, 0.0), shares)

    def exact(self, law: Law) -> Array:
        strike = self.product.strike
        return law.vanilla(law.forwards[..., -1], strike, jnp.where(strike > 0, -1.0, 1.0))

    def label(self) -> str:
        return "control"
