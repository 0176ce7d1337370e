"""What `calibrate` does for a `LocalVol`."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ivi_jax.analytic.black import quiet_implied_vol
from ivi_jax.analytic.pde import pde_price
from ivi_jax.calibration.local.arbitrage import arbitrage_in
from ivi_jax.calibration.local.local_vol import LocalVolProblem, surface_vegas
from ivi_jax.calibration.parametric.space import as_plain
from ivi_jax.calibration.result import Calibration, fits_by_expiry
from ivi_jax.checks.data import Numeric, as_arrays
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import require_type
from ivi_jax.models.local_vol import LocalVol
from ivi_jax.products.european import European
from ivi_jax.quotes.surface import Surface
from ivi_jax.request.records import as_record

_RESOLVED = 1e-8  # The least vega, in units of the forward, that the forward equation can match.


def fit_local_vol(
    surface: Surface, weights: str | Numeric | None, smoothing: float, most: int, tolerance: float
) -> Calibration:
    require_type("surface", surface, Surface, "a Surface, as read_quotes returns")
    problem = LocalVolProblem(surface, weights, smoothing)
    with jax.enable_x64(True):
        descent = problem.descend(most, tolerance)
        model = as_plain(LocalVol(problem.table(descent.coefficients)))
        vol = vols_of(pde_price(model, quoted_options(surface), surface.market), surface)
    unresolved = surface_vegas(surface, surface.implied_vol) < _RESOLVED
    vol = np.where(unresolved, surface.implied_vol, np.nan_to_num(vol))
    message = f"converged in {descent.iterations} iterations over {len(problem.slices)} expiries"
    if descent.unfinished:
        times = ", ".join(f"{time:.4g}" for time in descent.unfinished)
        message = f"not converged: the iterations ran out at the maturities {times}"
    return Calibration(
        model=model,
        market=surface.market,
        rmse=float(np.sqrt(np.mean((vol - surface.implied_vol) ** 2))),
        converged=not descent.unfinished,
        message=message,
        iterations=descent.iterations,
        stderr=model.replace(vol=None),
        at_bounds=(),
        undetermined=(),
        expiries=fits_by_expiry(surface, vol),
        notes=(*surface.notes, *_notes(surface, int(unresolved.sum()))),
        dropped=dict(surface.dropped),
        model_vol=vol,
        surface=surface,
        _method=as_record(
            {"weights": weights, "smoothing": smoothing, "coefficients": descent.coefficients}
        ),
    )


def restore_problem(
    surface: Surface, method: Mapping[str, Any]
) -> tuple[LocalVolProblem, np.ndarray]:
    """The problem that a fit solved, and its solution."""
    problem = LocalVolProblem(surface, method["weights"], float(method["smoothing"]))
    coefficients = np.array(method["coefficients"], float)
    if coefficients.shape != (len(problem.slices), problem.slices[0].basis.shape[1]):
        raise InputError("the fit's coefficients do not belong to its quotes: calibrate again")
    return problem, coefficients


def quoted_options(surface: Surface) -> European:
    """Out of the money."""
    return as_arrays(European(surface.strike, surface.maturity, surface.strike >= surface.forward))


def vols_of(prices: Any, surface: Surface) -> np.ndarray:
    """From prices of `quoted_options`. NaN where there is none."""
    return np.asarray(quiet_implied_vol(prices, quoted_options(surface), surface.market)[0])


def _notes(surface: Surface, unresolved: int) -> list[str]:
    kinds = Counter(each.kind for each in arbitrage_in(surface))
    notes = []
    if kinds:
        counts = " and ".join(f"{count} {kind}" for kind, count in sorted(kinds.items()))
        notes.append(
            f"{kinds.total()} quotes hold an arbitrage ({counts}), which the fit smooths over"
        )
    if unresolved:
        notes.append(f"{unresolved} quotes are too far from the money to be fitted or counted")
    return notes
