"""A book's value and Greeks in the units that a desk trades in."""

from typing import Any

import jax
import numpy as np

from ivi_jax.desk.one_day import one_day_change
from ivi_jax.montecarlo.estimators.moments import Estimate
from ivi_jax.montecarlo.greeks import guarded_greeks
from ivi_jax.montecarlo.settings import Settings
from ivi_jax.request.request import Request
from ivi_jax.request.sensitivities import desk_greeks

UNITS = {
    "value": "currency, for the whole quantity",
    "delta": "shares",
    "gamma": "the change in delta for 1% of the spot",
    "vega": "for one point of vol at all maturities",
    "theta": "for one calendar day",
    "rho": "for one basis point",
}


def book_greeks(key: jax.Array, request: Request, settings: Settings) -> dict[str, Estimate[Any]]:
    """Each of `UNITS`, for an itemised book."""
    ((value, stderr),) = guarded_greeks(key, request, settings, desk_greeks)
    change, noise = one_day_change(jax.random.fold_in(key, 2), request, settings)
    value, stderr = value._replace(theta=change), stderr._replace(theta=noise)
    scales = 1, 1, request.market.spot / 100, 0.01, 1, 1e-4
    return {
        name: Estimate(scale * np.asarray(mean), scale * np.asarray(error))
        for name, scale, mean, error in zip(UNITS, scales, value, stderr, strict=False)
    }
