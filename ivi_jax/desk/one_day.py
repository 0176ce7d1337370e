"""The change in a book's value over one calendar day, at today's spot and variance.

Repricing a day later on the same random numbers would be noisy, since a path jumps as its steps
shorten. So the pathwise theta is integrated over the day instead, by Gauss's rule.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Real
from ivi_jax.desk.scenarios.moves import RollingCurve, with_curves
from ivi_jax.market import DAY
from ivi_jax.montecarlo.estimators.estimator import estimate
from ivi_jax.montecarlo.estimators.moments import Estimate
from ivi_jax.montecarlo.greeks import greek_refusals
from ivi_jax.montecarlo.random.noise import key_for
from ivi_jax.montecarlo.settings import Settings
from ivi_jax.request.request import Request
from ivi_jax.request.sensitivities import Valuation
from ivi_jax.runtime.pruning import pruned

_FAR = 30  # Days. With no date before this, theta is as good as linear over the day.
_FEWEST_PATHS = 2**11  # At each node of the rule. It is one block, so all share a compiled program.
# Between these values of sqrt(time left to a date / the whole wait for it), the rule is in its log.
_STEEP, _LAST = 0.25, 3e-4


def one_day_change(key: jax.Array, request: Request, settings: Settings) -> Estimate[Any]:
    """One concrete product's change in value by tomorrow. NaN if its theta is a refusal."""
    (refusals,) = greek_refusals(request, settings)
    if any(each.when and each.inputs.dates and each.order == 1 for each in refusals):
        return Estimate(*np.full((2, *request.positions[0].shape()), np.nan))
    rolling = request._replace(market=with_curves(request.market, RollingCurve.of))
    change = variance = np.zeros(())
    for number, (days, weight) in enumerate(zip(*_quadrature(request), strict=True)):
        paths = max(round(weight * settings.paths), min(settings.paths, _FEWEST_PATHS))
        own = dataclasses.replace(settings, paths=paths)
        ((theta, stderr),) = estimate(key_for(key, number), _later(rolling, days), own, _theta)
        change = change + weight * np.asarray(theta)
        variance = variance + (weight * np.asarray(stderr)) ** 2
    return Estimate(change, np.sqrt(variance))


def _quadrature(request: Request) -> tuple[np.ndarray, np.ndarray]:
    """The quadrature's nodes, as shares of the day, and their weights.

    Just before a date or a dividend, a price moves as the root of the time left, so the rule is in
    that root. Where a trigger is near the spot, most of the move comes in the last moments.
    """
    events = np.concatenate([request.schedule.dates.ravel(), *request.dividend_times()]) / DAY
    events = np.unique(events[(events > 0) & (events < _FAR)].round(9))
    if not events.size:
        return np.array([0.5]), np.ones(1)
    (late, widths), (logs, spans) = _gauss(4, _STEEP, 1.0), _gauss(12, *np.log([_LAST, _STEEP]))
    to_an_event = np.append(late, np.exp(logs)), np.append(widths, spans * np.exp(logs))
    today = events[events <= 1]
    ends, rules = list(today), [to_an_event] * len(today)
    if not ends or ends[-1] < 1:
        ends, rules = [*ends, 1.0], [*rules, _gauss(4, 0.0, 1.0)]
    waits = list(zip(ends, np.diff(ends, prepend=0.0), rules, strict=True))
    return (
        np.concatenate([end - wait * roots**2 for end, wait, (roots, _) in waits]),
        np.concatenate([2 * wait * roots * weights for _, wait, (roots, weights) in waits]),
    )


def _gauss(count: int, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2


def _theta(value: Valuation, request: Request) -> list[jax.Array]:
    """The pathwise derivative of `value` in time, for a change of one day."""
    later, now = lambda days: value(_later(request, days, is_tangent=True)), jnp.zeros(())
    thetas: list[jax.Array] = jax.jvp(pruned(later, now), (now,), (now + 1,))[1]
    return thetas


def _later(request: Request, days: Real, is_tangent: bool = False) -> Request:
    aged = request.aged(days * DAY, is_tangent)
    rolled = with_curves(aged.market, lambda x: x.at(x.times - days * DAY, days))
    return aged._replace(market=rolled)
