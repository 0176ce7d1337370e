"""`control="hedge"`: the gains of a learnt hedge, as a control variate (Glasserman, 2004, 4.1).

On each of 32 dates the hedge buys some of two martingales, the spot's and the variance's. How much
depends on the spot then, and on whether the trade has ended. Whatever those amounts are, the gains
have mean 0. So they are fitted by regression on pilot paths, and subtracted on the others.

Each number that is estimated gets a hedge of its own: the price, and every Greek.
"""

import math
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array
from ivi_jax.products.point import Track
from ivi_jax.runtime.fusion import stored
from ivi_jax.runtime.programs import program

_DATES, _BINS = 32, 24
_SHAPE = _DATES, 2, _BINS  # On each date, bins of the spot: for a live trade, and for an ended one.
_CELLS = math.prod(_SHAPE)
# The hedge's dates, as shares of the trade's life. They crowd towards the end, where gamma grows.
_SHARES_OF_LIFE = 1 - np.linspace(1, 0, _DATES + 1) ** 1.3
_SQUEEZE = 1.5  # In deviations. Bins widen beyond this, where paths are few.
_FEWEST_PATHS = 16  # A cell (one bin on one date) with fewer pooled paths is not hedged.
_RIDGE = 1e-4
# For each pass of the regression, Gaussian weights between dates and between bins.
_KERNELS = [
    np.stack(
        [np.exp(-((np.subtract(*np.indices((size, size))) / x) ** 2) / 2) for x in widths],
        dtype="f",
    )
    for size, widths in ((_DATES, (2.0, 1.0)), (_BINS, (1.0, 0.6)))
]


class Instruments(NamedTuple):
    """What a hedge sees and trades at the end of each leg. The axes are (leg, row, path)."""

    time: jax.Array  # Alike on all paths.
    level: jax.Array  # log(S / forward)
    spot_martingale: jax.Array
    variance_martingale: jax.Array

    @classmethod
    def along(cls, path: Track, with_shock: bool, paths: int) -> "Instruments":
        """The instruments on `path`. Unless `with_shock`, `level` omits the integrated-out shock.

        Where jumps are stratified, the first stratum's `paths` serve.
        """
        level = path.level if with_shock else path.drift
        each = level, path.spot_martingale, path.variance_martingale
        return cls(path.date.time, *(x[..., :paths] for x in each))


class Hedge(NamedTuple):
    """A learnt hedge of one price or Greek. Several are stacked on a first axis."""

    legs: Annotated[jax.Array, "date+1"]  # The legs that end on its dates. Today's is -1.
    centre: Annotated[jax.Array, "date"]  # The mean and the deviation of the level.
    deviation: Annotated[jax.Array, "date"]
    amounts: Annotated[jax.Array, "martingale cell"]


@program()
def learn_hedges(
    samples: list[Any], ends: Sequence[Array], rows: Sequence[Array], market: Instruments
) -> list[tuple[Hedge, jax.Array]]:
    """For each position: its hedges, and the noise that they leave on these paths.

    `samples` are pytrees, with a last axis of paths. For each element of a price, `ends` has the
    time at which it ends on each path, and `rows` its row of the time grid.
    """

    def learn(values: jax.Array, row: jax.Array, end: jax.Array) -> tuple[Hedge, jax.Array]:
        times = market.time[:, row, 0]
        dates = end.max() * _SHARES_OF_LIFE[1:, None]
        legs = jnp.append(-1, (times[:-1] < dates * (1 - 1e-6)).sum(1)).astype(jnp.int32)
        ones = jnp.ones(_DATES, jnp.float32)
        blank = Hedge(legs, ones, ones, jnp.zeros((2, _CELLS), jnp.float32))
        noise = (values - values.mean()).astype(jnp.float32)

        def regressed() -> tuple[Hedge, jax.Array]:
            level = _on_dates(market.level, legs[:-1], row)
            hedge = blank._replace(centre=level.mean(1), deviation=level.std(1) + 1e-9)
            each = _cells(hedge, market, row, end), _moves(hedge, market, row)
            amounts, left = _regressed(noise, *each)
            return hedge._replace(amounts=amounts), left

        return jax.lax.cond(values.max() > values.min(), regressed, lambda: (blank, noise))

    return [_for_each_number(learn, *each) for each in zip(samples, ends, rows, strict=True)]


def less_gains(
    samples: list[Any],
    ends: Sequence[Array],
    rows: Sequence[Array],
    market: Instruments,
    hedges: Sequence[Hedge],
) -> list[Any]:
    """The samples, hedged. The gains carry no derivative."""
    ends, market = jax.lax.stop_gradient((ends, market))

    def gains(_: jax.Array, row: jax.Array, end: jax.Array, hedge: Hedge) -> jax.Array:
        def traded() -> jax.Array:
            cells, moves = _cells(hedge, market, row, end), _moves(hedge, market, row)
            return _gains(hedge.amounts, cells, moves)

        return jax.lax.cond(hedge.amounts.any(), traded, lambda: jnp.zeros(end.shape, jnp.float32))

    def hedged(own: Any, *others: Any) -> Any:
        leaves, structure = jax.tree.flatten(own)
        flat = _for_each_number(gains, jax.lax.stop_gradient(own), *others)
        parts = jnp.split(flat, np.cumsum([x[..., 0].size for x in leaves[:-1]], dtype=int))
        return jax.tree.map(
            lambda x, y: x - y.reshape(x.shape), own, jax.tree.unflatten(structure, parts)
        )

    return list(map(hedged, samples, ends, rows, hedges))


