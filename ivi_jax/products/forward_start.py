"""Options whose strike is set on a later date."""

import functools
from typing import Any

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
from ivi_jax.support.data import Numeric, namespace
from ivi_jax.support.rules import Rule, non_negative, require_broadcastable


class ForwardStart(Product):
    """Pays (S - strike S_start)^+ at `maturity`, or the put. `strike` 1 is at the money."""

    _feels_heavy_tails = True
    strike: Numeric
    start: Numeric
    maturity: Numeric
    is_call: Numeric = True

    def _rules(self) -> list[Rule]:
        require_broadcastable(start=self.start.shape, maturity=self.maturity.shape)
        start = self.start + 0 * self.maturity
        return [
            *option_rules(self.strike, self.is_call),
            non_negative("maturity", self.maturity),
            Rule("start", start, (start >= 0) & (start <= self.maturity), "from 0 to maturity"),
        ]

    def _dates(self) -> Numeric:
        xp = namespace(self.start, self.maturity)
        return xp.stack(xp.broadcast_arrays(self.start, self.maturity), -1)

    def _resolution(self) -> Resolution:
        return Resolution(512, graded=True)

    def _settle(self, state: Any, before: Point, now: Point) -> jax.Array:
        strike, sign = per_path(self.strike), per_path(sign_of(self.is_call))
        spread = now.spread - before.spread
        log_growth = now.log_mean - before.log_mean + spread / 2
        value = functools.partial(lognormal.vanilla, log_growth, strike, spread)
        per_share = by_parity(now, sign, value, now.forward / before.forward - strike)
        return jnp.exp(before.log_mean + before.spread / 2) * per_share

    def _exact(self, law: Law) -> jax.Array:
        first, last = law.forwards[..., 0], law.forwards[..., 1]
        powers = {"tilt": jnp.array([1.0, 0.0]), "weights": jnp.array([0.0, 1.0])}
        return first * law.vanilla(last / first, self.strike, sign_of(self.is_call), **powers)
