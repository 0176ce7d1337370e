"""Heston's variance times a leverage function."""

import numpy as np

from ivi_jax.checks.data import Array, Real, namespace
from ivi_jax.checks.rules import Rule
from ivi_jax.market import nearer
from ivi_jax.models.base import process_of
from ivi_jax.models.heston import HestonFamily, HestonProcess
from ivi_jax.models.leverage import Leverage
from ivi_jax.models.table import SpotTable, table_rules, value_at

FIRST_STEPS = 32  # The number of steps up to the first expiry.
_LATER_STEPS = 128  # The most steps after the table's last time.


class LocalStochasticVol(HestonFamily):
    """dS/S = (r - q) dt + leverage(t, S) sqrt(V) dB, with V and rho as in `Heston`.

    `calibrate_leverage` makes one. It is simulated on `leverage.times`, the grid on which it was
    made to reprice its surface. With another parameter or market it no longer does. For theta,
    the time that passes is taken evenly from the first 32 steps, which lead to the first expiry.

    Args:
        v0, kappa, theta, sigma, rho: As in `Heston`.
        leverage: A `SpotTable` of the factors that multiply sqrt(V).

    Example:
        >>> ones = ivi.SpotTable.of(lambda time, spot: 1.0, np.arange(1, 65) / 64, centre=100.0)
        >>> lsv = ivi.LocalStochasticVol(0.023, 2.15, 0.057, 0.86, -0.7, ones)  # Heston's model.
        >>> print(round(float(ivi.price(key, lsv, ivi.European(100.0, 1.0), market).value)))
        8
    """

    leverage: SpotTable


@process_of.register(LocalStochasticVol)
class LocalStochasticProcess(HestonProcess[LocalStochasticVol]):
    fitting = None
    schemes = ("ivi",)
    has_own_grid = is_fitted_to_its_grid = True

    def rules(self) -> list[Rule]:
        return [*super().rules(), *table_rules("leverage", self.model.leverage)]

    def own_grid(self, horizon: Array) -> Array:
        times, xp = self.model.leverage.times, namespace(self.model, horizon)
        last = xp.diff(times, prepend=0.0)[-FIRST_STEPS:].max()
        step = xp.maximum((horizon - times[-1]) / _LATER_STEPS, last)
        return xp.concatenate([times, times[-1] + step * np.arange(1, _LATER_STEPS + 1)])

    def aged(self, elapsed: Real) -> LocalStochasticVol:
        """The first steps share the time that passes: from one step alone, theta would be noisy."""
        table = self.model.leverage
        shares = namespace(table).minimum(table.times / table.times[:FIRST_STEPS][-1], 1.0)
        times = nearer(table.times, elapsed * shares)
        return self.model.replace(leverage=table.replace(times=times))

    def diffusion(self) -> Leverage:
        dynamics = self.dynamics()
        return Leverage(self.model.leverage, dynamics.rho * dynamics.c)

    def variance_parameters(self) -> tuple[str, ...]:
        return "v0", "kappa", "theta", "sigma"

    def spot_vol(self, spot: Array) -> Array:
        return super().spot_vol(spot) * value_at(self.model.leverage, np.zeros(()), spot)
