"""The forwards, futures and stock that hedge a book."""

from typing import Any

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array, Field
from ivi_jax.checks.rules import Rule, non_negative
from ivi_jax.products.abilities import HasExactPrice
from ivi_jax.products.base import Contract, PaidOnce, Traits, contract_of
from ivi_jax.products.law import Law
from ivi_jax.products.machinery.options import per_path
from ivi_jax.products.point import Point


class Forward(PaidOnce):
    """Pays S - `strike` at `maturity`."""

    strike: Field
    maturity: Field

    @classmethod
    def stock(cls) -> "Forward":
        """A share is one that is delivered today, for nothing more."""
        return cls(0.0, 0.0)


class Future(Forward):
    """A forward that was last settled at the price `strike`. Its gains are paid daily."""


@contract_of.register(Forward)
class ForwardContract(Contract[Forward], HasExactPrice):
    elementwise = ("strike", "maturity")

    def rules(self) -> list[Rule]:
        return [non_negative(name, getattr(self.product, name)) for name in self.elementwise]

    def traits(self) -> Traits:
        return Traits(priced_by_smile=True, discounted=not isinstance(self.product, Future))

    def dates(self) -> Array:
        return self.product.maturity[..., None]

    def flaws(self) -> list[Any]:
        return []

    def fixes_today(self, spot: Array) -> bool:
        return False

    def settle(self, state: Any, before: Point, now: Point) -> jax.Array:
        # The date's forward is the mean of S, unless S has dropped by cash dividends.
        dropped = jnp.exp(now.log_mean + now.spot.shock_variance / 2)
        mean = now.date.forward if now.drops is None else dropped
        return mean - per_path(self.product.strike)

    def exact(self, law: Law) -> Array:
        return law.forwards[..., 0] - self.product.strike
