"""European calls and puts."""

from typing import Any

import jax
import jax.numpy as jnp

from ivi_jax.products.base import Law, Point, Product, option_rules, per_path, sign_of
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
        # A call inherits the spot's heavy tail. The put is bounded, and parity is exact.
        by_parity = now.heavy_tailed & (sign > 0)
        log_forward = now.log_mean + now.spread / 2
        value = lognormal.vanilla(log_forward, strike, now.spread, jnp.where(by_parity, -1.0, sign))
        return value + jnp.where(by_parity, now.forward - strike, 0.0)

    def _exact(self, law: Law) -> jax.Array:
        return law.vanilla(law.forwards[..., 0], self.strike, sign_of(self.is_call))
