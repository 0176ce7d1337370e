"""Heston's model with parameters that are constant between breaks."""

from typing import Any

import numpy as np

from ivi_jax.checks.data import Array, Field, Real, as_array
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import Rule, positive, schedule
from ivi_jax.market import nearer
from ivi_jax.models.base import process_of
from ivi_jax.models.fitting import Sketch
from ivi_jax.models.heston import HestonFamily, HestonFitting, HestonProcess

_BY_PIECE = ("kappa", "theta", "sigma", "rho")
_MOST_DEFAULT_BREAKS = 5


class PiecewiseHeston(HestonFamily):
    """`Heston` whose parameters change at `times`, the n breaks, in years from today.

    Each of `kappa`, `theta`, `sigma` and `rho` is one number, or n + 1: the first holds up to the
    first break, and the last for ever after the last.

    Args:
        v0, kappa, theta, sigma, rho: As in `Heston`.
        times: The breaks, increasing and above 0.

    Example:
        >>> pieces = ivi.PiecewiseHeston(0.04, 2.0, [0.04, 0.09], 0.5, -0.7, times=[0.5])
        >>> print(round(float(ivi.fourier_price(pieces, ivi.VarianceSwap(1.0), market)), 4))
        0.0477
    """

    times: Field


class PiecewiseFitting(HestonFitting):
    def guesses(self, sketch: Sketch) -> list[Any]:
        """All pieces share one kappa: within a piece, quotes cannot tell it from theta or sigma."""
        breaks = as_array(sketch.fixed.get("times", _default_breaks(sketch.maturities)), "times")
        levels = sketch.theta, sketch.sigma, sketch.rho
        theta, sigma, rho = (np.full(breaks.size + 1, x) for x in levels)
        return [PiecewiseHeston(sketch.v0, sketch.kappa, theta, sigma, rho, breaks)]


def _default_breaks(maturities: np.ndarray) -> np.ndarray:
    """Expiries before the last, about evenly spaced in log time: each piece ends at its quotes."""
    logs = np.log(maturities)
    wanted = np.linspace(logs[0], logs[-1], _MOST_DEFAULT_BREAKS + 2)[1:-1]
    if len(maturities) <= _MOST_DEFAULT_BREAKS + 1:
        return maturities[:-1]
    return maturities[np.unique(abs(logs[:-1, None] - wanted).argmin(0))]


@process_of.register(PiecewiseHeston)
class PiecewiseProcess(HestonProcess[PiecewiseHeston]):
    fitting = PiecewiseFitting()
    list_fields = (*_BY_PIECE, "times")

    def rules(self) -> list[Rule]:
        times = self.model.times
        if times.ndim != 1:
            raise InputError(f"times must be a list of breaks in years, got shape {times.shape}")
        for name in _BY_PIECE:
            if (shape := getattr(self.model, name).shape) not in ((), (len(times) + 1,)):
                raise InputError(
                    f"{name} must be one number, or {len(times) + 1} for the pieces that "
                    f"{len(times)} breaks in times make, got shape {shape}"
                )
        in_order = [positive("times", times), schedule("times", times)] if len(times) else []
        return [rule.as_a_whole() for rule in (*super().rules(), *in_order)]

    def breaks(self) -> Array:
        return self.model.times

    def aged(self, elapsed: Real) -> PiecewiseHeston:
        return self.model.replace(times=nearer(self.model.times, elapsed))
