"""Variance swaps on dates."""

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array, Field, OptionalField, Real, field, optional, or_zero, static
from ivi_jax.checks.rules import Rule, finite, positive, schedule
from ivi_jax.numerics.smoothness.judge import Flaw
from ivi_jax.products.abilities import HasExactPrice
from ivi_jax.products.base import Contract, Traits, contract_of
from ivi_jax.products.law import Law
from ivi_jax.products.machinery.options import given_rules, per_path
from ivi_jax.products.point import Point
from ivi_jax.products.variance import UnderWay, maturity_rule, under_way_rules

_Sums = tuple[jax.Array, jax.Array]
"""The squared returns so far, and the part of the next return that came before today."""


class RealisedVarianceSwap(UnderWay):
    """Pays the sum of squared log returns, less `strike`, at the last fixing.

    The first return runs from today. If `annualised`, the sum is divided by the last fixing's time.
    Jumps of the spot count, and so do its drops by cash dividends. For a trade under way,
    `realised` and `elapsed` are as in `VarianceSwap`, and the first return runs from `last_fixing`.

    Args:
        fixings: Increasing times, in years.
        strike: A variance, on the same footing as the sum.
        annualised: Whether to divide the sum by the time.
        realised, elapsed: For a trade under way, as in `VarianceSwap`.
        last_fixing: In the spot's units.
        payment: When it is paid, in years, if that is later than its last date.

    Example:
        >>> swap = ivi.RealisedVarianceSwap([0.25, 0.5, 0.75, 1.0])
        >>> print(round(float(ivi.fourier_price(model, swap, market)), 4))
        0.0446
    """

    fixings: Field
    strike: Field = field(default=0.0, kw_only=True)
    annualised: bool = static(default=False, kw_only=True)
    last_fixing: OptionalField = optional(default=None, kw_only=True)


@contract_of.register(RealisedVarianceSwap)
class RealisedVarianceContract(Contract[RealisedVarianceSwap], HasExactPrice):
    elementwise = ("strike", "realised", "elapsed", "last_fixing")
    schedule = "fixings"

    def rules(self) -> list[Rule]:
        return [
            finite("strike", self.product.strike),
            schedule("fixings", self.product.fixings),
            maturity_rule("the last fixing", self.product.fixings[-1], self.product.annualised),
            *under_way_rules(self.product, self.product.annualised),
            *given_rules(self.product, last_fixing=positive),
        ]

    def dates(self) -> Array:
        return self.product.fixings

    def flaws(self) -> list[Flaw]:
        return []

    def traits(self) -> Traits:
        return Traits(steps=128)

    def fixes_today(self, spot: Array) -> bool:
        """With no `last_fixing`, the first return runs from today's spot."""
        return super().fixes_today(spot) or not or_zero(self.product.last_fixing)

    def _return_so_far(self, spot: Array, fixing: Array) -> jax.Array:
        return jnp.log(spot / jnp.where(fixing > 0, fixing, spot))

    def _period(self) -> Real:
        swap = self.product
        return swap.fixings[-1] + or_zero(swap.elapsed) if swap.annualised else 1.0

    def start(self, today: Point) -> _Sums:
        fixing = per_path(or_zero(self.product.last_fixing))
        realised = per_path(or_zero(self.product.realised))
        return realised, self._return_so_far(today.date.forward, fixing)

    def observe(self, state: _Sums, before: Point, now: Point) -> _Sums:
        mean = state[1] + now.move_since(before)
        return state[0] + mean**2 + now.variance_since(before), jnp.zeros(())

    def settle(self, state: _Sums, before: Point, now: Point) -> jax.Array:
        total = self.observe(state, before, now)[0]
        return total / per_path(self._period()) - per_path(self.product.strike)

    def exact(self, law: Law) -> jax.Array:
        def moments(weights: jax.Array) -> tuple[jax.Array, jax.Array]:
            def mean(power: jax.Array) -> jax.Array:
                return jax.jvp(lambda p: law.log_moment(p * weights), (power,), (1.0,))[1]

            first, variance = jax.jvp(mean, (0.0,), (1.0,))
            return first + weights @ carry, variance

        carry = jnp.diff(jnp.log(law.forwards / law.spot), prepend=0.0)
        means, variances = jax.vmap(moments)(jnp.eye(len(carry)))
        early = self._return_so_far(law.spot, or_zero(self.product.last_fixing))
        total = (variances + means**2).sum() + early * (early + 2 * means[0])
        return (total + or_zero(self.product.realised)) / self._period() - self.product.strike
