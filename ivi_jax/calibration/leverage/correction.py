"""The smooth change of local vol that takes a measured repricing error away."""

from typing import Annotated

import numpy as np

from ivi_jax.calibration.local.local_vol import Coefficients, LocalVolProblem
from ivi_jax.calibration.local.slices import COEFFICIENTS

_QUOTES_ALIKE = 8.0  # An expiry's quotes share their paths, so they tell as much as this many.
_LEAST_NOISE = 1e-4
_USUAL, _LARGEST = 0.15, 0.3  # Of a change in the log of the local vol.
_STIFFNESS = 6.0  # Times the penalties of the fit itself.


def correcting_factors(
    problem: LocalVolProblem, coefficients: Coefficients, errors: np.ndarray, noise: np.ndarray
) -> Annotated[np.ndarray, "expiry node"]:
    """What to multiply the local vol by, to move each quote's vol by -`errors`.

    It takes one step of Gauss and Newton at each expiry, which allows for the changes before it.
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
