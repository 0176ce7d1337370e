"""The steps of a request: which to take by default, and whether the scheme can take them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import is_traced, known_values
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import require_choice, require_count
from ivi_jax.request.checked import Request
from ivi_jax.request.timeline import Timeline
from ivi_jax.schemes.stepper import Stepper
from ivi_jax.schemes.stepping import BY_TRADE, EVEN, FRONT, FRONT_LOADED, GRADED, GRIDS, Stepping

_MOST_STEPS = 2**24  # On one path.
_DEFAULT_RANGE = 32, 256  # Between two dates. However many there are, one wait may be long.


def choose_stepping(request: Request, steps: int | None, grid: str | None) -> Stepping:
    """The user's `steps` and `grid`, or what suits the kinds of product where they are None."""
    has_book = any(isinstance(each, tuple) for each in request.calendar.columns)
    require_choice("grid", grid, (None, *GRIDS, *[BY_TRADE] * has_book))
    most = _MOST_STEPS // request.leg_count(Stepping(1, grid or EVEN))
    if steps is not None or not request.products:
        return Stepping(require_count("steps", steps, most=most), grid or EVEN)
    if request.process.own_steps():
        return Stepping(1, grid or EVEN)
    if has_book and grid in (None, BY_TRADE):
        return Stepping(1, BY_TRADE)
    wishes = [contract.traits() for contract in request.contracts]
    each = -(-max(wish.steps for wish in wishes) // request.calendar.dates.shape[-1])
    usual = FRONT_LOADED if any(wish.front_loaded for wish in wishes) else EVEN
    usual = GRADED if any(wish.graded for wish in wishes) else usual
    steps = int(np.clip(each, *_DEFAULT_RANGE))
    if (grid or usual) == FRONT_LOADED:  # Its later steps are then as long as even ones.
        steps = round(steps * (1 + FRONT))
    return Stepping(min(steps, most), grid or usual)


def _step_limits(timeline: Timeline, stepper: Stepper, stepping: Stepping) -> dict[str, Any]:
    lengths = timeline.lengths()
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        limits = stepper.step_limits(timeline.dynamics, lengths * stepping.longest_share())
        return {name: (holds | (lengths == 0)).all(-1) for name, holds in limits.items()}


def admissible(request: Request, stepper: Stepper, stepping: Stepping) -> jax.Array:
    """For each grid of the calendar, whether all the scheme's conditions hold."""
    timeline = request.timeline(stepping)
    limits = _step_limits(timeline, stepper, stepping)
    limits |= stepper.grid_limits(timeline.dynamics, timeline.lengths(), stepping)
    return jnp.stack([jnp.ones(len(timeline.ends), bool), *limits.values()]).all(0)


def fewest_steps(request: Request, stepper: Stepper, grid: str) -> int | None:
    """The smallest admissible `steps` of a concrete request, if there is one."""
    timeline = request.timeline(Stepping(1, grid))

    def will_do(steps: int) -> bool:
        limits = _step_limits(timeline, stepper, Stepping(steps, grid))
        return all(np.asarray(holds).all() for holds in limits.values())

    if will_do(1):
        return 1
    if not will_do(_MOST_STEPS):
        return None
    low, high = 0, _MOST_STEPS
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if will_do(middle) else (middle, high)
    return high


def require_admissible(request: Request, stepper: Stepper, stepping: Stepping) -> None:
    """Raise if the grid is known to break a condition, with the number of steps that would do."""
    request, scheme = known_values(request), f'scheme "{stepper.scheme.name}"'
    timeline = request.timeline(stepping)
    for name, holds in stepper.grid_limits(timeline.dynamics, timeline.lengths(), stepping).items():
        if not is_traced(holds) and not holds.all():
            raise InputError(f"this model breaks, for {scheme}, {name}")
    for name, holds in _step_limits(timeline, stepper, stepping).items():
        if is_traced(holds) or np.asarray(holds).all():
            continue
        enough = fewest_steps(request, stepper, stepping.grid)
        cure = f"use steps={enough} or more" if enough else 'use scheme="ivi"'
        raise InputError(f"steps={stepping.steps} with {scheme} breaks {name}: {cure}")
