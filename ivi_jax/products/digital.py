"""Cash-or-nothing options."""

from typing import Any

import jax

from ivi_jax.checks.data import Array
from ivi_jax.numerics import lognormal
from ivi_jax.numerics.smoothness.judge import JUMPING, Flaw
from ivi_jax.products.base import Traits, contract_of
from ivi_jax.products.european import TerminalContract, TerminalOption
from ivi_jax.products.law import Law
from ivi_jax.products.machinery.options import per_path, sign_of
from ivi_jax.products.point import Point


class Digital(TerminalOption):
    """Pays 1 at `maturity` if S is above `strike`, or below it if not `is_call`.

    Args:
        strike: In the spot's units.
        maturity: In years from today.
        is_call: False for the put.
        payment: When it is paid, in years, if that is later than its last date.

    Example:
        >>> print(round(float(ivi.fourier_price(model, ivi.Digital(100.0, 1.0), market)), 3))
        0.613
    """


@contract_of.register(Digital)
class DigitalContract(TerminalContract):
    def traits(self) -> Traits:
        return super().traits()._replace(steps=128)

    def flaws(self) -> list[Flaw]:
        return [JUMPING]

    def settle(self, state: Any, before: Point, now: Point) -> jax.Array:
        strike = now.plus_short_legs(per_path(self.product.strike))
        sign = per_path(sign_of(self.product.is_call))
        log_forward = now.log_mean + now.spot.shock_variance / 2
        return lognormal.digital(log_forward, strike, now.spot.shock_variance, sign)

    def exact(self, law: Law) -> Array:
        return law.digital(law.forwards[..., 0], self.product.strike, sign_of(self.product.is_call))
