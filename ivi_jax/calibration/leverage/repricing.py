"""How well a simulated model reprices a surface, from a histogram of the spot at each expiry."""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.analytic.dupire import CELLS, lattice_for
from ivi_jax.calibration.local.local_vol import surface_vegas
from ivi_jax.calibration.local.surface_fit import vols_of
from ivi_jax.calibration.result import Repricing
from ivi_jax.checks.data import Array
from ivi_jax.models.local_stochastic import LocalStochasticVol
from ivi_jax.montecarlo.paths.plan import plan_walk
from ivi_jax.montecarlo.random.noise import PseudoRandom, seed_of
from ivi_jax.products.point import Point
from ivi_jax.quotes.surface import Surface
from ivi_jax.request.calendar import Calendar
from ivi_jax.request.checked import Request
from ivi_jax.runtime.programs import ONE_CORE, program
from ivi_jax.runtime.threads import map_on_cores
from ivi_jax.schemes import stepper_for
from ivi_jax.schemes.stepping import Stepping

BLOCK, FEWEST_BLOCKS = 2**14, 8
_AT_ONCE = 16  # Blocks, which bounds the memory.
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
        surface, seed, blocks = self.surface, seed_of(key), max(-(-paths // BLOCK), FEWEST_BLOCKS)
        request = jax.device_put(Request(model, surface.market, (), Calendar(self.times[None])))

        def time_values(block: int) -> np.ndarray:
            counts = _histograms(seed, np.uint32(block * BLOCK), request)
            return np.asarray(_time_values(counts, request, self.moneyness, self.expiry))

        total = time_values(0)  # Alone, so that the threads do not each compile it.
        squares = total**2
        for first in range(1, blocks, _AT_ONCE):
            for values in map_on_cores(time_values, range(blocks)[first : first + _AT_ONCE]):
                total, squares = total + values, squares + values**2
        mean = total / blocks
        stderr = np.sqrt(np.maximum(squares / blocks - mean**2, 0) / (blocks - 1))
        vol = vols_of(mean * surface.forward * surface.discount, surface)
        noise = stderr / np.maximum(surface_vegas(surface, self.target), 1e-100)
        # Where no path ended, nothing is known.
        is_seen = np.isfinite(vol) & (stderr > 0)
        vol, noise = np.where(is_seen, vol, np.nan), np.where(is_seen, noise, np.inf)
        misses = np.nan_to_num(vol) - self.target, np.minimum(noise, self.target)
        error, spread = (float(np.sqrt(np.mean(x[self.near] ** 2))) for x in misses)
        return Measurement(vol, noise, Repricing(error, spread, blocks * BLOCK))


@program(options=ONE_CORE)
def _histograms(
    seed: jax.Array, first: jax.Array, request: Request
) -> Annotated[jax.Array, "date cell"]:
    lattice = lattice_for(request.model.leverage)  # type: ignore[attr-defined]
    walk = plan_walk(request, stepper_for("ivi", request.process.dynamics()), Stepping(1))
    places = walk.timeline.places[0]
    dates = jnp.full(len(walk.legs.time), -1).at[places].set(jnp.arange(len(places)))

    def observe(counts: jax.Array, point: Point, date: jax.Array, _: Any) -> jax.Array:
        def count() -> jax.Array:
            cells = lattice.cell_of((point.drift + point.shock)[0].astype(jnp.float32))
            return jnp.zeros(CELLS, jnp.int32).at[cells].add(1)

        return counts.at[date].add(jax.lax.cond(date >= 0, count, lambda: 0 * counts[0]))

    source = PseudoRandom(seed, first + jnp.arange(BLOCK, dtype=jnp.uint32))
    return walk.run(source, BLOCK, observe, jnp.zeros((len(places), CELLS), jnp.int32), dates)[0]


@program(options=ONE_CORE)
def _time_values(counts: jax.Array, request: Request, moneyness: Array, date: Array) -> jax.Array:
    lattice = lattice_for(request.model.leverage)  # type: ignore[attr-defined]
    return lattice.read(jax.vmap(lattice.sample_time_values)(counts / BLOCK), moneyness, date)
