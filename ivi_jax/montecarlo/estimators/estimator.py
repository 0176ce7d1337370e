"""How a mean is estimated: any pilot runs first, and then the blocks of samples."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, is_traced, namespace, without_derivatives
from ivi_jax.checks.rules import nan_unless
from ivi_jax.montecarlo.estimators.blocks import (
    MOST_VALUES,
    Work,
    all_samples,
    mean_of_samples,
    means_of_batches,
)
from ivi_jax.montecarlo.estimators.controls import (
    Regression,
    best_weights,
    known_mean,
    regressed_places,
    with_controls,
)
from ivi_jax.montecarlo.estimators.hedge import learn_hedges
from ivi_jax.montecarlo.estimators.moments import Estimate
from ivi_jax.montecarlo.estimators.sampling import (
    BlockSampler,
    GridInputs,
    Inputs,
    PilotSampler,
    Readout,
    extrapolated,
    values_alone,
    work_of,
)
from ivi_jax.montecarlo.paths.plan import heavy_tails
from ivi_jax.montecarlo.paths.policies import with_policies
from ivi_jax.montecarlo.random.noise import PseudoRandom, seed_of
from ivi_jax.montecarlo.settings import Settings
from ivi_jax.request.request import Request
from ivi_jax.request.step_limits import admissible
from ivi_jax.runtime.programs import SMALL_KERNELS, is_outermost, program

_PILOT_PATHS, _PILOT_SEED = (2**10, 2**13), np.uint32(0x85EBCA6B)
# A hedge's pilot run: its fewest and most paths, and the budget of numbers that they store.
_HEDGE_PATHS, _MOST_KEPT = (2**11, 2**14), 2**26


def estimate(
    key: jax.Array, request: Request, settings: Settings, read: Readout = values_alone
) -> list[Any]:
    """An `Estimate` for each position, with NaN in bad lanes. Concrete inputs must be valid."""
    if not is_outermost(key, request):
        return _estimate(key, request, settings, read)
    results = _estimate.function(key, request, settings, read)
    with np.errstate(all="ignore"):
        return jax.device_put(
            jax.tree.map(lambda x: np.asarray(x, jnp.result_type(float)), results)
        )


def batches_of_values(
    key: jax.Array, request: Request, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """For one concrete, valid position: independent estimates of its price, on a last axis.

    Also each element's residual after its hedge on each pilot path, to fit further controls on.
    """
    work, settings = work_of(request, settings), settings.for_any_paths()
    inputs = prepared(seed_of(key), request, settings)
    ((hedge, noise),) = _hedges(inputs, settings, values_alone, work)
    inputs = inputs._replace(hedges=[hedge])
    (means,) = means_of_batches(BlockSampler(settings, values_alone), inputs, work, settings.mesh)
    return means, np.asarray(noise)


@program("settings", "read")
def _estimate(key: jax.Array, request: Request, settings: Settings, read: Readout) -> list[Any]:
    work, settings = work_of(request, settings), settings.for_any_paths()
    inputs = prepared(seed_of(key), request, settings)
    if settings.hedges:
        inputs = inputs._replace(hedges=[x for x, _ in _hedges(inputs, settings, read, work)])
    means, errors = mean_of_samples(BlockSampler(settings, read), inputs, work, settings.mesh)
    if settings.control and any(position.split() for position in request.positions):
        known = _control_means(request, settings, read)
        means = jax.tree.map(lambda mean, own: mean + namespace(own).asarray(own), means, known)
    results = list(map(Estimate, means, errors))
    if not is_traced(request):
        return results
    is_admissible = admissible(request, settings.stepper)
    lanes = zip(results, request.valid(), request.schedule.rows, strict=True)
    return [nan_unless(valid & is_admissible[rows], result) for result, valid, rows in lanes]


def prepared(seed: Array, request: Request, settings: Settings) -> Inputs:
    simulated, stepper = with_controls(request, settings), settings.stepper
    each = [simulated.refined(level.multiple) for level in settings.levels()]
    levels = [GridInputs(with_policies(seed, x, stepper), heavy_tails(x, stepper)) for x in each]
    inputs = Inputs(seed, levels, request)
    if regressed_places(request, settings):
        return inputs._replace(regressions=_regressions(seed, levels, request, settings))
    return inputs


def _hedges(inputs: Inputs, settings: Settings, read: Readout, work: Work) -> list[Any]:
    """Each position's hedges and residuals, learnt on separate pilot paths so as to add no bias."""
    fewest, most = _HEDGE_PATHS
    paths = np.clip(work.samples * work.paths_each // 8, fewest, most)
    paths = 2 ** int(math.log2(max(min(paths, _MOST_KEPT // work.width), fewest)))
    pilot = PilotSampler(dataclasses.replace(settings, antithetic=False, sobol=False), read)
    own = without_derivatives(inputs._replace(seed=inputs.seed ^ _PILOT_SEED))
    samples, ends, instruments = all_samples(pilot, own, work._replace(samples=paths, paths_each=1))
    return learn_hedges(samples, ends, inputs.request.schedule.rows, instruments)


@program("settings", options=SMALL_KERNELS)  # Its few paths take less time than its compiling.
def _regressions(
    seed: Array, levels: list[GridInputs], request: Request, settings: Settings
) -> list[Regression]:
    """The controls' means, and their weights: fitted on separate pilot paths, to add no bias."""
    levels, request = jax.lax.stop_gradient((levels, request))
    paths = int(np.clip(MOST_VALUES // work_of(request, settings).width, *_PILOT_PATHS))
    source = PseudoRandom.first(seed ^ _PILOT_SEED, paths)
    values, regressions = extrapolated(request, levels, settings, source, paths).values, []
    for own, index in enumerate(regressed_places(request, settings), len(request.products)):
        means = known_mean(request, index, levels[0].products[own], settings)
        regressions.append(Regression(best_weights(values[index], values[own]), means))
    return regressions


@program("settings", "read")
def _control_means(request: Request, settings: Settings, read: Readout) -> list[Any]:
    def means(moved: Request) -> list[jax.Array]:
        parts = enumerate(position.split() for position in moved.positions)
        return [known_mean(moved, i, x[1], settings) if x else jnp.zeros(()) for i, x in parts]

    return read(means, request)
