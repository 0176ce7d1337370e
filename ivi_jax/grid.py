"""Whether a scheme can take the steps that a calendar implies."""

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.request import Request
from ivi_jax.schemes.base import Scheme
from ivi_jax.support.data import Numeric, is_traced, peek
from ivi_jax.support.errors import InputError

_MOST_STEPS = 2**24


def _step_limits(request: Request, scheme: Scheme, steps: int) -> dict[str, Numeric]:
    intervals = request.calendar.intervals()
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        limits = scheme.limits(request.dynamics(), intervals / steps)
        return {name: (holds | (intervals == 0)).all(-1) for name, holds in limits.items()}


def _grid_limits(request: Request, scheme: Scheme, steps: int) -> dict[str, Numeric]:
    return scheme._grid_limits(request.dynamics(), request.calendar.intervals(), steps)


def admissible(request: Request, scheme: Scheme, steps: int) -> jax.Array:
    """For each grid of the calendar, whether all the scheme's conditions hold."""
    limits = _step_limits(request, scheme, steps) | _grid_limits(request, scheme, steps)
    return jnp.stack([jnp.ones(len(request.calendar.dates), bool), *limits.values()]).all(0)


def fewest_steps(request: Request, scheme: Scheme) -> int | None:
    """The smallest admissible `steps` of a concrete request, if there is one."""

    def will_do(steps: int) -> bool:
        return all(
            np.asarray(holds).all() for holds in _step_limits(request, scheme, steps).values()
        )

    if not will_do(_MOST_STEPS):
        return None
    low, high = 0, _MOST_STEPS
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if will_do(middle) else (middle, high)
    return high


def require_admissible(request: Request, scheme: Scheme, steps: int) -> None:
    """Raise if the grid is known to break a condition, with the number of steps that would do."""
    request = peek(request)
    for name, holds in _grid_limits(request, scheme, steps).items():
        if not is_traced(holds) and not holds.all():
            raise InputError(f'this model breaks, for scheme "{scheme.name}", {name}')
    for name, holds in _step_limits(request, scheme, steps).items():
        if is_traced(holds) or np.asarray(holds).all():
            continue
        enough = fewest_steps(request, scheme)
        cure = f"use steps={enough} or more" if enough else 'use scheme="ivi"'
        raise InputError(f'steps={steps} with scheme "{scheme.name}" breaks {name}: {cure}')
