"""Options with one barrier."""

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
from ivi_jax.checks.rules import Rule, positive, require_choice
from ivi_jax.products.base import Corridor, contract_of
from ivi_jax.products.machinery.knock import TINY, Knock, KnockContract

KINDS = ("up-and-out", "up-and-in", "down-and-out", "down-and-in")


class Barrier(Knock):
    """A European that dies ("-out") or comes to life ("-in") when S touches `barrier`.

    `kind` is "up-and-out", "up-and-in", "down-and-out" or "down-and-in". `monitoring` lists the
    only dates that count: include 0 for today, and maturity for the last day. With None every
    instant counts, through the chance of a touch inside each step, which is exact with any local
    vol frozen over the step.

    `rebate` is paid instead of the option: by a knock-out at the touch, or with
    `rebate_at="maturity"` then, and by a knock-in at maturity. `touched` says that a touch came
    before today. A rebate that was due at it is then no longer part of the price.

    Args:
        strike, barrier: In the spot's units.
        maturity: In years from today.
        kind: The barrier's side, and what a touch does.
        is_call: False for the put.
        monitoring: Increasing times in years, or None.
        rebate: An amount of currency.
        rebate_at: "touch" or "maturity".
        touched: True or False.
        payment: When it is paid, in years, if that is later than its last date.

    Example:
        >>> call = ivi.Barrier(strike=100.0, maturity=1.0, barrier=130.0, kind="up-and-out")
        >>> print(round(float(ivi.price(key, model, call, market, steps=32).value), 1))
        6.6
    """

    strike: Field
    maturity: Field
    barrier: Field
    kind: str = static()
    is_call: Field = field(default=True)
    monitoring: OptionalField = field(default=None)
    rebate: Field = optional(default=NOTHING)

    @classmethod
    def one_touch(
        cls, maturity: Numeric, barrier: Numeric, direction: str, **terms: Any
    ) -> "Barrier":
        """Pays 1 if S touches a barrier that is "up" or "down". `terms` are more keywords."""
        require_choice("direction", direction, ("up", "down"))
        terms.setdefault("rebate", 1.0)
        return cls(0.0, maturity, barrier, f"{direction}-and-out", False, **terms)

    @classmethod
    def no_touch(
        cls, maturity: Numeric, barrier: Numeric, direction: str, **terms: Any
    ) -> "Barrier":
        """Pays 1 at maturity if S never does."""
        touch = cls.one_touch(maturity, barrier, direction, **terms)
        return touch.replace(kind=f"{direction}-and-in")


class _AnyBarrier(Barrier):
    style: Field = field(default=None, kw_only=True)


@contract_of.register(Barrier)
class BarrierContract(KnockContract[Barrier]):
    elementwise = ("strike", "is_call", "maturity", "barrier", "rebate", "touched")
    kinds, general_kind = KINDS, _AnyBarrier

    def levels(self) -> tuple[Array, ...]:
        return (self.product.barrier,)

    def rules(self) -> list[Rule]:
        return [*super().rules(), positive("barrier", self.product.barrier)]

    def corridor(self, spot: Array) -> Corridor | None:
        option, side = self.product, self.style().side
        if option.monitoring is not None:
            return None
        edge = side * np.log(np.maximum(option.strike, TINY) / option.barrier)
        bounded = (edge > 0) & ((option.is_call != 0) != (side > 0))
        return Corridor(np.log(spot / option.barrier), np.where(bounded, edge, np.inf))
