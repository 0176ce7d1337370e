"""Extra pillars, where a `Curve`'s linear zero rates would distort its forward rates."""

import numpy as np

from ivi_jax.market import Curve
from ivi_jax.quotes.smoothing import DAY

_TOLERANCE = 0.001  # In a forward rate.
_LEAST_STEP = 0.02  # Of the time. This bounds the number of pillars.


def with_basis(yields: Curve, basis: float) -> Curve:
    """The forward leaves the spot by `basis` within the first day, and then follows `yields`.

    That adds basis / time to the zero rates. Between pillars that are a share `step` of the time
    apart, a straight line errs in the forward yield by basis step / time.
    """
    if not basis:
        return yields
    pillars = np.asarray(yields.times)
    times = [min(DAY, pillars[0] / 2)]
    while times[-1] < 30:  # Beyond its last pillar a curve is flat, and would repeat the basis.
        step = np.clip(_TOLERANCE * times[-1] / abs(basis), _LEAST_STEP, 0.5)
        times.append(times[-1] * (1 + step))
    # Pillars that nearly coincide would have no slope between them in float32.
    below, above = np.searchsorted(pillars, np.outer([0.995, 1.005], times))
    pillars = np.union1d(pillars, np.array(times)[below == above])
    return Curve(pillars, np.interp(pillars, yields.times, yields.zero_rates) + basis / pillars)


def with_last_days(curve: Curve, expiries: np.ndarray) -> Curve:
    """At each expiry the forward rate, which theta reads, is the mean over its last day.

    Linear zero rates make it overshoot at the end of a short period whose rate is unusual. A pillar
    just before the expiry mends that, and moves no expiry's value.
    """
    times, rates = np.asarray(curve.times), np.asarray(curve.zero_rates)

    def accrued(time: np.ndarray) -> np.ndarray:
        return time * np.interp(time, times, rates)

    ends = expiries[expiries > 1.99 * DAY]  # The first day may hold a basis.
    room = ends - np.r_[0, times][np.searchsorted(times, ends)]
    lead = np.minimum(room, DAY) / 10
    instant, daily = ((accrued(ends) - accrued(ends - x)) / x for x in (lead / 100, DAY))
    is_off = (abs(instant - daily) > _TOLERANCE) & (lead > 1e-6 * ends)
    added = (ends - lead)[is_off]
    pillars = np.r_[times, added]
    values = np.r_[rates, (accrued(ends) - daily * lead)[is_off] / added]
    return Curve(np.sort(pillars), values[np.argsort(pillars)])
