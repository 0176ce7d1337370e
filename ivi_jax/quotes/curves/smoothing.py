"""A smooth curve through noisy measurements of accrued interest or yield: zero rate times maturity.

It is a cubic smoothing spline (Reinsch, 1967). The forward rate is taken for a random walk, whose
roughness, like the scale of the noise, is the likeliest given the measurements. A measurement with
no error is met exactly, and a flat curve is never bent.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ivi_jax.market import DAY

_ROUGHNESSES = np.geomspace(0.001, 0.128, 15)  # Candidates for the forward rate's normal vol.
_USUAL_ROUGHNESS = 0.01
# An expiry's quotes err together, so a standard error that takes them as independent is too low.
_NOISE_SCALES = (1.0, 2.0, 4.0, 8.0)
# A measurement is a break in the curve if it is this many standard deviations off, even with
# this roughness and this scale of noise.
_BREAK_SCORE, _BREAK_ROUGHNESS, _BREAK_NOISE_SCALE = 4.0, 0.04, 4.0
_MOST_AT_ONCE = 120  # Longer curves are split, since the cost grows as the cube of the length.
_LEAST_SHIFT = 1e-4  # Two series of one day may always move this far to agree.


class Measured(NamedTuple):
    """Measurements of zero rate times maturity, with standard errors, at increasing `times` > 0.

    The smoothed curve must pass within `reach` of each.
    """

    times: np.ndarray
    accrued: np.ndarray
    error: np.ndarray
    reach: np.ndarray

    def at(self, where: np.ndarray | slice) -> "Measured":
        return Measured(*(column[where] for column in self))

    def after(self, index: int, accrued: float) -> "Measured":
        """The later measurements, counted from that time and from what had `accrued` by it."""
        later = self.at(slice(index + 1, None))
        return Measured(later.times - self.times[index], later.accrued - accrued, *later[2:])


def smoothed(measured: Measured) -> np.ndarray:
    """The smoothed zero rate times maturity, at each of the measured times.

    Series of one day are hours apart, so the least noise between them would be a wild forward
    rate. They count as one measurement, and the forward rate between them is their neighbours'.
    Only series that disagree by more than their reach stay apart.
    """
    day = day_numbers(measured.times)
    is_torn = abs(_misses(measured, day)) > np.maximum(2 * measured.reach, _LEAST_SHIFT)
    day = np.cumsum((np.diff(day, prepend=-1) > 0) | np.isin(day, day[is_torn])) - 1

    days = _pooled(measured, day)
    disagreement = np.sqrt(_mean_by_day(measured, day, _misses(measured, day) ** 2))
    days = days._replace(error=np.hypot(days.error, disagreement * (days.error > 0)))
    days = days._replace(accrued=spline(days))
    rates = _rates_within_days(measured, day, days)
    return days.accrued[day] + rates[day] * (measured.times - days.times[day])


def day_numbers(times: np.ndarray) -> np.ndarray:
    """Number each expiry's day, from 0. Expiries within half a day of a day's first share it."""
    starts = list(times[:1])
    for time in times[1:]:
        starts.append(starts[-1] if time - starts[-1] < DAY / 2 else time)
    return np.unique(starts, return_inverse=True)[1]


def spline(measured: Measured) -> np.ndarray:
    """The curve's values at the measured times. It starts from 0 today.

    A break in it is a stale expiry if no measurement has a limit to its reach, and is left out.
    Otherwise it is a lump, such as a dividend, and is kept without bending its neighbours.
    """
    times, accrued, error, reach = measured
    if len(times) < 2 or not error.any():
        return accrued
    if len(times) > _MOST_AT_ONCE:
        half = len(times) // 2
        near = spline(measured.at(slice(half)))
        return np.r_[near, near[-1] + spline(measured.after(half - 1, near[-1]))]

    # The changes in the forward rate between neighbouring periods, and their covariances.
    spans, unit = np.diff(times, prepend=0), np.eye(len(times))
    of_lumps = np.diff(unit / spans, axis=0)
    of_values = of_lumps @ np.diff(unit, axis=0, prepend=0)
    changes = of_values @ accrued
    clock = spans / (1 + times - spans / 2)  # Curves are calmer far out.
    walk = np.diag(clock[:-1] + clock[1:]) / 3
    walk += (np.diag(clock[1:-1], 1) + np.diag(clock[1:-1], -1)) / 6
    noise = (of_values * error**2) @ of_values.T

    are_stale = np.isinf(reach).all()
    # It takes four sound expiries to overrule one.
    of_breaks, most = (of_values, (len(times) - 2) // 3) if are_stale else (of_lumps, len(changes))
    lenient = _BREAK_ROUGHNESS**2 * walk + _BREAK_NOISE_SCALE**2 * noise
    breaks = _break_variances(changes, lenient, of_breaks, most)
    broken = (of_breaks * breaks) @ of_breaks.T

    def cost(choice: tuple[float, float]) -> float:
        """Twice the negative log of the posterior density."""
        covariance = choice[0] ** 2 * walk + choice[1] ** 2 * noise + broken
        misfit = changes @ np.linalg.solve(covariance, changes) + np.linalg.slogdet(covariance)[1]
        return float(misfit + np.log(choice[0] / _USUAL_ROUGHNESS) ** 2)

    roughness, scale = min(itertools.product(_ROUGHNESSES, _NOISE_SCALES), key=cost)
    signal = roughness**2 * walk + broken * (not are_stale)
    variance = (scale * error) ** 2 + breaks * are_stale
    while True:
        covariance = signal + (of_values * variance) @ of_values.T
        shifts = variance * (of_values.T @ np.linalg.solve(covariance, changes))
        if not (too_far := abs(shifts) > reach).any():
            return accrued - shifts
        variance = np.where(too_far, variance / 2, variance)


def _break_variances(
    changes: np.ndarray, covariance: np.ndarray, of_breaks: np.ndarray, most: int
) -> np.ndarray:
    """A prior variance for each column of `of_breaks`: large if the changes show that break, or 0.

    Up to `most` breaks are found, the clearest first.
    """
    variances = np.zeros(of_breaks.shape[1])
    for _ in range(most):
        weighted = np.linalg.solve(covariance + (of_breaks * variances) @ of_breaks.T, of_breaks)
        precisions = abs((weighted * of_breaks).sum(0))
        sizes = changes @ weighted / precisions
        scores = np.nan_to_num(abs(sizes) * np.sqrt(precisions))
        if scores.max() < _BREAK_SCORE:
            break
        variances[scores.argmax()] += (10 * sizes[scores.argmax()]) ** 2
    return variances


def _mean_by_day(measured: Measured, day: np.ndarray, values: np.ndarray) -> np.ndarray:
    weights = 1 / (measured.error**2 + 1e-24)
    return np.bincount(day, weights / np.bincount(day, weights)[day] * values)


def _pooled(measured: Measured, day: np.ndarray) -> Measured:
    times, accrued, variance = (
        _mean_by_day(measured, day, x) for x in (*measured[:2], measured.error**2)
    )
    reach = np.minimum.reduceat(measured.reach, np.flatnonzero(np.diff(day, prepend=-1)))
    return Measured(times, accrued, np.sqrt(variance / np.bincount(day)), reach)


def _forward_rates(measured: Measured) -> np.ndarray:
    return np.diff(measured.accrued, prepend=0) / np.diff(measured.times, prepend=0)


def _rates_within_days(measured: Measured, day: np.ndarray, days: Measured) -> np.ndarray:
    """The forward rate between the series of each day, such as its AM and PM expiries.

    It is the more usual neighbouring period's, or as near it as the series allow, but never wild.
    """
    before = _forward_rates(days)
    after = np.r_[before[1:], before[-1]]
    last = np.flatnonzero(np.diff(day, append=len(day)))
    first = np.r_[0, last[:-1] + 1]
    span = np.maximum(measured.times[last] - measured.times[first], 1e-12)
    seen = (measured.accrued[last] - measured.accrued[first]) / span
    uncertainty = max(_NOISE_SCALES) * np.hypot(measured.error[first], measured.error[last]) / span
    slack = np.where(uncertainty > 0, 0.0025, 0.01)  # An exact value moves only if it is well off.
    low, high = np.minimum(before, after) - slack, np.maximum(before, after) + slack
    usual = np.median(before).clip(low + slack, high - slack)
    allowed = usual.clip(seen - uncertainty, seen + uncertainty)
    return np.where((low <= allowed) & (allowed <= high), allowed, usual)


def _misses(measured: Measured, day: np.ndarray) -> np.ndarray:
    """How far each series must move to agree with the others of its day."""
    days = _pooled(measured, day)
    rates = _rates_within_days(measured, day, days)
    return measured.accrued - days.accrued[day] - rates[day] * (measured.times - days.times[day])
