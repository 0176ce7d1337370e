"""When to exercise, by the backward regression of Longstaff and Schwartz (2001).

The gains of a delta and vega hedge have mean 0, and are taken from each path's cash flow as a
control variate. That leaves little of its noise, and next to none near the exercise boundary.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, Real, select
from ivi_jax.products.machinery.continuation import (
    COLUMNS,
    IN_SPOT,
    IN_VARIANCE,
    NEVER,
    ROWS,
    Place,
    Policy,
    boundary_at,
    continuation_at,
    ex_dividend,
    on_lattice,
    place_of,
)
from ivi_jax.products.machinery.exercise_boundary import (
    Carry,
    Delivery,
    best_boundary,
    boundary_today,
)
from ivi_jax.products.point import Track
from ivi_jax.runtime.fusion import stored

# Penalties on the spline's change from the next date, each worth this many paths: on its size, on
# its bends in the spot, and on its slope in the variance.
_STEADY, _STRAIGHT, _LEVEL = 0.2, 0.3, 10.0
# A fit bins the paths, which errs by a share of its change. So a large change is fitted again.
_LARGE_CHANGE, _MOST_FITS = 0.02, 4  # The first is a root mean square, in deviations.
_CALM = 0.25  # Below this V / scale, paths weigh about alike in `_variance_left`.
_SHAPE = IN_SPOT.shape[-1], IN_VARIANCE.shape[-1]


class _Known(NamedTuple):
    """What the backward pass carries from a date to the one before."""

    values: jax.Array  # Each path's hedged cash flows from that date on, discounted to it.
    policy: Policy
    best: Delivery  # The best date to wait for, if it had to be fixed in advance.


def _penalty() -> np.ndarray:
    down, across = (np.eye(size) for size in _SHAPE)
    bends, tilts = np.kron(np.diff(down, 2, 0), across), np.kron(down, np.diff(across, 1, 0))
    return _STRAIGHT * bends.T @ bends + _LEVEL * tilts.T @ tilts


def fit_policy(
    today: Track, later: Track, row: Array, legs: Array, strike: Array, sign: Array
) -> Policy:
    """One option's policy for today and each date but the last, from the time grid's `row`.

    `legs` end on its dates, and may repeat the last.
    """

    def on(leg: Array) -> Track:
        point: Track = jax.tree.map(
            lambda x, y: jnp.where(leg < 0, x[row], y[leg, row]), today, later
        )
        return point

    def log_ratio(point: Track) -> jax.Array:
        """log(S / strike) for the spot that exercise would get: a put's is after any dividend."""
        before = jnp.log(point.date.forward / strike).astype(jnp.float32) + point.level
        if point.date.due is None:
            return before
        return ex_dividend(before, jnp.float32(point.date.due * (sign < 0) / strike))

    def delivery(leg: Array) -> Delivery:
        date, dividends = on(leg).date, jnp.zeros(())
        if later.date.due is not None:
            times = later.date.time[:, row, 0]
            is_paid = jnp.where(sign < 0, times <= date.time[0], times < date.time[0])
            is_paid &= jnp.diff(times, prepend=0.0) > 0  # An empty leg repeats what is due.
            dividends = (is_paid * later.date.due[:, row, 0] / later.date.forward[:, row, 0]).sum()
        return Delivery(date.discount[0], (date.discount * date.forward)[0] / strike, dividends)

    last, sign = on(legs[-1]), jnp.float32(sign)
    strike = jnp.maximum(strike, 1e-9 * last.date.forward[0])
    scale = last.variance.mean() + today.variance[0, 0] + 1e-8

    def earlier(known: _Known, pair: jax.Array) -> _Known:
        (now, then), (this, following) = map(on, pair), map(delivery, pair)
        martingale = then.variance_martingale - now.variance_martingale
        policy = known.policy._replace(
            variance_left=_variance_left(
                now.variance, last.quadratic_variation - now.quadratic_variation, scale
            ),
            vol_of_vol=_slope(martingale, then.variance - now.variance, 1e-12),
        )
        place = place_of(policy, log_ratio(now), now.variance, sign)
        paid = 0.0 if now.paid is None else then.paid - now.paid
        gains = jnp.float32(now.date.forward / strike) * (
            jnp.exp(then.level) - jnp.exp(now.level) + paid
        )
        values = jnp.float32(then.date.discount / now.date.discount) * known.values
        policy, held, counts = _regressed(policy, place, sign, values, (gains, martingale))

        carries = [Carry.between(this, x) for x in (following, known.best, delivery(legs[-1]))]
        ahead, left = (
            (each.quadratic_variation - now.quadratic_variation).mean() for each in (then, last)
        )
        step = jnp.sqrt(jnp.maximum(ahead, 0.0) / (left + 1e-12))
        boundary = jnp.where(
            now.date.time > 0,
            best_boundary(policy, counts, sign, carries, step),
            boundary_today(held.mean(), place.ratio[0], sign, carries),
        )
        policy = policy._replace(boundary=stored(boundary))
        exercises = sign * log_ratio(now) > boundary_at(policy, now.variance)
        at_the_money = this.strike / this.share + this.dividends
        best = select(known.best.worth(at_the_money, sign) < 0, this, known.best)
        return _Known(jnp.where(exercises, sign * (place.ratio - 1), held), policy, best)

    def step(known: _Known, pair: jax.Array) -> tuple[_Known, Policy]:
        times = jnp.where(pair < 0, 0.0, later.date.time[pair, row, 0])
        known = jax.lax.cond(times[1] > times[0], lambda: earlier(known, pair), lambda: known)
        return known, known.policy

    zero = jnp.float32(0)
    blank = Policy(
        jnp.zeros(_SHAPE, zero.dtype),
        jnp.ones(2, zero.dtype),
        zero,
        scale,
        jnp.full(COLUMNS, NEVER, zero.dtype),
    )
    payoffs = jnp.maximum(sign * jnp.expm1(log_ratio(last)), 0.0)
    pairs = jnp.stack([jnp.append(-1, legs[:-1]), legs], 1)
    start = _Known(payoffs, blank, delivery(legs[-1]))
    result: Policy = jax.lax.scan(step, start, pairs, reverse=True)[1]
    return result


