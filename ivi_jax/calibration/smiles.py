"""The model's prices and implied vols at a surface's quotes, in tiles of one fixed shape.

A tile is a few rows of strikes, each row with one maturity. Surfaces of any size share one
compiled function, and memory does not grow with them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.analytic.black import implied_deviation
from ivi_jax.analytic.pricing import exact_price
from ivi_jax.market import Market
from ivi_jax.models import Model
from ivi_jax.products.european import European
from ivi_jax.quotes.surface import Surface
from ivi_jax.request import Calendar, Request
from ivi_jax.support.data import Numeric

_ROWS = 8
SMALLEST_PRICE = 1e-12
"""Of sqrt(forward strike). Fourier inversion cannot tell smaller prices apart."""


class Tile(NamedTuple):
    maturity: Numeric  # (row, 1)
    moneyness: Numeric  # (row, strike): strike / forward


class Smile(NamedTuple):
    """Undiscounted out-of-the-money prices in units of the forward, and their implied vols."""

    price: Numeric
    vol: Numeric


class Tiling:
    """Lays a surface's quotes out in tiles, and reads results back in the quotes' order."""

    def __init__(self, surface: Surface) -> None:
        order = np.argsort(surface.maturity, kind="stable")
        maturities, starts, counts = np.unique(
            surface.maturity[order], return_index=True, return_counts=True
        )
        width = 16 if np.median(counts) <= 40 else 96
        rows = -(-counts // width)
        self.slots = np.empty(len(surface), int)
        shift = (np.cumsum(rows) - rows) * width - starts
        self.slots[order] = np.arange(len(surface)) + np.repeat(shift, counts)
        padded = -(-rows.sum() // _ROWS) * _ROWS
        moneyness = np.ones(padded * width)
        moneyness[self.slots] = surface.strike / surface.forward
        self.tiles = Tile(
            np.resize(np.repeat(maturities, rows), padded).reshape(-1, _ROWS, 1),
            moneyness.reshape(-1, _ROWS, width),
        )

    def smile(self, model: Model) -> Smile:
        """Pure and differentiable."""
        tiled = jax.lax.map(jax.checkpoint(lambda tile: _smile(model, tile)), self.tiles)
        return Smile(*(part.ravel()[self.slots] for part in tiled))

    def smile_with_slopes(self, model: Model) -> tuple[Smile, Smile]:
        """For a concrete model. The slopes have one column for each of its parameters."""
        tiles = [_smile_with_slopes(model, Tile(*tile)) for tile in zip(*self.tiles, strict=True)]
        stacked = np.stack([np.asarray(tile) for tile in tiles], 2)
        price, vol = stacked.reshape(*stacked.shape[:2], -1)[..., self.slots]
        return Smile(price[0], vol[0]), Smile(price[1:].T, vol[1:].T)


def _smile(model: Model, tile: Tile) -> Smile:
    maturity, moneyness = tile
    option = European(moneyness, maturity, moneyness >= 1)
    calendar = Calendar(maturity, (jnp.arange(len(maturity))[:, None],), (jnp.arange(1),))
    market = jax.tree.map(jnp.asarray, Market())
    (price,) = exact_price(Request(model, market, (option,), calendar))
    scale, eps = jnp.sqrt(moneyness), jnp.finfo(price.dtype).eps
    floor, ceiling = (
        max(SMALLEST_PRICE, 32 * float(eps)),
        jnp.minimum(moneyness, 1) * (1 - 64 * eps),
    )
    resolved = jnp.minimum(jnp.maximum(price / scale, floor), ceiling / scale)
    sign = jnp.where(option.is_call, 1.0, -1.0)
    return Smile(price, implied_deviation(resolved, -jnp.log(moneyness), sign) / jnp.sqrt(maturity))


@jax.jit
def _smile_with_slopes(model: Model, tile: Tile) -> jax.Array:
    """Axes: price or vol, the value and then each slope, row, strike."""

    def twice(model: Model) -> tuple[jax.Array, jax.Array]:
        smile = jnp.stack(_smile(model, tile))
        return smile, smile

    leaves, structure = jax.tree.flatten(model)
    slopes, value = jax.jacfwd(
        lambda point: twice(jax.tree.unflatten(structure, list(point))), has_aux=True
    )(jnp.stack(leaves))
    return jnp.concatenate([value[:, None], jnp.moveaxis(slopes, -1, 1)], 1)
