"""Europeans on another product's last date, as its control variates."""

from typing import Any

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array, Field
from ivi_jax.checks.rules import Rule
from ivi_jax.products.abilities import HasExactPrice
from ivi_jax.products.base import Contract, Position, Product, contract_of
from ivi_jax.products.law import Law
from ivi_jax.products.machinery.options import per_path
from ivi_jax.products.point import Point


class Vanillas(Product):
    """Puts, and the spot itself for a strike of 0. The spot's own noise is drawn."""

    strike: Field
    dates: Field


def takes_vanillas(position: Position[Any]) -> bool:
    """Whether it is one trade on the spot, with no better control and no exact price."""
    has_better = position.split() or isinstance(position, HasExactPrice)
    return position.traits().needs_spot and not (has_better or position.traits().by_trade)


@contract_of.register(Vanillas)
class VanillasContract(Contract[Vanillas], HasExactPrice):
    elementwise = ("strike",)

    def rules(self) -> list[Rule]:
        return []

    def dates(self) -> Array:
        return self.product.dates

    def settle(self, state: Any, before: Point, now: Point) -> jax.Array:
        strike, spot = per_path(self.product.strike), jnp.exp(now.log_spot)
        shares = jnp.where(now.date.heavy_tailed, now.date.forward, spot)
        return jnp.where(strike > 0, jnp.maximum(strike - spot, 0.0), shares)

    def exact(self, law: Law) -> Array:
        strike = self.product.strike
        return law.vanilla(law.forwards[..., -1], strike, jnp.where(strike > 0, -1.0, 1.0))

    def label(self) -> str:
        return "control"
