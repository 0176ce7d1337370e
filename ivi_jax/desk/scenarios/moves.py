"""Moves of the market, and what each does to the curves and the quotes."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from ivi_jax.checks.data import Array, Field, Real
from ivi_jax.market import DAY, Curve, Market, with_shifted_rate
from ivi_jax.quotes.surface import HIGHEST_VOL, Surface
from ivi_jax.request.schedule import same_time

Smile = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""A vol, or a change of vol, at each strike and maturity."""

_LEFT = 1e-8  # The share of its time that a date keeps when it has passed.


class RollingCurve(Curve):
    """Over the day, each date's zero rate moves evenly to that of the day before it.

    Tomorrow it is today's curve again. On this way there, no date crosses one of its kinks.
    """

    roll: Field

    @classmethod
    def of(cls, curve: Curve, *extra: float) -> "RollingCurve":
        """`extra` times become pillars too. The number of pillars does not depend on any value."""
        times = np.r_[curve.times, curve.times + DAY, extra]
        distinct = np.sort(times)[np.diff(np.sort(times), prepend=-1) > same_time()]
        times = np.append(distinct, distinct[-1] + 1 + np.arange(len(times) - len(distinct)))
        own, earlier = (np.interp(x, curve.times, curve.zero_rates) for x in (times, times - DAY))
        return cls(times, own, earlier - own)

    def at(self, times: Array, days: Real) -> "RollingCurve":
        """After so many days, in which its own times have become `times`."""
        return self.replace(times=times, zero_rates=cast(Array, self.zero_rates) + days * self.roll)


def with_curves(market: Market, change: Callable[[Any], Curve]) -> Market:
    return market.replace(**{n: change(x) for n, x in vars(market).items() if isinstance(x, Curve)})


class Move(NamedTuple):
    """Whatever is not named stays, and so does each strike's implied vol at each expiry."""

    spot: float = 0.0  # In log S.
    vol: float | Smile = 0.0
    rate: float = 0.0
    curves: Market | None = None  # Its rate and dividends take the place of today's.
    days: float = 0.0  # That pass. They may be negative.
    ramp: float = 1.0
    """The days are taken evenly from this many. Nothing may happen to a trade within them."""
    reach: float = math.inf
    """The most that the spot moves against an expiry's smile, in its deviations.

    Far beyond its quotes a smile says nothing, so a short one is dragged along.
    """
    is_bump: bool = False
    """If so, exercise policies stay. They are optimal, so that errs only at second order.

    Fitting them again would add a noise that no error bar shows.
    """

    def is_none(self) -> bool:
        return not (self.spot or self.vol or self.rate or self.curves or self.days)

    def clock(self, times: Array) -> np.ndarray:
        """Each time, as seen after the move."""
        passed = self.days * np.minimum(times / self.ramp, DAY)
        return np.maximum(times - passed, _LEFT * times)

    def market(self, old: Market) -> Market:
        def rolled(curve: Curve) -> Curve:
            own = RollingCurve.of(curve, self.ramp * DAY)
            times = self.clock(np.asarray(own.times))
            return Curve(times, own.at(times, (own.times - times) / DAY).zero_rates)

        market = with_shifted_rate(with_curves(self.curves or old, rolled), self.rate)
        return market.replace(spot=old.spot * np.exp(self.spot))

    def vols(self, vols: np.ndarray, strikes: np.ndarray, maturities: np.ndarray) -> np.ndarray:
        change = self.vol(strikes, maturities) if callable(self.vol) else self.vol
        return _allowed(vols + change, vols)

    def surface(self, old: Surface, smile: Smile | None = None) -> Surface:
        """The quotes. With their `smile`, each keeps its strike over the spot, and slides along it.

        A table then keeps its layout, and so follows them more quickly and smoothly.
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


def _allowed(vols: np.ndarray, before: np.ndarray) -> np.ndarray:
    return np.clip(vols, before / 10, HIGHEST_VOL)
