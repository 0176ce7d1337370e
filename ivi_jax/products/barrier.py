"""Barrier options, by conditioning each interval on survival (Glasserman and Staum, 2001).

No path is knocked out. Each is drawn from the part of its law that survives, and weighted by the
probability of that part, so the estimate is smooth in every input. Positions are measured by the
clearance: the distance of log S from the barrier, positive on the side where the option lives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, Field, OptionalField, Real, field, namespace, static
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import Rule, non_negative, positive, require_choice, schedule
from ivi_jax.numerics import lognormal
from ivi_jax.numerics.fusion import with_stored_slopes
from ivi_jax.numerics.pull import zero_moving_with
from ivi_jax.numerics.smoothness.judge import JUMPING, Flaw
from ivi_jax.numerics.stable import safe_sqrt
from ivi_jax.numerics.truncated import chance_between, truncated_normal
from ivi_jax.numerics.wedge import no_touch
from ivi_jax.products.abilities import Corridor, HasCorridor, SteersPath
from ivi_jax.products.base import Contract, Product, Traits, contract_of
from ivi_jax.products.options import option_rules, per_path, sign_of
from ivi_jax.products.point import Point

KINDS = ("up-and-out", "up-and-in", "down-and-out", "down-and-in")
_REMOTE = 100.0  # A clearance that no path reaches,
_TINY = 1e-12  # and what stands for 0 in a denominator.
_SAME_DATE = 1e-6  # Relative: a monitoring date this near maturity is maturity.


class _Survivor(NamedTuple):
    seen: Point
    weight: jax.Array
    clearance: jax.Array
    free_shock: jax.Array  # Of the same path with no barrier.


class Barrier(Product):
    """A European that dies ("-out") or comes to life ("-in") when S touches `barrier`.

    `kind` is "up-and-out", "up-and-in", "down-and-out" or "down-and-in". `monitoring` lists the
    only dates that count: include 0 for today, and maturity for the last day. With None every
    instant counts, through the exact chance of a touch inside each step. There is no rebate.
    """

    strike: Field
    maturity: Field
    barrier: Field
    kind: str = static()
    is_call: Field = field(default=True)
    monitoring: OptionalField = field(default=None)


@contract_of.register(Barrier)
class BarrierContract(Contract[Barrier], HasCorridor, SteersPath):
    elementwise = ("strike", "is_call", "maturity", "barrier")

    def rules(self) -> list[Rule]:
        require_choice("kind", self.product.kind, KINDS)
        rules = [
            *option_rules(self.product.strike, self.product.is_call),
            non_negative("maturity", self.product.maturity),
            positive("barrier", self.product.barrier),
        ]
        if self.product.monitoring is None:
            return rules
        if self.product.monitoring.ndim == 0:
            raise InputError("monitoring must be a list of times in years, or None for continuous")
        dates = schedule("monitoring", self.product.monitoring)
        in_time = (self.product.monitoring[-1] <= self.product.maturity * (1 + _SAME_DATE)).all()
        return [
            *rules,
            dates,
            Rule("monitoring", self.product.monitoring, in_time, "no later than maturity"),
        ]

    def dates(self) -> Array:
        maturity = self.product.maturity[..., None]
        if self.product.monitoring is None:
            return maturity
        xp = namespace(maturity, self.product.monitoring)
        dates = xp.where(self._is_early(self.product.monitoring), self.product.monitoring, maturity)
        return xp.concatenate([dates, maturity], -1)

    def _is_early(self, time: Array) -> Array:
        return time < self.product.maturity[..., None] * (1 - _SAME_DATE)

    def flaws(self) -> list[Flaw]:
        return [JUMPING]

    def traits(self) -> Traits:
        continuous = self.product.monitoring is None
        return Traits(steps=256, watches_every_step=continuous, feels_heavy_tails=True)

    def corridor(self, spot: Array) -> Corridor | None:
        option, side = self.product, self._side
        if option.monitoring is not None:
            return None
        edge = side * np.log(np.maximum(option.strike, _TINY) / option.barrier)
        bounded = (edge > 0) & ((option.is_call != 0) != (side > 0))
        return Corridor(np.log(spot / option.barrier), np.where(bounded, edge, np.inf))

    def room(self, spot: Array) -> Array:
        if self.product.monitoring is not None:
            is_watched_today = self.product.monitoring[0] == 0
            return jnp.where(is_watched_today, abs(jnp.log(spot / self.product.barrier)), jnp.inf)
        return abs(jnp.log(spot / self.product.barrier))

    @property
    def _side(self) -> float:
        return 1.0 if self.product.kind.startswith("down") else -1.0

    def start(self, today: Point) -> _Survivor:
        clearance = self._side * jnp.log(today.forward / per_path(self.product.barrier))
        if self.product.monitoring is not None:
            return _Survivor(today, jnp.ones(()), clearance, jnp.zeros(()))
        alive = clearance > 0
        return _Survivor(today, 1.0 * alive, jnp.where(alive, clearance, 1.0), jnp.zeros(()))

    def _next_clearance(self, state: _Survivor, now: Point) -> tuple[jax.Array, jax.Array]:
        """Its mean and variance."""
        move = jnp.log(now.forward / state.seen.forward) + (now.drift - state.seen.drift)
        return state.clearance + self._side * move, now.shock_variance - state.seen.shock_variance

    def _jumps_away(self, point: Point) -> jax.Array:
        return point.jumps_below if self._side > 0 else -point.jumps_above

    def _survive(
        self, state: _Survivor, now: Point, low: Real, high: Real | None = None
    ) -> tuple[jax.Array, jax.Array]:
        """The chance of living on to a clearance in this range, and a draw of it."""
        (mean, variance), normal = self._next_clearance(state, now), self._side * now.normal
        if self.product.monitoring is not None:
            return truncated_normal(mean, variance, normal, low, high)
        # A jump ends the step, so the path must be alive both before and after it.
        jump = self._jumps_away(now) - self._jumps_away(state.seen)
        low = jnp.where(jump > low, jump, low)
        high = None if high is None else jnp.where(low > high, low, high)
        mean, variance = with_stored_slopes(mean), with_stored_slopes(variance)
        pull = _pull(state.clearance, mean, variance, now.pull)
        chance, clearance = truncated_normal(mean - pull * variance, variance, normal, low, high)
        chance, clearance = with_stored_slopes(chance), with_stored_slopes(clearance)
        chance *= jnp.exp(pull * (clearance - mean + pull * variance / 2))
        reach = 2 * (clearance - jump + _TINY) / (now.clock - state.seen.clock + _TINY)
        cosine = -self._side * now.correlation
        untouched = no_touch(state.clearance * reach, now.confinement / reach, cosine)
        return with_stored_slopes(chance * with_stored_slopes(untouched)), clearance

    def observe(self, state: _Survivor, before: Point, now: Point) -> _Survivor:
        chance, clearance = self._survive(state, now, 0.0)
        variance = now.shock_variance - state.seen.shock_variance
        free_shock = state.free_shock + safe_sqrt(variance) * now.normal
        new = _Survivor(now, state.weight * chance, clearance, free_shock)
        # Maturity is left to `settle`, which needs its noise to smooth the payoff.
        early = self._is_early(now.time)
        kept: _Survivor = jax.tree.map(lambda x, y: jnp.where(early, x, y), new, state)
        return kept

    def log_spot(self, state: _Survivor, now: Point) -> jax.Array:
        clearance = self._next_clearance(state, now)[0]
        return jnp.log(per_path(self.product.barrier)) + self._side * clearance

    def settle(self, state: _Survivor, before: Point, now: Point) -> jax.Array:
        variance = self._next_clearance(state, now)[1]
        free = now._replace(drift=now.drift + state.free_shock, shock_variance=variance)
        first, *others = self.settle_apart(state, now, free)
        return sum(others, first)

    def settle_apart(self, state: _Survivor, now: Point, free: Point) -> list[jax.Array]:
        strike, barrier = per_path(self.product.strike), per_path(self.product.barrier)
        sign, side = per_path(sign_of(self.product.is_call)), self._side
        mean, variance = self._next_clearance(state, now)
        # The option pays for a clearance between these two.
        edge = jnp.clip(side * lognormal.log_level(strike / barrier), 0.0, _REMOTE)
        low, high = jnp.where(sign == side, edge, 0.0), jnp.where(sign == side, _REMOTE, edge)

        def vanilla(log_mean: jax.Array, variance: jax.Array) -> jax.Array:
            return lognormal.vanilla(log_mean + variance / 2, strike, variance, sign)

        if self.product.monitoring is None:
            chance, clearance = self._survive(state, now, low, high)
            payoff = sign * (barrier * jnp.exp(side * jnp.where(chance > 0, clearance, 0)) - strike)
            out = chance * payoff
        else:
            growth = jnp.exp(side * mean + variance / 2)
            shares = growth * chance_between(mean + side * variance, variance, low, high)
            out = sign * (barrier * shares - strike * chance_between(mean, variance, low, high))
            unwatched = vanilla(jnp.log(barrier) + side * mean, variance)
            out = jnp.where(self._is_early(self.product.monitoring[-1]), unwatched, out)
        out *= state.weight
        if self.product.kind.endswith("out"):
            return [out]
        return [-out, vanilla(free.log_mean, free.shock_variance)]


def _pull(clearance: Array, mean: Array, variance: Array, least: Array) -> jax.Array:
    """0, with derivatives that draw a moved path back to its old course, per unit of variance.

    A path that still felt a move of the inputs next to the barrier would have huge slopes. So the
    draw gives the move up on its way there, and a likelihood ratio takes it on. Any rate is
    unbiased; this one gave about the least noise on real fits.
    """
    rate = 1 / (variance + jnp.clip(mean, 0.0, clearance) ** 2 / 3 + _TINY)
    return zero_moving_with(clearance, jnp.maximum(rate, least))
