"""A Gaussian confined to a range, with variance 0 allowed. Ranges exclude their ends."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from ivi_jax.checks.data import Real
from ivi_jax.numerics.elementary import at_least, at_most
from ivi_jax.numerics.lognormal import normal_cdf, normal_pdf, standardise
from ivi_jax.numerics.quantile import SMALLEST_TAIL, two_sided_quantile
from ivi_jax.runtime.fusion import stored
from ivi_jax.runtime.jax_settings import usual_promotion

_HOPELESS = 1.5e-10  # A chance below this counts as 0: the random normals reach no further out.


def tails(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """P(N < x) and P(N > x), each to full precision."""
    small = normal_cdf(jnp.where(x < 0, x, -x))
    return jnp.where(x < 0, small, 1 - small), jnp.where(x < 0, 1 - small, small)


def _scores(
    mean: jax.Array, variance: jax.Array, low: Real, high: Real | None
) -> tuple[Any, jax.Array, jax.Array]:
    """The z-scores (end - mean) / deviation of the range's ends, the deviation, and a mask.

    With no `high` there is one score. The mask is where the variance is 0 and the mean is an end.
    """
    (first, deviation), on_edge = standardise(low - mean, variance), mean == low
    if high is None:
        return (first,), deviation, on_edge & (deviation == 0)
    return (
        (first, standardise(high - mean, variance)[0]),
        deviation,
        (on_edge | (mean == high)) & (deviation == 0),
    )


def _split(scores: Any) -> tuple[Real, jax.Array, Real]:
    """The chances below, inside and above the range."""
    below, inside = tails(scores[0])
    if len(scores) == 1:
        return below, inside, 0.0
    not_above, above = tails(scores[1])
    return below, jnp.where(scores[0] > 0, inside - above, not_above - below), above


def _moves(scores: Any, tangents: Any) -> list[jax.Array]:
    return [normal_pdf(score) * tangent for score, tangent in zip(scores, tangents, strict=True)]


@jax.custom_jvp
def _inside(scores: Any) -> jax.Array:
    return stored(_split(scores)[1])


@_inside.defjvp
@usual_promotion()
def _inside_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    first, *last = _moves(primals[0], tangents[0])
    return _inside(*primals), sum(last, -first)


@jax.custom_jvp
def _quantile(scores: Any, shares: Any) -> jax.Array:
    (below, _, above), inside = _split(scores), _inside(scores)
    lower, upper = below + inside * shares[0], above + inside * shares[1]
    tail = jnp.maximum(jnp.minimum(lower, upper), SMALLEST_TAIL)
    size = two_sided_quantile((2 * tail).astype(jnp.float32)).astype(tail.dtype)
    return stored(jnp.where(lower < upper, -size, size))


@usual_promotion()
def _quantile_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (scores, shares), (d_scores, (d_under, _)) = primals, tangents
    x = _quantile(scores, shares)
    per_density = math.sqrt(2 * math.pi) * jnp.exp(x * x / 2)
    ends = zip(scores, d_scores, shares[::-1], strict=False)
    moves = [
        stored(per_density * normal_pdf(score) * share) * move
        for score, move, share in ends
        if not isinstance(move, SymbolicZero)
    ]
    if not isinstance(d_under, SymbolicZero):
        moves.append(per_density * _inside(scores) * d_under)
    return x, sum(moves, jnp.zeros_like(x))


_quantile.defjvp(_quantile_jvp, symbolic_zeros=True)


def chance_between(mean: jax.Array, variance: jax.Array, low: Real, high: Real | None) -> jax.Array:
    scores, _, on_edge = _scores(mean, variance, low, high)
    return jnp.where(on_edge, 0.0, _inside(scores))


def truncated_normal(
    mean: jax.Array, variance: jax.Array, normal: jax.Array, low: Real, high: Real | None = None
) -> tuple[jax.Array, jax.Array]:
    """The chance of the range, and a draw inside it at the quantile of `normal`.

    Where that chance is hopeless it is reported as 0, and the draw is `low` + 1.
    """
    return truncated_at(mean, variance, tails(normal.astype(jnp.float32)), low, high)


def truncated_at(
    mean: jax.Array, variance: jax.Array, shares: tuple[Real, Real], low: Real, high: Real | None
) -> tuple[jax.Array, jax.Array]:
    """`truncated_normal`, for the draw at the quantile u of the range. `shares` is (u, 1 - u)."""
    scores, deviation, on_edge = _scores(mean, variance, low, high)
    inside, draw = _inside(scores), at_least(mean + deviation * _quantile(scores, shares), low)
    draw = draw if high is None else at_most(draw, high)
    hopeless = on_edge | (inside < _HOPELESS)
    return jnp.where(hopeless, 0.0, inside), jnp.where(hopeless, low + 1.0, draw)
