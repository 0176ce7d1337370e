"""The conventions and the units of a desk's Greeks, and those Greeks with the model held."""

from typing import Any

import jax
import numpy as np

from ivi_jax.desk.one_day import one_day_change
from ivi_jax.market import DAY
from ivi_jax.montecarlo.estimators.moments import Estimate
from ivi_jax.montecarlo.greeks import guarded_greeks
from ivi_jax.montecarlo.settings import Settings
from ivi_jax.request.request import Request
from ivi_jax.request.sensitivities import Greeks, desk_greeks

DEFAULT_PATHS = 2**16

STICKY = {
    "strike": "each strike's implied vol stays as the spot moves",
    "moneyness": "each smile stays, in strike over spot, as the spot moves",
    "model": "the model's own numbers stay as the spot moves",
}

UNITS = {
    "value": "currency, for the whole quantity",
    "delta": "shares",
    "gamma": "the change in delta for 1% of the spot",
    "vega": "for one point of vol at all maturities",
    "theta": "for one calendar day",
    "rho": "for one basis point",
}
SCALES = {  # From a change of 1 to those units. Gamma's is times the spot.
    "price": 1.0,
    "delta": 1.0,
    "gamma": 0.01,
    "vega": 0.01,
    "theta": DAY,
    "rho": 1e-4,
    "correlation": 0.01,
}


def held_greeks(key: jax.Array, request: Request, settings: Settings) -> dict[str, Estimate[Any]]:
    """One product's price and Greeks with the model held, by autodiff, each for a change of 1.

    Theta is the change over the coming day, divided by its length in years.
    """
    ((value, stderr),) = guarded_greeks(key, request, settings, desk_greeks)
    change, noise = one_day_change(jax.random.fold_in(key, 2), request, settings)
    value, stderr = value._replace(theta=change / DAY), stderr._replace(theta=noise / DAY)
    each = zip(Greeks._fields[:-1], value, stderr, strict=False)
    return {name: Estimate(np.asarray(mean), np.asarray(error)) for name, mean, error in each}


def in_units(greeks: dict[str, Estimate[Any]], spot: float) -> dict[str, Estimate[Any]]:
    """Convert the price and Greeks, in that order, from changes of 1 to the desk's `UNITS`."""
    scales = (SCALES[name] * (spot if name == "gamma" else 1) for name in greeks)
    each = zip(UNITS, scales, greeks.values(), strict=True)
    return {name: Estimate(scale * mean, scale * error) for name, scale, (mean, error) in each}
