"""Options with a barrier on each side."""

from typing import Any

import numpy as np

from ivi_jax.checks.data import (
    NOTHING,
    Array,
    Field,
    Numeric,
    OptionalField,
    field,
    optional,
    static,
)
from ivi_jax.checks.rules import Rule, positive
from ivi_jax.products.base import Corridor, contract_of
from ivi_jax.products.machinery.knock import Knock, KnockContract


class DoubleBarrier(Knock):
    """A European that dies, or comes to life, when S touches `lower` or `upper`.

    `kind` is "knock-out" or "knock-in". The other terms are those of `Barrier`.

    Args:
        strike, lower, upper: In the spot's units.
        maturity: In years from today.
        kind: What a touch of either barrier does.
        is_call: False for the put.
        monitoring, rebate, rebate_at, touched, payment: As in `Barrier`.

    Example:
        >>> call = ivi.DoubleBarrier(100.0, 1.0, lower=80.0, upper=130.0, monitoring=[0.5, 1.0])
        >>> print(round(float(ivi.price(key, model, call, market).value), 1))
        6.9
    """

    strike: Field
    maturity: Field
    lower: Field
    upper: Field
    kind: str = static(default="knock-out")
    is_call: Field = field(default=True)
    monitoring: OptionalField = field(default=None)
    rebate: Field = optional(default=NOTHING)

    @classmethod
    def no_touch(
        cls, maturity: Numeric, lower: Numeric, upper: Numeric, **terms: Any
    ) -> "DoubleBarrier":
        """Pays 1 at maturity if S stays between the barriers. `terms` are the class's keywords."""
        terms.setdefault("rebate", 1.0)
        return cls(0.0, maturity, lower, upper, "knock-in", False, **terms)


class _AnyDoubleBarrier(DoubleBarrier):
    style: Field = field(default=None, kw_only=True)


@contract_of.register(DoubleBarrier)
class DoubleBarrierContract(KnockContract[DoubleBarrier]):
    elementwise = ("strike", "is_call", "maturity", "lower", "upper", "rebate", "touched")
    kinds, general_kind = ("knock-out", "knock-in"), _AnyDoubleBarrier

    def levels(self) -> tuple[Array, ...]:
        return self.product.lower, self.product.upper

    def rules(self) -> list[Rule]:
        lower, upper = self.product.lower, self.product.upper
        in_order = Rule("upper", upper + 0 * lower, upper > lower, "above lower")
        return [*super().rules(), positive("lower", lower), positive("upper", upper), in_order]

    def corridor(self, spot: Array) -> Corridor | None:
        option = self.product
        if option.monitoring is not None:
            return None
        strike = np.clip(option.strike, option.lower, option.upper)
        pays = np.log(np.where(option.is_call != 0, option.upper / strike, strike / option.lower))
        below, above = np.log(spot / option.lower), np.log(spot / option.upper)
        width = np.where(pays > 0, pays, np.log(option.upper / option.lower))
        return Corridor(np.where(below < -above, below, above), width)
