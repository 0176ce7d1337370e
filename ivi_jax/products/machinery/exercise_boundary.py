"""Where to exercise on one date, from the regression's value of holding on and from carry.

Amounts are in units of the strike, as in `continuation`. A depth is a distance into the money, in
log S, and a boundary is exp(-depth).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array
from ivi_jax.products.machinery.continuation import (
    NEVER,
    ROWS,
    SCORES,
    SHARES,
    Policy,
    deviation_of,
    on_lattice,
    softened,
    variance_at,
)

_ALWAYS = 2.0  # A boundary that every path near the money is beyond.
# How much deeper a boundary may lie than on a close next date, in deviations until maturity.
_MOST_RETREAT = 0.1
_FLOAT32_ERROR = 5e-7  # The rounding error in a mean of cash flows.


class Delivery(NamedTuple):
    """Exercise on a fixed date, in today's money: a call pays share (M - dividends) - strike.

    M is the martingale S / forward, with the cash dividends so far added back.
    """

    strike: jax.Array
    share: jax.Array
    dividends: jax.Array

    def worth(self, martingale: Array, sign: Array) -> Array:
        return sign * (self.share * (martingale - self.dividends) - self.strike)


class Carry(NamedTuple):
    """What accrues between two dates: on the strike, on each unit of S, and as cash dividends."""

    interest: jax.Array
    income: jax.Array
    cash: jax.Array

    @classmethod
    def between(cls, now: Delivery, later: Delivery) -> "Carry":
        cash = later.share * (later.dividends - now.dividends) / now.strike
        exact = 1 - later.strike / now.strike, 1 - later.share / now.share, cash
        return cls(*map(jnp.float32, exact))

    def gain(self, spots: Array, sign: Array) -> jax.Array:
        """The gain from exercising now, not on the later date. It bounds that over holding on."""
        dividends = self.income * spots + self.cash
        # A put's spot can lose no more than all of itself.
        dividends = jnp.where(sign > 0, dividends, jnp.minimum(dividends, spots))
        return sign * (dividends - self.interest) - _rounding() * (1 + spots)

    def break_even(self, sign: Array) -> jax.Array:
        """The depth beyond which the `gain` stays positive. It may be infinite."""
        net = self.interest - self.cash
        earned, lost = jnp.where(sign > 0, self.income, net), jnp.where(sign > 0, net, self.income)
        is_free = (earned > -_rounding()) & (lost < -_rounding())
        ratio = jnp.where(earned > _rounding(), lost / earned, jnp.where(is_free, 1.0, jnp.inf))
        # A put on a spot that is worth less than the interest has nothing to wait for.
        earns_interest = (sign < 0) & (self.interest > _rounding())
        near_ruin = jnp.where(earns_interest, 1 / self.interest, jnp.inf)
        return jnp.log(jnp.maximum(jnp.minimum(ratio, near_ruin), 1.0))


def _rounding() -> float:
    """The rounding error of a carry, a difference of discount factors. Less counts as 0."""
    return max(2 * float(jnp.finfo(float).eps), 1e-13)


def best_boundary(
    policy: Policy, counts: jax.Array, sign: Array, carries: list[Carry], step: Array
) -> jax.Array:
    """In each column of the lattice, the boundary that gains the most over the paths beyond it.

    `policy` has this date's spline and the next date's boundary, and `step` is the deviation of
    log S until that date, as a share of that until maturity. Well beyond that boundary a spline's
    ripples exceed the gain, so there carry alone decides.
    """
    deviation = deviation_of(policy, variance_at(jnp.float32(SHARES), policy.scale))
    depths = -jnp.float32(SCORES)[:, None] * deviation
    spots = jnp.exp(sign * jnp.clip(depths, -20, 20))
    moneyness = sign * (spots - 1)
    held = softened(moneyness, deviation) + deviation * on_lattice(policy.coefficients)
    is_deep = depths > (_MOST_RETREAT + 3 * step) * deviation - jnp.log(policy.boundary)
    most = functools.reduce(jnp.minimum, [moneyness, *(x.gain(spots, sign) for x in carries)])
    gains = jnp.where(is_deep, most, jnp.minimum(moneyness - held, most))
    near = jnp.pad(counts, ((0, 0), (1, 1)))
    weights = (
        counts + (near[:, 2:] + near[:, :-2]) / 2 + 0.01 * counts.mean(1, keepdims=True) + 1e-3
    )
    totals = jnp.cumsum(weights * gains, 0)
    row = jnp.minimum(totals.argmax(0), ROWS - 2)[None]
    inside, outside, deep, shallow = (
        jnp.take_along_axis(x, row + k, 0)[0] for x in (gains, depths) for k in (0, 1)
    )
    share = jnp.clip(inside / jnp.maximum(inside - outside, 1e-20), 0.0, 1.0)
    # Beyond the lattice, the boundary lies about 0.6 deviations past where carry starts to pay.
    remote = functools.reduce(jnp.maximum, (x.break_even(sign) for x in carries)) + 0.6 * deviation
    depth = jnp.where(
        totals.max(0) > 0, deep + share * (shallow - deep), jnp.maximum(remote, depths[0])
    )
    return jnp.maximum(jnp.exp(-jnp.maximum(depth, 0.0)), NEVER).astype(jnp.float32)


def boundary_today(held: Array, spot: Array, sign: Array, carries: list[Carry]) -> jax.Array:
    """Today's boundary: `_ALWAYS` if exercise beats `held`, the mean value of holding, or `NEVER`.

    All paths start at one spot, so one decision serves them, and gamma's bumped spots too.
    """
    moneyness = sign * (spot - 1)
    most = functools.reduce(jnp.minimum, [moneyness, *(x.gain(spot, sign) for x in carries)])
    exercises = (most > 0) & (moneyness > held - _FLOAT32_ERROR * (1 + moneyness))
    return jnp.where(exercises, _ALWAYS, NEVER).astype(jnp.float32)
