"""Warnings that a simulated price is worse than its error bar. They need concrete inputs."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.analytic.transforms import Transform
from ivi_jax.checks.data import Array, is_traced, known_values
from ivi_jax.checks.errors import warn
from ivi_jax.models.base import Model, process_of
from ivi_jax.models.kernels import integrated
from ivi_jax.numerics.stable import exprel
from ivi_jax.products.base import Contract
from ivi_jax.request.request import Asset, Request
from ivi_jax.request.time_grid import TimeGrid
from ivi_jax.runtime.programs import program
from ivi_jax.schemes import stepper_for
from ivi_jax.schemes.stepper import HasExactLaw, Stepper
from ivi_jax.schemes.stepping import EVEN

_LARGE_BIAS = 0.03  # The relative bias of a forward start that is worth a warning.
_LONG_WAIT = 0.1  # Step length before a date / time left after it. Below this the bias is small.
_LARGE_RESCUE = 0.2  # A step's jumps / the distance to the barrier. It gives a bias up to about 5%.
_ROUGH = 0.03  # A `Process.roughness` that on real fits gives a bias of about 0.2 vol points.
_LONG_LEAP = 0.4  # A step's tail / the range that pays. On real fits it gives a bias near 4%.


def warn_of_inaccuracy(request: Request, stepper: Stepper, is_default_grid: bool) -> None:
    """Warn of a heavy tail, and of a default grid too coarse for terms that it does not see."""
    request = known_values(request)
    assets = request.assets()
    if is_traced((request.model, request.grid, [asset.dividends for asset in assets])):
        return
    cautions = list(_heavy_tails(request, stepper))
    if is_default_grid and not is_traced(request.products):
        cautions += _coarse_grid(request)
    for caution in cautions:
        warn(caution)


def _heavy_tails(request: Request, stepper: Stepper) -> Iterator[str]:
    grid, members = request.grid, [(x.label(), x.traits()) for x in request.members()]
    for asset in request.assets():
        has_no_parity = asset.dividends is not None
        exposed = [
            label for label, x in members if x.feels_heavy_tails or (has_no_parity and x.needs_spot)
        ]
        if exposed and (cause := _cause_of_heavy_tail(asset, grid, stepper)):
            yield (
                f"with {cause} the spot has a very heavy tail: if the {exposed[0]} grows with the "
                "spot, both its price and its error bar are likely too low"
            )


def _cause_of_heavy_tail(asset: Asset, grid: TimeGrid, stepper: Stepper) -> str | None:
    if asset.jumps.is_heavy_tailed(grid.ends[:, -1]).any():
        return "these jumps"
    dynamics = asset.dynamics(grid)
    if isinstance(stepper, HasExactLaw) and (dynamics.rho * dynamics.c > 0).any():
        with jax.ensure_compile_time_eval():
            if stepper.is_heavy_tailed(dynamics, grid.lengths(), grid.stepping).any():
                return "this positive rho"
    return None


def _coarse_grid(request: Request) -> Iterator[str]:
    """A warning for each position whose grid is too coarse, naming its trades' worst symptom."""
    stepping, process = request.grid.stepping, request.process
    symptoms = [_Symptoms(asset, request.grid) for asset in request.assets()]
    for index, position in enumerate(request.positions):
        found = [
            (excess, symptom, name)
            for name, trade, legs in position.trades(request.legs_of(index))
            for of_asset in symptoms
            for excess, symptom in of_asset.of(trade, request.schedule.rows[index], legs)
            if excess > 1
        ]
        if not found:
            continue
        excess, symptom, name = max(found, key=lambda x: x[0])
        which = "the default grid" + f" of {stepping.steps} steps" * (stepping.steps > 1)
        cure = f"steps={2 ** math.ceil(math.log2(2 * excess * stepping.steps))}"
        cure += f', grid="{stepping.grid}"' * (stepping.grid != EVEN)
        cure += ", or use price_to_tolerance" * (not process.is_fitted_to_its_grid)
        yield (
            f"""{"the model's own grid" if process.has_own_grid else which} is too coarse for """
            f"{name} under this model, and the error bar does not show it: {symptom}. Give {cure}"
        )