def _regressed(
    policy: Policy, place: Place, sign: Array, values: jax.Array, moves: tuple[Array, Array]
) -> tuple[Policy, jax.Array, jax.Array]:
    """The policy fitted to `values`, those values less a hedge's gains, and the paths per cell.

    `moves` are those of the two martingales until the next date: the spot's, and the variance's.
    """

    def refitted(state: Any) -> Any:
        fits, _, (own, *_) = state
        hedge = continuation_at(own, place, sign)
        held = values - hedge.in_spot * moves[0] - hedge.in_martingale * moves[1]
        counts, change = _fit(place.cell, (held - hedge.value) / place.deviation)
        is_large = (counts * on_lattice(change) ** 2).sum() > len(values) * _LARGE_CHANGE**2
        own = own._replace(coefficients=own.coefficients + change)
        return fits + 1, is_large & (fits + 1 < _MOST_FITS), (own, held, counts)

    start = 0, True, (policy, values, jnp.zeros((ROWS, COLUMNS), jnp.float32))
    return jax.lax.while_loop(lambda state: state[1], refitted, start)[2]


def _slope(x: jax.Array, y: jax.Array, least: Any, weights: Real = 1.0) -> jax.Array:
    """The least-squares slope of y on x, with `weights` whose mean is 1 and the ridge `least`."""
    x, y = (own - (weights * own).mean() for own in (x, y))
    return (weights * x * y).mean() / ((weights * x * x).mean() + least)


def _variance_left(variance: jax.Array, left: jax.Array, scale: jax.Array) -> jax.Array:
    """(a, b), such that the variance `left` until maturity is about a + b V, in relative error.

    Under a leverage the truth is convex. With even weights the few paths of a high V would tilt the
    line to 0 at a low one, where most exercise is, and the spline could not make up for that.
    """
    weights = (variance + _CALM * scale) ** -2
    weights /= weights.mean()
    slope = jnp.maximum(_slope(variance, left, 2e-5 * scale**2, weights), 0.0)
    level, mean = ((weights * x).mean() for x in (left - slope * variance, left))
    return jnp.stack([jnp.maximum(jnp.maximum(level, 0.02 * mean), 1e-8), slope])


def _overlaps(basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct products of two B-splines, cell by cell, and each pair's index among them.

    Most pairs do not overlap, so there are few.
    """
    products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    distinct, numbers = np.unique(products, axis=1, return_inverse=True)
    return distinct, numbers.reshape(basis.shape[1], -1).astype(np.int32)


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
        (by_row, pair_down), (by_column, pair_across) = map(_overlaps, (IN_SPOT[0], IN_VARIANCE[0]))
        sums = jnp.asarray(by_row.T, float) @ (counts.astype(float) @ jnp.asarray(by_column, float))
        gram = sums[pair_down[:, None, :, None], pair_across[None, :, None]]
        left = down.T @ totals.astype(float) @ across
        penalty = jnp.asarray(_penalty(), float)
        matrix = gram.reshape(left.size, -1) + penalty + _STEADY * jnp.eye(left.size)
        change = jax.scipy.linalg.solve(matrix, left.ravel(), assume_a="pos")
    return counts, change.reshape(_SHAPE).astype(jnp.float32)
