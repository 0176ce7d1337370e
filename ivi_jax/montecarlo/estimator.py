"""How a mean is estimated: what the options of `price` and `greeks` do."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ivi_jax.analytic.pricing import exact_price
from ivi_jax.analytic.transforms import Transform
from ivi_jax.checks.rules import nan_unless
from ivi_jax.montecarlo.blocks import Estimate, average, block_size
from ivi_jax.montecarlo.coupling import Coarse, Mirrored
from ivi_jax.montecarlo.devices import device_count
from ivi_jax.montecarlo.learning import learnt_products
from ivi_jax.montecarlo.noise import PseudoRandom, Source, seed_of
from ivi_jax.montecarlo.payoffs import path_values, stored_fields
from ivi_jax.montecarlo.plan import plan_walk
from ivi_jax.montecarlo.settings import Settings
from ivi_jax.montecarlo.sobol import SCRAMBLES, Sobol
from ivi_jax.numerics.stable import safe_sqrt
from ivi_jax.products.abilities import control_of
from ivi_jax.request.checked import Request
from ivi_jax.request.grid import admissible
from ivi_jax.request.sensitivities import Valuation

Readout = Callable[[Valuation, Request], list[Any]]
"""What to take from a valuation, for each product: its value, or all its Greeks."""


def estimate(key: jax.Array, read: Readout, request: Request, settings: Settings) -> list[Any]:
    """An `Estimate` for each product, with NaN in the invalid lanes."""
    simulated = request
    if settings.control:
        quiet = [(control_of(each) or [each.product])[0] for each in request.contracts]
        simulated = request._replace(products=tuple(quiet))
    learnt = [
        learnt_products(key, simulated, settings.stepper, own) for own, _ in settings.levels()
    ]

    def sample(source: Source, paths: int) -> list[Any]:
        return read(lambda moved: _combined(moved, learnt, settings, source, paths), request)

    means, errors = _mean(key, sample, request, settings)
    if settings.control:
        known = read(lambda moved: _control_means(moved, settings), request)
        means = jax.tree.map(jnp.add, means, known)
    grid_ok = admissible(request, settings.stepper, settings.stepping)
    lanes = zip(request.valid(), request.calendar.rows, strict=True)
    return [
        nan_unless(valid & grid_ok[rows], Estimate(mean, error))
        for mean, error, (valid, rows) in zip(means, errors, lanes, strict=True)
    ]


def _combined(
    request: Request, learnt: list[Any], settings: Settings, source: Source, paths: int
) -> list[Any]:
    """Each path's values, over an extrapolation's grids, which have their own `learnt` products."""
    totals: list[Any] = [0.0] * len(request.products)
    for (stepping, weight), products in zip(settings.levels(), learnt, strict=True):
        own = request._replace(products=products)
        walk = plan_walk(own, settings.stepper, stepping)
        values = path_values(own, walk, settings.conditioning, source, paths)
        totals = [total + weight * value for total, value in zip(totals, values, strict=True)]
        source = Coarse(source, request.stops_at_every_step())
    return totals


def _control_means(request: Request, settings: Settings) -> list[jax.Array]:
    def mean(own: Request) -> Any:
        if settings.control == "model":
            return exact_price(own)[0]
        return sum(
            weight * exact_price(own, Transform(settings.stepper, stepping))[0]
            for stepping, weight in settings.levels()
        )

    parts = map(control_of, request.contracts)
    return [mean(request.alone(i, own[1])) if own else jnp.zeros(()) for i, own in enumerate(parts)]


def _mean(
    key: jax.Array, sample: Callable[[Source, int], Any], request: Request, settings: Settings
) -> Estimate[Any]:
    """Paths come in groups that share a number: mirror images, and one point's scrambles."""
    grids, legs = len(request.calendar.dates), request.leg_count(settings.stepping)
    width = max(grids, sum(contract.width() for contract in request.contracts))
    steps = legs * settings.levels()[0][0].steps
    mirrors, scrambles = 1 + settings.antithetic, SCRAMBLES if settings.sobol else 1
    group = mirrors * scrambles
    count, seed = -(-settings.paths // group), seed_of(key)
    layout = (steps, 1) if request.stops_at_every_step() else (legs, steps // legs)
    kept = grids * settings.stepper.kept_numbers(*layout)
    if request.process.own_steps():  # Its reverse pass keeps only the start of each run of legs.
        kept //= 2
    width = max(width, layout[0] * stored_fields(request))
    block = block_size(count, width, kept, group, device_count(settings.mesh))

    def sample_groups(numbers: jax.Array) -> Any:
        source: Source = PseudoRandom(seed, numbers)
        if settings.sobol:
            source = Sobol.of(seed, numbers, count, steps)
        values = sample(Mirrored(source) if settings.antithetic else source, group * block)
        shape = (mirrors, scrambles, block)
        return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], *shape).mean(-3), values)

    by_scramble = average(sample_groups, count, block, settings.mesh)
    if not settings.sobol:
        return jax.tree.map(lambda x: x[..., 0], by_scramble)
    return Estimate(
        jax.tree.map(lambda x: x.mean(-1), by_scramble.value),
        jax.tree.map(lambda x: safe_sqrt(x.var(-1, ddof=1) / scrambles), by_scramble.value),
    )
