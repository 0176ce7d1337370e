"""How well a simulated model reprices a surface, from a histogram of the spot at each expiry.

Every option is delta-hedged, as a control variate, and all of them at once. A path that is in some
cell, and then moves by dS, adds a dipole of that size to the histogram there. Carried to an expiry
by the local vol's forward equation, it is worth dS times each option's delta, and so 0 on average.
"""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.analytic.dupire import CELLS, Frame, Lattice, Masses, lattice_for
from ivi_jax.calibration.local.local_vol import surface_vegas
from ivi_jax.calibration.local.surface_fit import vols_of
from ivi_jax.calibration.result import Repricing
from ivi_jax.models.local_stochastic import LocalStochasticVol
from ivi_jax.models.table import SpotTable, mean_squares
from ivi_jax.montecarlo.estimators.blocks import Work, mean_of_samples
from ivi_jax.montecarlo.paths.leg import Arrival
from ivi_jax.montecarlo.paths.plan import plan_walk
from ivi_jax.montecarlo.random.noise import PseudoRandom, seed_of
from ivi_jax.quotes.surface import Surface
from ivi_jax.request.checked import request_for_paths
from ivi_jax.request.request import Request
from ivi_jax.schemes import stepper_for

BLOCK, FEWEST_BLOCKS = 2**13, 8
NEAR = 2.5  # Quotes within this many deviations of the forward are judged. Few paths end beyond.
_FIRST_HEDGES, _HEDGE_GROWTH = 8, 1.1  # Dates up to the first expiry; then the ratio of times.


class Measurement(NamedTuple):
    """At each quote: the simulated vol, and its standard error."""

    vol: np.ndarray
    noise: np.ndarray
    summary: Repricing


class _Inputs(NamedTuple):
    seed: Any
    request: Request  # Its dates are those of the hedge, which include the expiries.
    local_vol: SpotTable
    strike: Annotated[Any, "quote"]
    date: Annotated[Any, "quote"]


