"""The conventions and the units of a desk's Greeks, and those Greeks with the model held."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.desk.one_day import one_day_change
from ivi_jax.market import DAY, with_scaled_cash
from ivi_jax.montecarlo.estimators.estimator import estimate
from ivi_jax.montecarlo.estimators.moments import Estimate
from ivi_jax.montecarlo.greeks import guarded_greeks
from ivi_jax.montecarlo.settings import Settings
from ivi_jax.request.request import Request
from ivi_jax.request.sensitivities import Greeks, Valuation, desk_greeks
from ivi_jax.runtime.pruning import pruned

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
    "cash_dividends": "for 1% more in each",
}
SCALES = {  # From a change of 1 to those units. Gamma's is times the spot.
    "price": 1.0,
    "delta": 1.0,
    "gamma": 0.01,
    "vega": 0.01,
    "theta": DAY,
    "rho": 1e-4,
    "cash_dividends": 0.01,
    "correlation": 0.01,
}


class InDividends(NamedTuple):
    """`Greeks.model` from `risk`, for a fit with cash dividends."""

    cash_dividends: Any  # The derivative in a factor that multiplies them all.


def held_greeks(key: jax.Array, request: Request, settings: Settings) -> dict[str, Estimate[Any]]:
    """One product's price and Greeks with the model held, by autodiff, each for a change of 1.

    Theta is the change over the coming day, divided by its length in years.
    """
    ((value, stderr),) = guarded_greeks(key, request, settings, desk_greeks)
    change, noise = one_day_change(jax.random.fold_in(key, 2), request, settings)
    value, stderr = value._replace(theta=change / DAY), stderr._replace(theta=noise / DAY)
    each = zip(Greeks._fields[:-1], value, stderr, strict=False)
    found = {name: Estimate(np.asarray(mean), np.asarray(error)) for name, mean, error in each}
    if request.market.cash_dividends:
        # A dividend moves the spot, so its derivative fails just where delta does.
        (slope,) = estimate(key, request, settings, _in_dividends)
        found["cash_dividends"] = Estimate(*(np.asarray(x) + 0 * value.delta for x in slope))
    return found


def _in_dividends(value: Valuation, request: Request) -> list[jax.Array]:
    def scaled(factor: jax.Array) -> list[jax.Array]:
        return value(request._replace(market=with_scaled_cash(request.market, factor)))

    slopes: list[jax.Array] = jax.jvp(pruned(scaled, one := jnp.ones(())), (one,), (one,))[1]
    return slopes


def in_units(greeks: dict[str, Estimate[Any]], spot: float) -> dict[str, Estimate[Any]]:
    """Convert the price and Greeks from changes of 1 to the desk's `UNITS`."""
    scales = SCALES | {"gamma": SCALES["gamma"] * spot}
    return {
        "value" if name == "price" else name: Estimate(scales[name] * mean, scales[name] * error)
        for name, (mean, error) in greeks.items()
    }
