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
from ivi_jax.calibration.options import FitOptions
from ivi_jax.calibration.parametric.space import as_plain
from ivi_jax.calibration.result import Calibration, calibration_to
from ivi_jax.checks.data import as_arrays
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import require_positive, require_type
from ivi_jax.models.local_vol import LocalVol
from ivi_jax.products.european import European
from ivi_jax.quotes.surface import Surface
from ivi_jax.runtime.threads import with_one_blas_thread

_RESOLVED = 1e-8  # The least vega, in units of the forward, that the forward equation can match.


@with_one_blas_thread()
def fit_local_vol(surface: Surface, options: FitOptions) -> Calibration:
    _refuse_parametric(options)
    weights, smoothing = options.weights, require_positive("smoothing", options.smoothing)
    require_type("surface", surface, Surface, "a Surface, as read_quotes returns")
    problem = LocalVolProblem(surface, weights, smoothing)
    with jax.enable_x64(True):
        descent = problem.descend(options.iteration_limit, options.tolerance)
        model = as_plain(LocalVol(problem.table(descent.coefficients)))
        vol = vols_of(pde_price(model, quoted_options(surface), surface.market), surface)
    unresolved = surface_vegas(surface, surface.implied_vol) < _RESOLVED
    vol = np.where(unresolved, surface.implied_vol, np.nan_to_num(vol))
    message = f"converged in {descent.iterations} iterations over {len(problem.slices)} expiries"
    if descent.unfinished:
        times = ", ".join(f"{time:.4g}" for time in descent.unfinished)
        message = f"not converged: the iterations ran out at the maturities {times}"
    return calibration_to(
        surface,
        vol,
        _notes(surface, int(unresolved.sum())),
        {"weights": weights, "smoothing": smoothing, "coefficients": descent.coefficients},
        model=model,
        converged=not descent.unfinished,
        message=message,
        iterations=descent.iterations,
        stderr=model.replace(vol=None),
        at_bounds=(),
        undetermined=(),
    )


def _refuse_parametric(options: FitOptions) -> None:
    given = [name for name in ("start", "optimizer", "prior") if getattr(options, name) is not None]
    given += [name for name in ("bounds", "fixed", "feller") if getattr(options, name)]
    given += ["starts"] * bool(options.starts != 1) + ["errors"] * (options.errors != "vol")
    if given:
        raise InputError(f"a LocalVol is fitted with no {' or '.join(given)}: leave that out")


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
    """The out-of-the-money option at each quote."""
    return as_arrays(European(surface.strike, surface.maturity, surface.strike >= surface.forward))


def vols_of(prices: Any, surface: Surface) -> np.ndarray:
    """Implied vols from prices of `quoted_options`. NaN where there is none."""
    return np.asarray(quiet_implied_vol(prices, quoted_options(surface), surface.market)[0])


def _notes(surface: Surface, unresolved: int) -> list[str]:
    kinds = Counter(arbitrage.kind for arbitrage in arbitrage_in(surface))
    notes = []
    if kinds:
        counts = " and ".join(f"{count} {kind}" for kind, count in sorted(kinds.items()))
        notes.append(
            f"{kinds.total()} quotes hold an arbitrage ({counts}), which the fit smooths over"
        )
    if unresolved:
        notes.append(f"{unresolved} quotes are too far from the money to be fitted or counted")
    return notes