class _Symptoms:
    """Signs that a grid is too coarse, each as a multiple of what is worth a warning."""

    def __init__(self, asset: Asset, grid: TimeGrid) -> None:
        self.asset, self.grid, self.dynamics = asset, grid, asset.dynamics(grid)
        self.longest = grid.lengths() * grid.stepping.longest_share()
        market = asset.market
        self.roughness = 0.0 if is_traced(market) else asset.process.roughness(grid.ends[0], market)
        # A traced spot is taken to be unknown, which leaves a corridor's width to judge by.
        self.spot = np.array(np.nan) if is_traced(market.spot) else market.spot

    def of(self, trade: Contract[Any], rows: Array, legs: Array) -> Iterator[tuple[float, str]]:
        yield math.sqrt(self.roughness / _ROUGH), "its local vol bends too much within a step"
        if trade.traits().graded:
            bias = self._bias_after_wait(rows, legs)
            words = f"an option that starts after its longest wait is off by {bias:+.0%}"
            yield abs(bias) / _LARGE_BIAS, words
        if corridor := trade.corridor(self.spot):
            leap, step = (x[rows, legs[..., -1]] for x in self._largest_so_far)
            words = "one step can cross much of the range in which it pays"
            yield float(np.max(leap / corridor.width)) / _LONG_LEAP, words
            # What one step's jumps away from the barrier add to log S, over today's distance from
            # it. Very near the barrier, the bias stops growing.
            (up, down), distance = self._jump_returns, corridor.spot
            rescue = step * np.where(distance > 0, up, -down) / np.maximum(np.abs(distance), 0.01)
            words = "this near the barrier, it matters when in a step a jump comes"
            yield float(np.nan_to_num(np.max(rescue))) / _LARGE_RESCUE, words

    @functools.cached_property
    def _largest_so_far(self) -> list[np.ndarray]:
        """Running maxima by leg: a step's tail in log S, which grows with |rho|, and its length."""
        model, dt = self.dynamics, self.longest
        with jax.ensure_compile_time_eval():
            reach = (
                dt * exprel(model.b * dt) if model.kernel is None else integrated(model.kernel, dt)
            )
        leaps = model.c * np.asarray(reach) / np.sqrt(np.maximum(1 - model.rho**2, 0.04))
        return [np.maximum.accumulate(x, -1) for x in (leaps, dt)]

    @functools.cached_property
    def _jump_returns(self) -> list[float]:
        with jax.ensure_compile_time_eval():
            return list(map(float, self.asset.jumps.returns()))

    def _bias_after_wait(self, rows: Array, legs: Array) -> float:
        """The relative bias of a forward start, from the trade's worst placed date to its last."""
        grid, model, steps = self.grid, self.asset.process.model, self.grid.stepping.steps
        both = np.broadcast_arrays(rows[..., None], legs)
        rows, legs = (x.reshape(-1, legs.shape[-1]) for x in both)
        times, last_leg = (np.asarray(x)[rows, legs] for x in (grid.ends, grid.lengths()))
        mean_leg = np.diff(times, prepend=0.0) / np.maximum(np.diff(legs, prepend=-1), 1)
        left = times[:, -1:] - times
        waits = np.maximum(mean_leg, last_leg) / steps / np.where(left > 0, left, np.inf)
        if waits.max() < _LONG_WAIT or not (model.has_spot and np.any(self.dynamics.c)):
            return 0.0
        element, date = np.unravel_index(waits.argmax(), waits.shape)
        ends, breaks = grid.ends, grid.breaks[self.asset.number]
        ends, breaks = jax.tree.map(lambda x: x[rows[element, :1]], (ends, breaks))
        row = TimeGrid.through(ends).replace(breaks=(breaks,), stepping=grid.stepping)
        with jax.ensure_compile_time_eval():
            return float(_window_bias(model, row, times[element, [date, -1]]))


@program()
def _window_bias(model: Model, grid: TimeGrid, window: jax.Array) -> jax.Array:
    """iVi's relative bias on `grid`, for an at-the-money forward start over `window`.

    By Lewis's formula and trapezoids in the log frequency: rough, and quick to compile.
    """
    frequency, process = jnp.exp(jnp.arange(-3.0, 12.0, 0.5)), process_of(model)

    def value(grid: TimeGrid, stepper: Stepper | None) -> jax.Array:
        inside = (grid.ends[0] > window[0]) & (grid.ends[0] <= window[1])
        exponent = Transform.on(grid, model, stepper)(
            inside[:, None, None] * (0.5 + 1j * frequency)
        )
        return (-jnp.expm1(exponent).real * frequency / (frequency**2 + 0.25)).sum()

    ours = value(grid, stepper_for("ivi", process.dynamics()))
    true = value(TimeGrid.through(window[None]).with_breaks([process.breaks()]), None)
    return jnp.where(true > 0, ours / true - 1, 0.0)
