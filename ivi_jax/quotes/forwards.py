"""Each expiry's forward and discount factor: as given, or else from put-call parity."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ivi_jax.checks.errors import InputError, warn
from ivi_jax.market import Market
from ivi_jax.quotes.exercise import AmericanPairs
from ivi_jax.quotes.fields import Fields
from ivi_jax.quotes.hints import needs
from ivi_jax.quotes.parity import Pairs
from ivi_jax.quotes.surface import market_through

_Parities = Sequence[Pairs | AmericanPairs] | None

_RATE_DOUBT = (0.12, 1.0)
_PRECISE_RATE = 0.005  # The standard error up to which parity's own rate is used,
_VAGUE_RATE = 0.015  # and that which is warned of, if no expiry does better.


def median_of(values: np.ndarray) -> float:
    values = values[np.isfinite(values)]
    return float(np.median(values)) if values.size else np.nan


def adopt_forwards(fields: Fields, series: list[np.ndarray]) -> None:
    """Crypto exchanges give each expiry's forward as its underlying."""
    if "spot" not in fields or "forward" in fields or len(series) < 2:
        return
    spots, header = fields.numbers("spot"), fields.table["spot"].header
    is_named = any(
        str(x).strip().casefold() == header.casefold() for x in fields.reading.hints.columns
    )
    each = [np.log(own) for rows in series if (own := spots[rows][spots[rows] > 0]).size]
    if is_named or "sheet" in header or len(each) < len(series):
        return
    if np.ptp(list(map(np.median, each))) > 3 * max(map(np.ptp, each)):
        fields.table["forward"] = fields.table.pop("spot")
        fields.reading.roles[header] = "forward"
        fields.reading.note(f"{header!r} changes with the expiry, so it is taken as the forward")


def stated_spot(fields: Fields) -> float:
    """NaN if neither the hints nor the file have one."""
    if fields.reading.hints.spot is not None:
        return fields.reading.hints.spot
    if "spot" not in fields and "spot_bid" in fields and "spot_ask" in fields:
        fields.reading.note("the spot is the middle of the underlying's bid and ask")
        return median_of((fields.numbers("spot_bid") + fields.numbers("spot_ask")) / 2)
    fields.adopt_fact("spot")
    spots = fields.numbers("spot")
    spots = spots[(spots > 0) & fields.reading.kept]
    if spots.size and spots.max() > 1.01 * spots.min():
        warn(
            f"the spot varies from {spots.min():g} to {spots.max():g}, and its median is used. If "
            "it is each expiry's forward, name it so with --columns; else the file mixes moments"
        )
    return median_of(spots)


