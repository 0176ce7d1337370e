"""Options whose strike is set on a later date."""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import (
    Array,
    Field,
    OptionalField,
    field,
    is_traced,
    known_values,
    namespace,
    optional,
)
from ivi_jax.checks.rules import Rule, all_hold, enforce, nan_unless, non_negative, positive
from ivi_jax.numerics import lognormal
from ivi_jax.products.abilities import HasExactPrice
from ivi_jax.products.base import Contract, PaidOnce, Product, Traits, contract_of
from ivi_jax.products.european import European
from ivi_jax.products.law import Law
from ivi_jax.products.machinery.options import (
    by_parity,
    given_rules,
    option_rules,
    per_path,
    sign_of,
)
from ivi_jax.products.point import Point


class ForwardStart(PaidOnce):
    """Pays (S - strike S_start)^+ at `maturity`, or the put. `strike` 1 is at the money.

    For a trade under way, `fixing` is the spot that was fixed, and `start` is 0 or earlier.

    Args:
        strike: A multiple of the spot at `start`.
        start, maturity: In years from today.
        is_call: False for the put.
        payment: When it is paid, in years, if that is later than its last date.
        fixing: In the spot's units.

    Example:
        >>> call = ivi.ForwardStart(1.0, 0.5, 1.0)
        >>> print(round(float(ivi.fourier_price(model, call, market)), 2))
        5.4
    """

    strike: Field
    start: Field
    maturity: Field
    is_call: Field = field(default=True)
    fixing: OptionalField = optional(default=None, kw_only=True)


@contract_of.register(ForwardStart)
class ForwardStartContract(Contract[ForwardStart], HasExactPrice):
    elementwise = ("strike", "is_call", "maturity", "start", "fixing")

    def rules(self) -> list[Rule]:
        start = self.product.start + 0 * self.product.maturity
        holds, allowed = (start >= 0) & (start <= self.product.maturity), "from 0 to maturity"
        if self.product.fixing is not None:
            holds, allowed = start <= 0, "0 or earlier, since fixing is given"
        return [
            *option_rules(self.product.strike, self.product.is_call),
            non_negative("maturity", self.product.maturity),
            Rule("start", start, holds, allowed),
            *given_rules(self.product, fixing=positive),
        ]

    def dates(self) -> Array:
        xp = namespace(self.product.start, self.product.maturity)
        return xp.stack(xp.broadcast_arrays(self.product.start, self.product.maturity), -1)

    @classmethod
    def converted(cls, product: ForwardStart, assets: int) -> Product:
        """The option with arrays for fields, or a European once its strike is fixed."""
        option = cast(ForwardStart, super().converted(product, assets))
        if option.fixing is None:
            return option
        contract = cls(known_values(option))
        shape = contract.shape()
        enforce(contract.rules())
        strike = option.strike * option.fixing + np.zeros(shape)
        if is_traced(option):
            strike = nan_unless(all_hold(cls(option).rules()), strike)
        return European(strike, option.maturity, option.is_call, payment=option.payment)

    def traits(self) -> Traits:
        return Traits(steps=512, graded=True, feels_heavy_tails=True)

    def settle(self, state: Any, before: Point, now: Point) -> jax.Array:
        strike, sign = per_path(self.product.strike), per_path(sign_of(self.product.is_call))
        variance = now.variance_since(before)
        log_growth = now.log_mean - before.log_mean + variance / 2
        value = functools.partial(lognormal.vanilla, log_growth, strike, variance)
        per_share = by_parity(now, sign, value, now.date.forward / before.date.forward - strike)
        return jnp.exp(before.log_mean + before.spot.shock_variance / 2) * per_share

    def exact(self, law: Law) -> Array:
        first, last = law.forwards[..., 0], law.forwards[..., 1]
        powers = {"tilt": jnp.array([1.0, 0.0]), "weights": jnp.array([0.0, 1.0])}
        return first * law.vanilla(
            last / first, self.product.strike, sign_of(self.product.is_call), **powers
        )
