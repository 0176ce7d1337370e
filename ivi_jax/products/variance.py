"""Products on U, the integral of V from today to maturity."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from ivi_jax.products.base import Law, Point, Product, Resolution, option_rules, per_path, sign_of
from ivi_jax.support.data import Numeric, static
from ivi_jax.support.rules import Rule, finite, non_negative, positive, require_choice
from ivi_jax.support.smoothness import KINK, SMOOTH
from ivi_jax.support.stable import safe_sqrt


class _OnVariance(Product):
    _needs_spot = False
    _conditioned = False

    def _dates(self) -> Numeric:
        return vars(self)["maturity"][..., None]

    def _smoothness(self) -> int:
        return SMOOTH


def maturity_rule(name: str, maturity: Numeric, annualised: bool) -> Rule:
    require_choice("annualised", annualised, (False, True))
    return (positive if annualised else non_negative)(name, maturity)


class _Swap(_OnVariance):
    maturity: Numeric
    strike: Numeric = dataclasses.field(default=0.0, kw_only=True)
    annualised: bool = static(False, kw_only=True)

    def _rules(self) -> list[Rule]:
        maturity = maturity_rule("maturity", self.maturity, self.annualised)
        return [finite("strike", self.strike), maturity]


class VarianceSwap(_Swap):
    """Pays U - strike at `maturity`. U is not annualised unless asked: then it is U / maturity."""

    def _settle(self, state: Any, before: Point, now: Point) -> jax.Array:
        period = per_path(self.maturity) if self.annualised else 1.0
        return now.integrated_variance / period - per_path(self.strike)

    def _exact(self, law: Law) -> jax.Array:
        period = self.maturity if self.annualised else 1.0
        return law.mean_variance() / period - self.strike


class VolatilitySwap(_Swap):
    """Pays sqrt(U) - strike at `maturity`, or sqrt(U / maturity) - strike if `annualised`."""

    def _settle(self, state: Any, before: Point, now: Point) -> jax.Array:
        period = per_path(self.maturity) if self.annualised else 1.0
        return safe_sqrt(now.integrated_variance / period) - per_path(self.strike)

    def _exact(self, law: Law) -> jax.Array:
        period = self.maturity if self.annualised else 1.0
        return law.mean_volatility() / jnp.sqrt(period) - self.strike


class VarianceOption(_OnVariance):
    """Pays (U - strike)^+ at `maturity`, or the put. U is divided by maturity if `annualised`."""

    strike: Numeric
    maturity: Numeric
    is_call: Numeric = True
    annualised: bool = static(False, kw_only=True)

    def _rules(self) -> list[Rule]:
        maturity = maturity_rule("maturity", self.maturity, self.annualised)
        return [*option_rules(self.strike, self.is_call), maturity]

    def _resolution(self) -> Resolution:
        return Resolution(256)

    def _smoothness(self) -> int:
        return KINK

    def _settle(self, state: Any, before: Point, now: Point) -> jax.Array:
        level = now.integrated_variance / (per_path(self.maturity) if self.annualised else 1.0)
        return jnp.maximum(per_path(sign_of(self.is_call)) * (level - per_path(self.strike)), 0.0)

    def _exact(self, law: Law) -> jax.Array:
        period = self.maturity if self.annualised else 1.0
        return law.variance_option(self.strike * period, sign_of(self.is_call)) / period


class ZeroCouponBond(_OnVariance):
    """Pays 1 at `maturity`, with V as the short rate: E[exp(-U)]. The market plays no part."""

    _discounted = False
    maturity: Numeric

    def _rules(self) -> list[Rule]:
        return [non_negative("maturity", self.maturity)]

    def _settle(self, state: Any, before: Point, now: Point) -> jax.Array:
        return jnp.exp(-now.integrated_variance)

    def _exact(self, law: Law) -> jax.Array:
        return jnp.exp(law.log_moment(0.0, -1.0))
