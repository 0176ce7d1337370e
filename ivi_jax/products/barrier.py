"""Barrier options, by conditioning each interval on survival (Glasserman and Staum, 2001).

No path is knocked out. Each is drawn from the part of its law that survives, and weighted by the
probability of that part, so the estimate is smooth in every input. Positions are measured by the
clearance: the distance of log S from the barrier, positive on the side where the option lives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ivi_jax.products.base import Point, Product, Resolution, option_rules, per_path, sign_of
from ivi_jax.support import lognormal
from ivi_jax.support.data import Numeric, namespace, static
from ivi_jax.support.errors import InputError
from ivi_jax.support.rules import Rule, non_negative, positive, require_choice, schedule
from ivi_jax.support.smoothness import JUMP
from ivi_jax.support.stable import safe_sqrt
from ivi_jax.support.truncated import chance_between, truncated_normal
from ivi_jax.support.wedge import no_touch

KINDS = ("up-and-out", "up-and-in", "down-and-out", "down-and-in")
_REMOTE = 100.0  # A clearance that no path reaches,
_TINY = 1e-8  # and one that stands for 0 in a denominator.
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
    instant counts, through the exact chance of a touch inside each step. There is no rebate.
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

    def _resolution(self) -> Resolution:
        if self.monitoring is not None:
            return Resolution(256)
        xp = namespace(self)
        edge = self._side * xp.log(xp.maximum(self.strike, _TINY) / self.barrier)
        bounded = (edge > 0) & ((self.is_call != 0) != (self._side > 0))
        return Resolution(256, paying_range=xp.where(bounded, edge, xp.inf))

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

    def _untouched(self, state: _Survivor, now: Point, clearance: jax.Array) -> Numeric:
        """The chance of no touch on the way to `clearance`."""
        if self.monitoring is not None:
            return 1.0
        variance = now.integrated_variance - state.seen.integrated_variance
        reach = 2 * (clearance + _TINY) / (variance + _TINY**2)
        cosine = -self._side * now.correlation
        return no_touch(state.clearance * reach, now.confinement / reach, cosine)

    def _observe(self, state: _Survivor, before: Point, now: Point) -> _Survivor:
        mean, variance = self._next_clearance(state, now)
        chance, clearance = truncated_normal(mean, variance, self._side * now.normal, 0.0)
        weight = state.weight * chance * self._untouched(state, now, clearance)
        free_shock = state.free_shock + safe_sqrt(variance) * now.normal
        new = _Survivor(now, weight, clearance, free_shock)
        # Maturity is left to `_settle`, which needs its noise to smooth the payoff.
        early = self._is_early(now.time)
        kept: _Survivor = jax.tree.map(lambda x, y: jnp.where(early, x, y), new, state)
        return kept

    def _settle(self, state: _Survivor, before: Point, now: Point) -> jax.Array:
        strike, barrier = per_path(self.strike), per_path(self.barrier)
        sign, side = per_path(sign_of(self.is_call)), self._side
        mean, variance = self._next_clearance(state, now)
        # The option pays for a clearance between these two.
        edge = jnp.clip(side * lognormal.log_level(strike / barrier), 0.0, _REMOTE)
        low, high = jnp.where(sign == side, edge, 0.0), jnp.where(sign == side, _REMOTE, edge)

        def vanilla(log_mean: jax.Array) -> jax.Array:
            return lognormal.vanilla(log_mean + variance / 2, strike, variance, sign)

        if self.monitoring is None:
            chance, clearance = truncated_normal(mean, variance, side * now.normal, low, high)
            payoff = sign * (barrier * jnp.exp(side * jnp.where(chance > 0, clearance, 0)) - strike)
            out = chance * self._untouched(state, now, clearance) * payoff
        else:
            growth = jnp.exp(side * mean + variance / 2)
            shares = growth * chance_between(mean + side * variance, variance, low, high)
            out = sign * (barrier * shares - strike * chance_between(mean, variance, low, high))
            unwatched = vanilla(jnp.log(barrier) + side * mean)
            out = jnp.where(self._is_early(self.monitoring[-1]), unwatched, out)
        out *= state.weight
        return out if self.kind.endswith("out") else vanilla(now.log_mean + state.free_shock) - out
