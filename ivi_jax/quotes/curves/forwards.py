"""The curves of rates and yields: as given, or else from put-call parity."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from ivi_jax.checks.errors import InputError, warn
from ivi_jax.market import Curve, Dividends, Market, cash_paid, growth
from ivi_jax.quotes.curves.basis import first_excess, spot_basis
from ivi_jax.quotes.curves.coins import coin_forward
from ivi_jax.quotes.curves.exercise import AmericanPairs
from ivi_jax.quotes.curves.parity import Pairs, discount_errors, forward_errors
from ivi_jax.quotes.curves.pillars import with_basis, with_last_days, without_overshoot
from ivi_jax.quotes.curves.rate_unit import is_bare_fraction, require_parity_allows
from ivi_jax.quotes.curves.smoothing import Measured, smoothed
from ivi_jax.quotes.hints import needs
from ivi_jax.quotes.parsing.fields import Fields
from ivi_jax.quotes.surface import require_cash_below_spot
from ivi_jax.quotes.words.vocabulary import folded

_Parities = Sequence[Pairs | AmericanPairs]  # One for each expiry.

_AMBIGUOUS_RATES = (0.12, 1.0)  # Rates below are fractions, and those above are in percent.
_USELESS_RATE = 0.02  # The standard error beyond which an expiry's rate is left out.
# Warn if parity's least error in a rate, and its effect on the last discount, exceed these.
_VAGUE_RATE, _VAGUE_DISCOUNT = 0.015, 0.005
_ROUNDS = 4
_VISIBLE_RATE = 0.0025  # Rounding matters if it can move a forward rate by more than this.
_COARSEST_RATE, _COARSEST_FORWARD = 1.5e-4, 1e-3  # A coarser last digit is not taken for rounding.


def median_of(values: np.ndarray) -> float:
    values = values[np.isfinite(values)]
    return float(np.median(values)) if values.size else np.nan


def adopt_forwards(fields: Fields, series: list[np.ndarray]) -> None:
    """Read a spot column that varies by expiry as the forwards, as crypto exchanges mean it."""
    if "spot" not in fields or "forward" in fields or len(series) < 2:
        return
    spots, header = fields.numbers("spot"), fields.table["spot"].header
    is_named = header.casefold() in map(folded, fields.reading.hints.columns)
    logs = [np.log(known) for rows in series if (known := spots[rows][spots[rows] > 0]).size]
    if is_named or "sheet" in header or len(logs) < len(series):
        return
    if np.ptp(list(map(np.median, logs))) > 3 * max(map(np.ptp, logs)):
        fields.table["forward"] = fields.table.pop("spot")
        fields.reading.roles[header] = "forward"
        fields.reading.note(f"{header!r} changes with the expiry, so it is taken as the forward")


def stated_spot(fields: Fields) -> float:
    """The spot from the hints, or else the file's median. NaN if neither has one."""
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
    """Builds a file's `Market`. `times` are its expiries, and `series` each one's row numbers."""

    def __init__(
        self, fields: Fields, times: np.ndarray, series: list[np.ndarray], cash: Dividends | None
    ) -> None:
        self.fields, self.times, self.series, self.cash = fields, times, series, cash
        self.reading, self.hints = fields.reading, fields.reading.hints
        self.uses_parity = False
        self.basis = 0.0

    def market(
        self, spot: float, pairs: _Parities | None, implied: np.ndarray | None = None
    ) -> Market:
        """The spot, with curves of rates and yields. A `spot` of NaN is inferred from the forwards.

        `pairs` is None for quotes that can be read with no discount factor, such as vols. `implied`
        has three rows: forwards for where the file has none, and their errors and reaches.
        """
        if self.cash is not None and (column := self.fields.table.pop("dividend", None)):
            self.reading.roles[column.header] = "ignored"
            self.reading.note(f"the cash dividends take the place of {column.header!r}")
        rates = self._rates(pairs)
        spot, yields = self._spot_and_yields(spot, rates, pairs, implied)
        rates, yields = (with_last_days(curve, self.times) for curve in (rates, yields))
        market = Market(spot, rates, yields, self.cash)
        require_cash_below_spot(market, self.times[-1])
        return market

    def _spot_and_yields(
        self, spot: float, rates: Curve, pairs: _Parities | None, implied: np.ndarray | None
    ) -> tuple[float, Curve]:
        forwards = self._by_series(self.fields.numbers("forward"))
        error, reach = self._rounding(_last_digit(forwards) / forwards, _COARSEST_FORWARD)
        if implied is not None and (implied[0] > 0).any():
            forwards, error, reach = np.where(forwards > 0, (forwards, error, reach), implied)
        discounts = np.asarray(Market(rate=rates).discount(self.times))
        by_dividend = np.isfinite(spot) and not np.isfinite(forwards).any()
        if (missing := ~np.isfinite(forwards)).any() and pairs and self._needs_parity(spot, pairs):
            self.reading.note("forwards are from put-call parity")
            self.uses_parity = True
            forwards, error, reach = np.where(
                missing, _parity_forwards(pairs, discounts), (forwards, error, reach)
            )
        if np.isnan(spot) and not (forwards > 0).any():
            cause = "the file has no spot or forward, and parity cannot give one"
            raise needs(cause, "spot")
        if self.hints.dividend is not None and not by_dividend:
            warn("dividend is not used: it needs a spot, and a file without forwards")
        if not missing.any() and not (forwards > 0).all():
            raise InputError(f"a forward must be positive, got {forwards.min():g}")
        if not (forwards > 0).any():
            return spot, self._stated_yields()

        market = Market(spot, rates, 0.0, self.cash)
        # What the cash takes off a forward depends a little on the yield after it is paid.
        for _ in range(1 if self.cash is None else _ROUNDS):
            cash = cash_paid(market, self.times) * growth(market, self.times)
            values = (forwards + cash) * discounts
            base = spot if np.isfinite(spot) else float(values[forwards > 0][0])
            accrued = Measured(self.times, np.log(base / values), error, reach)
            shift, smoothing, yields = self._yields(self._known(accrued, "forward"), spot)
            market = market.replace(dividend=yields)
        if np.isnan(spot):
            spot = base * float(np.exp(-shift))
            source = "the forwards' value today" if shift else "the discounted front forward"
            self.reading.note(f"no spot is given: {source}, {spot:g}, stands for it")
        self._note_smoothing(smoothing, "forwards")
        return spot, yields

    def _yields(self, measured: Measured, spot: float) -> tuple[float, float, Curve]:
        """What accrues before today, the most that smoothing moves a forward, and the yields."""
        if np.isfinite(spot):
            shift = self.basis = spot_basis(measured)
        else:
            shift = first_excess(measured) if self.uses_parity else 0.0
        accrued = smoothed(measured := measured._replace(accrued=measured.accrued - shift))
        curve = with_basis(without_overshoot(self._through(measured.times, accrued)), self.basis)
        return shift, abs(accrued - measured.accrued).max(), curve

    def _by_series(self, values: np.ndarray) -> np.ndarray:
        return np.array([median_of(values[rows]) for rows in self.series])

    def _rounding(self, steps: np.ndarray, coarsest: Any) -> tuple[np.ndarray, np.ndarray]:
        """The `Measured` error and reach of values whose last digit is worth `steps` of accrual.

        They are 0 unless rounding would show in the forward rate to a neighbour. A value with few
        digits, such as a forward of 101, is one that somebody chose, and is exact too.
        """
        spans = np.diff(self.times)
        nearest = np.minimum(np.r_[np.inf, spans], np.r_[spans, np.inf])
        steps = np.where((steps > _VISIBLE_RATE * nearest) & (steps <= coarsest), steps, 0.0)
        return steps / np.sqrt(12), steps / 2

    def _stated(self, name: str) -> Measured:
        """The stated rate or dividend yield, times maturity. NaN where hints and file have none."""
        if (hint := getattr(self.hints, name)) is not None:
            return Measured(self.times, hint * self.times, *np.zeros((2, len(self.times))))
        if name != "dividend" or self.cash is None:
            self.fields.adopt_fact(name)
        rates = self._by_series(self.fields.fractions(name, "rate_unit", _AMBIGUOUS_RATES, np.max))
        if (abs(rates) >= 1).any():
            raise needs(f"the file's {name} is not a rate a year", name)
        rounding = self._rounding(_last_digit(rates) * self.times, _COARSEST_RATE * self.times)
        return Measured(self.times, rates * self.times, *rounding)

    def _known(self, measured: Measured, what: str) -> Measured:
        known = np.isfinite(measured.accrued)
        if not known.all():
            self.reading.note(f"the {what} is interpolated at {(~known).sum()} of the expiries")
        return measured.at(known)

    def _curve(self, measured: Measured, what: str) -> Curve:
        accrued = smoothed(measured)
        self._note_smoothing(abs(accrued - measured.accrued).max(), what)
        return self._through(measured.times, accrued)

    def _through(self, times: np.ndarray, accrued: np.ndarray) -> Curve:
        return Curve(self.times, np.interp(self.times, times, accrued / times))

    def _note_smoothing(self, largest: float, what: str) -> None:
        if largest > 1e-6:
            self.reading.note(
                f"the {what} are smoothed across expiries, which moves none by over "
                f"{1e4 * largest:.2g} basis points"
            )

    def _rates(self, pairs: _Parities | None) -> Curve:
        rates = self._stated("rate")
        if self.hints.rate is None and "discount" in self.fields:
            factors = self._by_series(self.fields.numbers("discount"))
            rounding = self._rounding(_last_digit(factors) / factors, _COARSEST_RATE / factors)
            rates = Measured(self.times, -np.log(factors), *rounding)
        elif pairs is not None and is_bare_fraction(self.fields):
            require_parity_allows(rates.accrued / self.times, self.times, _plain(pairs))
        if not np.isfinite(rates.accrued).any():
            if pairs is None:
                self.reading.note("no rate is given: it is taken as 0 (--rate sets it)")
                return Curve(self.times, np.zeros(len(self.times)))
            rates = self._parity_rates(pairs)
        return self._curve(self._known(rates, "rate"), "discount factors")

    def _parity_rates(self, pairs: _Parities) -> Measured:
        discounts, errors = np.array([expiry.discount() for expiry in pairs]).T
        accrued, rate_errors = -np.log(discounts), errors / self.times
        plausible = abs(accrued) < self.times
        best = rate_errors[plausible].min(initial=np.inf)
        usable = plausible & (rate_errors <= max(_USELESS_RATE, best))
        if not usable.any():
            cause = "parity gives no rate here: it needs calls and puts at equal strikes"
            raise needs(cause, "rate", "FRACTION, and --dividend if there is one")
        self.reading.note("discount factors are from put-call parity")
        if best > _VAGUE_RATE and best * self.times[-1] > _VAGUE_DISCOUNT:
            warn(f"parity gives the rate only to within {best:.1%}: give --rate")
        errors[usable] = discount_errors(errors[usable], list(compress(_plain(pairs), usable)))
        anywhere = np.full(len(errors), np.inf)
        return Measured(self.times, np.where(usable, accrued, np.nan), errors / discounts, anywhere)

    def _needs_parity(self, spot: float, pairs: _Parities) -> bool:
        # A yield of 0 throughout is a vendor's placeholder more often than not.
        dividend = self.hints.dividend
        stated = dividend is not None or np.nan_to_num(self.fields.numbers("dividend")).any()
        return any(len(expiry.strike) for expiry in pairs) and not (stated and np.isfinite(spot))

    def _stated_yields(self) -> Curve:
        yields = self._stated("dividend")
        self.reading.note("forwards are from the spot, the rate and the dividend")
        if not np.isfinite(yields.accrued).any():
            if self.cash is None:
                self.reading.note("no dividend is given: it is taken as 0 (--dividend sets it)")
            return Curve(self.times, np.zeros(len(self.times)))
        return self._curve(self._known(yields, "dividend"), "forwards")


