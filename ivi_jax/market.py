"""Spot, interest rates and dividends, as plain data."""

import functools
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ivi_jax.checks.data import (
    Array,
    Data,
    Field,
    Mask,
    Numeric,
    Real,
    as_array,
    as_arrays,
    field,
    is_traced,
    known_values,
    namespace,
    optional,
)
from ivi_jax.checks.errors import InputError, warn
from ivi_jax.checks.rules import (
    Rule,
    finite,
    non_negative,
    positive,
    require_scalar,
    require_type,
    schedule,
)
from ivi_jax.runtime.jax_settings import usual_promotion

DAY = 1 / 365
_INSTANT = 1e-8  # In years: the soonest that an aged dividend is paid, as it must follow today.


class Curve(Data):
    """Continuously compounded zero rates: linear between `times`, flat outside them.

    Args:
        times: Increasing, in years.
        zero_rates: One for each time, as a fraction a year.

    Example:
        >>> curve = ivi.Curve(times=[1.0, 3.0], zero_rates=[0.02, 0.04])
        >>> print(round(float(ivi.Market(rate=curve).discount(2.0)), 4))
        0.9418
    """

    times: Field
    zero_rates: Field


class Dividends(Data):
    """Cash `amounts` by which the spot drops, but not below 0, at the ex-dividend `times`.

    A date that is one of `times` sees the spot after the drop.

    Args:
        times: Increasing and above 0, in years.
        amounts: One for each time, in the spot's units.

    Example:
        >>> cash = ivi.Dividends(times=[0.25, 0.75], amounts=[1.0, 1.5])
        >>> print(ivi.Market(100.0, cash_dividends=cash).forward(1.0))
        97.5
    """

    times: Field
    amounts: Field


if TYPE_CHECKING:
    from ivi_jax.checks.data import Converted

    RateField: TypeAlias = Converted[Numeric | Curve, Array | Curve]
else:
    RateField = Numeric | Curve


class Market(Data):
    """The spot, and continuous rates as fractions a year: each a number or a `Curve`.

    `cash_dividends` are paid besides the yield `dividend`.

    Args:
        spot: Today's price of the underlying.
        rate: The interest rate: 0.03 is 3% a year.
        dividend: The dividend yield, or for a currency the foreign rate.
        cash_dividends: `Dividends`, or None.

    Example:
        >>> print(round(float(ivi.Market(spot=100.0, rate=0.03, dividend=0.01).forward(1.0)), 2))
        102.02
    """

    spot: Field = field(default=1.0)
    rate: RateField = field(default=0.0)
    dividend: RateField = field(default=0.0)
    cash_dividends: Dividends | None = optional(default=None)

    @usual_promotion()
    def discount(self, time: Numeric) -> Array:
        """Today's value of 1 paid at `time`."""
        return namespace(self.rate, time).exp(-_accrued(self.rate, time))

    @usual_promotion()
    def forward(self, time: Numeric) -> Array:
        """The forward price for delivery at `time`, if every cash dividend is paid in full."""
        spot, time = as_array(self.spot, "spot"), as_array(time, "time")
        if self.cash_dividends is not None:
            spot = namespace(self, time).maximum(spot - cash_paid(self, time), 0)
        return spot * growth(self, time)


def cash_paid(market: Market, time: Array, since: Array | None = None) -> Array:
    """The cash dividends up to `time`, each divided by its `growth`; or their mean `since` then."""
    xp, time = namespace(market, time, since), time[..., None]
    if market.cash_dividends is None:
        return xp.zeros_like(time[..., 0])
    cash = as_arrays(market.cash_dividends)
    shares = 1.0 * (cash.times <= time)
    if since is not None:
        length = time - since[..., None]
        is_within = (cash.times > since[..., None]) & (cash.times <= time)
        shares = xp.where(is_within, (time - cash.times) / xp.where(is_within, length, 1), shares)
    return (shares * cash.amounts / growth(market, cash.times)).sum(-1)


def ex_dividend_times(market: Market) -> np.ndarray:
    """Those of a concrete market, which may be none."""
    return np.asarray(market.cash_dividends.times if market.cash_dividends else [], float)


def growth(market: Market, time: Numeric) -> Array:
    """The forward over the spot, were there no cash dividends."""
    return namespace(market.rate, market.dividend, time).exp(log_growth(market, time))


