"""A file's rate of 0.1 may be 10% or a tenth of a percent. Its other numbers can tell which."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from ivi_jax.analytic.plain_black import numpy_black
from ivi_jax.quotes.cleaning.vols import Terms
from ivi_jax.quotes.curves.parity import Pairs
from ivi_jax.quotes.hints import needs
from ivi_jax.quotes.parsing.fields import Fields
from ivi_jax.quotes.parsing.values import Values, vendor_vols


def is_bare_fraction(fields: Fields) -> bool:
    """Whether the file's rate is taken for a fraction only because it is small."""
    hints = fields.reading.hints
    if hints.rate is not None or hints.rate_unit or "discount" in fields or "rate" not in fields:
        return False
    sizes = abs(fields.numbers("rate")[fields.reading.kept])
    is_small = (sizes > 0).any() and not (sizes > 1).any()
    return bool(is_small and not fields.marked_percent("rate").any())


def settle_rate_unit(
    fields: Fields,
    prices: Values,
    strike: np.ndarray,
    maturity: np.ndarray,
    spot: float,
    last: np.ndarray,
) -> None:
    """Take the rate to be in percent, if only then do the file's own vols give its prices.

    `last` are the rows of the last expiry, where the rate matters most. Its forward is fitted under
    each reading, so that an unknown dividend cannot pass for a low rate.
    """
    if fields.reading.hints.rate is None:
        fields.adopt_fact("rate")
    if not is_bare_fraction(fields):
        return
    vols, rates = vendor_vols(fields), fields.numbers("rate")
    deviation = vols * np.sqrt(maturity)
    rows = last[(abs(np.log(strike / spot)) < 1.5 * deviation)[last] & np.isfinite(rates[last])]
    if len(rows) < 3:
        return
    time, rate, sign = maturity[rows[0]], np.median(rates[rows]), prices.sign[rows]

    def fitted(rate: float) -> tuple[float, float]:
        """The median error in price, and the yield."""
        terms = Terms(strike[rows], maturity[rows], np.array(spot), np.exp(-rate * time))
        misses, forward = _fit_forward(terms, deviation[rows], sign, prices.mid[rows])
        return float(np.median(abs(misses))), rate - np.log(forward / spot) / time

    (as_fraction, _), (as_percent, dividend) = fitted(rate), fitted(rate / 100)
    # Early exercise also makes prices look undiscounted, but leaves the forward above the spot.
    is_possible = dividend > -0.005 or rate < 0
    is_material = as_fraction > 5e-4 * np.median(prices.mid[rows])
    if is_possible and is_material and as_fraction > 5 * as_percent:
        reading, header = fields.reading, fields.table["rate"].header
        reading.hints = dataclasses.replace(reading.hints, rate_unit="percent")
        reading.note(f"{header!r} is in percent: only then do the file's vols give its prices")


def _fit_forward(
    terms: Terms, deviation: np.ndarray, sign: np.ndarray, price: np.ndarray
) -> tuple[np.ndarray, float]:
    """The price errors and the forward, from Gauss-Newton on Black's prices from `terms`."""
    strike, _, forward, discount = terms
    for _ in range(8):
        misses = discount * forward * numpy_black(strike / forward, deviation, sign) - price
        d1 = np.log(forward / strike) / deviation + deviation / 2
        delta = discount * sign * ndtr(sign * d1)
        forward = forward - (delta @ misses) / (delta @ delta)
    return misses, float(forward)


def require_parity_allows(rates: np.ndarray, times: np.ndarray, pairs: Sequence[Pairs]) -> None:
    """Ask for the rate's unit, if the file's rate is large and parity's is near 0.

    That does not prove percent, as options that are margined like futures show it too.
    """
    index = max(range(len(times)), key=lambda i: times[i] * ((pairs[i].gap > 0).sum() > 2))
    rate, (implied, error) = rates[index], pairs[index].rate_below_the_money(times[index])
    size = abs(rate)
    if size > 0.04 and error < 0.01 and abs(implied) < size / 4 < abs(rate - implied) - 3 * error:
        cause = f"the rate of {rate:g} may be in percent, since parity gives {implied:z.1%}"
        raise needs(cause, "rate_unit")