def _plain(pairs: _Parities) -> list[Pairs]:
    return [expiry.pairs if isinstance(expiry, AmericanPairs) else expiry for expiry in pairs]


def _parity_forwards(pairs: _Parities, discounts: np.ndarray) -> np.ndarray:
    """Three rows: the forwards or NaN, and their errors and reaches as shares of them."""
    forwards = np.array([expiry.forward(x) for expiry, x in zip(pairs, discounts, strict=True)])
    europeans = [
        expiry.european(discount, forward) if isinstance(expiry, AmericanPairs) else expiry
        for expiry, discount, forward in zip(pairs, discounts, forwards, strict=True)
        if forward > 0
    ]
    return _with_noise(forwards, discounts, europeans)


def coin_forwards(pairs: Sequence[Pairs]) -> np.ndarray:
    """As `_parity_forwards`, for prices in units of the underlying."""
    forwards = np.array(list(map(coin_forward, pairs)))
    in_currency = [
        Pairs(expiry.strike, *(forward * prices for prices in expiry[1:]))
        for expiry, forward in zip(pairs, forwards, strict=True)
        if forward > 0
    ]
    return _with_noise(forwards, np.ones(len(pairs)), in_currency)


def _with_noise(forwards: np.ndarray, discounts: np.ndarray, pairs: list[Pairs]) -> np.ndarray:
    """Stack the forwards, their relative errors and reaches. `pairs` omits missing forwards."""
    noise = np.zeros((2, len(forwards)))
    noise[:, forwards > 0] = forward_errors(discounts[forwards > 0], pairs)
    return np.vstack([forwards, noise / forwards])


def _last_digit(values: np.ndarray) -> float:
    """The unit of the last decimal place that `values` are all rounded to, or 0 if none."""
    values = values[np.isfinite(values)]
    fits = (x for x in range(9) if np.allclose(np.round(values, x), values, rtol=1e-13, atol=0))
    return float(10.0 ** -next(fits, np.inf))
