"""The model's prices and implied vols at a surface's quotes."""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ivi_jax.analytic import contours, filon
from ivi_jax.analytic.black import implied_deviation
from ivi_jax.analytic.contours import Aim, Attempt, Contour
from ivi_jax.analytic.inversion import Inversion, Strikes, invert, rescaled, sample
from ivi_jax.analytic.transforms import Exponent, Transform, require_transform
from ivi_jax.calibration.parametric.pages import Layout, Page
from ivi_jax.checks.data import Array, Real
from ivi_jax.checks.rules import all_hold, nan_unless
from ivi_jax.models.base import Model, model_rules, process_of
from ivi_jax.quotes.surface import Surface
from ivi_jax.request.time_grid import TimeGrid
from ivi_jax.runtime.programs import SMALL_KERNELS, program

_PANELS = 13  # Fewer than `fourier_price` takes, which must also serve the extremes.
_SLICES = 8  # The most for a panel, where jumps of nearly one size make the transform oscillate.
_TOLERANCE = {"float32": 3e-4, "float64": 1e-5}  # A price's relative error. Its vol's is less.
SMALLEST_PRICE = 1e-30
"""The least price that the contours resolve, as a share of sqrt(forward * strike)."""


class Smile(NamedTuple):
    """Undiscounted out-of-the-money prices in units of the forward, and their implied vols."""

    price: Array
    vol: Array


class Smiles:
    """Values a surface's quotes, and gives the results in their order."""

    def __init__(self, surface: Surface) -> None:
        self.maturity, self.moneyness = surface.maturity, surface.strike / surface.forward
        self.layout = Layout(self.maturity, self.moneyness)

    def __call__(self, model: Model) -> Smile:
        """The model's `Smile` at the quotes. It is pure and differentiable."""
        layout = self.layout
        smile = _whole(model, layout.maturities[:, None], layout.expiry[:, None], layout.moneyness)
        return Smile(*(x.ravel()[layout.slots] for x in smile))

    def with_slopes(self, model: Model) -> tuple[Smile, Smile]:
        """A concrete model's `Smile`, and its derivatives, with a column for each parameter.

        This is `contours.best_attempt` in NumPy: only quotes that are still rough try a new line.
        """
        (lewis, *wings), side = contours.aims(), _side(self.moneyness)
        best, tolerance = _attempt(model, lewis, self.layout), _inversion().tolerance
        for aim in wings:
            rough = np.flatnonzero(Attempt(best[0], best[1]).is_rough(side, aim, tolerance))
            if len(rough):
                new = _attempt(model, aim, Layout(self.maturity[rough], self.moneyness[rough]))
                best[:, rough] = np.where(new[1] < best[1, rough], new, best[:, rough])
        (price, _, vol, rate), slopes = best[:4], best[4:]
        return Smile(price, vol), Smile(slopes.T, (rate * slopes).T)


def _attempt(model: Model, aim: Aim, layout: Layout) -> np.ndarray:
    """`_page_with_slopes` by quote, with the pages shared between the cores."""
    return layout.by_quote(list(_page_with_slopes.map(layout.pages, model, aim)))


def _inversion() -> Inversion:
    return Inversion(False, _TOLERANCE[jnp.result_type(float).name], _PANELS)


def _exponent(model: Model, maturities: Array) -> Exponent:
    require_transform(process := process_of(model), None)
    grid = TimeGrid.through(maturities).with_breaks([process.breaks()])
    return Exponent(Transform.on(grid, model), 0.0, jnp.ones((grid.leg_count, len(maturities), 1)))


def _side(moneyness: Array) -> Array:
    return 2.0 * (moneyness >= 1) - 1


def _strikes(rows: Array, moneyness: Array) -> Strikes:
    return Strikes(rows, _side(moneyness), jnp.minimum(moneyness, 1.0))


