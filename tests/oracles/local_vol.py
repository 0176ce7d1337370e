"""Prices under a local vol by the backward equation, sharing no code with the library's engines.

It takes steps of TR-BDF2, which damps a payoff's jumps, on a mesh in log S that is densest at the
spot. Barriers are the mesh's ends, and any other jump lies midway between two nodes. At a cash
dividend the values are read at the lower spot.
"""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded

import ivi_jax as ivi

_NODES, _STEPS, _REACH = 1400, 700, 4.0
_GAMMA = 2 - np.sqrt(2)


def by_backward_equation(model, product, market):
    """For a European, an American, a continuous knock-out or a plain autocallable."""
    dates = np.atleast_1d(getattr(product, "dates", getattr(product, "maturity", None)))
    logs = _mesh(product, float(market.spot))
    spots, values = np.exp(logs), _payoff(product, logs)
    exercise, own = values.copy(), np.asarray(model.vol.times)
    times = np.r_[dates[-1] * np.linspace(0, 1, _STEPS + 1) ** 2, dates, own[own < dates[-1]]]
    cash = market.cash_dividends or ivi.Dividends([], [])
    ex_dates, amounts = np.asarray(cash.times), np.asarray(cash.amounts)
    times = np.unique(np.r_[times, ex_dates[ex_dates < dates[-1]]].round(12))
    rates, carries = (
        np.diff(np.log(x)) / np.diff(times)
        for x in (1 / market.discount(times), market.replace(cash_dividends=None).forward(times))
    )
    rows = np.searchsorted(own[:-1], (times[1:] + times[:-1]) / 2)
    variances = np.asarray(model.vol(own[:, None], spots)) ** 2
    for step in reversed(range(len(rows))):
        if isinstance(product, ivi.Autocallable) and step + 1 < len(rows):
            for number in np.flatnonzero(abs(dates - times[step + 1]) < 1e-11):
                called = _share_above(logs, product.trigger)
                values = called * (1 + (number + 1) * product.coupon) + (1 - called) * values
        for amount in amounts[abs(ex_dates - times[step + 1]) < 1e-11]:
            values = np.interp(spots - amount, spots, values)
            if isinstance(product, ivi.Barrier) and product.kind.startswith("up"):
                values[-1] = 0
            if isinstance(product, ivi.American):
                values = np.maximum(values, exercise)
        generator = _generator(spots, variances[rows[step]], carries[step], rates[step])
        values = _step(generator, values, times[step + 1] - times[step])
        if isinstance(product, ivi.American):
            values = np.maximum(values, exercise)
    return float(CubicSpline(logs, values)(np.log(market.spot)))


def _mesh(product, spot):
    ends = np.array([-_REACH, _REACH])
    if isinstance(product, ivi.Barrier):
        ends[int(product.kind.startswith("up"))] = np.log(product.barrier / spot)
    return np.log(spot) + 0.02 * np.sinh(np.linspace(*np.arcsinh(ends / 0.02), _NODES))


def _share_above(logs, level):
    """Of each node's cell."""
    edges = np.r_[logs[0], (logs[1:] + logs[:-1]) / 2, logs[-1]]
    return np.clip((edges[1:] - np.log(level)) / np.diff(edges), 0, 1)


def _payoff(product, logs):
    spots = np.exp(logs)
    if isinstance(product, ivi.Autocallable):
        safe, called = (_share_above(logs, x) for x in (product.protection, product.trigger))
        return (
            safe
            + (1 - safe) * spots / product.trigger
            + called * len(product.dates) * product.coupon
        )
    sign, inside = (1 if product.is_call else -1), _share_above(logs, product.strike)
    # The kink is averaged over its cell.
    values = np.maximum(sign * (spots - product.strike), 0)
    values += np.gradient(spots) * np.minimum(inside, 1 - inside) ** 2 / 2
    if isinstance(product, ivi.Barrier):
        values[-1 if product.kind.startswith("up") else 0] = 0
    return values


def _generator(spots, variances, carry, rate):
    """Its three diagonals. The mesh's ends only earn interest."""
    below, above, inner = np.diff(spots)[:-1], np.diff(spots)[1:], spots[1:-1]
    diffusion, drift = variances[1:-1] * inner**2, carry * inner
    down = np.pad((diffusion - drift * above) / (below * (below + above)), 1)
    up = np.pad((diffusion + drift * below) / (above * (below + above)), 1)
    return down, -down - up - rate, up


def _step(generator, values, dt):
    (down, middle, up), weight = generator, _GAMMA * dt / 2
    matrix = np.stack([np.roll(-weight * up, 1), 1 - weight * middle, np.roll(-weight * down, -1)])
    slope = down * np.roll(values, 1) + middle * values + up * np.roll(values, -1)
    halfway = solve_banded((1, 1), matrix, values + weight * slope)
    combined = (halfway - (1 - _GAMMA) ** 2 * values) / (_GAMMA * (2 - _GAMMA))
    return solve_banded((1, 1), matrix, combined)
