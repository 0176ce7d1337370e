"""Options on an average of the spot."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ivi_jax.products.base import (
    Law,
    Point,
    Product,
    Resolution,
    by_parity,
    option_rules,
    per_path,
    sign_of,
)
from ivi_jax.support import lognormal
from ivi_jax.support.data import Numeric, static
from ivi_jax.support.rules import Rule, require_choice, schedule


class _Sums(NamedTuple):
    """Sums over the fixings so far. JAX drops those that a payoff does not read."""

    forward: Numeric
    # For the geometric average, with all of the spot's own noise integrated out:
    log_mean: Numeric
    spread: Numeric
    log_variance: Numeric  # Of the sum of log S.
    # For the arithmetic one. Only the shock up to the first fixing after today is integrated out:
    first_shock: Numeric
    first_spread: Numeric
    known: Numeric  # The spot, if today is a fixing.
    later: Numeric  # The other fixings, without that shock,
    later_logs: Numeric  # their logarithms,
    later_count: Numeric  # and their number.


class Asian(Product):
    """Pays (A - strike)^+ at the last fixing, or the put. A averages the spot over `fixings`.

    `average` is "arithmetic" or "geometric". Today's spot counts only if 0 is a fixing.
    """

    strike: Numeric
    fixings: Numeric
    is_call: Numeric = True
    average: str = static(default="arithmetic")

    def _rules(self) -> list[Rule]:
        require_choice("average", self.average, ("arithmetic", "geometric"))
        return [*option_rules(self.strike, self.is_call), schedule("fixings", self.fixings)]

    def _dates(self) -> Numeric:
        return self.fixings

    def _resolution(self) -> Resolution:
        return Resolution(128)

    def _start(self, today: Point) -> _Sums:
        return _Sums._make([jnp.zeros(())] * len(_Sums._fields))

    def _observe(self, state: _Sums, before: Point, now: Point) -> _Sums:
        first, later = before.time == 0, now.time > 0
        first_shock = jnp.where(first, now.shock, state.first_shock)
        log_level = now.log_spot - first_shock
        return _Sums(
            state.forward + now.forward,
            state.log_mean + now.log_mean,
            state.spread + now.spread,
            state.log_variance + now.spread + 2 * state.spread,
            first_shock,
            jnp.where(first, now.spread, state.first_spread),
            state.known + jnp.where(later, 0.0, now.forward),
            state.later + jnp.where(later, jnp.exp(log_level), 0.0),
            state.later_logs + jnp.where(later, log_level, 0.0),
            state.later_count + later,
        )

    def _settle(self, state: _Sums, before: Point, now: Point) -> jax.Array:
        sums, count = self._observe(state, before, now), len(self.fixings)
        if self.average == "arithmetic":
            return self._arithmetic(sums, now)
        return self._on_lognormal(sums.log_mean / count, sums.log_variance / count**2)

    def _on_lognormal(self, log_mean: jax.Array, variance: jax.Array) -> jax.Array:
        strike, sign = per_path(self.strike), per_path(sign_of(self.is_call))
        return lognormal.vanilla(log_mean + variance / 2, strike, variance, sign)

    def _arithmetic(self, sums: _Sums, now: Point) -> jax.Array:
        count, strike = len(self.fixings), per_path(self.strike)
        random = sums.later_count > 0
        log_forward = jnp.log(jnp.where(random, sums.later, sums.known) / count)
        value = functools.partial(
            lognormal.vanilla,
            log_forward + sums.first_spread / 2,
            strike - jnp.where(random, sums.known / count, 0.0),
            sums.first_spread,
        )
        return by_parity(now, per_path(sign_of(self.is_call)), value, sums.forward / count - strike)

    def _exact(self, law: Law) -> jax.Array:
        if self.average == "arithmetic":
            return super()._exact(law)
        weights = jnp.arange(len(self.fixings), 0, -1) / len(self.fixings)
        level, convexity = jnp.exp(jnp.log(law.forwards).mean(-1)), law.log_moment(weights)
        sign = sign_of(self.is_call)
        return law.vanilla(level, self.strike, sign, weights=weights, convexity=convexity)

    def _controlled(self) -> tuple[Product, Product] | None:
        if self.average != "arithmetic":
            return None
        return _LessGeometric(**vars(self)), self.replace(average="geometric")

    def _label(self) -> str:
        return f"{self.average} Asian"


class _LessGeometric(Asian):
    """The arithmetic option less the geometric one, conditioned alike so that noise cancels."""

    def _settle(self, state: _Sums, before: Point, now: Point) -> jax.Array:
        sums, count = self._observe(state, before, now), len(self.fixings)
        logs = sums.later_logs + jnp.log(jnp.where(sums.known > 0, sums.known, 1.0))
        variance = sums.first_spread * (sums.later_count / count) ** 2
        return self._arithmetic(sums, now) - self._on_lognormal(logs / count, variance)
