"""The change in a book's value over one calendar day, at today's spot and variance.

Repricing a day later on the same random numbers would be noisy, since a path jumps as its steps
shorten. So the pathwise theta is integrated over the day instead, by Gauss's rule.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, Field, Real
from ivi_jax.market import DAY, Curve
from ivi_jax.montecarlo.estimators.blocks import Estimate
from ivi_jax.montecarlo.estimators.estimator import estimate
from ivi_jax.montecarlo.greeks import greek_refusals
from ivi_jax.montecarlo.random.noise import key_for
from ivi_jax.montecarlo.settings import Settings
from ivi_jax.request.checked import Request
from ivi_jax.request.sensitivities import Valuation
from ivi_jax.runtime.pruning import pruned

_FAR = 30 * DAY  # With no date before this, theta is as good as linear over the day.
_NODES = 6
_DAYS_END = 1 - 1e-9  # Tomorrow's dates and dividends are then still in their order.


def one_day_change(
    key: jax.Array, request: Request, settings: Settings, last_dates: Array
) -> Estimate[Any]:
    """For an itemised book, whose trades end on `last_dates`. Its last row is their total."""
    (refusals,) = greek_refusals(request, settings)
    if any(each.when and each.inputs.dates and each.order == 1 for each in refusals):
        return Estimate(*np.full((2, len(last_dates) + 1), np.nan))
    times, weights = _quadrature(request.calendar.dates)
    each = dataclasses.replace(settings, paths=max(settings.paths // len(times), 2))

    def after(number: int, time: float) -> Any:
        """The axes are (mean or error, value or change a day, row)."""
        later = _later(_with_curves(request, _RollingCurve.of), time)
        return np.array(estimate(key_for(key, number), later, each, _value_and_theta)[0])

    runs = np.array([after(number, time)[:, 1] for number, time in enumerate(times)])
    change, variance = weights @ runs[:, 0], weights**2 @ runs[:, 1] ** 2
    # A payoff may bend too sharply at the last moment for any rule. But it is then known.
    if (ends := np.append(last_dates <= DAY * (1 + 1e-9), False)).any():
        (first, noise), (last, _) = (after(len(times), time)[:, 0] for time in (0.0, _DAYS_END))
        change[-1] += (last - first - change)[ends].sum()
        variance[-1] += (noise + np.sqrt(variance))[ends].sum() ** 2
        change[ends], variance[ends] = (last - first)[ends], noise[ends] ** 2
    return Estimate(change, np.sqrt(variance))


def _quadrature(dates: Array) -> tuple[np.ndarray, np.ndarray]:
    """Shares of the day, and weights that add up to 1.

    Just before a date a price moves as the root of the time left, so the rule is in that root.
    """
    if not ((dates > 0) & (dates < _FAR)).any():
        return np.array([0.5]), np.ones(1)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    roots = (nodes + 1) / 2
    return 1 - roots**2, weights * roots


def _value_and_theta(value: Valuation, request: Request) -> list[Any]:
    """Theta is for a day."""
    later, now = lambda days: value(_later(request, days)), jnp.zeros(())
    return list(zip(*jax.jvp(pruned(later, now), (now,), (now + 1,)), strict=True))


class _RollingCurve(Curve):
    """Over the day, each date's zero rate moves evenly to that of the day before it.

    Tomorrow it is today's curve again. On this way there, no date crosses one of its kinks.
    """

    roll: Field

    @classmethod
    def of(cls, curve: Curve) -> "_RollingCurve":
        times = np.sort(np.append(curve.times, curve.times + DAY))
        own, earlier = (np.interp(x, curve.times, curve.zero_rates) for x in (times, times - DAY))
        return cls(times, own, earlier - own)


def _later(request: Request, days: Real) -> Request:
    def rolled(curve: Any) -> Curve:
        rates = curve.zero_rates + days * curve.roll
        return curve.replace(times=curve.times - days * DAY, zero_rates=rates)

    return _with_curves(request.aged(days * DAY), rolled)


def _with_curves(request: Request, change: Callable[[Any], Curve]) -> Request:
    curves = {name: change(x) for name, x in vars(request.market).items() if isinstance(x, Curve)}
    return request._replace(market=request.market.replace(**curves))
