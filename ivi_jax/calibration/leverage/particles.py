"""The particle method (Guyon and Henry-Labordere, 2012): L^2 = local variance / E[V | S].

Each step's leverage is found from the paths as they stand, and then moves them.
"""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array
from ivi_jax.market import Market
from ivi_jax.models.base import process_of
from ivi_jax.models.leverage import Leverage
from ivi_jax.models.local_stochastic import LocalStochasticVol
from ivi_jax.models.spot import Passage
from ivi_jax.models.table import SpotTable, mean_squares, place_of, spline
from ivi_jax.montecarlo.random.noise import PseudoRandom
from ivi_jax.numerics.loops import lean_scan
from ivi_jax.numerics.pull import pulled
from ivi_jax.numerics.stable import safe_sqrt
from ivi_jax.runtime.fusion import stored
from ivi_jax.runtime.programs import program
from ivi_jax.schemes.ivi import Ivi

# Kernels' widths in asinh(log(S / forward) / deviation).
_WIDE, _NARROW = 0.15, 0.12
_PRIOR_PARTICLES = 5.0
_LARGEST = 50.0


class _Cloud(NamedTuple):
    log_spot: jax.Array
    variance: Array
    of_spot: jax.Array
    weight: jax.Array  # 1, but for its derivatives.
    mean_variance: Annotated[jax.Array, "node"]  # E[V | S] on the last step.


@program("particles")
def leverage_by_particles(
    seed: jax.Array,
    model: LocalStochasticVol,
    local_vol: SpotTable,
    market: Market,
    particles: int,
    needed: jax.Array | None = None,
) -> Annotated[jax.Array, "step node"]:
    """The leverage that gives `model` this local vol, on its own times and at the same spots.

    `needed` is for derivatives, and marks the steps to take. The result then has the value of the
    model's own leverage, corrections included, and moves as the method's does.
    """
    table, dynamics, scheme = model.leverage, process_of(model).dynamics(), Ivi()
    motion = Leverage(table, dynamics.rho * dynamics.c)
    source = PseudoRandom(seed, jnp.arange(particles, dtype=jnp.uint32))
    lengths = jnp.diff(table.times, prepend=0.0)
    forwards = jnp.log(market.forward(jnp.append(0.0, table.times)))
    targets = mean_squares(local_vol, table.times, lengths)
    at_the_money = jax.vmap(spline)(targets, place_of(table, forwards[1:] - jnp.log(table.centre)))
    deviations = jax.lax.stop_gradient(jnp.sqrt(jnp.cumsum(at_the_money * lengths)))
    scores = jnp.arcsinh((jnp.log(table.spots) - forwards[1:, None]) / deviations[:, None])

    def step(cloud: _Cloud, given: Any) -> tuple[_Cloud, jax.Array]:
        number, length, carry, target, score, anchor = given
        constants, normal = scheme.init(dynamics, length), source.spot_normal(number)
        alpha = constants.slope * cloud.variance + constants.level
        # The step's variance is spent about its middle. Where V is high, it is spent on average
        # rho L sigma further on, since such a step ends when V's own noise has gone that far.
        guess = stored(motion.capped(target / cloud.mean_variance, length))
        rough = jnp.sqrt(motion.variance_factor(guess, cloud.log_spot))
        spread = rough * safe_sqrt(alpha / 2)
        middle = cloud.log_spot + carry / 2 + spread * (normal - spread / 2)
        counts = _histogram(motion.place(middle), cloud.weight, len(target))
        spent = motion.place(middle + dynamics.rho * rough * constants.sigma)
        totals = _histogram(spent, cloud.weight * alpha / length, len(target))
        mean_variance = jnp.maximum(_regress(totals, counts, score), target / _LARGEST**2)
        squares = target / mean_variance
        if needed is not None:
            squares *= jax.lax.stop_gradient(anchor**2 / squares)

        variance, u, z, *_ = scheme.step(
            constants, jnp.asarray(cloud.variance), source.step_noise(number)
        )
        row = stored(motion.capped(squares, length))
        passage = Passage(row, length, dynamics.rho, u, z, 0.0, u, 0 * u, cloud.log_spot)
        move, of_spot = motion.move(cloud.of_spot, passage, lambda: source.motion_noise(number))
        mean, shock = cloud.log_spot + carry + move.drift, safe_sqrt(move.shock_variance) * normal
        shift, weight = pulled(mean, shock, move.shock_variance, move.pull)
        moved = mean + shock + shift, variance, of_spot, cloud.weight * weight
        return _Cloud(*moved, mean_variance), jnp.sqrt(squares)

    ones = jnp.ones(particles)
    level = jnp.maximum(dynamics.v0, targets[0] / _LARGEST**2)
    start = _Cloud(
        forwards[0] * ones, dynamics.v0 * ones, motion.start((1, particles))[0], ones, level
    )
    numbers = jnp.arange(len(lengths), dtype=jnp.uint32)
    each = numbers, lengths, jnp.diff(forwards), targets, scores, table.values
    if needed is None:
        return lean_scan(step, start, each)[1]

    def step_if_needed(cloud: _Cloud, given: Any) -> tuple[_Cloud, jax.Array]:
        return jax.lax.cond(given[0], step, lambda cloud, own: (cloud, own[-1]), cloud, given[1])

    return lean_scan(step_if_needed, start, (needed, each))[1]


def _histogram(place: jax.Array, weight: Any, nodes: int) -> Annotated[jax.Array, "node"]:
    """Each weight is shared between its two nearest nodes."""
    cell = place.astype(jnp.int32)
    upper = (place - cell.astype(place.dtype)).astype(float) * weight
    whole, moved = (
        jnp.zeros(nodes).at[cell].add(x, mode="promise_in_bounds") for x in (weight, upper)
    )
    return whole - moved + jnp.roll(moved, 1)


def _regress(totals: jax.Array, counts: jax.Array, scores: jax.Array) -> jax.Array:
    """A smooth totals / counts at each node.

    A wide kernel gives a first mean everywhere. A narrow one then corrects it by ratios, as far as
    there are particles. Repeating that takes out the bias of smoothing a slope.
    """
    distances = abs(scores[:, None] - scores).astype(jnp.float32)
    wide, narrow = (
        jnp.exp(-jnp.minimum(distances / _WIDE, 60)),
        jnp.exp(-jnp.minimum((distances / _NARROW) ** 2 / 2, 60)),
    )

    def blurred(kernel: jax.Array, x: jax.Array) -> jax.Array:
        return (kernel * x.astype(jnp.float32)).sum(1).astype(float)

    mean = blurred(wide, totals) / blurred(wide, counts) + 1e-12
    found = blurred(narrow, totals)
    for _ in range(3):
        prior = _PRIOR_PARTICLES * mean
        mean *= (found + prior) / (blurred(narrow, counts * mean) + prior)
    return mean
