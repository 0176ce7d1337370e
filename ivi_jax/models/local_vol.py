"""Dupire's local volatility."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, Field, Real, field
from ivi_jax.checks.rules import Rule, finite
from ivi_jax.models.base import Model, Process, process_of
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.models.leverage import Leverage
from ivi_jax.models.spot import MotionDraw, Move, Passage, Sampling
from ivi_jax.models.table import SpotTable, table_rules
from ivi_jax.numerics.refusals import Refusal

_STEPS = 512


class LocalVol(Model):
    """dS/S = (r - q) dt + (vol(t, S) + shift) dB. `calibrate(surface, model=LocalVol)` makes one.

    `vol` is a function of the spot's own level, so it stays where it is when the market moves.
    `shift` is for scenarios, and vega is the derivative in it.
    """

    vol: SpotTable
    shift: Field = field(default=0.0)


def shifted_vol(model: LocalVol) -> SpotTable:
    return model.vol.replace(values=model.vol.values + model.shift)


class _LocalMotion(Leverage):
    def move(self, memory: jax.Array, passage: Passage, draw: MotionDraw) -> tuple[Move, jax.Array]:
        """V is 1. Nothing here reads its steps, so JAX drops them."""
        zero = jnp.zeros_like(passage.log_spot)
        steady = passage._replace(
            integrated_variance=passage.length,
            spot_variance=passage.length,
            martingale=zero,
            confinement=zero,
        )
        return super().move(memory, steady, draw)


@process_of.register(LocalVol)
class LocalVolProcess(Process[LocalVol]):
    vega_unit = "per 1 of every local vol"

    def rules(self) -> list[Rule]:
        shift, rules = self.model.shift, table_rules("vol", self.model.vol)
        stays_positive = (self.model.vol.values + shift > 0).all()
        allowed = "above minus the least local vol"
        return [*rules, finite("shift", shift), Rule("shift", shift, stays_positive, allowed)]

    def dynamics(self) -> Dynamics:
        return Dynamics(np.ones(()), *[np.zeros(())] * 4)

    def refusals(self, sampling: Sampling) -> list[Refusal]:
        return []

    def own_steps(self) -> int:
        return _STEPS

    def own_grid(self, horizon: Array) -> Array:
        """Short steps first: a smile is narrowest, and its local vol steepest, at the start."""
        return horizon * (np.arange(1, _STEPS + 1) / _STEPS) ** 2

    def aged(self, elapsed: Real) -> LocalVol:
        vol = self.model.vol
        return self.model.replace(vol=vol.replace(times=vol.times - elapsed))

    def spot_motion(self, sampling: Sampling) -> Leverage:
        return _LocalMotion(shifted_vol(self.model))

    def variance_parameters(self) -> tuple[str, ...]:
        return ()

    def vega(self, slopes: Any) -> Array:
        return slopes.shift
