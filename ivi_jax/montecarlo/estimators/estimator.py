"""How a mean is estimated: what the options of `price` and `greeks` do."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, is_traced, namespace
from ivi_jax.checks.rules import nan_unless
from ivi_jax.montecarlo.estimators.blocks import MOST_VALUES, Work, mean_of_samples
from ivi_jax.montecarlo.estimators.controls import (
    Regression,
    best_weights,
    known_mean,
    regressed_places,
    with_controls,
)
from ivi_jax.montecarlo.estimators.moments import Estimate
from ivi_jax.montecarlo.paths.payoffs import path_values, pricer_kinds
from ivi_jax.montecarlo.paths.plan import heavy_tails, plan_walk
from ivi_jax.montecarlo.paths.policies import with_policies
from ivi_jax.montecarlo.random.coupling import Antithetic, Coarse
from ivi_jax.montecarlo.random.noise import PseudoRandom, Source, seed_of
from ivi_jax.montecarlo.random.sobol import SCRAMBLES, Sobol
from ivi_jax.montecarlo.settings import Settings
from ivi_jax.products.base import Product
from ivi_jax.request.request import Request
from ivi_jax.request.sensitivities import Valuation
from ivi_jax.request.step_limits import admissible
from ivi_jax.runtime.programs import is_outermost, program

_PILOT_PATHS, _PILOT_SEED = (2**10, 2**13), np.uint32(0x85EBCA6B)

Readout = Callable[[Valuation, Request], list[Any]]
"""What to take from a valuation, for each position: its value, or all its Greeks."""


def values_alone(value: Valuation, request: Request) -> list[Any]:
    return value(request)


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


@program("settings", "read")
def _estimate(key: jax.Array, request: Request, settings: Settings, read: Readout) -> list[Any]:
    work, settings = _work(request, settings), settings.for_any_paths()
    inputs = _prepared(seed_of(key), request, settings)
    means, errors = mean_of_samples(_Sampler(settings, read), inputs, work, settings.mesh)
    if settings.control and any(position.split() for position in request.positions):
        known = _control_means(request, settings, read)
        means = jax.tree.map(lambda mean, own: mean + namespace(own).asarray(own), means, known)
    results = list(map(Estimate, means, errors))
    if not is_traced(request):
        return results
    is_admissible = admissible(request, settings.stepper)
    lanes = zip(results, request.valid(), request.schedule.rows, strict=True)
    return [nan_unless(valid & is_admissible[rows], result) for result, valid, rows in lanes]


def _work(request: Request, settings: Settings) -> Work:
    grid = request.refined(settings.levels()[0].multiple).grid
    rows, steps = len(grid.ends), grid.step_count
    legs = steps if request.stops_at_every_step() else grid.leg_count
    each = (1 + settings.antithetic) * (SCRAMBLES if settings.sobol else settings.bundle)
    # On a fine grid, a reverse pass keeps only the start of each run of legs.
    kept = rows * settings.stepper.kept_numbers(legs, steps // legs) // (1 + grid.is_fine)
    pricers = zip(pricer_kinds(request), request.positions, strict=True)
    stored = max(kind.stored_numbers(position) for kind, position in pricers)
    width = max(rows, sum(position.width() for position in request.positions), legs * stored)
    return Work(-(-settings.paths // each), each, steps, width, kept)


class _Level(NamedTuple):
    """What is worked out once for each grid of an extrapolation."""

    products: tuple[Product, ...]  # With their controls and their exercise policies.
    heavy_tails: list[Array]


class _Inputs(NamedTuple):
    """All that a block needs, but for its paths' numbers."""

    seed: Array
    levels: list[_Level]
    regressions: list[Regression]
    request: Request


def _prepared(seed: Array, request: Request, settings: Settings) -> _Inputs:
    simulated, stepper = with_controls(request, settings), settings.stepper
    each = [simulated.refined(level.multiple) for level in settings.levels()]
    levels = [_Level(with_policies(seed, x, stepper), heavy_tails(x, stepper)) for x in each]
    if not regressed_places(request, settings):
        return _Inputs(seed, levels, [], request)
    return _Inputs(seed, levels, _regressions(seed, levels, request, settings), request)


@dataclasses.dataclass(frozen=True)
class _Sampler:
    settings: Settings
    read: Readout

    def __call__(self, inputs: _Inputs, numbers: jax.Array) -> list[Any]:
        request, bundle = inputs.request, self.settings.bundle

        def of_bundle(number: jax.Array) -> list[Any]:
            own = number * bundle + jnp.arange(bundle, dtype=jnp.uint32)
            return self.read(lambda x: [y.mean(-1) for y in self._values(inputs, x, own)], request)

        if bundle > 1:
            return jax.vmap(of_bundle, out_axes=-1)(numbers)
        return self.read(lambda moved: self._values(inputs, moved, numbers), request)

    def _values(self, inputs: _Inputs, request: Request, numbers: jax.Array) -> list[jax.Array]:
        """Each position's, with the last axes (replica, sample)."""
        settings, source = self.settings, cast(Source, PseudoRandom(inputs.seed, numbers))
        if settings.sobol:
            steps, factors = _work(request, settings).steps, len(request.factors())
            source = Sobol.of(inputs.seed, numbers, steps, factors)
        source = Antithetic(source) if settings.antithetic else source
        shape = 1 + settings.antithetic, SCRAMBLES if settings.sobol else 1, len(numbers)
        each = _extrapolated(request, inputs.levels, settings, source, math.prod(shape))
        places = regressed_places(request, settings)
        for index, regression in zip(places, inputs.regressions, strict=True):
            each[index] -= regression.gain(each.pop(len(request.products)))
        return [x.reshape(*x.shape[:-1], *shape).mean(-3) for x in each]


def _extrapolated(
    request: Request, levels: list[_Level], settings: Settings, source: Source, paths: int
) -> list[Any]:
    """Each path's values, as a weighted sum over grids that follow one Brownian path."""
    like = [*range(len(request.products)), *regressed_places(request, settings)]
    totals: list[Any] = [0.0] * len(like)
    for (multiple, weight), level in zip(settings.levels(), levels, strict=True):
        own = request.refined(multiple).with_products(level.products, like)
        walk = plan_walk(own, settings.stepper, heavy=level.heavy_tails)
        values = path_values(own, walk, settings.conditioning, source, paths)
        totals = [total + weight * value for total, value in zip(totals, values, strict=True)]
        source = Coarse(source, request.stops_at_every_step())
    return totals


@program("settings")
def _regressions(
    seed: Array, levels: list[_Level], request: Request, settings: Settings
) -> list[Regression]:
    """From a pilot run on paths of its own, so that the weights add no bias."""
    levels, request = jax.lax.stop_gradient((levels, request))
    paths = int(np.clip(MOST_VALUES // _work(request, settings).width, *_PILOT_PATHS))
    source = PseudoRandom.first(seed ^ _PILOT_SEED, paths)
    values, regressions = _extrapolated(request, levels, settings, source, paths), []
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