class Repricer:
    """Compares a model's simulated vols with `target`. The hedge's `local_vol` should fit those."""

    def __init__(self, surface: Surface, target: np.ndarray, local_vol: SpotTable) -> None:
        self.surface, self.target, self.local_vol = surface, target, local_vol
        deviations = surface.implied_vol * np.sqrt(surface.maturity)
        scores = abs(np.log(surface.strike / surface.forward)) / deviations
        self.near = scores <= max(NEAR, scores.min())

    def __call__(self, key: jax.Array, model: LocalStochasticVol, paths: int) -> Measurement:
        surface, blocks = self.surface, max(-(-paths // BLOCK), FEWEST_BLOCKS)
        (mean, unhedged), (stderr, _) = self.time_values(key, model, blocks)
        vol = vols_of(mean * surface.forward * surface.discount, surface)
        noise = stderr / np.maximum(surface_vegas(surface, self.target), 1e-100)
        # Where no path ended, nothing is known.
        is_seen = np.isfinite(vol) & (unhedged > 0)
        vol, noise = np.where(is_seen, vol, np.nan), np.where(is_seen, noise, np.inf)
        misses = np.nan_to_num(vol) - self.target, np.minimum(noise, self.target)
        error, spread = (float(np.sqrt(np.mean(x[self.near] ** 2))) for x in misses)
        return Measurement(vol, noise, Repricing(error, spread, blocks * BLOCK))

    def time_values(self, key: jax.Array, model: LocalStochasticVol, blocks: int) -> Any:
        """(means, standard errors) of the quotes' time values / forward. Rows: hedged, unhedged."""
        surface = self.surface
        dates = _hedge_dates(np.asarray(model.leverage.times), np.unique(surface.maturity))
        request = request_for_paths(model, dates, surface.market)
        of_quotes = surface.strike, np.searchsorted(dates, surface.maturity)
        inputs = _Inputs(seed_of(key), request, self.local_vol, *of_quotes)
        work = Work(blocks, BLOCK, request.grid.step_count)
        return tuple(map(np.asarray, mean_of_samples(_samples, inputs, work)))


def _hedge_dates(steps: np.ndarray, expiries: np.ndarray) -> np.ndarray:
    """The hedge's dates: the expiries, and some ends of the model's `steps`, so none is split."""
    first, last = expiries[[0, -1]]
    count = int(np.log(last / first) / np.log(_HEDGE_GROWTH)) + 1
    wanted = np.r_[np.linspace(0, first, _FIRST_HEDGES + 1), np.geomspace(first, last, count)]
    chosen = steps[np.searchsorted(steps[:-1], wanted[1:])]
    is_apart = abs(chosen[:, None] / expiries - 1).min(1) > 1e-6
    return np.union1d(chosen[is_apart & (chosen < last)], expiries)


def _samples(inputs: _Inputs, blocks: jax.Array) -> Annotated[jax.Array, "2 quote 1 block"]:
    """Each block of paths is one sample of the quotes' time values: hedged, then unhedged."""
    each = jax.lax.map(lambda block: _time_values(inputs, _levels(inputs, block)), blocks)
    return jnp.moveaxis(each, 0, -1)[:, :, None]


def _levels(inputs: _Inputs, block: jax.Array) -> Annotated[jax.Array, "date path"]:
    """The log of the lattice's martingale on each hedge date. Other legs write to a spare row."""
    walk = plan_walk(inputs.request, stepper_for("ivi", inputs.request.process.dynamics()))
    (places,) = walk.grid.places
    rows = jnp.full(walk.grid.leg_count, len(places)).at[places].set(jnp.arange(len(places)))

    def observe(levels: jax.Array, arrival: Arrival, _: Any, row: jax.Array) -> jax.Array:
        track = arrival.point.as_track()
        level = track.level if track.paid is None else jnp.log(jnp.exp(track.level) + track.paid)
        return jax.lax.dynamic_update_slice_in_dim(levels, level, row, 0)

    source = PseudoRandom(inputs.seed, block * BLOCK + jnp.arange(BLOCK, dtype=jnp.uint32))
    blank = jnp.zeros((len(places) + 1, BLOCK), jnp.float32)
    return walk.run(source, BLOCK, observe, blank, rows)[0][:-1]


def _time_values(inputs: _Inputs, levels: jax.Array) -> Annotated[jax.Array, "2 quote"]:
    table, market, (ends,) = inputs.local_vol, inputs.request.market, inputs.request.schedule.dates
    lattice, lengths = lattice_for(table), jnp.diff(ends, prepend=0.0)
    each = mean_squares(table, ends, lengths), Frame.between(market, ends - lengths, ends)
    variances = lengths[:, None] * jax.vmap(lambda *x: lattice.local_variances(table, *x))(*each)

    def on_date(before: Any, given: Any) -> tuple[Any, jax.Array]:
        (gains, cells, spots), (level, variance) = before, given
        gains = lattice.advance(gains + _dipoles(lattice, cells, jnp.exp(level) - spots), variance)
        cells = lattice.cell_of(level)
        masses = _histogram(cells, jnp.ones_like(level))
        values = jax.vmap(lattice.sample_time_values)(jnp.stack([masses - gains, masses]))
        return (gains, cells, jnp.exp(level)), values

    today = jnp.zeros(CELLS), lattice.cell_of(0 * levels[0]), jnp.ones_like(levels[0])
    values = jax.lax.scan(on_date, today, (levels, variances))[1]
    frame, forward = Frame.at(market, ends[inputs.date]), market.forward(ends[inputs.date])
    quotes = frame, inputs.strike, inputs.strike < forward, inputs.date
    return jax.vmap(lambda x: lattice.read(x, *quotes), 1)(values) / forward


def _histogram(cells: jax.Array, weights: jax.Array) -> Masses:
    sums = jnp.zeros(CELLS, weights.dtype).at[cells].add(weights, mode="promise_in_bounds")
    return sums.astype(float) / len(cells)


def _dipoles(lattice: Lattice, cells: jax.Array, moves: jax.Array) -> Masses:
    """The hedge's gains as masses: they sum to 0, and a cell's first moment is its paths' moves."""
    strengths = _histogram(cells, moves)[1:-1] / (lattice.gaps[:-1] + lattice.gaps[1:])
    return jnp.pad(strengths, (2, 0)) - jnp.pad(strengths, (0, 2))
