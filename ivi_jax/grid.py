"""Whether a scheme can take the steps that a calendar implies."""

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.request import Request
from ivi_jax.schemes.base import Scheme
from ivi_jax.schemes.stepping import GRIDS, Stepping
from ivi_jax.support.data import Numeric, is_traced, peek
from ivi_jax.support.errors import InputError
from ivi_jax.support.rules import require_choice, require_count

_MOST_STEPS = 2**24  # On one path.
_DEFAULT_RANGE = 32, 256  # Between two dates. However many there are, one wait may be long.


def choose_stepping(request: Request, steps: int | None, grid: str | None) -> Stepping:
    """The user's `steps` and `grid`, or what suits the kinds of product where they are None."""
    require_choice("grid", grid, (None, *GRIDS))
    dates = request.calendar.dates.shape[-1]
    if steps is not None:
        return Stepping(require_count("steps", steps, most=_MOST_STEPS // dates), grid or "even")
    wishes = [product._resolution() for product in request.products]
    graded = any(wish.graded for wish in wishes)
    total = max(wish.steps for wish in wishes)
    steps = min(int(np.clip(-(-total // dates), *_DEFAULT_RANGE)), _MOST_STEPS // dates)
    return Stepping(steps, grid or ("graded" if graded else "even"))


def _step_limits(request: Request, scheme: Scheme, stepping: Stepping) -> dict[str, Numeric]:
    intervals = request.calendar.intervals()
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        limits = scheme.limits(request.dynamics(), intervals * stepping.longest_share())
        return {name: (holds | (intervals == 0)).all(-1) for name, holds in limits.items()}


def _grid_limits(request: Request, scheme: Scheme, stepping: Stepping) -> dict[str, Numeric]:
    return scheme._grid_limits(request.dynamics(), request.calendar.intervals(), stepping)


def admissible(request: Request, scheme: Scheme, stepping: Stepping) -> jax.Array:
    """For each grid of the calendar, whether all the scheme's conditions hold."""
    limits = _step_limits(request, scheme, stepping) | _grid_limits(request, scheme, stepping)
    return jnp.stack([jnp.ones(len(request.calendar.dates), bool), *limits.values()]).all(0)


def fewest_steps(request: Request, scheme: Scheme, grid: str) -> int | None:
    """The smallest admissible `steps` of a concrete request, if there is one."""

    def will_do(steps: int) -> bool:
        limits = _step_limits(request, scheme, Stepping(steps, grid))
        return all(np.asarray(holds).all() for holds in limits.values())

    if not will_do(_MOST_STEPS):
        return None
    low, high = 0, _MOST_STEPS
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if will_do(middle) else (middle, high)
    return high


def require_admissible(request: Request, scheme: Scheme, stepping: Stepping) -> None:
    """Raise if the grid is known to break a condition, with the number of steps that would do."""
    request = peek(request)
    for name, holds in _grid_limits(request, scheme, stepping).items():
        if not is_traced(holds) and not holds.all():
            raise InputError(f'this model breaks, for scheme "{scheme.name}", {name}')
    for name, holds in _step_limits(request, scheme, stepping).items():
        if is_traced(holds) or np.asarray(holds).all():
            continue
        enough = fewest_steps(request, scheme, stepping.grid)
        cure = f"use steps={enough} or more" if enough else 'use scheme="ivi"'
        raise InputError(
            f'steps={stepping.steps} with scheme "{scheme.name}" breaks {name}: {cure}'
        )
