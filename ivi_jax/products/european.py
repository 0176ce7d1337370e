"""European calls and puts."""

import functools
from typing import Any

import jax

from ivi_jax.checks.data import Array, Field, field
from ivi_jax.checks.rules import Rule, non_negative
from ivi_jax.numerics import lognormal
from ivi_jax.products.abilities import HasExactPrice
from ivi_jax.products.base import Contract, PaidOnce, Traits, contract_of
from ivi_jax.products.law import Law
from ivi_jax.products.machinery.options import by_parity, option_rules, per_path, sign_of
from ivi_jax.products.point import Point


class TerminalOption(PaidOnce):
    """An option decided on one date."""

    strike: Field
    maturity: Field
    is_call: Field = field(default=True)


class European(TerminalOption):
    """Pays (S - strike)^+ at `maturity`, or (strike - S)^+ if not `is_call`.

    As for every product, fields that are arrays broadcast to the shape of the price.

    Args:
        strike: In the spot's units.
        maturity: In years from today.
        is_call: False for the put.
        payment: When it is paid, in years, if that is later than its last date.

    Example:
        >>> calls = ivi.European(strike=[90.0, 100.0], maturity=[[0.5], [1.0]])
        >>> print(np.round(ivi.fourier_price(model, calls, market), 2))
        [[12.59  5.07]
         [14.99  8.01]]
    """


class TerminalContract(Contract[TerminalOption], HasExactPrice):
    elementwise = ("strike", "is_call", "maturity")

    def rules(self) -> list[Rule]:
        option = self.product
        maturity = non_negative("maturity", option.maturity)
        return [*option_rules(option.strike, option.is_call), maturity]

    def traits(self) -> Traits:
        return Traits(priced_by_smile=True)

    def dates(self) -> Array:
        return self.product.maturity[..., None]


@contract_of.register(European)
class EuropeanContract(TerminalContract):
    def settle(self, state: Any, before: Point, now: Point) -> jax.Array:
        strike = now.plus_short_legs(per_path(self.product.strike))
        sign = per_path(sign_of(self.product.is_call))
        log_forward = now.log_mean + now.spot.shock_variance / 2
        value = functools.partial(lognormal.vanilla, log_forward, strike, now.spot.shock_variance)
        return by_parity(now, sign, value, now.date.forward - strike)

    def exact(self, law: Law) -> Array:
        return law.vanilla(law.forwards[..., 0], self.product.strike, sign_of(self.product.is_call))
