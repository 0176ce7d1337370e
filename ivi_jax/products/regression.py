"""When to exercise, by the backward regression of Longstaff and Schwartz (2001).

Each path's cash flow is first cleared of what a hedge would have gained, which has mean 0. That
leaves little of its noise, and next to none where the rule is decided.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array
from ivi_jax.products.continuation import (
    COLUMNS,
    IN_SPOT,
    IN_VARIANCE,
    NEVER,
    ROWS,
    SCORES,
    SHARES,
    Lesson,
    deviation_of,
    edge_at,
    guess,
    on_lattice,
    place_of,
    softened,
    variance_at,
)
from ivi_jax.products.point import Snapshot

# Penalties, each worth this many paths: on a change from the next date, and on bends.
_STEADY, _STRAIGHT, _LEVEL = 0.2, 0.3, 0.2
_ROUNDING = 2e-7
_SHAPE = IN_SPOT.shape[-1], IN_VARIANCE.shape[-1]


def _penalty() -> np.ndarray:
    down, across = (np.eye(size) for size in _SHAPE)
    bends, tilts = np.kron(np.diff(down, 2, 0), across), np.kron(down, np.diff(across, 1, 0))
    return _STRAIGHT * bends.T @ bends + _LEVEL * tilts.T @ tilts


def lessons(
    today: Snapshot, later: Snapshot, row: Array, legs: Array, strike: Array, sign: Array
) -> Lesson:
    """For today and each date but the last, of one option on the grid `row`.

    `legs` end on its dates, and may repeat the last.
    """

    def on(leg: Array) -> Snapshot:
        point: Snapshot = jax.tree.map(
            lambda x, y: jnp.where(leg < 0, x[row], y[leg, row]), today, later
        )
        return point

    def log_ratio(point: Snapshot) -> jax.Array:
        return jnp.log(point.forward / strike).astype(jnp.float32) + point.level

    last, sign = on(legs[-1]), jnp.float32(sign)
    strike = jnp.maximum(strike, 1e-9 * last.forward[0])
    usual = last.variance.mean() + today.variance[0, 0] + 1e-8

    def earlier(values: jax.Array, old: Lesson, now: Snapshot, then: Snapshot) -> Any:
        """`values` are what each path gets from `then` on, in that date's money."""
        swings = then.martingale - now.martingale
        discount = jnp.float32(then.discount / now.discount)
        lesson = old._replace(
            spread=_spread(now.variance, last.clock - now.clock, usual),
            swing=_slope(swings, then.variance - now.variance, 1e-12),
        )
        place = place_of(lesson, log_ratio(now), now.variance, sign)
        hedge, scale = guess(lesson, place, sign), jnp.float32(now.forward / strike)
        paid = 0.0 if now.paid is None else then.paid - now.paid
        gains = scale * (jnp.exp(then.level) - jnp.exp(now.level) + paid)
        held = discount * values - hedge.in_spot * gains - hedge.in_martingale * swings
        target = (held - softened(place.moneyness, place.deviation)) / place.deviation
        counts, coefficients = _fit(place.cell, target, old.coefficients)
        lesson = lesson._replace(coefficients=coefficients)
        forwards = [_forward_bound(now, each, strike) for each in (then, last)]
        edges = _edges(lesson, counts, sign, forwards)
        edges = jnp.where(now.time > 0, edges, _today(edges, held.mean(), place.moneyness[0], sign))
        lesson = lesson._replace(edges=edges)
        exercises = sign * log_ratio(now) > edge_at(lesson, now.variance)
        return jnp.where(exercises, place.moneyness, held), lesson

    def step(carry: Any, pair: jax.Array) -> Any:
        def work() -> Any:
            return earlier(carry[0], carry[1], on(pair[0]), on(pair[1]))

        times = jnp.where(pair < 0, 0.0, later.time[pair, row, 0])
        return (new := jax.lax.cond(times[1] > times[0], work, lambda: carry)), new[1]

    zero = jnp.float32(0)
    blank = Lesson(
        jnp.zeros(_SHAPE, zero.dtype),
        jnp.ones(2, zero.dtype),
        zero,
        usual,
        jnp.full(COLUMNS, NEVER, zero.dtype),
    )
    payoffs = jnp.maximum(sign * jnp.expm1(log_ratio(last)), 0.0)
    pairs = jnp.stack([jnp.append(-1, legs[:-1]), legs], 1)
    result: Lesson = jax.lax.scan(step, (payoffs, blank), pairs, reverse=True)[1]
    return result


def _slope(x: jax.Array, y: jax.Array, least: Any) -> jax.Array:
    x = x - x.mean()
    return (x * (y - y.mean())).mean() / ((x * x).mean() + least)


def _spread(variance: jax.Array, left: jax.Array, usual: jax.Array) -> jax.Array:
    slope = jnp.maximum(_slope(variance, left, 2e-5 * usual**2), 0.0)
    level = jnp.maximum(left.mean() - slope * variance.mean(), 0.02 * left.mean())
    return jnp.stack([jnp.maximum(level, 1e-8), slope])