class Curves:
    """Works on the expiries `times`, whose row numbers are `series`."""

    def __init__(self, fields: Fields, times: np.ndarray, series: list[np.ndarray]) -> None:
        self.fields, self.times, self.series = fields, times, series
        self.reading, self.hints = fields.reading, fields.reading.hints
        self.uses_parity = False

    def market(self, spot: float, pairs: _Parities, implied: Any = np.nan) -> Market:
        """`pairs` is None for quotes that need no discount factor to be read, as vols do not.

        `implied` are forwards to use where the file has none.
        """
        rates, forwards = self._rates(pairs), self._by_series(self.fields.numbers("forward"))
        forwards = np.where(forwards > 0, forwards, implied) if np.any(implied > 0) else forwards
        discounts = np.exp(-rates * self.times)
        by_dividend = np.isfinite(spot) and not np.isfinite(forwards).any()
        if not np.isfinite(forwards).all():
            forwards = self._fill_forwards(forwards, spot, rates, pairs)
        if self.hints.dividend is not None and not by_dividend:
            warn("dividend is not used: it needs a spot, and a file without forwards")
        if not (forwards > 0).all():
            raise InputError(f"a forward must be positive, got {forwards.min():g}")
        if np.isnan(spot):
            spot = float(forwards[0] * discounts[0])
            self.reading.note(
                f"no spot is given: the discounted front forward, {spot:g}, stands for it"
            )
        return market_through(spot, self.times, forwards, discounts)

    def _by_series(self, values: np.ndarray) -> np.ndarray:
        return np.array([median_of(values[rows]) for rows in self.series])

    def _stated(self, name: str) -> np.ndarray:
        if (hint := getattr(self.hints, name)) is not None:
            return np.full(len(self.times), hint)
        self.fields.adopt_fact(name)
        rates = self._by_series(self.fields.fractions(name, "rate_unit", _RATE_DOUBT, np.max))
        if (abs(rates) >= 1).any():
            raise needs(f"the file's {name} is not a rate a year", name, "FRACTION")
        return rates

    def _across(self, values: np.ndarray, what: str) -> np.ndarray:
        known = np.isfinite(values)
        if not known.all():
            self.reading.note(f"the {what} is interpolated at {(~known).sum()} of the expiries")
        return np.interp(self.times, self.times[known], values[known])

    def _rates(self, pairs: _Parities) -> np.ndarray:
        rates = self._stated("rate")
        if self.hints.rate is None and "discount" in self.fields:
            rates = -np.log(self._by_series(self.fields.numbers("discount"))) / self.times
        elif self.hints.rate is None and self.hints.rate_unit is None and pairs is not None:
            self._require_unit(rates, pairs)
        if not np.isfinite(rates).any() and pairs is not None:
            discounts, errors = np.array([own.discount() for own in pairs]).T
            rates, errors = -np.log(discounts) / self.times, errors / self.times
            plausible = abs(rates) < 1
            enough = max(_PRECISE_RATE, errors[plausible].min(initial=np.inf))
            rates[~(plausible & (errors <= enough))] = np.nan
            if not np.isfinite(rates).any():
                cause = "parity gives no rate here: it needs calls and puts at equal strikes"
                raise needs(cause, "rate", "FRACTION, and --dividend if there is one")
            self.reading.note("discount factors are from put-call parity")
            if enough > _VAGUE_RATE and enough * self.times[-1] > _PRECISE_RATE:
                warn(f"parity gives the rate only to within {enough:.1%}: give --rate")
        if not np.isfinite(rates).any():
            self.reading.note("no rate is given: it is taken as 0 (--rate sets it)")
            return np.zeros(len(self.times))
        return self._across(rates, "rate")

    def _require_unit(self, rates: np.ndarray, pairs: Sequence[Pairs | AmericanPairs]) -> None:
        """A rate of 0.1 may be a tenth of a percent. Below the money, parity tells."""
        as_written = self._by_series(self.fields.numbers("rate"))[-1]
        if not (rates[-1] > 0.04 and as_written == rates[-1]):
            return
        own = last.pairs if isinstance(last := pairs[-1], AmericanPairs) else last
        discount, error = Pairs(*(column[own.gap > 0] for column in own)).discount()
        implied, error = -np.log(discount) / self.times[-1], error / self.times[-1]
        if error < 0.01 and abs(implied) < rates[-1] / 4 < rates[-1] - implied - 3 * error:
            cause = f"the rate of {rates[-1]:g} may be in percent, since parity gives {implied:.1%}"
            raise needs(cause, "rate_unit")

    def _fill_forwards(
        self, forwards: np.ndarray, spot: float, rates: np.ndarray, pairs: _Parities
    ) -> np.ndarray:
        by_parity = pairs is not None and any(len(own.strike) for own in pairs)
        # A yield of 0 throughout is a vendor's placeholder more often than not.
        stated = (
            self.hints.dividend is not None or np.nan_to_num(self.fields.numbers("dividend")).any()
        )
        if pairs is not None and by_parity and not (stated and np.isfinite(spot)):
            self.reading.note("forwards are from put-call parity")
            self.uses_parity = True
            discounts = np.exp(-rates * self.times)
            implied = [own.forward(factor) for own, factor in zip(pairs, discounts, strict=True)]
            forwards = np.where(np.isfinite(forwards), forwards, implied)
        if (known := forwards > 0).any():
            base = spot if np.isfinite(spot) else forwards[known][0]
            carry = self._across(np.log(forwards / base) / self.times, "forward")
            return base * np.exp(carry * self.times)
        if np.isnan(spot):
            raise needs(
                "the file has no spot or forward, and parity cannot give one", "spot", "LEVEL"
            )
        dividends = self._stated("dividend")
        self.reading.note("forwards are from the spot, the rate and the dividend")
        if not np.isfinite(dividends).any():
            self.reading.note("no dividend is given: it is taken as 0 (--dividend sets it)")
            dividends[:] = 0
        return spot * np.exp((rates - self._across(dividends, "dividend")) * self.times)
