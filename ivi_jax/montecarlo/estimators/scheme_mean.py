"""The exact mean of a simulation, from one compiled program for many numbers of steps."""

import jax
import numpy as np

from ivi_jax.analytic.pricing import exact_price
from ivi_jax.analytic.transforms import Transform
from ivi_jax.request.checked import Request
from ivi_jax.schemes.stepper import Stepper
from ivi_jax.schemes.stepping import Stepping

_ROOM = 64, 512  # Steps in a leg.


def scheme_mean(request: Request, stepper: Stepper, stepping: Stepping) -> jax.Array:
    """For one concrete product. Each step becomes a date, and empty intervals fill the rest."""
    timeline, calendar = request.timeline(), request.calendar
    room = next((room for room in _ROOM if room >= stepping.steps), None)
    if (
        room is None
        or timeline.dynamics.kernel is not None
        or timeline.ends.shape != calendar.dates.shape
    ):
        return exact_price(request, Transform(stepper, stepping))[0]
    left = np.pad(stepping.remaining(), (0, room - stepping.steps))
    dates = calendar.dates[..., None] - calendar.intervals()[..., None] * left
    columns = tuple((own + 1) * room - 1 for own in calendar.columns)
    finer = calendar._replace(dates=dates.reshape(len(dates), -1), columns=columns)
    return exact_price(request._replace(calendar=finer), Transform(stepper, Stepping(1)))[0]
