"""Strikes from deltas, by the conventions of currency markets (Reiswich and Wystup, 2010)."""

import re
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri

from ivi_jax.analytic.plain_black import numpy_black
from ivi_jax.checks.errors import InputError
from ivi_jax.quotes.cleaning.vols import Terms
from ivi_jax.quotes.files.sheets import Cell
from ivi_jax.quotes.parsing.fields import Fields
from ivi_jax.quotes.parsing.values import Values, read_signs
from ivi_jax.quotes.words.vocabulary import SIDES, delta_label

_LONGEST_SPOT_DELTA = 1.02  # Years.


def read_deltas(fields: Fields, meaning: str) -> np.ndarray:
    """Each quote's delta, as a fraction: negative for puts, and 0 at the money."""

    def parse(cell: Cell) -> tuple[float, float] | None:
        if str(cell).upper() in ("ATM", "ATMF", "DNS"):
            return 0.0, 1.0
        if label := delta_label(cell):
            return label[0] / 100, 1.0 if SIDES[label[1]] == "call" else -1.0
        bare = re.sub(r"(?i) ?d(elta)?$", "", cell) if isinstance(cell, str) else cell
        return (number, 0.0) if (number := fields.number(bare)) else None

    parsed = fields.parsed(meaning, parse, "a delta")
    sizes, sides = np.transpose([delta or (np.nan, 0.0) for delta in parsed])
    is_bare = (sides == 0) & fields.reading.kept
    sizes = np.where(is_bare & (abs(sizes[is_bare]) > 1).any(), sizes / 100, sizes)
    sides = np.where(sides == 0, read_signs(fields), sides)
    if ((sides == 0) & (sizes > 0) & fields.reading.kept).any():
        fields.reading.note("positive deltas are those of calls (--option-type put says otherwise)")
    deltas = np.where(sides == 0, sizes, sides * abs(sizes))
    fields.reading.drop(~(abs(deltas) < 1), "with no strike")
    return deltas


def with_strategies(fields: Fields, values: Values, deltas: np.ndarray) -> Values:
    """The wings' vols: ATM + butterfly, plus half the risk reversal for a call, minus for a put."""
    if not any(name.endswith("reversal") for name in fields.table):
        return values

    def mid(kind: str, unit: np.ndarray) -> np.ndarray:
        def part(name: str) -> np.ndarray:
            in_percent = name in fields and fields.marked_percent(name)
            return fields.numbers(name) * np.where(in_percent, 0.01, unit)

        sides = (part(f"bid_{kind}") + part(f"ask_{kind}")) / 2
        return np.where(np.isnan(sides), part(kind), sides)

    written = fields.numbers("vol"), (fields.numbers("bid_vol") + fields.numbers("ask_vol")) / 2
    unit = values.mid / np.where(np.isnan(written[1]), *written)
    if ((butterfly := mid("butterfly", unit)) > 0.7 * values.mid).any():
        raise InputError(
            "a butterfly is nearly as large as its vol: it must be the excess over that"
        )
    extra = butterfly + np.sign(deltas) * mid("reversal", unit) / 2
    extra = np.where(deltas == 0, 0.0, extra)
    fields.reading.drop(~(values.mid + extra > 0), "with no quote")
    return values.mapped(lambda vol: vol + extra)


