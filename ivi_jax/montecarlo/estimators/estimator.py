"""How a mean is estimated: what the options of `price` and `greeks` do.

On concrete inputs Python runs the blocks, through a program that does not know their number. Under
a transformation the same functions make one program.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, namespace
from ivi_jax.checks.rules import nan_unless
from ivi_jax.montecarlo.estimators.blocks import (
    MOST_VALUES,
    Estimate,
    Moments,
    Span,
    block_size,
    fixed_block_size,
    moments_of,
)
from ivi_jax.montecarlo.estimators.controls import (
    Hedge,
    as_simulated,
    best_weights,
    hedged_places,
    known_mean,
    with_products,
)
from ivi_jax.montecarlo.estimators.dispatch import pooled_moments, spans_of, thread_count
from ivi_jax.montecarlo.paths.learning import learnt_products
from ivi_jax.montecarlo.paths.payoffs import path_values, stored_fields
from ivi_jax.montecarlo.paths.plan import heavy_tails, plan_walk
from ivi_jax.montecarlo.random.coupling import Coarse, Mirrored
from ivi_jax.montecarlo.random.noise import PseudoRandom, Source, seed_of
from ivi_jax.montecarlo.random.sobol import SCRAMBLES, Sobol
from ivi_jax.montecarlo.settings import Settings
from ivi_jax.products.abilities import control_of
from ivi_jax.products.base import Product
from ivi_jax.request.checked import Request
from ivi_jax.request.grid import admissible
from ivi_jax.request.sensitivities import Valuation
from ivi_jax.runtime.devices import device_count
from ivi_jax.runtime.programs import ONE_CORE, is_outermost, program

_PILOT_PATHS, _PILOT_STREAM = (2**10, 2**13), np.uint32(0x85EBCA6B)

Readout = Callable[[Valuation, Request], list[Any]]
"""What to take from a valuation, for each product: its value, or all its Greeks."""


def values_alone(value: Valuation, request: Request) -> list[Any]:
    return value(request)


def estimate(
    key: jax.Array, request: Request, settings: Settings, read: Readout = values_alone
) -> list[Any]:
    """An `Estimate` for each product, with NaN in bad lanes. Concrete inputs must be valid."""
    if not is_outermost(key, request):
        return _in_one_program(key, request, settings, read)
    work, devices = _Work.of(request, settings), device_count(settings.mesh)
    block = fixed_block_size(work.samples, work.width, work.steps, work.paths_each)
    paths = block * work.paths_each
    spans = spans_of(work.samples, block, paths * work.steps, devices)
    given = _prepared(key, request, settings)
    threads = thread_count(paths * work.width, devices)
    each_part = _moments if threads == 1 else _moments_on_one_core
    run, leaves = each_part.compiled(given, spans[0], settings.for_any_paths(), read, block)
    fixed = jax.device_put(leaves[: -len(Span._fields)])
    moments = pooled_moments(lambda span: run(*fixed, *span), spans, threads)
    with np.errstate(all="ignore"):
        results = _finished(moments.estimate(work.samples), request, settings, read)
        return jax.device_put(
            jax.tree.map(lambda x: np.asarray(x, jnp.result_type(float)), results)
        )


@program("settings", "read")
def _in_one_program(key: jax.Array, request: Request, settings: Settings, read: Readout) -> Any:
    work, devices = _Work.of(request, settings), device_count(settings.mesh)
    block = block_size(work.samples, work.width, work.kept, work.paths_each, devices)
    span = Span(0, -(-work.samples // (block * devices)), work.samples)
    given = _prepared(key, request, settings)
    moments = _moments.function(given, span, settings, read, block)
    results = _finished(moments.estimate(work.samples), request, settings, read)
    grid_ok = admissible(request, settings.stepper, settings.stepping)
    lanes = zip(results, request.valid(), request.calendar.rows, strict=True)
    return [nan_unless(valid & grid_ok[rows], result) for result, valid, rows in lanes]


class _Work(NamedTuple):
    """A sample is the paths that share a number: mirror images, scrambles, or a bundle."""

    samples: int
    paths_each: int
    steps: int  # Of one path, as are the next two.
    width: int  # The numbers that it gives or stores,
    kept: int  # and those that its reverse pass keeps.

    @classmethod
    def of(cls, request: Request, settings: Settings) -> "_Work":
        grids, legs = len(request.calendar.dates), request.leg_count(settings.stepping)
        steps = legs * settings.levels()[0][0].steps
        each = (1 + settings.antithetic) * (SCRAMBLES if settings.sobol else settings.bundle)
        layout = (steps, 1) if request.stops_at_every_step() else (legs, steps // legs)
        kept = grids * settings.stepper.kept_numbers(*layout)
        if request.process.own_steps():  # It keeps only the start of each run of legs.
            kept //= 2
        values = sum(contract.width() for contract in request.contracts)
        width = max(grids, values, layout[0] * stored_fields(request))
        return cls(-(-settings.paths // each), each, steps, width, kept)


class _Level(NamedTuple):
    """What is worked out once for each grid of an extrapolation."""

    products: tuple[Product, ...]  # As simulated, and with what they have learnt.
    heavy: Array


class _Given(NamedTuple):
    """All that a block needs, but for its numbers."""

    seed: Array
    levels: list[_Level]
    hedges: list[Hedge]
    request: Request


def _prepared(key: jax.Array, request: Request, settings: Settings) -> _Given:
    seed, simulated = seed_of(key), as_simulated(request, settings)
    grids = [(settings.stepper, stepping) for stepping, _ in settings.levels()]
    levels = [
        _Level(learnt_products(key, simulated, *x), heavy_tails(simulated, *x)) for x in grids
    ]
    if not hedged_places(request, settings):
        return _Given(seed, levels, [], request)
    return _Given(seed, levels, _hedges(seed, levels, request, settings.for_any_paths()), request)


@program("settings")
def _hedges(seed: Array, levels: list[_Level], request: Request, settings: Settings) -> list[Hedge]:
    levels, request = jax.lax.stop_gradient((levels, request))
    paths = int(np.clip(MOST_VALUES // _Work.of(request, settings).width, *_PILOT_PATHS))
    source = PseudoRandom(seed ^ _PILOT_STREAM, jnp.arange(paths, dtype=jnp.uint32))
    values, hedges = _combined(request, levels, settings, source, paths), []
    for own, index in enumerate(hedged_places(request, settings), len(request.products)):
        means = known_mean(request.alone(index, levels[0].products[own]), settings)
        hedges.append(Hedge(best_weights(values[index], values[own]), means))
    return hedges


@program("settings", "read", "block")
def _moments(given: _Given, span: Span, settings: Settings, read: Readout, block: int) -> Moments:
    sample = functools.partial(_sample, settings=settings, read=read)
    return moments_of(sample, given, span, block, settings.mesh)


_moments_on_one_core = program(*_moments.static, options=ONE_CORE)(_moments.function)


def _sample(given: _Given, numbers: jax.Array, settings: Settings, read: Readout) -> list[Any]:
    seed, levels, hedges, request = given
    mirrors, steps = 1 + settings.antithetic, _Work.of(request, settings).steps

    def values(moved: Request, numbers: jax.Array) -> list[jax.Array]:
        source: Source = PseudoRandom(seed, numbers)
        if settings.sobol:
            source = Sobol.of(seed, numbers, steps)
        source = Mirrored(source) if settings.antithetic else source
        shape = mirrors, SCRAMBLES if settings.sobol else 1, len(numbers)
        each = _combined(moved, levels, settings, source, int(np.prod(shape)))
        for index, hedge in zip(hedged_places(request, settings), hedges, strict=True):
            each[index] -= hedge.gain(each.pop(len(request.products)))
        return [x.reshape(*x.shape[:-1], *shape).mean(-3) for x in each]

    def of_bundle(number: jax.Array) -> list[Any]:
        numbers = number * settings.bundle + jnp.arange(settings.bundle, dtype=jnp.uint32)
        return read(lambda moved: [x.mean(-1) for x in values(moved, numbers)], request)

    if settings.bundle > 1:
        return jax.vmap(of_bundle, out_axes=-1)(numbers)
    return read(lambda moved: values(moved, numbers), request)


def _combined(
    request: Request, levels: list[_Level], settings: Settings, source: Source, paths: int
) -> list[Any]:
    """Each path's values, over an extrapolation's grids."""
    totals: list[Any] = [0.0] * len(levels[0].products)
    for (stepping, weight), level in zip(settings.levels(), levels, strict=True):
        own = with_products(request, level.products, hedged_places(request, settings))
        walk = plan_walk(own, settings.stepper, stepping, heavy=level.heavy)
        values = path_values(own, walk, settings.conditioning, source, paths)
        totals = [total + weight * value for total, value in zip(totals, values, strict=True)]
        source = Coarse(source, request.stops_at_every_step())
    return totals


def _finished(
    results: Estimate[list[Any]], request: Request, settings: Settings, read: Readout
) -> list[Estimate[Any]]:
    means, errors = results
    if settings.control and any(map(control_of, request.contracts)):
        known = _control_means(request, settings.for_any_paths(), read)
        means = jax.tree.map(lambda mean, own: mean + namespace(own).asarray(own), means, known)
    return list(map(Estimate, means, errors))


@program("settings", "read")
def _control_means(request: Request, settings: Settings, read: Readout) -> list[Any]:
    def means(moved: Request) -> list[jax.Array]:
        parts = enumerate(map(control_of, moved.contracts))
        return [
            known_mean(moved.alone(i, own[1]), settings) if own else jnp.zeros(())
            for i, own in parts
        ]

    return read(means, request)
