"""The products under test, each with the contract that the solver prices if Fourier cannot."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import ivi_jax as ivi
from tests.oracles.contracts import (
    ArithmeticAsianCall,
    Autocallable,
    Cliquet,
    Contract,
    KnockOut,
    Vanilla,
)

SPOT, RATE, DIVIDEND = 100.0, 0.03, 0.01
MARKET = ivi.Market(SPOT, RATE, DIVIDEND)

_MONTHS = tuple(month / 12 for month in range(1, 13))
_QUARTERS = (0.25, 0.5, 0.75, 1.0)
_NOTE = _QUARTERS, SPOT, 0.02, 70.0
_CLIQUET = Cliquet(initial=SPOT, floor=-0.02, cap=0.03, dates=_QUARTERS)


class Case(NamedTuple):
    label: str
    product: Any
    contract: Contract | None = None


def _barrier(label: str, terms: KnockOut) -> Case:
    return Case(label, ivi.Barrier(**vars(terms) | {"monitoring": terms.monitoring or None}), terms)


def _cliquet(path: ivi.Paths) -> jax.Array:
    # The first return runs from a level already fixed, or there would be no delta to check.
    returns = path.spot / jnp.append(_CLIQUET.initial, path.spot[:-1]) - 1
    return _CLIQUET.initial * jnp.clip(returns, _CLIQUET.floor, _CLIQUET.cap).sum()


CASES = {
    "european": Case("European", ivi.European(SPOT, 1.0)),
    "digital": Case("Digital", ivi.Digital(SPOT, 1.0)),
    "asian": Case("Asian, monthly", ivi.Asian(SPOT, _MONTHS), ArithmeticAsianCall(SPOT, _MONTHS)),
    "geometric-asian": Case("Asian, geometric", ivi.Asian(SPOT, _MONTHS, average="geometric")),
    "up-and-out": _barrier("Up-and-out call, 120", KnockOut(SPOT, 1.0, 120.0, "up-and-out")),
    "down-and-out": _barrier(
        "Down-and-out put, 80", KnockOut(SPOT, 1.0, 80.0, "down-and-out", False)
    ),
    "discrete-barrier": _barrier(
        "Up-and-out call, 120, monthly",
        KnockOut(SPOT, 1.0, 120.0, "up-and-out", monitoring=_MONTHS),
    ),
    "american": Case("American put", ivi.American(SPOT, 1.0, False), Vanilla(SPOT, 1.0, False)),
    "autocallable": Case("Autocallable, quarterly", ivi.Autocallable(*_NOTE), Autocallable(*_NOTE)),
    "forward-start-1y": Case(
        "30-day forward start in 1 year", ivi.ForwardStart(1.0, 1.0, 1 + 30 / 365)
    ),
    "forward-start-5y": Case(
        "30-day forward start in 5 years", ivi.ForwardStart(1.0, 5.0, 5 + 30 / 365)
    ),
    "variance-swap": Case("Variance swap", ivi.VarianceSwap(1.0)),
    "volatility-swap": Case("Volatility swap", ivi.VolatilitySwap(1.0)),
    "variance-option": Case("Variance call at 0.04", ivi.VarianceOption(0.04, 1.0)),
    "realised-variance": Case("Realised variance, monthly", ivi.RealisedVarianceSwap(_MONTHS)),
    "bond": Case("Zero-coupon bond", ivi.ZeroCouponBond(1.0)),
    "cliquet": Case("Cliquet, quarterly", ivi.Payoff(_cliquet, _QUARTERS), _CLIQUET),
}
