"""Variance swaps on dates."""

import dataclasses

import jax
import jax.numpy as jnp

from ivi_jax.products.base import Law, Point, Product, Resolution, per_path
from ivi_jax.products.variance import maturity_rule
from ivi_jax.support.data import Numeric, static
from ivi_jax.support.rules import Rule, finite, schedule
from ivi_jax.support.smoothness import SMOOTH


class RealisedVarianceSwap(Product):
    """Pays the sum of squared log returns, less `strike`, at the last fixing.

    The first return runs from today. If `annualised`, the sum is divided by the last fixing's time.
    """

    fixings: Numeric
    strike: Numeric = dataclasses.field(default=0.0, kw_only=True)
    annualised: bool = static(False, kw_only=True)

    def _rules(self) -> list[Rule]:
        return [
            finite("strike", self.strike),
            schedule("fixings", self.fixings),
            maturity_rule("the last fixing", self.fixings[-1], self.annualised),
        ]

    def _dates(self) -> Numeric:
        return self.fixings

    def _smoothness(self) -> int:
        return SMOOTH

    def _resolution(self) -> Resolution:
        return Resolution(128)

    def _start(self, today: Point) -> jax.Array:
        return jnp.zeros(())

    def _observe(self, state: jax.Array, before: Point, now: Point) -> jax.Array:
        mean = jnp.log(now.forward / before.forward) + (now.drift - before.drift)
        return state + mean**2 + (now.spread - before.spread)

    def _settle(self, state: jax.Array, before: Point, now: Point) -> jax.Array:
        period = self.fixings[-1] if self.annualised else 1.0
        return self._observe(state, before, now) / period - per_path(self.strike)

    def _exact(self, law: Law) -> jax.Array:
        carry = jnp.diff(jnp.log(law.forwards / law.spot), prepend=0.0)

        def mean_square(weights: jax.Array) -> jax.Array:
            def mean(power: jax.Array) -> jax.Array:
                return jax.jvp(lambda p: law.log_moment(p * weights), (power,), (1.0,))[1]

            first, variance = jax.jvp(mean, (0.0,), (1.0,))
            return variance + (first + weights @ carry) ** 2

        period = self.fixings[-1] if self.annualised else 1.0
        return jax.vmap(mean_square)(jnp.eye(len(carry))).sum() / period - self.strike
