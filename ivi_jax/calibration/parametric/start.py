"""Where a fit starts."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ivi_jax.calibration.parametric.space import Space
from ivi_jax.models.fitting import Sketch
from ivi_jax.quotes.surface import Surface

_SPEEDS = (3.0, 6.0, 12.0)  # The values of kappa that are tried.
# Values of kappa for a second start: a term structure that bends both ways has a minimum here too.
SLOW_SPEEDS = (0.1, 0.3)


def first_guess(
    surface: Surface, fixed: Mapping[str, Any], speeds: Sequence[float] = _SPEEDS
) -> Sketch:
    """Read the term structure and the skew off the quotes nearest the money."""
    distance = np.log(surface.strike / surface.forward) / np.sqrt(surface.maturity)
    order = np.lexsort([abs(distance), surface.maturity])
    maturities, first = np.unique(surface.maturity[order], return_index=True)
    levels = surface.implied_vol[order[first]]
    v0, kappa, theta = _term_structure(maturities, levels**2, speeds)
    long_vol = math.sqrt(theta)
    near = abs(distance) <= max(2 * long_vol, np.median(abs(distance)))
    centred = distance[near] - distance[near].mean()
    skew = (centred * surface.implied_vol[near]).sum() / max((centred**2).sum(), 1e-12)
    rho = float(np.clip(2 * skew / long_vol, -0.65, 0.65))
    return Sketch(v0, kappa, theta, 3 * long_vol * math.sqrt(kappa), rho, maturities, fixed)


def _term_structure(
    maturities: np.ndarray, variances: np.ndarray, speeds: Sequence[float]
) -> tuple[float, float, float]:
    """v0, kappa and theta by least squares, with v0 and theta drawn to the two ends' variances.

    The mean variance to T is theta + (v0 - theta) (1 - exp(-kappa T)) / (kappa T).
    """
    ends, fits = 0.1 * np.eye(2), []
    for kappa in speeds:
        share = -np.expm1(-kappa * maturities) / (kappa * maturities)
        design = np.vstack([np.c_[share, 1 - share], ends])
        wanted = np.r_[variances, ends @ variances[[0, -1]]]
        (v0, theta), (miss,), *_ = np.linalg.lstsq(design, wanted)
        fits.append((miss, max(v0, variances[0] / 2), kappa, max(theta, variances[-1] / 2)))
    return min(fits, key=lambda fit: round(fit[0] / variances.mean() ** 2, 4))[1:]


def scattered(space: Space, centre: np.ndarray, count: int) -> list[np.ndarray]:
    """`centre` and more points around it: the same ones on every call."""
    reach = np.where(space.logarithmic, 1.5, 0.6)
    shifts = np.random.default_rng(0).uniform(-1, 1, (count - 1, len(centre))) * reach
    return [space.project(centre + shift) for shift in (0, *shifts)]