class Convention(NamedTuple):
    """How deltas give strikes. `foreign` is each spot delta's discount factor, and otherwise 1."""

    terms: Terms
    foreign: np.ndarray
    is_adjusted: bool  # For a premium that is paid in the underlying.
    at_the_money: str
    spot: float

    def strikes(self, deltas: np.ndarray, vols: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The strikes of `rows` at these deltas and vols. NaN where no strike has that delta."""
        forward, deviation = self.terms.forward[rows], vols * np.sqrt(self.terms.maturity[rows])
        sign, size = np.sign(deltas), abs(deltas) / self.foreign[rows]
        logs = deviation * (deviation / 2 - sign * ndtri(size))
        if self.is_adjusted:
            logs = _adjusted(sign, size, deviation)
        neutral = forward * np.exp((-1 if self.is_adjusted else 1) * deviation**2 / 2)
        middles = {"delta-neutral": neutral, "forward": forward, "spot": self.spot}
        return np.where(deltas == 0, middles[self.at_the_money], forward * np.exp(logs))


def _adjusted(sign: np.ndarray, size: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """log(K / F) with (K / F) N(sign d2) = `size`. A call has two, and the higher is meant."""
    low, high = np.full((2, len(size)), [[-12.0], [12.0]])
    for _ in range(60):
        x = (low + high) / 2  # sign d2
        excess = log_ndtr(x) - deviation * (sign * x + deviation / 2) - np.log(size)
        is_rising = np.exp(-x * x / 2 - log_ndtr(x)) / np.sqrt(2 * np.pi) > sign * deviation
        is_low = (excess < 0) & is_rising
        low, high = np.where(is_low, x, low), np.where(is_low, high, x)
    return np.where(abs(excess) < 1e-9, -deviation * (sign * x + deviation / 2), np.nan)


def strikes_by_delta(
    fields: Fields, deltas: np.ndarray, values: Values, terms: Terms, spot: float
) -> tuple[np.ndarray, Values]:
    reading, hints = fields.reading, fields.reading.hints
    kind, _, adjusted = (hints.delta or "usual").partition("-")
    middle, is_short = hints.atm or "delta-neutral", terms.maturity <= _LONGEST_SPOT_DELTA
    in_spot = is_short if kind == "usual" else kind == "spot"
    foreign = np.where(in_spot, terms.discount * terms.forward / spot, 1.0)
    convention = Convention(terms, foreign, bool(adjusted), middle, spot)
    usual = "spot deltas up to a year and forward ones after"
    base = usual if kind == "usual" else f"{kind} deltas"
    reading.note(f"strikes are from {base}, {adjusted or 'not adjusted'} for the premium (--delta)")
    if (deltas == 0).any():
        reading.note(f"the strike at the money is the {middle} one (--atm)")
    if any(name.endswith("butterfly") for name in fields.table):
        reading.note(f"butterflies are {hints.butterfly or 'smile'} strangles (--butterfly)")
        if hints.butterfly == "market":
            extra = _from_market_strangles(convention, deltas, values.mid, reading.kept)
            values = values.mapped(lambda vol: vol + extra)
    strikes = convention.strikes(deltas, values.mid, np.arange(len(deltas)))
    reading.drop(~((strikes > 0) & (strikes < np.inf)), "with no strike")
    return strikes, values


def _from_market_strangles(
    convention: Convention, deltas: np.ndarray, vols: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """What to add to each pair of wings, for the smile to price the brokers' one-vol strangle.

    The smile is a parabola in log strike, through the pair and the vol at the money.
    """
    terms, extra = convention.terms, np.zeros(len(vols))
    places = {(terms.maturity[row], deltas[row]): row for row in np.flatnonzero(kept)}
    for (time, delta), call in places.items():
        if delta <= 0:
            continue
        if (time, -delta) not in places or (time, 0.0) not in places:
            raise InputError(f"a market strangle at {time:.3g} years lacks its vol at the money")
        rows = np.array([call, places[time, -delta], places[time, 0.0]])
        try:
            extra[rows[:2]] = _smile_less_market(convention, deltas[rows], vols[rows], rows)
        except ValueError:
            raise InputError(
                f"no smile prices the {100 * delta:g} delta market strangle at {time:.3g} years"
            ) from None
    return extra


def _smile_less_market(
    convention: Convention, deltas: np.ndarray, vols: np.ndarray, rows: np.ndarray
) -> float:
    """The smile strangle less the market one. `rows` are the call, the put and the ATM quote."""
    forward, root = convention.terms.forward[rows[0]], np.sqrt(convention.terms.maturity[rows[0]])
    single = np.full(2, vols[:2].mean())
    struck = convention.strikes(deltas[:2], single, rows[:2]) / forward

    def miss(shift: float) -> float:
        shifted = vols + shift * (deltas != 0)
        logs = np.log(convention.strikes(deltas, shifted, rows) / forward)
        smile = np.vander(np.log(struck), 3) @ np.linalg.solve(np.vander(logs, 3), shifted)
        ours, theirs = (numpy_black(struck, x * root, np.sign(deltas[:2])) for x in (smile, single))
        return float((ours - theirs).sum())

    from scipy.optimize import brentq  # Slow to import, and few files need it.

    return float(brentq(miss, -0.3 * vols.min(), 0.3 * vols.min()))
