"""Moves of the market, and what each does to the curves and the quotes."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from ivi_jax.checks.data import Array, Field, Real
from ivi_jax.market import (
    DAY,
    Curve,
    Market,
    ex_dividend_times,
    with_first_dividends,
    with_scaled_cash,
    with_shifted_rate,
)
from ivi_jax.quotes.surface import HIGHEST_VOL, Surface
from ivi_jax.request.schedule import same_time

Smile = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""A vol, or a change of vol, at each strike and maturity."""

_LEFT = 1e-8  # A date that has passed keeps this share of its time, so dates stay in order.


class RollingCurve(Curve):
    """A zero curve that ages so that tomorrow, by time to maturity, it is today's curve again.

    Over the day, the zero rate z(t) of each date moves linearly by `roll` = z(t - 1 day) - z(t).
    The pillars age with the dates, so no date crosses one of the curve's kinks.
    """

    roll: Field

    @classmethod
    def of(cls, curve: Curve, *extra: float) -> "RollingCurve":
        """Today's `curve`, also with `extra` pillars. Their number does not depend on any value."""
        times = np.r_[curve.times, curve.times + DAY, extra]
        distinct = np.sort(times)[np.diff(np.sort(times), prepend=-1) > same_time()]
        times = np.append(distinct, distinct[-1] + 1 + np.arange(len(times) - len(distinct)))
        own, earlier = (np.interp(x, curve.times, curve.zero_rates) for x in (times, times - DAY))
        return cls(times, own, earlier - own)

    def at(self, times: Array, days: Real) -> "RollingCurve":
        """The curve after `days` have passed, in which its pillars' times have become `times`."""
        return self.replace(times=times, zero_rates=cast(Array, self.zero_rates) + days * self.roll)


def with_curves(market: Market, change: Callable[[Any], Curve]) -> Market:
    return market.replace(**{n: change(x) for n, x in vars(market).items() if isinstance(x, Curve)})


class Move(NamedTuple):
    """One scenario: shifts of the spot, the implied vols, the rates, the dividends and the date.

    All else stays, including each strike's implied vol at each expiry, if the model can hold it.
    """

    spot: float = 0.0  # In log S.
    vol: float | Smile = 0.0
    rate: float = 0.0
    cash_dividends: float = 0.0  # The share by which each grows.
    curves: Market | None = None  # It takes the place of today's, but for the spot.
    days: float = 0.0  # Calendar days that pass. They may be negative.
    window: float = 1.0
    """The length, in days from today, of the period that is compressed to let `days` pass.

    A time beyond it comes nearer by `days`, and one within it is scaled by 1 - days / window. So a
    long window shortens many time steps a little, instead of removing the first ones, and paths on
    the same random numbers stay close. Nothing may happen to a trade within the window.
    """
    reach: float = math.inf
    """The farthest that quotes slide along their smile as the spot moves, in ATM deviations.

    A smile says nothing far beyond its quotes, so past this limit it moves along with the spot. At
    0 it always does, which is sticky moneyness.
    """
    is_bump: bool = False
    """Whether to keep today's exercise policies. They are optimal, so the error is second order.

    Fitting them again would add a noise that no error bar shows.
    """

    def is_none(self) -> bool:
        shifts = self.spot, self.vol, self.rate, self.cash_dividends, self.curves, self.days
        return not any(shifts)

    def clock(self, times: Array) -> np.ndarray:
        """The years left to each of `times` after the move. See `window`."""
        passed = self.days * np.minimum(times / self.window, DAY)
        return np.maximum(times - passed, _LEFT * times)

    def market(self, old: Market) -> Market:
        def rolled(curve: Curve) -> Curve:
            own = RollingCurve.of(curve, self.window * DAY)
            times = self.clock(np.asarray(own.times))
            return Curve(times, own.at(times, (own.times - times) / DAY).zero_rates)

        market = with_shifted_rate(with_curves(self.curves or old, rolled), self.rate)
        if cash := market.cash_dividends:
            market = market.replace(cash_dividends=cash.replace(times=self.clock(cash.times)))
        market = with_scaled_cash(market, 1 + self.cash_dividends)
        return market.replace(spot=old.spot * np.exp(self.spot))

    def vols(self, vols: np.ndarray, strikes: np.ndarray, maturities: np.ndarray) -> np.ndarray:
        change = self.vol(strikes, maturities) if callable(self.vol) else self.vol
        return _allowed(vols + change, vols)

    def surface(self, old: Surface, smile: Smile | None = None) -> Surface:
        """The quotes after the move. Their strikes stay, unless today's `smile` is given.

        Then each keeps its strike over the spot, and takes the smile's vol at its new strike. A
        local vol's table so keeps its layout, and is fitted again more quickly and smoothly.
        """
        strikes, vols = old.strike, self.vols(old.implied_vol, old.strike, old.maturity)
        if smile is not None and self.spot:
            deviations = smile(old.forward, old.maturity) * np.sqrt(old.maturity)
            slide = np.clip(self.spot, -self.reach * deviations, self.reach * deviations)
            change = smile(strikes * np.exp(slide), old.maturity) - smile(strikes, old.maturity)
            strikes, vols = strikes * np.exp(self.spot), _allowed(vols + change, vols)
        sides = {name: getattr(old, name) for name in ("bid_vol", "ask_vol")}
        return dataclasses.replace(
            old,
            strike=strikes,
            maturity=self.clock(old.maturity),
            implied_vol=vols,
            market=self.market(old.market),
            **{name: x + (vols - old.implied_vol) for name, x in sides.items() if x is not None},
        )


def scales_one_path(sticky: str, market: Market) -> bool:
    """Whether another spot only scales each path. Cash dividends would scale along with it."""
    return sticky == "moneyness" and market.cash_dividends is None


def spot_move(step: float, sticky: str, reach: float = math.inf) -> Move:
    """A move of log S, with its own fit and its own paths."""
    return Move(step, reach=reach if sticky == "strike" else 0.0)


def with_dividends_like(market: Market, simulated: Market) -> Market:
    """`market` with just the dividends that a request's grid was laid out for."""
    return with_first_dividends(market, len(ex_dividend_times(simulated)))


def _allowed(vols: np.ndarray, before: np.ndarray) -> np.ndarray:
    return np.clip(vols, before / 10, HIGHEST_VOL)
