"""Prices in units of the underlying, as crypto exchanges quote them: Black's over the forward."""

import numpy as np

from ivi_jax.checks.errors import InputError
from ivi_jax.quotes.curves.parity import Pairs
from ivi_jax.quotes.parsing.fields import Fields
from ivi_jax.quotes.parsing.values import Values
from ivi_jax.quotes.words.vocabulary import PRICES


def are_in_coin(
    fields: Fields, values: Values, strike: np.ndarray, underlying: float, pairs: list[Pairs]
) -> bool:
    _require_no_percentages(fields, underlying)
    if fields.reading.hints.price_unit is not None:
        return fields.reading.hints.price_unit == "underlying"
    kept = fields.reading.kept
    level, mid = np.median(strike[kept]), values.mid
    if abs(np.log(level)) < 0.5 or np.median(mid[kept]) > 1:  # Near 1, the two are much the same.
        return False
    # In currency, parity's slope is near 1, and an option is worth its intrinsic value.
    slopes = np.array([expiry.discount()[0] for expiry in pairs if len(expiry.strike) > 1])
    shares = values.sign * (1 - strike / underlying)
    sizes = slopes if slopes.size else (mid / (shares * underlying))[kept & (shares > 0.05)]
    if slopes.size:
        signs = abs(np.log(sizes * level)) < abs(np.log(sizes)) / 2
    elif sizes.size:
        signs = (sizes * underlying > 0.7) & (sizes < 0.3)
    else:  # Exchanges with such symbols quote in coin, or at far higher prices.
        is_crypto = fields.first_contract("crypto") is not None
        signs = np.array([is_crypto and level > 20 and (mid[kept] < 1).all()])
    if found := signs.mean() > 0.7:
        fields.reading.note("prices are in units of the underlying (--price-unit)")
    return bool(found)


def _require_no_percentages(fields: Fields, underlying: float) -> None:
    """Refuse prices with a percent sign, unless the underlying is at 100, where 5% is 5."""
    name = next(name for name in PRICES if name in fields)
    if underlying != 100 and (fields.has_percent_sign(name) & fields.reading.kept).any():
        raise InputError(
            f"{fields.table[name].header!r} holds percentages. If they are vols, give --quoted "
            "vol; prices must be plain numbers, in the strikes' currency or in coin"
        )


def coin_forward(pairs: Pairs) -> float:
    """The forward from parity in coin, call - put = 1 - strike / forward, near the money."""
    return float(np.median((pairs.strike / (1 - pairs.gap))[:9])) if len(pairs.gap) else np.nan
