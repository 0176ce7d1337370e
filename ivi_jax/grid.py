"""Whether a scheme can take the steps that a calendar implies."""

import numpy as np

from ivi_jax.request import Request
from ivi_jax.schemes.base import Scheme
from ivi_jax.support.data import Numeric, is_traced, namespace, peek
from ivi_jax.support.errors import InputError

_MOST_STEPS = 2**24


def _limits(request: Request, scheme: Scheme, steps: int) -> dict[str, Numeric]:
    intervals = request.calendar.intervals()
    with np.errstate(all="ignore"):
        limits = scheme.limits(request.dynamics(), intervals / steps)
    return {name: (holds | (intervals == 0)).all(-1) for name, holds in limits.items()}


def admissible(request: Request, scheme: Scheme, steps: int) -> Numeric:
    """For each grid of the calendar, whether the scheme's conditions hold on all its steps."""
    limits = list(_limits(request, scheme, steps).values())
    always = np.ones(len(request.calendar.dates), bool)
    return namespace(limits).stack([always, *limits]).all(0)


def fewest_steps(request: Request, scheme: Scheme) -> int | None:
    """The smallest admissible `steps` of a concrete request, if there is one."""
    if not admissible(request, scheme, _MOST_STEPS).all():
        return None
    low, high = 0, _MOST_STEPS
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if admissible(request, scheme, middle).all() else (middle, high)
    return high


def require_admissible(request: Request, scheme: Scheme, steps: int) -> None:
    """Raise if the grid is known to break a condition, with the number of steps that would do."""
    request = peek(request)
    for name, holds in _limits(request, scheme, steps).items():
        if is_traced(holds) or holds.all():
            continue
        enough = fewest_steps(request, scheme)
        cure = f"use steps={enough} or more" if enough else 'use scheme="ivi"'
        raise InputError(f'steps={steps} with scheme "{scheme.name}" breaks {name}: {cure}')
