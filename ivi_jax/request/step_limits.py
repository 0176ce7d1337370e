"""Whether a scheme can take the steps of a request."""

import bisect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import is_traced, known_values
from ivi_jax.checks.errors import InputError
from ivi_jax.request.request import Request
from ivi_jax.request.steps import MOST_STEPS
from ivi_jax.schemes.stepper import Stepper

_Limits = list[tuple[str, Any]]
"""Each condition in words, and for each row of the time grid whether it holds."""


def _step_limits(request: Request, stepper: Stepper) -> _Limits:
    grid, lengths = request.grid, request.grid.lengths()
    longest = lengths * grid.stepping.longest_share()
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        return [
            (name, (holds | (lengths == 0)).all(-1))
            for asset in request.assets()
            for name, holds in stepper.step_limits(asset.dynamics(grid), longest).items()
        ]


def _grid_limits(request: Request, stepper: Stepper) -> _Limits:
    """The scheme's conditions on the whole grid, which more steps would not mend."""
    grid = request.grid
    each = (asset.dynamics(grid) for asset in request.assets())
    return [
        x for own in each for x in stepper.grid_limits(own, grid.lengths(), grid.stepping).items()
    ]


def admissible(request: Request, stepper: Stepper) -> jax.Array:
    """For each row of the time grid, whether all the scheme's conditions hold."""
    limits = _step_limits(request, stepper) + _grid_limits(request, stepper)
    return jnp.stack([jnp.ones(len(request.grid.ends), bool), *(x for _, x in limits)]).all(0)


def fewest_steps(request: Request, stepper: Stepper) -> int | None:
    """The smallest admissible `steps` of a concrete request, if there is one."""

    def will_do(steps: int) -> bool:
        return all(
            np.asarray(holds).all() for _, holds in _step_limits(request.with_steps(steps), stepper)
        )

    if will_do(1):
        return 1
    if not will_do(MOST_STEPS):
        return None
    return bisect.bisect_left(range(MOST_STEPS + 1), True, lo=1, key=will_do)


def require_admissible(request: Request, stepper: Stepper) -> None:
    """Raise if the grid is known to break a condition, with the number of steps that would do."""
    request, scheme = known_values(request), f'scheme "{stepper.scheme.name}"'
    for name, holds in _grid_limits(request, stepper):
        if not is_traced(holds) and not holds.all():
            raise InputError(f"this model breaks, for {scheme}, {name}")
    for name, holds in _step_limits(request, stepper):
        if not is_traced(holds) and not np.asarray(holds).all():
            steps, enough = request.grid.stepping.steps, fewest_steps(request, stepper)
            cure = f"use steps={enough} or more" if enough else 'use scheme="ivi"'
            raise InputError(f"steps={steps} with {scheme} breaks {name}: {cure}")
