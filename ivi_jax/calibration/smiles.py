"""The model's prices and implied vols at a surface's quotes, in pieces of one fixed shape.

Transforms are expanded for a group of maturities at a time, and integrated for a tile of quotes
at a time. So all surfaces share their compiled functions, and memory grows only with the quotes.
"""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ivi_jax.analytic import contours, filon
from ivi_jax.analytic.black import implied_deviation
from ivi_jax.analytic.contours import Aim, Attempt, Contour, Integrand
from ivi_jax.analytic.filon import integrate
from ivi_jax.analytic.law import exponent_of
from ivi_jax.analytic.transforms import Transform
from ivi_jax.checks.data import Array, Real
from ivi_jax.checks.rules import all_hold, nan_unless
from ivi_jax.models.base import Model, model_rules, process_of
from ivi_jax.models.spot import Sampling
from ivi_jax.quotes.surface import Surface

_GROUP, _ROWS, _WIDTH = 8, 16, 16
_PANELS = 13  # Fewer than `fourier_price` takes, which must also serve the extremes.
_SLICES = 8  # Of each panel, where jumps of nearly one size make the transform oscillate.
_LEWIS = Contour.lewis(_GROUP)
_TOLERANCE = {"float32": 3e-4, "float64": 1e-5}  # Of a price. Its vol is closer.
SMALLEST_PRICE = 1e-30
"""Of sqrt(forward strike). The contours reach no further."""


class Tile(NamedTuple):
    """Rows of strikes, each row with one maturity."""

    expiry: Array  # (row,): the maturity's number.
    maturity: Array  # (row, 1)
    moneyness: Array  # (row, strike): strike / forward

    def side(self) -> Array:
        """1 where the call is out of the money, and -1 where the put is."""
        return 2.0 * (self.moneyness >= 1) - 1


