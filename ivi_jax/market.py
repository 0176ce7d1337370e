"""Spot, interest rates and dividends, as plain data."""

from typing import TYPE_CHECKING, TypeAlias

from ivi_jax.checks.data import (
    Array,
    Data,
    Field,
    Numeric,
    Real,
    as_array,
    as_arrays,
    field,
    is_traced,
    known_values,
    namespace,
)
from ivi_jax.checks.errors import InputError, warn
from ivi_jax.checks.rules import Rule, finite, positive, require_scalar, require_type, schedule


class Curve(Data):
    """Continuously compounded zero rates: linear between `times`, flat outside them."""

    times: Field
    zero_rates: Field


if TYPE_CHECKING:
    from ivi_jax.checks.data import Converted

    RateField: TypeAlias = Converted[Numeric | Curve, Array | Curve]
else:
    RateField = Numeric | Curve


class Market(Data):
    """The spot, and continuous rates as fractions a year: each a number or a `Curve`."""

    spot: Field = field(default=1.0)
    rate: RateField = field(default=0.0)
    dividend: RateField = field(default=0.0)

    def discount(self, time: Numeric) -> Array:
        """Today's value of 1 paid at `time`."""
        return namespace(self, time).exp(-_accrued(self.rate, time))

    def forward(self, time: Numeric) -> Array:
        """The forward price for delivery at `time`."""
        carry = _accrued(self.rate, time) - _accrued(self.dividend, time)
        return as_array(self.spot, "spot") * namespace(carry).exp(carry)


def with_shifted_rate(market: Market, shift: Real) -> Market:
    rate = market.rate
    if isinstance(rate, Curve):
        return market.replace(rate=rate.replace(zero_rates=rate.zero_rates + shift))
    return market.replace(rate=rate + shift)


def market_rules(market: Market) -> list[Rule]:
    require_scalar("spot", market.spot)
    return [
        positive("spot", market.spot),
        *_rate_rules("rate", market.rate),
        *_rate_rules("dividend", market.dividend),
    ]


def _accrued(rate: Numeric | Curve, time: Numeric) -> Array:
    time = as_array(time, "time")
    if not isinstance(rate, Curve):
        return as_array(rate, "rate") * time
    curve = as_arrays(rate)
    # Read backwards, so that on a pillar the slope is the earlier side's: where time passing goes.
    xp, times, rates = namespace(curve, time), curve.times, curve.zero_rates
    return xp.where(time <= times[0], rates[0], xp.interp(-time, -times[::-1], rates[::-1])) * time


def _rate_rules(name: str, rate: Array | Curve) -> list[Rule]:
    if not isinstance(rate, Curve):
        if rate.ndim:
            raise InputError(f"{name} must be a number or a Curve, got shape {rate.shape}")
        return [finite(name, rate)]
    if rate.times.shape != rate.zero_rates.shape:
        raise InputError(
            f"{name} needs one zero rate for each time, got shapes "
            f"{rate.zero_rates.shape} and {rate.times.shape}"
        )
    return [
        schedule(f"{name}.times", rate.times),
        finite(f"{name}.zero_rates", rate.zero_rates).as_a_whole(),
    ]


def market_as_arrays(market: Market) -> Market:
    """Convert a user's market, and warn of a rate that looks like a percentage."""
    require_type("market", market, Market, "a Market")
    market = as_arrays(market)
    for name, rate in (
        ("rate", known_values(market.rate)),
        ("dividend", known_values(market.dividend)),
    ):
        # Only a curve's long end tells: overnight rates implied by forwards can be that large.
        level = rate.zero_rates.ravel()[-1:] if isinstance(rate, Curve) else rate.ravel()
        if not is_traced(level) and level.size == 1 and 1 <= abs(level[0]) < float("inf"):
            warn(f"{name} {level[0]:g} means {level[0]:.0%} a year: give a fraction, not a percent")
    return market
