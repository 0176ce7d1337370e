"""The model's prices and implied vols at a surface's quotes, in pieces of one fixed shape.

Transforms are expanded for a group of maturities at a time, and integrated for a tile of quotes
at a time. So all surfaces share two compiled functions, and memory grows only with the quotes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ivi_jax.analytic.black import implied_deviation
from ivi_jax.analytic.filon import Expansion, integrate_many
from ivi_jax.analytic.law import lewis_expansion, model_transform
from ivi_jax.models import Model
from ivi_jax.quotes.surface import Surface
from ivi_jax.support.data import Numeric
from ivi_jax.support.rules import all_hold, nan_unless

_GROUP, _ROWS, _WIDTH = 8, 16, 16
_PANELS = 13  # Fewer than `fourier_price` takes, which must also serve the extremes.
SMALLEST_PRICE = 1e-12
"""Of sqrt(forward strike). Fourier inversion cannot tell smaller prices apart."""


class Tile(NamedTuple):
    """Rows of strikes, each row with one maturity."""

    expiry: Numeric  # (row,): the maturity's number.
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
        self.groups = np.resize(maturities, (-(-len(maturities) // _GROUP), _GROUP, 1))
        rows = -(-counts // _WIDTH)
        self.slots = np.empty(len(surface), int)
        shift = (np.cumsum(rows) - rows) * _WIDTH - starts
        self.slots[order] = np.arange(len(surface)) + np.repeat(shift, counts)
        expiry = np.resize(np.repeat(np.arange(len(rows)), rows), (-(-rows.sum() // _ROWS), _ROWS))
        moneyness = np.ones((*expiry.shape, _WIDTH))
        moneyness.ravel()[self.slots] = surface.strike / surface.forward
        self.tiles = Tile(expiry, maturities[expiry, None], moneyness)

    def smile(self, model: Model) -> Smile:
        """Pure and differentiable."""
        grouped = jax.lax.map(jax.checkpoint(lambda group: _expand(model, group)), self.groups)
        expansions = Expansion(*(x.reshape(-1, *x.shape[2:]) for x in grouped))

        def at(tile: Tile) -> Smile:
            own = Expansion(*(x[tile.expiry] for x in expansions))
            own = own._replace(coefficients=own.coefficients[:, None])
            return _smile(integrate_many(own, -jnp.log(tile.moneyness))[:, 0], tile)

        tiled = jax.lax.map(jax.checkpoint(at), self.tiles)
        return nan_unless(all_hold(model._rules()), Smile(*(x.ravel()[self.slots] for x in tiled)))

    def smile_with_slopes(self, model: Model) -> tuple[Smile, Smile]:
        """For a concrete model. The slopes have one column for each of its parameters."""
        grouped = [_expand_with_slopes(model, group) for group in self.groups]
        expansions: list[Numeric] = [np.concatenate(parts) for parts in zip(*grouped, strict=True)]
        tiles = [
            _tile_with_slopes(Expansion(*(x[tile.expiry] for x in expansions)), tile)
            for tile in map(Tile._make, zip(*self.tiles, strict=True))
        ]
        stacked = np.stack([np.asarray(tile) for tile in tiles], 2)
        price, vol = stacked.reshape(*stacked.shape[:2], -1)[..., self.slots]
        return Smile(price[0], vol[0]), Smile(price[1:].T, vol[1:].T)


def _expand(model: Model, maturities: jax.Array) -> Expansion:
    def exponent(u: jax.Array) -> jax.Array:
        return model_transform(model._dynamics(), maturities, (u + 0 * maturities)[None], 0.0)

    return lewis_expansion(exponent, _PANELS)


def _smile(integral: jax.Array, tile: Tile) -> Smile:
    scale, eps = jnp.sqrt(tile.moneyness), jnp.finfo(integral.dtype).eps
    bound = jnp.minimum(scale, 1 / scale)
    value = bound - integral
    resolved = jnp.clip(value, max(SMALLEST_PRICE, 32 * float(eps)), bound * (1 - 64 * eps))
    sign = jnp.where(tile.moneyness >= 1, 1.0, -1.0)
    deviation = implied_deviation(resolved, -jnp.log(tile.moneyness), sign)
    return Smile(scale * value, deviation / jnp.sqrt(tile.maturity))


@jax.jit
def _expand_with_slopes(model: Model, maturities: jax.Array) -> Expansion:
    """The coefficients gain a second axis: their values, and then each slope."""
    point, as_model = ravel_pytree(model)

    def coefficients(point: jax.Array) -> tuple[jax.Array, Any]:
        expansion = _expand(as_model(point), maturities)
        return expansion.coefficients, expansion

    slopes, expansion = jax.jacfwd(coefficients, has_aux=True)(point)
    both = jnp.concatenate([expansion.coefficients[:, None], jnp.moveaxis(slopes, -1, 1)], 1)
    return expansion._replace(coefficients=both)


@jax.jit
def _tile_with_slopes(expansion: Expansion, tile: Tile) -> jax.Array:
    """Axes: price or vol, the value and then each slope, row, strike."""
    integrals = integrate_many(expansion, -jnp.log(tile.moneyness)).swapaxes(0, 1)
    ones = jnp.ones_like(integrals[0])
    value, rate = jax.jvp(lambda x: jnp.stack(_smile(x, tile)), (integrals[0],), (ones,))
    return jnp.concatenate([value[:, None], rate[:, None] * integrals[1:]], 1)
