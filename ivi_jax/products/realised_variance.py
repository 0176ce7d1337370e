"""Variance swaps on dates."""

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array, Field, field, static
from ivi_jax.checks.rules import Rule, finite, schedule
from ivi_jax.numerics.smoothness.judge import Flaw
from ivi_jax.products.abilities import HasExactPrice
from ivi_jax.products.base import Contract, Product, Traits, contract_of
from ivi_jax.products.law import Law
from ivi_jax.products.options import per_path
from ivi_jax.products.point import Point
from ivi_jax.products.variance import maturity_rule


class RealisedVarianceSwap(Product):
    """Pays the sum of squared log returns, less `strike`, at the last fixing.

    The first return runs from today. If `annualised`, the sum is divided by the last fixing's time.
    Jumps of the spot count.
    """

    fixings: Field
    strike: Field = field(default=0.0, kw_only=True)
    annualised: bool = static(default=False, kw_only=True)


@contract_of.register(RealisedVarianceSwap)
class RealisedVarianceContract(Contract[RealisedVarianceSwap], HasExactPrice):
    elementwise = ("strike",)

    def rules(self) -> list[Rule]:
        return [
            finite("strike", self.product.strike),
            schedule("fixings", self.product.fixings),
            maturity_rule("the last fixing", self.product.fixings[-1], self.product.annualised),
        ]

    def dates(self) -> Array:
        return self.product.fixings

    def flaws(self) -> list[Flaw]:
        return []

    def traits(self) -> Traits:
        return Traits(steps=128)

    def start(self, today: Point) -> jax.Array:
        return jnp.zeros(())

    def observe(self, state: jax.Array, before: Point, now: Point) -> jax.Array:
        mean = jnp.log(now.forward / before.forward) + (now.drift - before.drift)
        return state + mean**2 + (now.shock_variance - before.shock_variance)

    def settle(self, state: jax.Array, before: Point, now: Point) -> jax.Array:
        period = self.product.fixings[-1] if self.product.annualised else 1.0
        return self.observe(state, before, now) / period - per_path(self.product.strike)

    def exact(self, law: Law) -> jax.Array:
        carry = jnp.diff(jnp.log(law.forwards / law.spot), prepend=0.0)

        def mean_square(weights: jax.Array) -> jax.Array:
            def mean(power: jax.Array) -> jax.Array:
                return jax.jvp(lambda p: law.log_moment(p * weights), (power,), (1.0,))[1]

            first, variance = jax.jvp(mean, (0.0,), (1.0,))
            return variance + (first + weights @ carry) ** 2

        period = self.product.fixings[-1] if self.product.annualised else 1.0
        return jax.vmap(mean_square)(jnp.eye(len(carry))).sum() / period - self.product.strike