def log_growth(market: Market, time: Numeric) -> Array:
    return _accrued(market.rate, time) - _accrued(market.dividend, time)


def nearer(times: Array, elapsed: Real, soonest: float = 0.0) -> Array:
    """`times` as seen `elapsed` years from now. Those that have passed stay at `soonest`."""
    return namespace(times, elapsed).where(times > elapsed, times - elapsed, soonest)


@functools.singledispatch
def with_spot(market: Any, spot: Array) -> Any:
    return market.replace(spot=spot)


@functools.singledispatch
def aged_market(market: Any, elapsed: Real) -> Any:
    """As seen `elapsed` years from now, for theta: the dividends come nearer."""
    if (cash := market.cash_dividends) is None:
        return market
    return market.replace(cash_dividends=cash.replace(times=nearer(cash.times, elapsed, _INSTANT)))


def with_scaled_cash(market: Market, factor: Real) -> Market:
    if (cash := market.cash_dividends) is None:
        return market
    return market.replace(cash_dividends=cash.replace(amounts=factor * cash.amounts))


def with_first_dividends(market: Market, count: int) -> Market:
    cash = market.cash_dividends
    kept = Dividends(cash.times[:count], cash.amounts[:count]) if cash and count else None
    return market.replace(cash_dividends=kept)


def pays_cash_by(market: Market, time: Array) -> Mask:
    cash = market.cash_dividends
    if cash is None:
        return np.False_
    return ((cash.times <= time[..., None]) & (cash.amounts != 0)).any(-1)


@functools.singledispatch
def with_shifted_rate(market: Any, shift: Real) -> Any:
    rate = market.rate
    if isinstance(rate, Curve):
        return market.replace(rate=rate.replace(zero_rates=rate.zero_rates + shift))
    return market.replace(rate=rate + shift)


@functools.singledispatch
def market_rules(market: Any) -> list[Rule]:
    require_scalar("spot", market.spot)
    return [
        positive("spot", market.spot),
        *rate_rules("rate", market.rate),
        *rate_rules("dividend", market.dividend),
        *_cash_rules(market.cash_dividends),
    ]


def _cash_rules(cash: Dividends | None) -> list[Rule]:
    if cash is None:
        return []
    rules = [schedule("cash_dividends.times", cash.times)]
    if cash.times.shape != cash.amounts.shape:
        raise InputError(
            f"cash_dividends needs one amount for each time, got shapes {cash.amounts.shape} and "
            f"{cash.times.shape}"
        )
    after = Rule("cash_dividends.times", cash.times, cash.times > 0, "after today, which is 0")
    rules += [after, non_negative("cash_dividends.amounts", cash.amounts)]
    return [rule.as_a_whole() for rule in rules]


def _accrued(rate: Numeric | Curve, time: Numeric) -> Array:
    time = as_array(time, "time")
    if not isinstance(rate, Curve):
        return as_array(rate, "rate") * time
    curve = as_arrays(rate)
    # Interpolated in -time, so that on a pillar the slope is the earlier side's, as theta needs.
    xp, times, rates = namespace(curve, time), curve.times, curve.zero_rates
    return xp.where(time <= times[0], rates[0], xp.interp(-time, -times[::-1], rates[::-1])) * time


def rate_rules(name: str, rate: Array | Curve) -> list[Rule]:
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
    if market.cash_dividends is not None:
        wanted = "Dividends(times, amounts)"
        require_type("cash_dividends", market.cash_dividends, Dividends, wanted)
    market = as_arrays(market)
    if (cash := market.cash_dividends) and cash.times.size == cash.amounts.size == 0:
        market = market.replace(cash_dividends=None)
    for name, rate in (
        ("rate", known_values(market.rate)),
        ("dividend", known_values(market.dividend)),
    ):
        # Test only a curve's long end: overnight rates implied by forwards can exceed 100%.
        level = rate.zero_rates.ravel()[-1:] if isinstance(rate, Curve) else rate.ravel()
        if not is_traced(level) and level.size == 1 and 1 <= abs(level[0]) < float("inf"):
            warn(f"{name} {level[0]:g} means {level[0]:.0%} a year: give a fraction, not a percent")
    return market
