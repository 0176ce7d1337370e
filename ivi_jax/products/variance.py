"""Products on U, the integral of V from today to maturity. Jumps of the spot are no part of U."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array, Field, OptionalField, Real, field, optional, or_zero, static
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import Rule, finite, non_negative, positive, require_choice
from ivi_jax.numerics.smoothness.judge import KINKED, Flaw
from ivi_jax.numerics.stable import safe_sqrt
from ivi_jax.products.abilities import HasExactPrice
from ivi_jax.products.base import Contract, PaidOnce, Product, Traits, contract_of
from ivi_jax.products.law import Law
from ivi_jax.products.machinery.options import given_rules, option_rules, per_path, sign_of
from ivi_jax.products.point import Point


class UnderWay(PaidOnce):
    """A product on variance that may have begun `elapsed` years ago, and `realised` some since."""

    realised: OptionalField = optional(default=None, kw_only=True)
    elapsed: OptionalField = optional(default=None, kw_only=True)


class _Swap(UnderWay):
    maturity: Field
    strike: Field = field(default=0.0, kw_only=True)
    annualised: bool = static(default=False, kw_only=True)


class VarianceSwap(_Swap):
    """Pays U - strike at `maturity`. U is not annualised unless asked: then it is U / maturity.

    For a trade under way, U gains `realised`, which is never annualised: a vol of 20% over half a
    year is 0.02. The divisor gains `elapsed`, in years. Every product on variance takes these two.

    U is the integral of V from today to `maturity`.

    Args:
        maturity: In years from today.
        strike: A variance, on the same footing as U.
        annualised: Whether to divide U by the time.
        realised, elapsed: The variance so far, and the years that it took.
        payment: When it is paid, in years, if that is later than its last date.

    Example:
        >>> swap = ivi.VarianceSwap(1.0, strike=0.04)
        >>> print(round(float(ivi.fourier_price(model, swap, market)), 4))
        0.0029
    """


class VolatilitySwap(_Swap):
    """Pays sqrt(U) - strike at `maturity`, or sqrt(U / maturity) - strike if `annualised`.

    Args:
        maturity: In years from today.
        strike: A volatility: 0.2 is 20%.
        annualised: Whether to divide U, the integral of V, by the time.
        realised, elapsed: For a trade under way, as in `VarianceSwap`.
        payment: When it is paid, in years, if that is later than its last date.

    Example:
        >>> print(round(float(ivi.fourier_price(model, ivi.VolatilitySwap(1.0), market)), 4))
        0.1787
    """


class VarianceOption(UnderWay):
    """Pays (U - strike)^+ at `maturity`, or the put. U is divided by maturity if `annualised`.

    Args:
        strike: A variance, on the same footing as U, the integral of V.
        maturity: In years from today.
        is_call: False for the put.
        annualised: Whether to divide U by the time.
        realised, elapsed: For a trade under way, as in `VarianceSwap`.
        payment: When it is paid, in years, if that is later than its last date.

    Example:
        >>> print(round(float(ivi.fourier_price(model, ivi.VarianceOption(0.04, 1.0), market)), 4))
        0.017
    """

    strike: Field
    maturity: Field
    is_call: Field = field(default=True)
    annualised: bool = static(default=False, kw_only=True)


class ZeroCouponBond(Product):
    """Pays 1 at `maturity`, with V as the short rate: E[exp(-U)]. The market plays no part.

    Args:
        maturity: In years from today.

    Example:
        >>> steady = ivi.SquareRoot(v0=0.03, a=0.0, b=0.0, c=0.0)
        >>> print(round(float(ivi.fourier_price(steady, ivi.ZeroCouponBond(5.0), market)), 4))
        0.8607
    """

    maturity: Field


def maturity_rule(name: str, maturity: Array, annualised: bool) -> Rule:
    require_choice("annualised", annualised, (False, True))
    return (positive if annualised else non_negative)(name, maturity)


def under_way_rules(product: UnderWay, annualised: bool) -> list[Rule]:
    if annualised and (product.realised is None) != (product.elapsed is None):
        raise InputError("an annualised trade under way needs both realised and elapsed")
    if product.elapsed is not None and product.realised is None:
        raise InputError("elapsed needs realised: the variance since the start, not annualised")
    return given_rules(product, realised=non_negative, elapsed=non_negative)


def _period(product: _Swap | VarianceOption) -> Real:
    """The years that annualise U, or 1. They stay the same as time passes."""
    return product.maturity + or_zero(product.elapsed) if product.annualised else 1.0


def _level(product: _Swap | VarianceOption, now: Point) -> jax.Array:
    total = now.variance.integrated + per_path(or_zero(product.realised))
    return total / per_path(_period(product))


_Kind = TypeVar("_Kind", bound=_Swap | VarianceOption | ZeroCouponBond)


class _OnVariance(Contract[_Kind], HasExactPrice):
    def dates(self) -> Array:
        return self.product.maturity[..., None]

    def traits(self) -> Traits:
        return Traits(needs_spot=False, unsmoothed="conditioning cannot smooth it")

    def flaws(self) -> list[Flaw]:
        return []


class _SwapContract(_OnVariance[_Swap]):
    elementwise = ("strike", "maturity", "realised", "elapsed")

    def rules(self) -> list[Rule]:
        swap = self.product
        maturity = maturity_rule("maturity", swap.maturity, swap.annualised)
        return [finite("strike", swap.strike), maturity, *under_way_rules(swap, swap.annualised)]


@contract_of.register(VarianceSwap)
class VarianceSwapContract(_SwapContract):
    def settle(self, state: Any, before: Point, now: Point) -> jax.Array:
        return _level(self.product, now) - per_path(self.product.strike)

    def exact(self, law: Law) -> Array:
        total = law.mean_variance() + or_zero(self.product.realised)
        return total / _period(self.product) - self.product.strike


@contract_of.register(VolatilitySwap)
class VolatilitySwapContract(_SwapContract):
    def settle(self, state: Any, before: Point, now: Point) -> jax.Array:
        return safe_sqrt(_level(self.product, now)) - per_path(self.product.strike)

    def exact(self, law: Law) -> Array:
        root = law.mean_volatility(or_zero(self.product.realised))
        return root / jnp.sqrt(_period(self.product)) - self.product.strike


@contract_of.register(VarianceOption)
class VarianceOptionContract(_OnVariance[VarianceOption]):
    elementwise = ("strike", "is_call", "maturity", "realised", "elapsed")

    def rules(self) -> list[Rule]:
        option = self.product
        maturity = maturity_rule("maturity", option.maturity, option.annualised)
        rules = under_way_rules(option, option.annualised)
        return [*option_rules(option.strike, option.is_call), maturity, *rules]

    def traits(self) -> Traits:
        return super().traits()._replace(steps=256)

    def flaws(self) -> list[Flaw]:
        return [KINKED]

    def settle(self, state: Any, before: Point, now: Point) -> jax.Array:
        option = self.product
        excess = _level(option, now) - per_path(option.strike)
        return jnp.maximum(per_path(sign_of(option.is_call)) * excess, 0.0)

    def exact(self, law: Law) -> Array:
        option, period = self.product, _period(self.product)
        left, sign = option.strike * period - or_zero(option.realised), sign_of(option.is_call)
        # Past the strike already, a call is a swap and a put is worthless.
        passed = jnp.where((left < 0) & (sign > 0), -left, 0.0)
        return (law.variance_option(jnp.where(left < 0, 0.0, left), sign) + passed) / period


@contract_of.register(ZeroCouponBond)
class BondContract(_OnVariance[ZeroCouponBond]):
    elementwise = ("maturity",)

    def rules(self) -> list[Rule]:
        return [non_negative("maturity", self.product.maturity)]

    def traits(self) -> Traits:
        return super().traits()._replace(discounted=False)

    def settle(self, state: Any, before: Point, now: Point) -> jax.Array:
        return jnp.exp(-now.variance.integrated)

    def exact(self, law: Law) -> Array:
        return jnp.exp(law.log_moment(0.0, -1.0))