def _for_each_number(function: Any, samples: Any, ends: Array, rows: Array, *others: Any) -> Any:
    """`function(values, row, end, *others)` for each price or Greek in `samples`, stacked.

    Each leaf of `samples` has the axes of `ends` last.
    """
    rows, paths = jnp.broadcast_to(rows, ends.shape[:-1]).ravel(), ends.shape[-1]
    values = jnp.concatenate([x.reshape(-1, paths) for x in jax.tree.leaves(samples)])
    ends, elements = jnp.reshape(ends, (-1, paths)), np.arange(len(values)) % len(rows)
    each = values, elements, *others
    return jax.lax.map(lambda x: function(x[0], rows[x[1]], ends[x[1]], *x[2:]), each)


def _on_dates(history: jax.Array, legs: jax.Array, row: jax.Array) -> jax.Array:
    return stored(jnp.where(legs[:, None] < 0, 0, history[legs, row]))


def _gains(amounts: jax.Array, cells: jax.Array, moves: list[jax.Array]) -> jax.Array:
    """Each path's gains, summed date by date: XLA's look-up on two axes is five times slower."""

    def with_date(total: jax.Array, given: Any) -> tuple[jax.Array, None]:
        cells, moves = given
        for own, move in zip(amounts, moves, strict=True):
            total += own.at[cells].get(mode="promise_in_bounds", wrap_negative_indices=False) * move
        return total, None

    return jax.lax.scan(with_date, jnp.zeros_like(moves[0][0]), (cells, moves))[0]


def _cells(hedge: Hedge, market: Instruments, row: jax.Array, end: jax.Array) -> jax.Array:
    """The cell that each path is in, with the axes (date, path). It uses nothing after its date."""
    time, level = (_on_dates(x, hedge.legs[:-1], row) for x in (market.time[..., :1], market.level))
    score = (level - hedge.centre[:, None]) / hedge.deviation[:, None]
    place = (score * jax.lax.rsqrt(score**2 + _SQUEEZE**2) + 1) * (_BINS / 2)
    place = jnp.minimum(jnp.where(place > 0, place, 0), _BINS - 1)  # A NaN needs a cell too.
    first = jnp.where(end <= time, _BINS, 0) + 2 * _BINS * np.arange(_DATES)[:, None]
    return (jnp.floor(place) + first.astype(jnp.float32)).astype(jnp.int32)


def _moves(hedge: Hedge, market: Instruments, row: jax.Array) -> list[jax.Array]:
    martingales = market.spot_martingale, market.variance_martingale
    return [jnp.diff(_on_dates(x, hedge.legs, row), axis=0) for x in martingales]


def _regressed(noise: jax.Array, cells: jax.Array, moves: list[jax.Array]) -> tuple[jax.Array, ...]:
    """The amounts in each cell, and the noise that they leave.

    Moves on different dates are uncorrelated, so each date has its own least squares. Neighbouring
    cells pool their paths. A second pass, on what the first left, pools less.
    """

    def summed(terms: Array) -> jax.Array:
        terms, zeros = jnp.broadcast_to(terms, cells.shape), jnp.zeros(_CELLS, jnp.float32)
        return zeros.at[cells.ravel()].add(terms.ravel(), mode="promise_in_bounds")

    (x, z), amounts = moves, jnp.zeros((2, _CELLS), jnp.float32)
    fixed = jnp.stack([summed(terms) for terms in (jnp.float32(1), x * x, x * z, z * z)])

    def refined(state: Any, kernels: Any) -> tuple[Any, None]:
        amounts, noise = state
        sums = jnp.vstack([fixed, *(summed(noise * terms) for terms in (x, z, noise))])
        pooled = jnp.einsum("ij,njab,bc->niac", kernels[0], sums.reshape(-1, *_SHAPE), kernels[1])
        count, xx, xz, zz, xy, zy, yy = pooled.reshape(len(sums), -1)
        xx, zz = (own * (1 + _RIDGE) + 1e-15 for own in (xx, zz))
        change = jnp.stack([xy * zz - zy * xz, zy * xx - xy * xz]) / (xx * zz - xz * xz)
        # James-Stein shrinkage: by chance alone, an amount explains one path's variance.
        trust = 1 - 2 * yy / (count * (change[0] * xy + change[1] * zy))
        is_known = (count >= _FEWEST_PATHS) & (trust > 0) & (trust <= 1)
        change = jnp.where(is_known & jnp.isfinite(change).all(0), trust * change, 0)
        return (amounts + change, noise - _gains(change, cells, moves)), None

    return jax.lax.scan(refined, (amounts, noise), _KERNELS)[0]
