"""When to exercise, by the backward regression of Longstaff and Schwartz (2001).

Each path's cash flow is first cleared of what a hedge would have gained, which has mean 0. That
leaves little of its noise, and next to none where the rule is decided.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, select
from ivi_jax.products.machinery.continuation import (
    COLUMNS,
    IN_SPOT,
    IN_VARIANCE,
    NEVER,
    ROWS,
    Lesson,
    Place,
    edge_at,
    ex_dividend,
    guess,
    on_lattice,
    place_of,
)
from ivi_jax.products.machinery.exercise_boundary import Carry, Delivery, best_edges, edge_today
from ivi_jax.products.point import Snapshot

# Penalties, each worth this many paths: on a change from the next date, and on bends.
_STEADY, _STRAIGHT, _LEVEL = 0.2, 0.3, 10.0
# A fit bins the paths, which errs by a share of its change. So a large change is fitted again.
_LARGE_CHANGE, _MOST_FITS = 0.02, 4  # The first is a root mean square, in deviations.
_SHAPE = IN_SPOT.shape[-1], IN_VARIANCE.shape[-1]


class _Known(NamedTuple):
    """What the backward pass carries from a date to the one before."""

    values: jax.Array  # What each path gets from that date on, in its money.
    lesson: Lesson
    best: Delivery  # The best date to wait for, if it had to be fixed in advance.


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
        """Of the spot that exercise would get."""
        before = jnp.log(point.forward / strike).astype(jnp.float32) + point.level
        if point.due is None:
            return before
        return ex_dividend(before, jnp.float32(point.due * (sign < 0) / strike))

    def delivery(leg: Array) -> Delivery:
        point, dividends = on(leg), jnp.zeros(())
        if later.due is not None:
            times = later.time[:, row, 0]
            is_paid = jnp.where(sign < 0, times <= point.time[0], times < point.time[0])
            is_paid &= jnp.diff(times, prepend=0.0) > 0  # An empty leg repeats what is due.
            dividends = (is_paid * later.due[:, row, 0] / later.forward[:, row, 0]).sum()
        return Delivery(point.discount[0], (point.discount * point.forward)[0] / strike, dividends)

    last, sign = on(legs[-1]), jnp.float32(sign)
    strike = jnp.maximum(strike, 1e-9 * last.forward[0])
    usual = last.variance.mean() + today.variance[0, 0] + 1e-8

    def earlier(known: _Known, pair: jax.Array) -> _Known:
        (now, then), (this, following) = map(on, pair), map(delivery, pair)
        swings = then.martingale - now.martingale
        lesson = known.lesson._replace(
            spread=_spread(now.variance, last.clock - now.clock, usual),
            swing=_slope(swings, then.variance - now.variance, 1e-12),
        )
        place = place_of(lesson, log_ratio(now), now.variance, sign)
        paid = 0.0 if now.paid is None else then.paid - now.paid
        gains = jnp.float32(now.forward / strike) * (
            jnp.exp(then.level) - jnp.exp(now.level) + paid
        )
        values = jnp.float32(then.discount / now.discount) * known.values
        lesson, held, counts = _regressed(lesson, place, sign, values, (gains, swings))

        carries = [Carry.between(this, x) for x in (following, known.best, delivery(legs[-1]))]
        ahead, left = ((each.clock - now.clock).mean() for each in (then, last))
        step = jnp.sqrt(jnp.maximum(ahead, 0.0) / (left + 1e-12))
        edges = jnp.where(
            now.time > 0,
            best_edges(lesson, counts, sign, carries, step),
            edge_today(held.mean(), place.ratio[0], sign, carries),
        )
        lesson = lesson._replace(edges=edges)
        exercises = sign * log_ratio(now) > edge_at(lesson, now.variance)
        at_the_money = this.strike / this.share + this.dividends
        best = select(known.best.worth(at_the_money, sign) < 0, this, known.best)
        return _Known(jnp.where(exercises, sign * (place.ratio - 1), held), lesson, best)

    def step(known: _Known, pair: jax.Array) -> tuple[_Known, Lesson]:
        times = jnp.where(pair < 0, 0.0, later.time[pair, row, 0])
        known = jax.lax.cond(times[1] > times[0], lambda: earlier(known, pair), lambda: known)
        return known, known.lesson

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
    start = _Known(payoffs, blank, delivery(legs[-1]))
    result: Lesson = jax.lax.scan(step, start, pairs, reverse=True)[1]
    return result


def _regressed(
    lesson: Lesson, place: Place, sign: Array, values: jax.Array, moves: tuple[Array, Array]
) -> tuple[Lesson, jax.Array, jax.Array]:
    """The lesson with its spline fitted to `values`, those less a hedge's gains, and the counts.

    `moves` are those of the two martingales until the next date: the spot's, and the variance's.
    """

    def refitted(state: Any) -> Any:
        fits, _, (own, *_) = state
        hedge = guess(own, place, sign)
        held = values - hedge.in_spot * moves[0] - hedge.in_martingale * moves[1]
        counts, change = _fit(place.cell, (held - hedge.value) / place.deviation)
        is_large = (counts * on_lattice(change) ** 2).sum() > len(values) * _LARGE_CHANGE**2
        own = own._replace(coefficients=own.coefficients + change)
        return fits + 1, is_large & (fits + 1 < _MOST_FITS), (own, held, counts)

    start = 0, True, (lesson, values, jnp.zeros((ROWS, COLUMNS), jnp.float32))
    return jax.lax.while_loop(lambda state: state[1], refitted, start)[2]


def _slope(x: jax.Array, y: jax.Array, least: Any) -> jax.Array:
    x = x - x.mean()
    return (x * (y - y.mean())).mean() / ((x * x).mean() + least)


def _spread(variance: jax.Array, left: jax.Array, usual: jax.Array) -> jax.Array:
    slope = jnp.maximum(_slope(variance, left, 2e-5 * usual**2), 0.0)
    level = jnp.maximum(left.mean() - slope * variance.mean(), 0.02 * left.mean())
    return jnp.stack([jnp.maximum(level, 1e-8), slope])


def _fit(cells: jax.Array, target: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The cells' counts, and the spline nearest `target`, with each path at its cell's centre."""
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
        left = down.T @ totals.astype(float) @ across
        penalty = jnp.asarray(_penalty(), float)
        matrix = gram.reshape(left.size, -1) + penalty + _STEADY * jnp.eye(left.size)
        change = jax.scipy.linalg.solve(matrix, left.ravel(), assume_a="pos")
    return counts, change.reshape(_SHAPE).astype(jnp.float32)
