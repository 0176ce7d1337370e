"""How well a simulated model reprices a surface, from a histogram of the spot at each expiry."""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.analytic.dupire import CELLS, lattice_for
from ivi_jax.calibration.local.local_vol import surface_vegas
from ivi_jax.calibration.local.surface_fit import vols_of
from ivi_jax.calibration.result import Repricing
from ivi_jax.models.local_stochastic import LocalStochasticVol
from ivi_jax.montecarlo.estimators.blocks import Work, mean_of_samples
from ivi_jax.montecarlo.paths.leg import Arrival
from ivi_jax.montecarlo.paths.plan import plan_walk
from ivi_jax.montecarlo.random.noise import PseudoRandom, seed_of
from ivi_jax.quotes.surface import Surface
from ivi_jax.request.checked import request_for_paths
from ivi_jax.schemes import stepper_for

BLOCK, FEWEST_BLOCKS = 2**14, 8
NEAR = 2.5  # Deviations from the forward. Beyond them few paths end.


class Measurement(NamedTuple):
    """At each quote: the simulated vol, and its standard error."""

    vol: np.ndarray
    noise: np.ndarray
    summary: Repricing


class Repricer:
    """Compares models with `target`, a vol for each quote of the surface."""

    def __init__(self, surface: Surface, target: np.ndarray) -> None:
        self.surface, self.target = surface, target
        self.times, self.expiry = np.unique(surface.maturity, return_inverse=True)
        self.moneyness = surface.strike / surface.forward
        scores = abs(np.log(self.moneyness)) / (surface.implied_vol * np.sqrt(surface.maturity))
        self.near = scores <= max(NEAR, scores.min())

    def __call__(self, key: jax.Array, model: LocalStochasticVol, paths: int) -> Measurement:
        surface, blocks = self.surface, max(-(-paths // BLOCK), FEWEST_BLOCKS)
        request = request_for_paths(model, self.times, surface.market)
        inputs = seed_of(key), request, self.moneyness, self.expiry
        work = Work(blocks, BLOCK, request.grid.step_count)
        mean, stderr = map(np.asarray, mean_of_samples(_samples, inputs, work))
        vol = vols_of(mean * surface.forward * surface.discount, surface)
        noise = stderr / np.maximum(surface_vegas(surface, self.target), 1e-100)
        # Where no path ended, nothing is known.
        is_seen = np.isfinite(vol) & (stderr > 0)
        vol, noise = np.where(is_seen, vol, np.nan), np.where(is_seen, noise, np.inf)
        misses = np.nan_to_num(vol) - self.target, np.minimum(noise, self.target)
        error, spread = (float(np.sqrt(np.mean(x[self.near] ** 2))) for x in misses)
        return Measurement(vol, noise, Repricing(error, spread, blocks * BLOCK))


def _samples(inputs: Any, blocks: jax.Array) -> Annotated[jax.Array, "quote 1 block"]:
    """One sample is a whole block of paths."""
    return jax.lax.map(lambda block: _time_values(block, *inputs), blocks).T[:, None]


def _time_values(
    block: jax.Array, seed: jax.Array, request: Any, moneyness: jax.Array, expiry: jax.Array
) -> Annotated[jax.Array, "quote"]:
    lattice = lattice_for(request.model.leverage)
    walk = plan_walk(request, stepper_for("ivi", request.process.dynamics()))
    (places,) = walk.grid.places
    dates = jnp.full(walk.grid.leg_count, -1).at[places].set(jnp.arange(len(places)))

    def observe(counts: jax.Array, arrivals: list[Arrival], _: Any, date: jax.Array) -> jax.Array:
        def histogram() -> jax.Array:
            spot = arrivals[0].point.spot
            cells = lattice.cell_of((spot.drift + spot.shock)[0].astype(jnp.float32))
            return jnp.zeros(CELLS, jnp.int32).at[cells].add(1)

        return counts.at[date].add(jax.lax.cond(date >= 0, histogram, lambda: 0 * counts[0]))

    source = PseudoRandom(seed, block * BLOCK + jnp.arange(BLOCK, dtype=jnp.uint32))
    counts = walk.run(source, BLOCK, observe, jnp.zeros((len(places), CELLS), jnp.int32), dates)[0]
    time_values = jax.vmap(lattice.sample_time_values)(counts / BLOCK)
    return lattice.read(time_values, moneyness, expiry)