def _fit(cells: jax.Array, target: jax.Array, prior: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Least squares, with each path at the centre of its cell. Also the cells' counts."""
    counts, totals = (
        jnp.zeros(ROWS * COLUMNS, jnp.float32)
        .at[cells]
        .add(x, mode="promise_in_bounds")
        .reshape(ROWS, COLUMNS)
        for x in (1.0, target)
    )
    down, across = (jnp.asarray(x[0], float) for x in (IN_SPOT, IN_VARIANCE))
    with jax.default_matmul_precision("highest"):
        by_row = jnp.einsum("ij,jb,jd->ibd", counts.astype(float), across, across)
        gram = jnp.einsum("iac,ibd->abcd", down[:, :, None] * down[:, None], by_row)
        left = down.T @ (totals - counts * on_lattice(prior)).astype(float) @ across
        penalty = jnp.asarray(_penalty(), float)
        matrix = gram.reshape(prior.size, -1) + penalty + _STEADY * jnp.eye(prior.size)
        change = jax.scipy.linalg.solve(matrix, left.ravel(), assume_a="pos")
    return counts, prior + change.reshape(prior.shape).astype(prior.dtype)


class _Bound(NamedTuple):
    """Holding until a later date is worth at least the forward: `kept` S - `cost`, for a call."""

    kept: jax.Array
    cost: jax.Array


def _forward_bound(now: Snapshot, later: Snapshot, strike: Array) -> _Bound:
    discount = later.discount[0] / now.discount[0]
    cash = 0.0 if now.paid is None else (later.paid - now.paid).mean() * later.forward[0] / strike
    kept = discount * later.forward[0] / now.forward[0]
    return _Bound(jnp.float32(kept), jnp.float32(discount * (1 + cash)))


def _edges(lesson: Lesson, counts: jax.Array, sign: Array, bounds: list[_Bound]) -> jax.Array:
    """In each column, the edge that gains the most over the paths beyond it.

    The bounds settle the deep end, where a spline ripples, and all that lies beyond the lattice.
    """
    deviation = deviation_of(lesson, variance_at(jnp.float32(SHARES), lesson.usual))
    depths = -jnp.float32(SCORES)[:, None] * deviation
    spots = jnp.exp(sign * jnp.clip(depths, -20, 20))
    moneyness = sign * (spots - 1)
    fitted = (
        moneyness - softened(moneyness, deviation) - deviation * on_lattice(lesson.coefficients)
    )
    carries = [
        sign * ((1 - kept) * spots - (1 - cost)) - _ROUNDING * (1 + spots) for kept, cost in bounds
    ]
    gains = functools.reduce(jnp.minimum, [fitted, moneyness, *carries])
    near = jnp.pad(counts, ((0, 0), (1, 1)))
    weights = (
        counts + (near[:, 2:] + near[:, :-2]) / 2 + 0.01 * counts.mean(1, keepdims=True) + 1e-3
    )
    totals = jnp.cumsum(weights * gains, 0)
    row = jnp.minimum(totals.argmax(0), ROWS - 2)[None]
    inside, outside, deep, shallow = (
        jnp.take_along_axis(x, row + k, 0)[0] for x in (gains, depths) for k in (0, 1)
    )
    share = jnp.clip(inside / jnp.maximum(inside - outside, 1e-20), 0.0, 1.0)
    # So far from the strike, the edge lies about 0.6 deviations beyond where carry starts to pay.
    remote = jnp.maximum(*(_where_carry_pays(bound, sign) for bound in bounds)) + 0.6 * deviation
    depth = jnp.where(
        totals.max(0) > 0, deep + share * (shallow - deep), jnp.maximum(remote, depths[0])
    )
    return jnp.maximum(jnp.exp(-jnp.maximum(depth, 0.0)), NEVER).astype(jnp.float32)


def _where_carry_pays(bound: _Bound, sign: Array) -> jax.Array:
    """The depth beyond which exercise beats this bound for good. It may be infinite."""
    income, expense = 1 - bound.kept, 1 - bound.cost
    gain, loss = jnp.where(sign > 0, income, expense), jnp.where(sign > 0, expense, income)
    return jnp.where(gain > _ROUNDING, jnp.log(jnp.maximum(loss / gain, 1.0)), jnp.inf)


def _today(edges: jax.Array, held: jax.Array, moneyness: jax.Array, sign: Array) -> jax.Array:
    """All paths start in one place, where their mean decides. Gamma's bumps must decide alike."""
    here = (1 + sign * moneyness) ** -sign
    exercises = (moneyness > 0) & (moneyness > held + _ROUNDING * (1 + moneyness))
    return jnp.where(
        exercises,
        jnp.maximum(edges, jnp.minimum(1.02 * here, 1.0)),
        jnp.minimum(edges, 0.98 * here),
    )