class Smile(NamedTuple):
    """Undiscounted out-of-the-money prices in units of the forward, and their implied vols."""

    price: Array
    vol: Array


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
        slices = 1 if _ripple(model, np.ones(()), np.ones(())) is None else _SLICES

        def attempt(aim: Aim) -> Attempt:
            lines = jax.lax.map(lambda group: _find_contour(model, group, aim), self.groups)
            sample = jax.checkpoint(lambda given: _sample(model, given[0], given[1], slices)[0])
            grouped = jax.lax.map(sample, (self.groups, lines))
            integrands = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), grouped)

            def at(tile: Tile) -> Attempt:
                own = jax.tree.map(lambda x: x[tile.expiry, None], integrands)
                return _price(own, integrate(own.expansion, -jnp.log(tile.moneyness)), tile)

            return jax.lax.map(jax.checkpoint(at), self.tiles)

        tiled = _smile(contours.best_attempt(attempt, self.tiles.side(), _tolerance()), self.tiles)
        return nan_unless(
            all_hold(model_rules(model)), Smile(*(x.ravel()[self.slots] for x in tiled))
        )

    def smile_with_slopes(self, model: Model) -> tuple[Smile, Smile]:
        """For a concrete model. The slopes have one column for each of its parameters.

        This is `contours.best_attempt` on the host, where only the tiles in need take a new line.
        """
        (lewis, *wings), side, tolerance = contours.aims(), self.tiles.side(), _tolerance()
        results, errors = self._attempt(model, lewis, np.ones(side.shape[:2], bool))
        for aim in wings:
            rough = Attempt(results[0, 0], errors).is_rough(side, aim, tolerance)
            if rough.any():
                tiles = rough.any((1, 2))
                new, error = self._attempt(model, aim, cast(np.ndarray, rough.any(-1)))
                better = rough[tiles] & (error < errors[tiles])
                results[:, :, tiles] = np.where(better, new, results[:, :, tiles])
                errors[tiles] = np.where(better, error, errors[tiles])
        price, vol = results.reshape(*results.shape[:2], -1)[..., self.slots]
        return Smile(price[0], vol[0]), Smile(price[1:].T, vol[1:].T)

    def _attempt(self, model: Model, aim: Aim, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`_tile_with_slopes` for the tiles that hold any of `rows`, stacked before their rows."""
        needed = np.bincount(self.tiles.expiry[rows] // _GROUP, minlength=len(self.groups)) > 0
        lines = [
            (group, _find_contour(model, group, aim) if aim.side else _LEWIS)
            for group in self.groups[needed]
        ]
        for slices in (1, _SLICES):
            sampled = (_sample_with_slopes(model, *line, slices) for line in lines)
            grouped, wanted = zip(*sampled, strict=True)
            if np.max(wanted) <= 2:  # A fit needs fewer digits than `slices_needed` allows for.
                break
        integrands = jax.tree.map(lambda *parts: np.concatenate(parts), *grouped)
        # The other rows of those tiles borrow another group's, and their results are not read.
        places = np.cumsum(np.repeat(needed, _GROUP)) - 1

        def at(tile: Tile) -> tuple[jax.Array, jax.Array]:
            own = places[tile.expiry]
            return _tile_with_slopes(jax.tree.map(lambda x: x[own], integrands), tile)

        chosen = rows.any(-1)
        done = [at(Tile(*tile)) for tile in zip(*(x[chosen] for x in self.tiles), strict=True)]
        results, errors = ([np.asarray(x) for x in part] for part in zip(*done, strict=True))
        return np.stack(results, 2), np.stack(errors)


def _tolerance() -> float:
    return _TOLERANCE[jnp.result_type(float).name]


def _exponent(model: Model, maturities: jax.Array) -> contours.Exponent:
    weights = jnp.ones((1, *maturities.shape))
    return exponent_of(Transform(), model, maturities, 0.0, weights)


@jax.jit
def _find_contour(model: Model, maturities: jax.Array, aim: Aim) -> Contour:
    return contours.find_contour(_exponent(model, maturities), len(maturities), aim)


def _sample(
    model: Model, maturities: jax.Array, contour: Contour, slices: int
) -> tuple[Integrand, Real]:
    """With each panel in that many slices. Also how many it should have."""
    exponent = _exponent(model, maturities)
    edges = contours.edges_along(exponent, contour, _PANELS)
    ripple = _ripple(jax.lax.stop_gradient(model), contour.power, maturities[:, 0])
    kernel, each = contours.vanilla_kernel, np.arange(slices)
    integrand = contours.sample(exponent, kernel, contour, edges, each, slices)
    return integrand, 1.0 if ripple is None else filon.slices_needed(edges, *ripple)


def _ripple(model: Model, power: Array, years: Array) -> tuple[Array, Array] | None:
    return process_of(model).spot_motion(Sampling()).ripple(power, years)


def _price(integrand: Integrand, integral: jax.Array, tile: Tile) -> Attempt:
    most = jnp.minimum(tile.moneyness, 1.0)
    return contours.time_value(integrand, integral, -jnp.log(tile.moneyness), most)


def _smile(price: Attempt, tile: Tile) -> Smile:
    """For its vol, a price too small to resolve counts as the least that could be."""
    scale, eps = jnp.sqrt(tile.moneyness), jnp.finfo(price.value.dtype).eps
    least = jnp.maximum(SMALLEST_PRICE, 4 * price.error / scale)
    most = jnp.minimum(scale, 1 / scale) * (1 - 64 * eps)
    resolved = jnp.clip(price.value / scale, least, most)
    deviation = implied_deviation(resolved, -jnp.log(tile.moneyness), tile.side())
    return Smile(price.value, deviation / jnp.sqrt(tile.maturity))


@functools.partial(jax.jit, static_argnames="slices")
def _sample_with_slopes(
    model: Model, maturities: jax.Array, contour: Contour, slices: int
) -> tuple[Integrand, Real]:
    """The coefficients gain a second axis: their values, and then each slope."""
    point, as_model = ravel_pytree(model)

    def coefficients(point: jax.Array) -> tuple[jax.Array, Any]:
        integrand, needed = _sample(as_model(point), maturities, contour, slices)
        return integrand.expansion.coefficients, (integrand, needed)

    slopes, (integrand, needed) = jax.jacfwd(coefficients, has_aux=True)(point)
    expansion = integrand.expansion
    both = jnp.concatenate([expansion.coefficients[:, None], jnp.moveaxis(slopes, -1, 1)], 1)
    return integrand._replace(expansion=expansion._replace(coefficients=both)), needed


@jax.jit
def _tile_with_slopes(integrand: Integrand, tile: Tile) -> tuple[jax.Array, jax.Array]:
    """Axes: price or vol, the value and then each slope, row, strike. Also the prices' errors."""
    integrand = jax.tree.map(lambda x: x[:, None], integrand)
    each = jax.tree.map(lambda x: x[None], integrand.expansion)
    each = each._replace(coefficients=jnp.moveaxis(integrand.expansion.coefficients, 2, 0))
    integrals = integrate(each, -jnp.log(tile.moneyness))

    def smile(integral: jax.Array) -> tuple[jax.Array, Array]:
        price = _price(integrand, integral, tile)
        return jnp.stack(_smile(price, tile)), price.error

    ones = jnp.ones_like(integrals[0])
    value, rate, error = jax.jvp(smile, (integrals[0],), (ones,), has_aux=True)
    return jnp.concatenate([value[:, None], rate[:, None] * integrals[1:]], 1), error
