"""The smooth change of local vol that takes a measured repricing error away."""

from typing import Annotated

import numpy as np

from ivi_jax.calibration.local.local_vol import Coefficients, LocalVolProblem
from ivi_jax.calibration.local.slices import COEFFICIENTS

_QUOTES_ALIKE = 8.0  # An expiry's quotes share paths: they count as at most this many samples.
_LEAST_NOISE = 1e-4
_USUAL, _LARGEST = 0.15, 0.3  # The prior size, and the cap, of a change in log(local vol).
_STIFFNESS = 6.0  # Multiplies the smoothness penalties of the local vol's own fit.


def correcting_factors(
    problem: LocalVolProblem, coefficients: Coefficients, errors: np.ndarray, noise: np.ndarray
) -> Annotated[np.ndarray, "expiry node"]:
    """What to multiply the local vol by, to move each quote's vol by -`errors`.

    It takes one Gauss-Newton step at each expiry, allowing for the changes at earlier ones.
    """
    plain = moved = problem.today()
    logs = [np.zeros(len(plain.logs))]
    for own, point, quotes in zip(problem.slices, coefficients, problem.quotes, strict=True):
        own, count = own.coarse(), len(quotes)
        before, after = (problem.linearised(point, own, past) for past in (plain, moved))
        left = np.nan_to_num(errors[quotes]) + (after.vols - before.vols)[:count]
        weights = np.sqrt(min(_QUOTES_ALIKE / count, 1)) / np.hypot(noise[quotes], _LEAST_NOISE)
        rows = [
            (weights[:, None] * after.vol_slopes[:count], -weights * left),
            (_STIFFNESS * own.bends, np.zeros(len(own.bends))),
            (_STIFFNESS * own.changes, _STIFFNESS * own.changes @ (own.probes @ logs[-1])),
            (np.eye(COEFFICIENTS) / _USUAL / np.sqrt(COEFFICIENTS), np.zeros(COEFFICIENTS)),
        ]
        matrix, wanted = map(np.concatenate, zip(*rows, strict=True))
        step = np.linalg.lstsq(matrix, wanted)[0].clip(-_LARGEST, _LARGEST)
        plain, moved = before.past, problem.linearised(point + step, own, moved).past
        logs.append(own.basis @ step)
    return np.exp(logs[1:])
