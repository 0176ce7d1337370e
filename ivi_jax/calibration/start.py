"""Where a fit starts."""

import numpy as np

from ivi_jax.calibration.space import Space
from ivi_jax.models import Heston, Model, RoughHeston
from ivi_jax.quotes.surface import Surface
from ivi_jax.support.rules import require_choice


def first_guess(surface: Surface, kind: type[Model]) -> Model:
    """Read the variance levels and the sign of the skew off the quotes nearest the money."""
    require_choice("model", kind, (Heston, RoughHeston))
    distance = np.log(surface.strike / surface.forward) / np.sqrt(surface.maturity)

    def at_the_money(maturity: float) -> float:
        own = surface.maturity == maturity
        return float(np.median(surface.implied_vol[own][np.argsort(abs(distance[own]))[:3]]))

    short, long = at_the_money(surface.maturity.min()), at_the_money(surface.maturity.max())
    near = abs(distance) <= max(2 * long, np.median(abs(distance)))
    spread = distance[near] - distance[near].mean()
    skew = (spread * surface.implied_vol[near]).sum() / max((spread**2).sum(), 1e-12)
    sigma = 4 * long
    rho = float(np.clip(8 * skew / sigma, -0.65, 0.65))
    if kind is RoughHeston:  # The kernel's peak does some of the work of kappa and sigma.
        return RoughHeston(short**2, 1.0, long**2, 0.6 * sigma, rho, 0.2)
    return Heston(short**2, 3.0, long**2, sigma, rho)


def scattered(space: Space, centre: np.ndarray, count: int) -> list[np.ndarray]:
    """`centre` and more points around it: the same ones on every call."""
    reach = np.where(space.logarithmic, 1.5, 0.6)
    shifts = np.random.default_rng(0).uniform(-1, 1, (count - 1, len(centre))) * reach
    return [space.project(centre + shift) for shift in (0, *shifts)]
