"""Spot, interest rates and dividends, as plain data."""

from ivi_jax.support.data import Data, Numeric, as_array, is_traced, namespace, peek
from ivi_jax.support.errors import InputError, warn
from ivi_jax.support.rules import Rule, finite, positive, require_scalar, require_type, schedule


class Curve(Data):
    """Continuously compounded zero rates: linear between `times`, flat outside them."""

    times: Numeric
    zero_rates: Numeric


class Market(Data):
    """The spot, and continuous rates as fractions a year: each a number or a `Curve`."""

    spot: Numeric = 1.0
    rate: Numeric | Curve = 0.0
    dividend: Numeric | Curve = 0.0

    def discount(self, time: Numeric) -> Numeric:
        """Today's value of 1 paid at `time`."""
        return namespace(self, time).exp(-_accrued(self.rate, time))

    def forward(self, time: Numeric) -> Numeric:
        """The forward price for delivery at `time`."""
        carry = _accrued(self.rate, time) - _accrued(self.dividend, time)
        return as_array(self.spot, "spot") * namespace(carry).exp(carry)

    def _shift_rate(self, shift: Numeric) -> "Market":
        if isinstance(self.rate, Curve):
            return self.replace(rate=self.rate.replace(zero_rates=self.rate.zero_rates + shift))
        return self.replace(rate=self.rate + shift)

    def _rules(self) -> list[Rule]:
        require_scalar("spot", self.spot)
        return [
            positive("spot", self.spot),
            *_rate_rules("rate", self.rate),
            *_rate_rules("dividend", self.dividend),
        ]


def _accrued(rate: Numeric | Curve, time: Numeric) -> Numeric:
    time = as_array(time, "time")
    if not isinstance(rate, Curve):
        return as_array(rate, "rate") * time
    curve = rate._as_arrays()
    # Read backwards, so that on a pillar the slope is the earlier side's: where time passing goes.
    return namespace(curve, time).interp(-time, -curve.times[::-1], curve.zero_rates[::-1]) * time


def _rate_rules(name: str, rate: Numeric | Curve) -> list[Rule]:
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
    market = market._as_arrays()
    for name, rate in (("rate", peek(market.rate)), ("dividend", peek(market.dividend))):
        # Only a curve's long end tells: overnight rates implied by forwards can be that large.
        level = rate.zero_rates.ravel()[-1:] if isinstance(rate, Curve) else rate.ravel()
        if not is_traced(level) and level.size == 1 and 1 <= abs(level[0]) < float("inf"):
            warn(f"{name} {level[0]:g} means {level[0]:.0%} a year: give a fraction, not a percent")
    return market
