"""Options on an average of the spot."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array, Field, OptionalField, field, optional, or_zero, static
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import Rule, positive, require_choice, schedule
from ivi_jax.market import Market
from ivi_jax.numerics import lognormal
from ivi_jax.products.abilities import HasExactPrice, no_exact_price
from ivi_jax.products.base import Contract, Leeway, PaidOnce, Product, Traits, contract_of
from ivi_jax.products.law import Law
from ivi_jax.products.machinery.options import (
    by_parity,
    count_of,
    given_rules,
    option_rules,
    per_path,
    sign_of,
)
from ivi_jax.products.point import Point


class _Sums(NamedTuple):
    """Sums over the fixings so far. JAX drops those that a payoff does not read."""

    forward: jax.Array
    # For the geometric average, with all of the spot's own noise integrated out:
    log_mean: jax.Array
    shock_variance: jax.Array
    log_variance: jax.Array  # The variance of the sum of log S.
    # For the arithmetic one, only the shock of the first undrawn period is integrated out. It
    # scales all later fixings alike:
    first_shock: jax.Array
    first_variance: jax.Array
    known: jax.Array  # The sum of the fixings before that shock.
    later: jax.Array  # The sum of the other fixings, without that shock,
    later_count: jax.Array  # and their number.
    logs: jax.Array  # The sum of log S over all the fixings, without that shock.
    short_legs: Any  # The sum of a spread's.


class Asian(PaidOnce):
    """Pays (A - strike)^+ at the last fixing, or the put. A averages the spot over `fixings`.

    `average` is "arithmetic" or "geometric". Today's spot counts only if 0 is a fixing. For a trade
    under way, `past_fixings` lists the spots already fixed, and `fixings` the times still to come.

    Args:
        strike: In the spot's units.
        fixings: Increasing times, in years.
        is_call: False for the put.
        average: Only the geometric one has a Fourier price.
        payment: When it is paid, in years, if that is later than its last date.
        past_fixings: In the spot's units.

    Example:
        >>> asian = ivi.Asian(100.0, fixings=[0.25, 0.5, 0.75, 1.0])
        >>> print(round(float(ivi.price(key, model, asian, market).value), 1))
        5.1
    """

    strike: Field
    fixings: Field
    is_call: Field = field(default=True)
    average: str = static(default="arithmetic")
    past_fixings: OptionalField = optional(default=None, kw_only=True)


@contract_of.register(Asian)
class AsianContract(Contract[Asian], HasExactPrice):
    elementwise = ("strike", "is_call")
    schedule = "fixings"

    def rules(self) -> list[Rule]:
        require_choice("average", self.product.average, ("arithmetic", "geometric"))
        if (past := self.product.past_fixings) is not None and past.ndim != 1:
            raise InputError(f"past_fixings must be a list of spots, got shape {past.shape}")
        return [
            *option_rules(self.product.strike, self.product.is_call),
            schedule("fixings", self.product.fixings),
            *(rule.as_a_whole() for rule in given_rules(self.product, past_fixings=positive)),
        ]

    def _past(self) -> tuple[jax.Array, jax.Array]:
        """The sum of the past fixings, and of their logarithms. A 0 among them is padding."""
        past = or_zero(self.product.past_fixings)
        return jnp.sum(past), jnp.log(jnp.where(past > 0, past, 1.0)).sum()

    def _count(self) -> Array:
        return count_of(self.product.fixings) + (or_zero(self.product.past_fixings) > 0).sum()

    def dates(self) -> Array:
        return self.product.fixings

    def traits(self) -> Traits:
        return Traits(steps=128)

    def leeway(self, market: Market, vol: float) -> Leeway:
        """The average of a Brownian motion has a third of its variance."""
        deviation = vol * math.sqrt(self.product.fixings[-1] / 3)
        return super().leeway(market, vol)._replace(spot=deviation)

    def start(self, today: Point) -> _Sums:
        (total, logs), nothing = self._past(), _Sums._make([jnp.zeros(())] * len(_Sums._fields))
        return nothing._replace(forward=total, known=total, log_mean=logs, logs=logs)

    def observe(self, state: _Sums, before: Point, now: Point) -> _Sums:
        first, later = before.spot.shock_variance == 0, now.spot.shock_variance > 0
        first_shock = jnp.where(first, now.spot.shock, state.first_shock)
        log_level = now.log_spot - first_shock
        level = jnp.where(now.date.time > 0, jnp.exp(log_level), now.date.forward)
        return _Sums(
            state.forward + now.date.forward,
            state.log_mean + now.log_mean,
            state.shock_variance + now.spot.shock_variance,
            state.log_variance + now.spot.shock_variance + 2 * state.shock_variance,
            first_shock,
            jnp.where(first, now.spot.shock_variance, state.first_variance),
            state.known + jnp.where(later, 0.0, level),
            state.later + jnp.where(later, level, 0.0),
            state.later_count + later,
            state.logs + log_level,
            now.plus_short_legs(state.short_legs),
        )

    def settle(self, state: _Sums, before: Point, now: Point) -> jax.Array:
        sums, count = self.observe(state, before, now), self._count()
        if self.product.average == "arithmetic":
            return self._arithmetic(sums, now)
        return self._on_lognormal(sums.log_mean / count, sums.log_variance / count**2)

    def _on_lognormal(self, log_mean: jax.Array, variance: jax.Array) -> jax.Array:
        strike, sign = per_path(self.product.strike), per_path(sign_of(self.product.is_call))
        return lognormal.vanilla(log_mean + variance / 2, strike, variance, sign)

    def _arithmetic(self, sums: _Sums, now: Point) -> jax.Array:
        count = self._count()
        strike = per_path(self.product.strike) + sums.short_legs / count
        random = sums.later_count > 0
        log_forward = jnp.log(jnp.where(random, sums.later, sums.known) / count)
        value = functools.partial(
            lognormal.vanilla,
            log_forward + sums.first_variance / 2,
            strike - jnp.where(random, sums.known / count, 0.0),
            sums.first_variance,
        )
        return by_parity(
            now, per_path(sign_of(self.product.is_call)), value, sums.forward / count - strike
        )

    def exact(self, law: Law) -> jax.Array:
        if self.product.average == "arithmetic":
            raise no_exact_price(self)
        weights = jnp.arange(len(self.product.fixings), 0, -1) / self._count()
        level = jnp.exp((self._past()[1] + jnp.log(law.forwards).sum(-1)) / self._count())
        convexity = law.log_moment(weights)
        sign = sign_of(self.product.is_call)
        return law.vanilla(level, self.product.strike, sign, weights=weights, convexity=convexity)

    def split(self) -> tuple[Product, Product] | None:
        if self.product.average != "arithmetic":
            return None
        return _LessGeometric(**vars(self.product)), self.product.replace(average="geometric")

    def label(self) -> str:
        return f"{self.product.average} Asian"


class _LessGeometric(Asian):
    """The arithmetic option less the geometric one, conditioned alike so that noise cancels."""


@contract_of.register(_LessGeometric)
class _LessGeometricContract(AsianContract):
    def settle(self, state: _Sums, before: Point, now: Point) -> jax.Array:
        sums, count = self.observe(state, before, now), self._count()
        variance = sums.first_variance * (sums.later_count / count) ** 2
        return self._arithmetic(sums, now) - self._on_lognormal(sums.logs / count, variance)
