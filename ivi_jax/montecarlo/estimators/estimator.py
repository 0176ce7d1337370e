"""How a mean is estimated: what the options of `price` and `greeks` do."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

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
from ivi_jax.montecarlo.estimators.hedge import Hedge, Instruments, learn_hedges, less_gains
from ivi_jax.montecarlo.estimators.moments import Estimate
from ivi_jax.montecarlo.paths.payoffs import path_outcomes, pricer_kinds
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
_HEDGE_PATHS, _MOST_KEPT = (2**11, 2**14), 2**26  # Of a hedge's pilot, and of its paths' numbers.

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


def batches_of_values(
    key: jax.Array, request: Request, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """For one concrete, valid position: independent estimates of its price, on a last axis.

    And the noise of each element on the pilot paths, after any hedge, for further controls.
    """
    work, settings = _work(request, settings), settings.for_any_paths()
    inputs = _prepared(seed_of(key), request, settings)
    ((hedge, noise),) = _hedges(inputs, settings, values_alone, work)
    inputs = inputs._replace(hedges=[hedge])
    (means,) = means_of_batches(_Sampler(settings, values_alone), inputs, work, settings.mesh)
    return means, np.asarray(noise)


@program("settings", "read")
def _estimate(key: jax.Array, request: Request, settings: Settings, read: Readout) -> list[Any]:
    work, settings = _work(request, settings), settings.for_any_paths()
    inputs = _prepared(seed_of(key), request, settings)
    if settings.hedges:
        inputs = inputs._replace(hedges=[x for x, _ in _hedges(inputs, settings, read, work)])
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
    legs = steps if _stops_at_every_step(request, settings) else grid.leg_count
    each = (1 + settings.antithetic) * (SCRAMBLES if settings.sobol else settings.bundle)
    # On a fine grid, a reverse pass keeps only the start of each run of legs.
    kept = rows * settings.stepper.kept_numbers(legs, steps // legs) // (1 + grid.is_fine)
    pricers = zip(pricer_kinds(request), request.positions, strict=True)
    stored = max(kind.stored_numbers(position) for kind, position in pricers)
    stored = max(stored, 2 * rows * settings.hedges)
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
    request: Request
    regressions: Sequence[Regression] = ()
    hedges: Sequence[Hedge] = ()


def _prepared(seed: Array, request: Request, settings: Settings) -> _Inputs:
    simulated, stepper = with_controls(request, settings), settings.stepper
    each = [simulated.refined(level.multiple) for level in settings.levels()]
    levels = [_Level(with_policies(seed, x, stepper), heavy_tails(x, stepper)) for x in each]
    inputs = _Inputs(seed, levels, request)
    if regressed_places(request, settings):
        return inputs._replace(regressions=_regressions(seed, levels, request, settings))
    return inputs


class _Block(NamedTuple):
    """Of each position, with a last axis of paths."""

    values: list[Any]
    ends: Sequence[jax.Array] = ()  # These two are for a hedge.
    instruments: Any = None


@dataclasses.dataclass(frozen=True)
class _Sampler:
    settings: Settings
    read: Readout

    def __call__(self, inputs: _Inputs, numbers: jax.Array) -> list[Any]:
        """For each position, a pytree with the last axes (replica, sample)."""
        bundle = self.settings.bundle

        def of_bundle(number: jax.Array) -> list[Any]:
            own = number * bundle + jnp.arange(bundle, dtype=jnp.uint32)

            def means(moved: Request) -> list[jax.Array]:
                return [x.mean(-1, keepdims=True) for x in self._block(inputs, moved, own).values]

            return self.read(means, inputs.request)

        if bundle > 1:
            return jax.vmap(of_bundle, out_axes=-1)(numbers)
        samples, ends, instruments = self.unhedged(inputs, numbers)
        if inputs.hedges:
            rows = inputs.request.schedule.rows
            samples = less_gains(samples, ends, rows, instruments, inputs.hedges)
        shape = self._shape(numbers)
        return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], *shape).mean(-3), samples)

    def unhedged(self, inputs: _Inputs, numbers: jax.Array) -> _Block:
        """With what is read of each path, in place of its value."""

        def values(moved: Request) -> list[jax.Array]:
            if self.settings.hedges and moved is inputs.request:
                return plain.values
            return self._block(inputs, moved, numbers).values

        plain = self._block(inputs, inputs.request, numbers) if self.settings.hedges else _Block([])
        return plain._replace(values=self.read(values, inputs.request))

    def _shape(self, numbers: jax.Array) -> tuple[int, int, int]:
        return 1 + self.settings.antithetic, SCRAMBLES if self.settings.sobol else 1, len(numbers)

    def _block(self, inputs: _Inputs, request: Request, numbers: jax.Array) -> _Block:
        settings, source = self.settings, cast(Source, PseudoRandom(inputs.seed, numbers))
        if settings.sticky_moneyness:
            ratio = request.market.spot / inputs.request.market.spot
            request = request._replace(model=request.process.with_spot_moved(ratio))
        if settings.sobol:
            steps, factors = _work(request, settings).steps, len(request.factors())
            source = Sobol.of(inputs.seed, numbers, steps, factors)
        source = Antithetic(source) if settings.antithetic else source
        paths = math.prod(self._shape(numbers))
        block = _extrapolated(request, inputs.levels, settings, source, paths)
        places = regressed_places(request, settings)
        for index, regression in zip(places, inputs.regressions, strict=True):
            block.values[index] -= regression.gain(block.values.pop(len(request.products)))
        return block


class _Pilot(_Sampler):
    def __call__(self, inputs: _Inputs, numbers: jax.Array) -> Any:
        return self.unhedged(inputs, numbers)


def _hedges(inputs: _Inputs, settings: Settings, read: Readout, work: Work) -> list[Any]:
    """From a pilot run on paths of its own, so that they add no bias."""
    fewest, most = _HEDGE_PATHS
    paths = np.clip(work.samples * work.paths_each // 8, fewest, most)
    paths = 2 ** int(math.log2(max(min(paths, _MOST_KEPT // work.width), fewest)))
    pilot = _Pilot(dataclasses.replace(settings, antithetic=False, sobol=False), read)
    own = without_derivatives(inputs._replace(seed=inputs.seed ^ _PILOT_SEED))
    samples, ends, instruments = all_samples(pilot, own, work._replace(samples=paths, paths_each=1))
    return learn_hedges(samples, ends, inputs.request.schedule.rows, instruments)


def _extrapolated(
    request: Request, levels: list[_Level], settings: Settings, source: Source, paths: int
) -> _Block:
    """Each path's values, as a weighted sum over grids that follow one Brownian path."""
    like = [*range(len(request.products)), *regressed_places(request, settings)]
    blocks, is_stepwise = [], _stops_at_every_step(request, settings)
    for (multiple, weight), level in zip(settings.levels(), levels, strict=True):
        own = request.refined(multiple).with_products(level.products, like)
        if is_stepwise and not request.stops_at_every_step():
            own = own._replace(grid=own.grid.subdivided())
        walk = plan_walk(own, settings.stepper, heavy=level.heavy_tails)
        outcomes, history = path_outcomes(own, walk, settings.conditioning, source, paths)
        blocks.append(_Block([weight * outcome.value for outcome in outcomes]))
        if settings.hedges:
            instruments = Instruments.along(history[0].track, _draws_shocks(request), paths)
            blocks[-1] = _Block(blocks[-1].values, [x.end for x in outcomes], instruments)
        source = Coarse(source, is_stepwise)
    each = zip(*(block.values for block in blocks), strict=True)
    return blocks[0]._replace(values=[sum(values) for values in each])


def _stops_at_every_step(request: Request, settings: Settings) -> bool:
    """A hedge needs dates. Between cash dividends, those would cost conditioning its smoothing."""
    return request.stops_at_every_step() or (settings.hedges and request.scales_with_spot())


def _draws_shocks(request: Request) -> bool:
    """Whether any payoff sees the spot's own noise. With one date, it is all integrated out."""
    has_path = (x.traits().keeps_path or x.dates().shape[-1] > 1 for x in request.members())
    return any(has_path) or request.sampling().watched or not request.scales_with_spot()


@program("settings")
def _regressions(
    seed: Array, levels: list[_Level], request: Request, settings: Settings
) -> list[Regression]:
    """From a pilot run on paths of its own, so that the weights add no bias."""
    levels, request = jax.lax.stop_gradient((levels, request))
    paths = int(np.clip(MOST_VALUES // _work(request, settings).width, *_PILOT_PATHS))
    source = PseudoRandom.first(seed ^ _PILOT_SEED, paths)
    values, regressions = _extrapolated(request, levels, settings, source, paths).values, []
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
