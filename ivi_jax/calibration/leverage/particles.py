"""The particle method (Guyon and Henry-Labordere, 2012): L^2 = local variance / E[V | S].

Each step's leverage is found from the paths as they stand, and then moves them.
"""

from typing import Annotated, Any, cast

import jax
import jax.numpy as jnp

from ivi_jax.market import Market
from ivi_jax.models.base import process_of
from ivi_jax.models.leverage import Leverage
from ivi_jax.models.local_stochastic import LocalStochasticVol
from ivi_jax.models.table import SpotTable, mean_squares, place_of, spline
from ivi_jax.montecarlo.paths.leg import Leg, State
from ivi_jax.montecarlo.paths.plan import plan_walk
from ivi_jax.montecarlo.random.noise import PseudoRandom, Stream
from ivi_jax.numerics.loops import lean_scan
from ivi_jax.numerics.stable import safe_sqrt
from ivi_jax.products.point import Likelihood
from ivi_jax.request.request import Request
from ivi_jax.request.schedule import Schedule, same_time
from ivi_jax.request.time_grid import TimeGrid
from ivi_jax.runtime.fusion import stored
from ivi_jax.runtime.programs import program
from ivi_jax.schemes.ivi import Ivi, IviStepper

# The widths of the regression's kernels, in asinh(log(S / forward) / at-the-money deviation).
_WIDE, _NARROW = 0.15, 0.12
_PRIOR_PARTICLES = 5.0
_LARGEST = 50.0


@program("particles")
def leverage_by_particles(
    seed: jax.Array,
    model: LocalStochasticVol,
    local_vol: SpotTable,
    market: Market,
    particles: int,
    needed: jax.Array | None = None,
) -> Annotated[jax.Array, "step node"]:
    """The leverage that gives `model` this local vol, at the times and spots of its own leverage.

    `needed` is for derivatives, and marks the steps to take. The result then has the value of the
    model's own leverage, corrections included, and the particle method's relative derivatives.
    """
    table, stream = model.leverage, Stream(PseudoRandom.first(seed, particles))
    times = jnp.asarray(table.times)[None]
    grid = TimeGrid.through(times)
    if (cash := market.cash_dividends) is not None:  # Each has a step that ends on it.
        legs = jnp.searchsorted(times[0, :-1], cash.times * (1 - same_time()))
        grid = grid.replace(ex_dividend=(legs[None],), is_fine=True)
    request = Request(model, market, (), Schedule(times), grid)
    walk = plan_walk(request, IviStepper(Ivi()), heavy=jnp.zeros(1, bool)).walker
    walk, leverage = walk._replace(is_weighted=True), cast(Leverage, walk.asset.diffusion)

    forwards, (lengths,) = jnp.log(market.forward(times[0]))[:, None], grid.lengths()
    targets = mean_squares(local_vol, table.times, lengths)
    at_the_money = jax.vmap(spline)(
        targets, place_of(table, forwards[:, 0] - jnp.log(table.centre))
    )
    deviations = jax.lax.stop_gradient(jnp.sqrt(jnp.cumsum(at_the_money * lengths)))
    scores = jnp.arcsinh((jnp.log(table.spots) - forwards) / deviations[:, None])

    def mean_variance_on(leg: Leg, state: State, guess: jax.Array, score: jax.Array) -> jax.Array:
        """E[V | S] at each node. `guess` is the squared leverage that the step before would give.

        Paths are binned at log S in mid-step. Their variance is binned about rho L sigma dt further
        on, since on average a step of high variance ends when V's own noise has gone that far.
        """
        point, constants = state.arrival.point.drawn(), jax.tree.map(lambda x: x[0], leg.of_scheme)
        alpha, weight = (
            constants.slope * state.variance + constants.level,
            cast(Likelihood, point.likelihood).ratio,
        )
        start = point.log_spot + (0.0 if leg.cash is None else walk.drop(leg.cash, point.log_spot))
        rough = jnp.sqrt(leverage.variance_factor(guess, start))
        spread, carry = rough * safe_sqrt(alpha / 2), leg.date.carry - point.date.carry
        normal = stream.shock_noise(leg.number).normal
        middle = start + carry / 2 + spread * (normal - spread / 2)
        counts = _histogram(leverage.place(middle)[0], weight[0], len(score))
        spent = leverage.place(middle + leg.correlation * rough * constants.sigma)
        totals = _histogram(spent[0], (weight * alpha / leg.length)[0], len(score))
        return _regress(totals, counts, score)

    def step(carry: tuple[State, jax.Array], given: Any) -> tuple[Any, jax.Array]:
        (state, mean_variance), (leg, target, score, anchor) = carry, given
        guess = stored(leverage.capped(target / mean_variance, leg.length[0]))
        mean_variance = jnp.maximum(
            mean_variance_on(leg, state, guess, score), target / _LARGEST**2
        )
        squares = target / mean_variance
        if needed is not None:
            squares *= jax.lax.stop_gradient(anchor**2 / squares)
        leg = leg._replace(of_diffusion=stored(leverage.capped(squares, leg.length[0])))
        return (walk.cross(state, leg, stream), mean_variance), jnp.sqrt(squares)

    start = (
        walk.start(particles),
        jnp.maximum(process_of(model).dynamics().v0, targets[0] / _LARGEST**2),
    )
    each = walk.legs, targets, scores, table.values
    if needed is None:
        return lean_scan(step, start, each)[1]

    def step_if_needed(carry: Any, given: Any) -> tuple[Any, jax.Array]:
        return jax.lax.cond(given[0], step, lambda carry, own: (carry, own[-1]), carry, given[1])

    return lean_scan(step_if_needed, start, (needed, each))[1]


def _histogram(place: jax.Array, weight: Any, nodes: int) -> Annotated[jax.Array, "node"]:
    """The weights summed at each node, each split linearly between its two nearest nodes."""
    cell = place.astype(jnp.int32)
    upper = (place - cell.astype(place.dtype)).astype(float) * weight
    whole, moved = (
        jnp.zeros(nodes).at[cell].add(x, mode="promise_in_bounds") for x in (weight, upper)
    )
    return whole - moved + jnp.roll(moved, 1)


def _regress(totals: jax.Array, counts: jax.Array, scores: jax.Array) -> jax.Array:
    """A kernel regression of totals / counts, at each node.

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
