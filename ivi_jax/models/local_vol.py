"""Dupire's local volatility."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, Field, Real, field, namespace
from ivi_jax.checks.rules import Rule, finite
from ivi_jax.market import Market, nearer
from ivi_jax.models.base import Model, Process, process_of
from ivi_jax.models.diffusion import Increments, SpotStep
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.models.jumps import Sampling
from ivi_jax.models.leverage import Leverage
from ivi_jax.models.table import SpotTable, table_rules, value_at
from ivi_jax.numerics.refusals import Refusal

_STEPS = 512


class LocalVol(Model):
    """dS/S = (r - q) dt + (vol(t, S) + shift) dB. `calibrate(surface, model=LocalVol)` makes one.

    `vol` is a function of the spot's own level, so it stays where it is when the market moves.
    `shift` is for scenarios, and vega is the derivative in it.

    Args:
        vol: A `SpotTable` of volatilities: 0.2 is 20%.
        shift: Added to each of them.

    Example:
        >>> vol = ivi.SpotTable.of(lambda time, spot: 2 / spot**0.5, times=[1.0], centre=100.0)
        >>> call = ivi.European(100.0, 1.0)
        >>> print(round(float(ivi.pde_price(ivi.LocalVol(vol), call, market)), 2))
        8.83
    """

    vol: SpotTable
    shift: Field = field(default=0.0)


def shifted_vol(model: LocalVol) -> SpotTable:
    return model.vol.replace(values=model.vol.values + model.shift)


class _LocalDiffusion(Leverage):
    def step(
        self, constants: jax.Array, memory: jax.Array, log_spot: Array, driver: Increments
    ) -> tuple[SpotStep, jax.Array]:
        """A leverage's step with V = 1. Nothing reads V's simulated steps, so JAX drops them."""
        zero = jnp.zeros_like(log_spot)
        steady = driver._replace(
            integrated_variance=driver.length,
            spot_variance=driver.length,
            martingale=zero,
            inverse_distance=zero,
        )
        return super().step(constants, memory, log_spot, steady)


@process_of.register(LocalVol)
class LocalVolProcess(Process[LocalVol]):
    vega_unit = "per 1 of every local vol"
    schemes = ("ivi",)
    has_own_grid = True

    def rules(self) -> list[Rule]:
        shift, rules = self.model.shift, table_rules("vol", self.model.vol)
        stays_positive = (self.model.vol.values + shift > 0).all()
        allowed = "above minus the least local vol"
        return [*rules, finite("shift", shift), Rule("shift", shift, stays_positive, allowed)]

    def dynamics(self) -> Dynamics:
        return Dynamics(np.ones(()), *[np.zeros(())] * 4)

    def refusals(self, sampling: Sampling) -> list[Refusal]:
        return []

    def own_grid(self, horizon: Array) -> Array:
        """Step ends that are evenly spaced in sqrt(time), since a smile is steepest at the start.

        Each of the table's times is a step's end, unless a later one is nearest the same end.
        """
        xp, times = namespace(self.model, horizon), self.model.vol.times
        times = xp.concatenate([np.zeros(1), xp.minimum(times, horizon), horizon[None]])
        shares = xp.where(horizon > 0, times / xp.where(horizon > 0, horizon, 1.0), 0.0)
        steps = np.arange(_STEPS + 1) / _STEPS
        nearest = xp.searchsorted(((steps[1:] + steps[:-1]) / 2) ** 2, shares)
        times = xp.where(nearest == _STEPS, horizon, xp.where(nearest == 0, 0.0, times))
        return xp.interp(steps[1:] ** 2, xp.asarray(steps**2)[nearest], times)

    def roughness(self, ends: Array, market: Market) -> float:
        """The mean of min((vol vol'' dt)^2, 1) over time and log S, weighted by density x vol^2."""
        table, ends = shifted_vol(self.model), np.unique(np.r_[0.0, ends])
        if len(ends) == 1:
            return 0.0
        steps, logs = np.diff(ends)[:, None], np.log(table.spots)
        vols = table.values[np.searchsorted(table.times[:-1], ends[1:] - steps[:, 0] / 2)]
        # The spot is about Gaussian in its distance from the forward, counted in local deviations.
        gaps = np.gradient(logs) / np.sqrt(np.cumsum(vols**2 * steps, 0))
        scores, forwards = np.cumsum(gaps, 1), np.log(market.forward(ends[1:]) + 1e-300)
        scores -= np.take_along_axis(scores, np.searchsorted(logs[:-1], forwards)[:, None], 1)
        bends = vols * np.gradient(np.gradient(vols, logs, axis=1), logs, axis=1) * steps
        weights = np.exp(-(scores**2) / 2) * np.minimum(gaps, 1) * vols**2 * steps
        return float(np.average(np.minimum(bends**2, 1), weights=weights))

    def aged(self, elapsed: Real) -> LocalVol:
        vol = self.model.vol
        return self.model.replace(vol=vol.replace(times=nearer(vol.times, elapsed)))

    def diffusion(self) -> Leverage:
        return _LocalDiffusion(shifted_vol(self.model))

    def variance_parameters(self) -> tuple[str, ...]:
        return ()

    def spot_vol(self, spot: Array) -> Array:
        return value_at(shifted_vol(self.model), jnp.zeros(()), spot)

    def with_vol(self, shift: Real) -> LocalVol:
        table = shifted_vol(self.model)
        values = namespace(table, shift).maximum(table.values + shift, table.values / 10)
        return LocalVol(table.replace(values=values), np.zeros(()))

    def vega(self, slopes: Any) -> Array:
        return slopes.shift
