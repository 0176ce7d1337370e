"""Cash-or-nothing options."""

from typing import Any

import jax

from ivi_jax.products.base import Law, Point, Resolution, per_path, sign_of
from ivi_jax.products.european import TerminalOption
from ivi_jax.support import lognormal
from ivi_jax.support.smoothness import JUMP


class Digital(TerminalOption):
    """Pays 1 at `maturity` if S is above `strike`, or below it if not `is_call`."""

    def _smoothness(self) -> int:
        return JUMP

    def _resolution(self) -> Resolution:
        return Resolution(128)

    def _settle(self, state: Any, before: Point, now: Point) -> jax.Array:
        strike, sign = per_path(self.strike), per_path(sign_of(self.is_call))
        return lognormal.digital(now.log_mean + now.spread / 2, strike, now.spread, sign)

    def _exact(self, law: Law) -> jax.Array:
        return law.digital(law.forwards[..., 0], self.strike, sign_of(self.is_call))
