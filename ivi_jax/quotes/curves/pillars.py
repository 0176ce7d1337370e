"""Extra pillars, where a `Curve`'s linear zero rates would distort its forward rates."""

import numpy as np

from ivi_jax.market import DAY, Curve

_TOLERANCE = 0.001  # In a forward rate.
_OVERSHOOT = 0.003
_LEAST_STEP = 0.02  # As a share of the time. This bounds the number of pillars.


def _times_between(start: float, end: float, offset: float) -> np.ndarray:
    """Pillars on which straight lines follow the zero rate offset / time.

    Over a share `step` of the time, a line errs in the forward rate by offset step / time.
    """
    times = [start]
    while times[-1] < end:
        step = np.clip(_TOLERANCE * times[-1] / abs(offset), _LEAST_STEP, 0.5)
        times.append(times[-1] * (1 + step))
    return np.array(times[1:-1])


def _is_clear(times: np.ndarray, pillars: np.ndarray) -> np.ndarray:
    """Which `times` are not within 0.5% of a pillar. Nearer ones would have no slope in float32."""
    below, above = np.searchsorted(pillars, np.outer([0.995, 1.005], times))
    return np.asarray(below == above)


def with_basis(yields: Curve, basis: float) -> Curve:
    """`yields`, plus a fall of `basis` in the log forward, all within the first day."""
    if not basis:
        return yields
    pillars = np.asarray(yields.times)
    start = min(DAY, pillars[0] / 2)
    # Far out, since a curve is flat beyond its last pillar, and would repeat the basis.
    times = np.r_[start, _times_between(start, 50.0, basis)]
    pillars = np.union1d(pillars, times[_is_clear(times, pillars)])
    return Curve(pillars, np.interp(pillars, yields.times, yields.zero_rates) + basis / pillars)


def without_overshoot(yields: Curve) -> Curve:
    """Add pillars to flatten a period's forward yield, if it would leave its neighbours' range.

    After a dividend the zero rate falls as 1 / time. A straight line would start the next period
    with a yield that is too high, and end it with one below 0.
    """
    times, zeros = np.asarray(yields.times), np.asarray(yields.zero_rates)
    means = np.diff(times * zeros, prepend=0) / np.diff(times, prepend=0)
    # Over each period, the forward yield runs from mean - swing to mean + swing.
    mean, swing = means[1:], np.diff(zeros)
    is_off = np.zeros(len(mean), bool)
    for edge, other in ((mean - swing, means[:-1]), (mean + swing, np.r_[means[2:], means[-1]])):
        inside = edge.clip(np.minimum(mean, other), np.maximum(mean, other))
        is_off |= abs(edge - inside) > _OVERSHOOT
    offsets = times[1:] * (zeros[1:] - mean)
    periods = (_times_between(times[i], times[i + 1], offsets[i]) for i in np.flatnonzero(is_off))
    added = np.concatenate([[], *periods])
    pillars = np.union1d(times, added[_is_clear(added, times)])
    return Curve(pillars, np.interp(pillars, times, times * zeros) / pillars)


def with_last_days(curve: Curve, expiries: np.ndarray) -> Curve:
    """Make the forward rate at each expiry, which theta reads, equal its mean over the last day.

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
