"""The value of early exercise at a constant vol, by explicit finite differences.

The grid is that of `dupire.Frame`: the spot with its cash dividends added back, over its forward.
That is a martingale with no jumps, so a dividend changes only its vol and the value of exercise.
"""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array
from ivi_jax.runtime.programs import SMALL_KERNELS, program

_STEPS = 256
_SPACING = 0.075  # Of the nodes, in deviations. Below _STEPS ** -0.5 the scheme is unstable.
_SCORES = _SPACING * np.arange(-64, 65)
_NEIGHBOURS = slice(-2), slice(1, -1), slice(2, None)


class Americans(NamedTuple):
    """Options on a spot of 1, each with constant rates and a constant vol of its own."""

    strike: Annotated[Array, "option"]
    maturity: Annotated[Array, "option"]
    sign: Annotated[Array, "option"]  # 1 for a call, and -1 for a put.
    vol: Annotated[Array, "option"]
    rate: Annotated[Array, "option"]
    drift: Annotated[Array, "option"]  # The rate less the yield.


@program(options=SMALL_KERNELS)
def exercise_premiums(options: Americans, times: Array, amounts: Array) -> jax.Array:
    """Each American's value less its European's, if the spot drops by `amounts` at `times`."""
    strike, maturity, sign, vol, rate, drift = map(jnp.asarray, options)
    even, due = jnp.outer(np.linspace(0, 1, _STEPS + 1), maturity), times[:, None]
    dates = jnp.sort(jnp.concatenate([even, jnp.minimum(due, maturity)]), 0)
    drops = amounts[:, None] * jnp.exp(-drift * due)
    before, after = ((x * drops).sum(1) for x in (due < dates[:, None], due <= dates[:, None]))
    # A call is exercised just before a dividend, and a put just after.
    at_best = jnp.where(sign > 0, before, after)
    # In today's money, exercise pays `shares` times the spot's part of a node, less `cash`.
    shares, cash = sign * jnp.exp((drift - rate) * dates), sign * strike * jnp.exp(-rate * dates)

    deviation = vol * jnp.sqrt(maturity)
    nodes, inverses = (jnp.exp(jnp.outer(x, deviation)) for x in (_SCORES, -_SCORES[1:-1]))
    up = jax.nn.sigmoid(-_SPACING * deviation)  # This share of the moves keeps the mean.
    moves = jnp.diff(dates, axis=0) / maturity / _SPACING**2

    def exercise(shares: Array, cash: Array, paid: Array) -> jax.Array:
        return shares * jnp.maximum(nodes - paid, 0.0) - cash

    def earlier(values: jax.Array, step: Any) -> tuple[jax.Array, None]:
        (moves, paid, terms), (below, own, above) = step, (values[:, x] for x in _NEIGHBOURS)
        chance = moves * jnp.maximum(1 - paid * inverses, 0.0) ** 2
        own += chance * (below - own + up * (above - below))
        american, european = jnp.concatenate([values[:, :1], own, values[:, -1:]], 1)
        return jnp.stack([jnp.maximum(american, exercise(*terms)), european]), None

    last = jnp.stack([exercise(shares[-1], cash[-1], paid[-1]) for paid in (at_best, after)])
    steps = moves, after[:-1], (shares[:-1], cash[:-1], at_best[:-1])
    american, european = jax.lax.scan(earlier, jnp.maximum(last, 0.0), steps, reverse=True)[0]
    return (american - european)[len(nodes) // 2]
