"""What a calibration minimises: a weighted mean of squared errors, in units of volatility."""

from typing import NamedTuple

import jax
import numpy as np

from ivi_jax.analytic.plain_black import numpy_black, numpy_vega
from ivi_jax.calibration.parametric.smiles import SMALLEST_PRICE, Smile, Smiles
from ivi_jax.calibration.parametric.space import Space
from ivi_jax.calibration.parametric.steps import Quadratic
from ivi_jax.checks.data import Array, Numeric, as_array, known_values, namespace
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import enforce, non_negative, require_choice, require_type
from ivi_jax.models.base import Model, model_as_arrays, model_rules
from ivi_jax.quotes.surface import Surface

_NARROWEST_SPREAD = 1e-4


class Errors:
    """The model's errors at a surface's quotes, scaled so that their squares sum to the loss."""

    def __init__(self, surface: Surface, errors: str, weights: str | Numeric | None) -> None:
        require_type("surface", surface, Surface, "a Surface, as read_quotes returns")
        require_choice("errors", errors, ("vol", "price"))
        self.smiles, self.in_prices = Smiles(surface), errors == "price"
        moneyness, vol = surface.strike / surface.forward, surface.implied_vol
        sign = np.where(moneyness >= 1, 1.0, -1.0)
        price = numpy_black(moneyness, vol * np.sqrt(surface.maturity), sign)
        vega = numpy_vega(moneyness, vol, surface.maturity)
        self.quoted = Smile(price, surface.implied_vol)
        self.floor = SMALLEST_PRICE * np.sqrt(moneyness)
        # How much each quoted number moves with its vol.
        self.per_vol = vega if self.in_prices else np.ones_like(vega)
        shares = quote_weights(surface, weights, self.per_vol)
        self.scale = np.sqrt(shares / max((shares * self.per_vol**2).sum(), 1e-300))

    def compared(self, smile: Smile) -> Array:
        return smile.price if self.in_prices else smile.vol

    def both_unresolved(self, smile: Smile) -> Array:
        """Where the model's price and the quote are both too small to tell apart."""
        return (smile.price < self.floor) & (self.quoted.price < self.floor)

    def __call__(self, smile: Smile) -> Array:
        gap = self.compared(smile) - self.compared(self.quoted)
        return self.scale * namespace(gap).where(self.both_unresolved(smile), 0.0, gap)


def quote_weights(surface: Surface, weights: str | Numeric | None, per_vol: np.ndarray) -> Array:
    if weights is None:
        weights = "equal" if surface.weight is None else surface.weight
    if isinstance(weights, str):
        require_choice("weights", weights, ("equal", "spread"))
        if weights == "equal":
            return np.ones(len(surface))
        if surface.bid_vol is None or surface.ask_vol is None:
            raise InputError('weights="spread" needs bids and asks, and this surface has none')
        spread = np.maximum(surface.ask_vol - surface.bid_vol, _NARROWEST_SPREAD)
        spread = np.nan_to_num(spread, nan=np.nanmax(np.r_[spread, _NARROWEST_SPREAD]))
        return 1 / np.maximum(spread * per_vol, 1e-8) ** 2
    shares = as_array(weights, "weights")
    if shares.shape != (len(surface),):
        raise InputError(f"weights must hold one number for each of the {len(surface)} quotes")
    enforce([non_negative("weights", shares)])
    if not shares.any():
        raise InputError("weights must not all be 0")
    return shares


def calibration_loss(
    model: Model, surface: Surface, *, errors: str = "vol", weights: str | Numeric | None = None
) -> jax.Array:
    """The weighted mean squared error that `calibrate` minimises; its root is in vol.

    Pure in `model`: it works under `jit`, `grad` and `vmap`, with the surface closed over.

    Args:
        model: Any that has a Fourier price.
        surface: The quotes.
        errors, weights: As in `calibrate`.

    Returns:
        One number: 0.0001 is an error of one vol point at each quote.

    Example:
        >>> vols = [[0.24, 0.2, 0.18], [0.23, 0.2, 0.18]]
        >>> surface = ivi.Surface([90, 100, 110], [[0.5], [1.0]], vols, market)
        >>> print(round(float(ivi.calibration_loss(model, surface)) ** 0.5, 3))
        0.033
    """
    model, measure = model_as_arrays(model), Errors(surface, errors, weights)
    enforce(model_rules(known_values(model)))
    if not model.has_spot:
        raise InputError("options need a spot: use Heston, not SquareRoot")
    return (measure(measure.smiles(model)) ** 2).sum()


class Evaluation(NamedTuple):
    """The loss at a point: |r|^2, with gradient 2 J'r and the Gauss-Newton curvature 2 J'J."""

    point: np.ndarray
    loss: float
    gradient: np.ndarray
    curvature: np.ndarray
    smile: Smile
    slopes: Smile  # The smile's derivatives in the point's coordinates.

    def quadratic(self) -> Quadratic:
        return Quadratic(self.point, self.gradient, self.curvature)

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.loss + self.gradient.sum() + self.curvature.sum()))


class Objective:
    """The loss as a function of a point of `space`, with two Tikhonov penalties.

    One pulls the point towards `anchor`. One keeps a parameter's neighbouring pieces close.
    """

    def __init__(
        self, errors: Errors, space: Space, anchor: np.ndarray, pull: float, smoothing: float
    ) -> None:
        self.errors, self.space, self.anchor, self.pull = errors, space, anchor, pull
        steps = smoothing * space.steps_between_pieces()
        self._penalty = np.vstack([pull * np.eye(len(anchor)), steps])
        self._at_rest = np.r_[pull * anchor, np.zeros(len(steps))]

    def _penalties(self, point: Array) -> Array:
        return self._penalty @ point - self._at_rest

    def __call__(self, point: np.ndarray) -> Evaluation:
        model = model_as_arrays(self.space.model_at(point))
        smile, slopes = self.errors.smiles.with_slopes(model)
        rates = self.space.slopes(point)[:, None]
        slopes = Smile(*((part.T[self.space.free] * rates).T for part in slopes))
        residuals = np.r_[self.errors(smile), self._penalties(point)]
        jacobian = np.hstack([self.jacobian(slopes).T, self._penalty.T])
        # einsum, unlike @, wakes no BLAS threads to compete with XLA's.
        gradient = 2 * np.einsum("iq,q->i", jacobian, residuals)
        curvature = 2 * np.einsum("iq,jq->ij", jacobian, jacobian)
        return Evaluation(point, (residuals**2).sum(), gradient, curvature, smile, slopes)

    def jacobian(self, slopes: Smile) -> Array:
        return self.errors.scale[:, None] * self.errors.compared(slopes)

    def traced_loss(self, point: jax.Array) -> Array:
        """The loss in JAX, for optimisers that search along a line inside their own update."""
        smile = self.errors.smiles(self.space.model_at(point.clip(self.space.low, self.space.high)))
        return (self.errors(smile) ** 2).sum() + (self._penalties(point) ** 2).sum()
