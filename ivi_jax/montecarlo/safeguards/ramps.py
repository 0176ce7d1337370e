"""Finds where a user's payoff, or its slope, changes too abruptly for the paths to feel it.

Autodiff sees a ramp only on the paths that land on it. If none does, its share of a Greek is lost,
and the error bar does not show that. But two paths often lie on either side of it, so we follow
the chord between them, halving a window around the sharpest bend. At each halving a smooth
function's bend falls to a quarter and a kink's to a half. A jump's stays.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import static
from ivi_jax.numerics.smoothness.operations import JUMP, KINK
from ivi_jax.products.base import contract_of
from ivi_jax.products.payoff import CountedPayoff, PayoffContract
from ivi_jax.products.point import Paths, Point

SEARCHES = ((JUMP, True), (KINK, True), (JUMP, False), (KINK, False))
"""What each search looks for, and whether its chords move only the spot."""

LAG = 3  # A bend is compared with that of this many halvings before.


class RampSearch(CountedPayoff):
    """Pays the bends found between each path and its neighbour, relative to the payoff's spread.

    The axes are: the bend or the one `LAG` halvings before it, halving, search, path.
    """

    halvings: int = static(default=0, kw_only=True)


@contract_of.register(RampSearch)
class _RampContract(PayoffContract):
    product: RampSearch

    def settle(self, state: tuple[Paths, jax.Array], before: Point, now: Point) -> jax.Array:
        paths = state[0]._replace(times=None)
        chords = jax.tree.map(lambda x: jnp.roll(x, 1, -1) - x, paths)

        def search(in_slope: jax.Array, only_spot: jax.Array) -> jax.Array:
            moves = jax.tree.map(lambda x: jnp.where(only_spot, 0.0, x), chords)
            moves = moves._replace(spot=chords.spot)

            def amounts(share: jax.Array) -> jax.Array:
                moved = jax.tree.map(lambda x, move: x + share * move, paths, moves)
                return self.each_path(moved).reshape(-1, len(share))

            return _bends(amounts, in_slope, paths.variance.shape[-1], self.product.halvings)

        orders, only_spot = jnp.array(SEARCHES).T
        return jax.vmap(search, out_axes=2)(orders == KINK, only_spot)


def _bends(
    amounts: Callable[[jax.Array], jax.Array], in_slope: jax.Array, paths: int, halvings: int
) -> jax.Array:
    """Each chord's bend (its largest second difference) at each halving, as `RampSearch` pays it.

    `amounts` maps a share of each chord to the payoffs there, with the axes (amount, chord).
    """

    @jax.vmap
    def read(share: jax.Array) -> tuple[jax.Array, jax.Array]:
        value, slope = jax.jvp(amounts, (share,), (jnp.ones_like(share),))
        return jnp.where(in_slope, slope, value), value

    def spread(x: jax.Array) -> jax.Array:
        rounding = 1e5 * jnp.finfo(x.dtype).eps * abs(x[0])
        return jnp.nanmean(abs(x[2] - x[0]) + rounding, -1, keepdims=True)

    window, values = read(jnp.array([[0.0], [0.5], [1.0]]) * jnp.ones(paths))
    scale = spread(window) + jnp.where(in_slope, spread(values), 0.0)

    def halve(carry: Any, width: jax.Array) -> tuple[Any, Any]:
        start, (left, middle, right) = carry
        quarters, _ = read(start + width * jnp.array([[0.5], [1.5]]))
        points = jnp.stack([left, quarters[0], middle, quarters[1], right])
        bends = jnp.nan_to_num(abs(jnp.diff(points, 2, 0)) / scale, posinf=0.0).sum(1)
        best = bends.argmax(0)
        start += best * width / 2
        window = jnp.where(best == 0, points[:3], jnp.where(best == 1, points[1:4], points[2:]))
        # A kink close to a chord's end is never centred, so its bend stays like a jump's.
        return (start, window), (bends.max(0), (start > 0) & (start + width < 1))

    widths = 0.5 ** jnp.arange(1, halvings + 1)
    _, (bends, inside) = jax.lax.scan(halve, (jnp.zeros(paths), window), widths)
    return jnp.stack([bends[LAG:], bends[:-LAG]]) * inside[:-LAG]
