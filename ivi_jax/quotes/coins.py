"""Prices in units of the underlying, as crypto exchanges quote them: Black's over the forward."""

import numpy as np

from ivi_jax.quotes.fields import Fields
from ivi_jax.quotes.parity import Pairs
from ivi_jax.quotes.values import Values


def are_in_coin(
    fields: Fields, values: Values, strike: np.ndarray, underlying: float, pairs: list[Pairs]
) -> bool:
    if fields.reading.hints.price_unit is not None:
        return fields.reading.hints.price_unit == "underlying"
    kept = fields.reading.kept
    if np.median(strike[kept]) < 3 or np.median(values.mid[kept]) > 1:
        return False
    # In currency, parity's slope is near 1, and an option is worth its intrinsic value.
    slopes = np.array(
        [own.discount()[0] * np.median(own.strike) for own in pairs if len(own.strike) > 1]
    )
    shares = values.sign * (1 - strike / underlying)
    ratios = (values.mid / shares)[kept & (shares > 0.05)]
    signs = (
        (slopes > 0.4) & (slopes < 2)
        if slopes.size
        else (ratios > 0.7) & (ratios < 0.3 * underlying)
    )
    if found := signs.size > 0 and signs.mean() > 0.7:
        fields.reading.note("prices are in units of the underlying (--price-unit)")
    return bool(found)


def coin_forward(pairs: Pairs) -> float:
    """Call less put is 1 - strike / forward."""
    return float(np.median((pairs.strike / (1 - pairs.gap))[:9])) if len(pairs.gap) else np.nan