def _vol(price: Attempt, maturity: Array, moneyness: Array) -> jax.Array:
    """The implied vol. A price too small to resolve counts as the smallest that can be resolved."""
    scale, eps = jnp.sqrt(moneyness), jnp.finfo(price.value.dtype).eps
    least = jnp.maximum(SMALLEST_PRICE, 4 * price.error / scale)
    most = jnp.minimum(scale, 1 / scale) * (1 - 64 * eps)
    resolved = jnp.clip(price.value / scale, least, most)
    return implied_deviation(resolved, -jnp.log(moneyness), _side(moneyness)) / jnp.sqrt(maturity)


@program(options=SMALL_KERNELS)
def _whole(model: Model, maturities: Array, rows: Array, moneyness: Array) -> Smile:
    exponent, strikes = _exponent(model, maturities), _strikes(rows, moneyness)
    price = invert(_inversion(), exponent, strikes, -jnp.log(moneyness))
    smile = Smile(price.value, _vol(price, maturities[rows, 0], moneyness))
    return nan_unless(all_hold(model_rules(model)), smile)


@program(options=SMALL_KERNELS)
def _page_with_slopes(
    page: Page, model: Model, aim: Aim
) -> Annotated[jax.Array, "column tile row strike"]:
    """The columns: the price, its error, the vol, d vol / d price, and d price / d parameters."""
    exponent, count = _exponent(model, page.maturities), ravel_pytree(model)[0].size
    contour = contours.find_contour(exponent, aim, _PANELS)
    ripple = exponent.ripple(contour.power)
    slices: Any = 1
    if ripple is not None:  # A fit needs fewer digits than `slices_needed` allows for.
        needed = filon.slices_needed(contour.edges, *ripple).astype(int)
        slices = jnp.where(needed <= 2, 1, jnp.minimum(needed, _SLICES))

    def add_slice(which: Real, columns: jax.Array) -> jax.Array:
        expansion, together = _sample_with_slopes(model, page.maturities, contour, which, slices)
        bound = filon.ErrorBound.of(expansion, which == slices - 1)

        def add_tile(tile: jax.Array, columns: jax.Array) -> jax.Array:
            rows, moneyness = page.rows[tile], page.moneyness[tile]
            strikes, k = _strikes(rows, moneyness), -jnp.log(moneyness)
            strikes = strikes._replace(residue=strikes.residue * (which == 0))
            (integrals,) = filon.integrate(together, rows, k)
            split = [integrals[0], integrals[1:]]
            part = rescaled(_inversion(), contour, strikes, k, split, bound.at(rows, k))
            price, error, slopes = part.value, part.error, part.extras[1]
            if ripple is not None:
                so_far = columns[:, tile]
                price, error, slopes = price + so_far[0], error + so_far[1], slopes + so_far[4:]
            vol, rate = jax.jvp(
                lambda price: _vol(Attempt(price, error), page.maturities[rows, 0], moneyness),
                (price,),
                (jnp.ones_like(price),),
            )
            own = jnp.concatenate([jnp.stack([price, error, vol, rate]), slopes])
            return jax.lax.dynamic_update_index_in_dim(columns, own, tile, 1)

        return jax.lax.fori_loop(0, page.used, add_tile, columns)

    zeros = jnp.zeros((4 + count, *page.moneyness.shape))
    return add_slice(0, zeros) if ripple is None else jax.lax.fori_loop(0, slices, add_slice, zeros)


def _sample_with_slopes(
    model: Model, maturities: Array, contour: Contour, which: Real, slices: Real
) -> tuple[filon.Expansion, filon.Expansion]:
    """The integrand's expansion, and a copy with its derivatives in the parameters stacked on."""
    point, as_model = ravel_pytree(model)

    def coefficients(point: jax.Array) -> tuple[jax.Array, Any]:
        moved = _exponent(as_model(point), maturities)
        expansion = sample(_inversion(), 0, moved, contour, which, slices)
        return expansion.coefficients[0], expansion

    slopes, expansion = jax.vmap(
        lambda way: jax.jvp(coefficients, (point,), (way,), has_aux=True)[1:], out_axes=(0, None)
    )(jnp.eye(len(point)))
    stacked = jnp.concatenate([expansion.coefficients[0][None], slopes])
    return expansion, expansion._replace(coefficients=[stacked])
