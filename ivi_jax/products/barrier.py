"""Barrier options, by conditioning each interval on survival (Glasserman and Staum, 2001).

No path is knocked out. Each is drawn from the part of its law that survives, and weighted by the
probability of that part, so the estimate is smooth in every input. Positions are measured by the
clearance: the distance of log S from the barrier, positive on the side where the option lives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ivi_jax.products.base import Point, Product, option_rules, per_path, sign_of
from ivi_jax.support import lognormal
from ivi_jax.support.data import Numeric, namespace, static
from ivi_jax.support.errors import InputError
from ivi_jax.support.quantile import SMALLEST_TAIL, upper_quantile
from ivi_jax.support.rules import Rule, non_negative, positive, require_choice, schedule
from ivi_jax.support.smoothness import JUMP
from ivi_jax.support.stable import negligible, safe_sqrt

KINDS = ("up-and-out", "up-and-in", "down-and-out", "down-and-in")
_HOPELESS = -6.3  # Standard deviations: as far as the random normals reach.
_SAME_DATE = 1e-6  # Relative: a monitoring date this near maturity is maturity.


class _Survivor(NamedTuple):
    seen: Point
    weight: Numeric
    clearance: Numeric
    free_shock: Numeric  # Of the same path with no barrier.


class Barrier(Product):
    """A European that dies ("-out") or comes to life ("-in") when S touches `barrier`.

    `kind` is "up-and-out", "up-and-in", "down-and-out" or "down-and-in". `monitoring` lists the
    only dates that count: include 0 for today, and maturity for the last day. With None every
    instant counts, by a Brownian bridge across each step. There is no rebate.
    """

    _feels_heavy_tails = True
    strike: Numeric
    maturity: Numeric
    barrier: Numeric
    kind: str = static()
    is_call: Numeric = True
    monitoring: Numeric = None

    def _rules(self) -> list[Rule]:
        require_choice("kind", self.kind, KINDS)
        rules = [
            *option_rules(self.strike, self.is_call),
            non_negative("maturity", self.maturity),
            positive("barrier", self.barrier),
        ]
        if self.monitoring is None:
            return rules
        if self.monitoring.ndim == 0:
            raise InputError("monitoring must be a list of times in years, or None for continuous")
        dates = schedule("monitoring", self.monitoring)
        in_time = (self.monitoring[-1] <= self.maturity * (1 + _SAME_DATE)).all()
        return [
            *rules,
            dates,
            Rule("monitoring", self.monitoring, in_time, "no later than maturity"),
        ]

    def _dates(self) -> Numeric:
        maturity = self.maturity[..., None]
        if self.monitoring is None:
            return maturity
        xp = namespace(maturity, self.monitoring)
        dates = xp.where(self._is_early(self.monitoring), self.monitoring, maturity)
        return xp.concatenate([dates, maturity], -1)

    def _is_early(self, time: Numeric) -> Numeric:
        return time < self.maturity[..., None] * (1 - _SAME_DATE)

    def _smoothness(self) -> int:
        return JUMP

    def _watches_every_step(self) -> bool:
        return self.monitoring is None

    @property
    def _side(self) -> float:
        return 1.0 if self.kind.startswith("down") else -1.0

    def _start(self, today: Point) -> _Survivor:
        clearance = self._side * jnp.log(today.forward / per_path(self.barrier))
        if self.monitoring is not None:
            return _Survivor(today, jnp.ones(()), clearance, jnp.zeros(()))
        alive = clearance > 0
        return _Survivor(today, 1.0 * alive, jnp.where(alive, clearance, 1.0), jnp.zeros(()))

    def _next_clearance(self, state: _Survivor, now: Point) -> tuple[jax.Array, jax.Array]:
        """Its mean and variance."""
        move = jnp.log(now.forward / state.seen.forward) + (now.drift - state.seen.drift)
        return state.clearance + self._side * move, now.spread - state.seen.spread

    def _touch_rate(self, state: _Survivor, now: Point) -> jax.Array:
        """A bridge to clearance y touches the barrier with probability exp(-rate y)."""
        variance = now.integrated_variance - state.seen.integrated_variance
        return 2 * state.clearance / (variance + jnp.sqrt(negligible()) * 1e-3)

    def _observe(self, state: _Survivor, before: Point, now: Point) -> _Survivor:
        mean, variance = self._next_clearance(state, now)
        chance, clearance = _draw_survivor(mean, variance, self._side * now.normal)
        if self.monitoring is None:
            chance *= -jnp.expm1(-self._touch_rate(state, now) * clearance)
        free_shock = state.free_shock + safe_sqrt(variance) * now.normal
        new = _Survivor(now, state.weight * chance, clearance, free_shock)
        # Maturity is left to `_settle`, which needs its noise to smooth the payoff.
        early = self._is_early(now.time)
        kept: _Survivor = jax.tree.map(lambda x, y: jnp.where(early, x, y), new, state)
        return kept

    def _settle(self, state: _Survivor, before: Point, now: Point) -> jax.Array:
        strike, barrier = per_path(self.strike), per_path(self.barrier)
        sign, side = per_path(sign_of(self.is_call)), self._side
        mean, variance = self._next_clearance(state, now)
        edge = jnp.clip(side * lognormal.log_level(strike / barrier), 0.0, 100.0)

        # The payoff is a sum of exponentials in the clearance, and so is the bridge's chance to
        # touch. One call for all terms compiles far faster than one for each.
        rates: list[Numeric] = (
            [0.0] if self.monitoring is not None else [0.0, self._touch_rate(state, now)]
        )
        mean, variance, edge, *rates = jnp.broadcast_arrays(mean, variance, edge, *rates)
        powers = jnp.stack([extra - rate for rate in rates for extra in (side, 0.0)])
        whole, beyond = _upper_moment(mean, variance, powers, jnp.stack([0 * edge, edge])[:, None])
        terms = [jnp.where(sign == side, y, x - y) for x, y in zip(whole, beyond, strict=True)]
        out = sign * (barrier * terms[0] - strike * terms[1])

        def vanilla(log_mean: jax.Array) -> jax.Array:
            return lognormal.vanilla(log_mean + variance / 2, strike, variance, sign)

        if self.monitoring is None:
            out -= sign * (barrier * terms[2] - strike * terms[3])
        else:
            unwatched = vanilla(jnp.log(barrier) + side * mean)
            out = jnp.where(self._is_early(self.monitoring[-1]), unwatched, out)
        out *= state.weight
        return out if self.kind.endswith("out") else vanilla(now.log_mean + state.free_shock) - out


def _draw_survivor(mean: Numeric, variance: Numeric, normal: Numeric) -> tuple[Numeric, Numeric]:
    """The chance that a Gaussian is positive, and a draw of it given that it is."""
    score, deviation = lognormal.standardise(mean, variance)
    hopeless = (score < _HOPELESS) | (mean + deviation == 0)
    score = jnp.where(hopeless, 0.0, score)
    (chance, lost), (below, above) = _both_tails(score), _both_tails(normal.astype(jnp.float32))
    lower, upper = lost + chance * below, chance * above
    size = upper_quantile(jnp.maximum(jnp.where(lower < upper, lower, upper), SMALLEST_TAIL))
    draw = jnp.maximum(mean + deviation * jnp.where(lower < upper, -size, size), 0.0)
    return jnp.where(hopeless, 0.0, chance), jnp.where(hopeless, 1.0, draw)


def _both_tails(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """P(N < x) and P(N > x), each to full precision."""
    small = lognormal.normal_cdf(jnp.where(x < 0, x, -x))
    return jnp.where(x < 0, small, 1 - small), jnp.where(x < 0, 1 - small, small)


def _upper_moment(mean: Numeric, variance: Numeric, power: Numeric, edge: Numeric) -> jax.Array:
    """E[exp(power y); y > edge] for a Gaussian y, without overflow however negative `power` is."""
    score, deviation = lognormal.standardise(mean - edge, variance)
    tilted = score + power * deviation
    remote = tilted <= 0
    near = power * (mean + power * variance / 2)
    size = jnp.exp(jnp.where(remote, power * edge - score * score / 2, near))
    tail = lognormal.mills(jnp.where(remote, -tilted, 0.0)) * lognormal.normal_pdf(0.0)
    touching = (deviation == 0) & (score == 0)
    return jnp.where(touching, 0.0, size * jnp.where(remote, tail, lognormal.normal_cdf(tilted)))
