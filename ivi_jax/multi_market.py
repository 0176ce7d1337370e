"""The markets of several assets, and the currency in which a trade on them pays."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ivi_jax.checks.data import (
    Array,
    Data,
    Numeric,
    OptionalField,
    Real,
    as_array,
    as_arrays,
    is_traced,
    known_values,
    magnitude,
    namespace,
    optional,
    parts,
)
from ivi_jax.checks.errors import InputError, warn
from ivi_jax.checks.rules import Rule, non_negative, require_type, within
from ivi_jax.market import (
    Market,
    aged_market,
    market_as_arrays,
    market_rules,
    rate_rules,
    with_shifted_rate,
    with_spot,
)


class MultiMarket(Data):
    """A `Market` for each asset of a `MultiAsset`, which gives that asset its forward.

    With `fx_vols` and `fx_correlations` the trade is quanto: it pays each asset's number in the
    paying currency. An asset's Brownian motion then has the drift -fx_correlation x fx_vol, which
    its spot feels times its vol, and its variance through rho.

    Args:
        markets: In the order of the models, each in its asset's own currency.
        rate: The paying currency's, to discount at: a number or a `Curve`. By default it is the
            first market's.
        fx_vols: For each asset, the vol of its currency's price in the paying one: 0 for that one.
        fx_correlations: For each asset, the correlation between its spot and that price.

    Example:
        >>> markets = ivi.MultiMarket([market, ivi.Market(50.0, rate=0.01)], rate=0.04)
        >>> print(markets.forward(1.0).round(1), markets.discount(1.0).round(3))
        [102.   50.5] 0.961
    """

    markets: Sequence[Market] = parts(Market)
    rate: Any = optional(default=None, kw_only=True)
    fx_vols: OptionalField = optional(default=None, kw_only=True)
    fx_correlations: OptionalField = optional(default=None, kw_only=True)

    @property
    def spot(self) -> Array:
        """Each asset's spot."""
        return _by_asset([as_array(market.spot, "spot") for market in self.markets])

    def forward(self, time: Numeric) -> Array:
        """Each asset's forward in its own currency, on a last axis."""
        return _by_asset([market.forward(time) for market in self.markets])

    def discount(self, time: Numeric) -> Array:
        """Today's value of 1 paid at `time`, in the paying currency."""
        return paying_market(self).discount(time)


AnyMarket = Market | MultiMarket


def _by_asset(each: list[Array]) -> Array:
    return namespace(each).stack(each, -1)


def paying_market(market: MultiMarket) -> Market:
    """A market with the paying currency's rate."""
    return Market(np.ones(()), market.markets[0].rate if market.rate is None else market.rate)


def quanto_drift(market: MultiMarket) -> Array:
    """The drift of each asset's Brownian motion, in the paying currency."""
    if market.fx_vols is None or market.fx_correlations is None:
        return np.zeros(len(market.markets))
    return -market.fx_correlations * market.fx_vols


def markets_as_arrays(market: AnyMarket, assets: int) -> MultiMarket:
    """Convert the market of a model with this many assets. A plain `Market` serves each of them."""
    market = MultiMarket([market] * assets) if isinstance(market, Market) else market
    require_type("market", market, MultiMarket, "a MultiMarket")
    market = as_arrays(market)
    if len(market.markets) != assets:
        raise InputError(f"there are {assets} models, but {len(market.markets)} markets")
    if (market.fx_vols is None) != (market.fx_correlations is None):
        raise InputError("a quanto needs both fx_vols and fx_correlations")
    for name in ("fx_vols", "fx_correlations"):
        if (given := getattr(market, name)) is not None and given.shape != (assets,):
            raise InputError(
                f"{name} must hold one number for each of the {assets} assets, got shape "
                f"{given.shape}"
            )
    if market.rate is not None:
        market_as_arrays(paying_market(market))  # It warns of a rate in percent.
    if market.fx_vols is not None and not is_traced(vols := known_values(market.fx_vols)):
        if market.rate is None and vols[0] > 0:
            warn("the first asset is foreign, yet its rate discounts the payments: give rate=")
        for vol in vols[vols >= 1][:1]:
            warn(f"an fx vol of {vol:g} means {vol:.0%}: give a fraction, not a percent")
    converted = []
    for index, own in enumerate(market.markets):
        with within(f"markets[{index}]"):
            converted.append(market_as_arrays(own))
    return market.replace(markets=tuple(converted))


def with_each(market: MultiMarket, change: Callable[..., Market], *each: Any) -> MultiMarket:
    """The market with `change` applied to each asset's, and to its item of any further lists."""
    return market.replace(markets=tuple(map(change, market.markets, *each)))


@market_rules.register
def _rules(market: MultiMarket) -> list[Rule]:
    rules = [] if market.rate is None else rate_rules("rate", market.rate)
    for index, own in enumerate(market.markets):
        with within(name := f"markets[{index}]"):
            rules += [rule.of(name) for rule in market_rules(own)]
    if market.fx_vols is None or (correlations := market.fx_correlations) is None:
        return rules
    in_range = (magnitude(correlations) <= 1).all()
    return [
        *rules,
        non_negative("fx_vols", market.fx_vols).as_a_whole(),
        Rule("fx_correlations", correlations, in_range, "from -1 to 1"),
    ]


@aged_market.register
def _aged(market: MultiMarket, elapsed: Real) -> MultiMarket:
    return with_each(market, lambda own: aged_market(own, elapsed))


@with_shifted_rate.register
def _with_shifted_rate(market: MultiMarket, shift: Real) -> MultiMarket:
    """Every rate moves: each asset's, and the paying currency's."""
    rate = None if market.rate is None else with_shifted_rate(paying_market(market), shift).rate
    return with_each(market, lambda own: with_shifted_rate(own, shift)).replace(rate=rate)


@with_spot.register
def _with_spot(market: MultiMarket, spot: Array) -> MultiMarket:
    return with_each(market, with_spot, spot)
