"""European calls and puts."""

import functools
from typing import Any

import jax

from ivi_jax.products.base import Law, Point, Product, by_parity, option_rules, per_path, sign_of
from ivi_jax.support import lognormal
from ivi_jax.support.data import Numeric
from ivi_jax.support.rules import Rule, non_negative


class TerminalOption(Product):
    """An option decided on one date."""

    strike: Numeric
    maturity: Numeric
    is_call: Numeric = True

    def _rules(self) -> list[Rule]:
        return [*option_rules(self.strike, self.is_call), non_negative("maturity", self.maturity)]

    def _dates(self) -> Numeric:
        return self.maturity[..., None]


class European(TerminalOption):
    """Pays (S - strike)^+ at `maturity`, or (strike - S)^+ if not `is_call`."""

    def _settle(self, state: Any, before: Point, now: Point) -> jax.Array:
        strike, sign = per_path(self.strike), per_path(sign_of(self.is_call))
        value = functools.partial(
            lognormal.vanilla, now.log_mean + now.spread / 2, strike, now.spread
        )
        return by_parity(now, sign, value, now.forward - strike)

    def _exact(self, law: Law) -> jax.Array:
        return law.vanilla(law.forwards[..., 0], self.strike, sign_of(self.is_call))
