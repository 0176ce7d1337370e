"""One block of samples: what `antithetic`, `sobol`, `extrapolate` and `control` do to its paths."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array
from ivi_jax.montecarlo.estimators.blocks import (
    Work,
)
from ivi_jax.montecarlo.estimators.controls import (
    Regression,
    regressed_places,
)
from ivi_jax.montecarlo.estimators.hedge import Hedge, Instruments, less_gains
from ivi_jax.montecarlo.paths.joint_step import NORMALS_PER_ASSET
from ivi_jax.montecarlo.paths.payoffs import path_outcomes, pricer_kinds
from ivi_jax.montecarlo.paths.plan import plan_walk
from ivi_jax.montecarlo.random.coupling import Antithetic, Coarse
from ivi_jax.montecarlo.random.noise import PseudoRandom, Source
from ivi_jax.montecarlo.random.sobol import SCRAMBLES, Sobol
from ivi_jax.montecarlo.settings import Settings
from ivi_jax.products.base import Product
from ivi_jax.request.request import Request
from ivi_jax.request.sensitivities import Valuation

Readout = Callable[[Valuation, Request], list[Any]]
"""What to take from a valuation, for each position: its value, or all its Greeks."""


def values_alone(value: Valuation, request: Request) -> list[Any]:
    return value(request)


def work_of(request: Request, settings: Settings) -> Work:
    grid = request.refined(settings.levels()[0].multiple).grid
    assets, steps = request.process.asset_count, grid.step_count
    rows = len(grid.ends) * assets
    legs = steps if _stops_at_every_step(request, settings) else grid.leg_count
    each = (1 + settings.antithetic) * (SCRAMBLES if settings.sobol else settings.bundle)
    # On a fine grid, a reverse pass keeps only the start of each run of legs.
    kept = rows * settings.stepper.kept_numbers(legs, steps // legs) // (1 + grid.is_fine)
    pricers = zip(pricer_kinds(request, settings.conditioning), request.positions, strict=True)
    stored = max(kind.stored_numbers(position) for kind, position in pricers)
    stored = max(stored * assets, 2 * rows * settings.hedges)
    width = max(rows, sum(position.width() for position in request.positions), legs * stored)
    draws = steps * settings.stepper.draws
    return Work(-(-settings.paths // each), each, draws, width, kept, assets)


class GridInputs(NamedTuple):
    """What is worked out once for each grid of an extrapolation."""

    products: tuple[Product, ...]  # With their controls and their exercise policies.
    heavy_tails: Array


class Inputs(NamedTuple):
    """All that a block needs, but for its paths' numbers."""

    seed: Array
    levels: list[GridInputs]
    request: Request
    regressions: Sequence[Regression] = ()
    hedges: Sequence[Hedge] = ()


class _Block(NamedTuple):
    """One block's results: `values` and `ends` for each position, with a last axis of paths."""

    values: list[Any]
    ends: Sequence[jax.Array] = ()  # When each trade ends. Only a hedge reads this and the next.
    instruments: Any = None


@dataclasses.dataclass(frozen=True)
class BlockSampler:
    settings: Settings
    read: Readout

    def __call__(self, inputs: Inputs, numbers: jax.Array) -> list[Any]:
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

    def unhedged(self, inputs: Inputs, numbers: jax.Array) -> _Block:
        """The block before any hedge. Its `values` are what `read` takes: prices, or Greeks."""

        def values(moved: Request) -> list[jax.Array]:
            if self.settings.hedges and moved is inputs.request:
                return plain.values
            return self._block(inputs, moved, numbers).values

        plain = self._block(inputs, inputs.request, numbers) if self.settings.hedges else _Block([])
        return plain._replace(values=self.read(values, inputs.request))

    def _shape(self, numbers: jax.Array) -> tuple[int, int, int]:
        return 1 + self.settings.antithetic, SCRAMBLES if self.settings.sobol else 1, len(numbers)

    def _block(self, inputs: Inputs, request: Request, numbers: jax.Array) -> _Block:
        settings, source = self.settings, cast(Source, PseudoRandom(inputs.seed, numbers))
        if settings.sticky_moneyness:
            ratio = request.market.spot / inputs.request.market.spot
            request = request._replace(model=request.process.with_spot_moved(ratio))
        if settings.sobol:
            per_step = NORMALS_PER_ASSET * request.process.asset_count
            source = Sobol.of(inputs.seed, numbers, work_of(request, settings).steps, per_step)
        source = Antithetic(source) if settings.antithetic else source
        paths = math.prod(self._shape(numbers))
        block = extrapolated(request, inputs.levels, settings, source, paths)
        places = regressed_places(request, settings)
        for index, regression in zip(places, inputs.regressions, strict=True):
            block.values[index] -= regression.gain(block.values.pop(len(request.products)))
        return block


class PilotSampler(BlockSampler):
    """Samples a hedge's pilot paths: their unhedged values, end times and instruments."""

    def __call__(self, inputs: Inputs, numbers: jax.Array) -> Any:
        return self.unhedged(inputs, numbers)


def extrapolated(
    request: Request, levels: list[GridInputs], settings: Settings, source: Source, paths: int
) -> _Block:
    """Each path's values, as a weighted sum over grids that follow one Brownian path."""
    like = [*range(len(request.products)), *regressed_places(request, settings)]
    blocks, is_stepwise = [], _stops_at_every_step(request, settings)
    for (multiple, weight), level in zip(settings.levels(), levels, strict=True):
        own = request.refined(multiple).with_products(level.products, like)
        if is_stepwise and not request.stops_at_every_step():
            own = own._replace(grid=own.grid.subdivided())
        walk = plan_walk(
            own, settings.stepper, heavy=level.heavy_tails, conditioning=settings.conditioning
        )
        outcomes, history = path_outcomes(own, walk, settings.conditioning, source, paths)
        values, ends = [weight * x.value for x in outcomes], [x.end for x in outcomes]
        instruments = Instruments.along(history.track, _draws_shocks(request), paths)
        blocks.append(_Block(values, ends, instruments))
        source = Coarse(source, is_stepwise)
    each = zip(*(block.values for block in blocks), strict=True)
    return blocks[0]._replace(values=[sum(values) for values in each])


def _stops_at_every_step(request: Request, settings: Settings) -> bool:
    """Whether each step is a leg: if the request needs that, or to give a hedge its dates.

    A hedge adds none under cash dividends, where conditioning smooths over the last leg alone.
    """
    return request.stops_at_every_step() or (settings.hedges and request.scales_with_spot())


def _draws_shocks(request: Request) -> bool:
    """Whether any payoff sees the spot's own noise. With one date, it is all integrated out."""
    has_path = (x.traits().keeps_path or x.dates().shape[-1] > 1 for x in request.members())
    return any(has_path) or request.sampling().watched or not request.scales_with_spot()
