"""The square-root process alone."""

from ivi_jax.checks.data import Field, namespace
from ivi_jax.checks.rules import Rule, finite, non_negative
from ivi_jax.models.base import Model, Process, absorbed, process_of
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.models.jumps import Sampling
from ivi_jax.numerics.refusals import Refusal


class SquareRoot(Model):
    """The process dV = (a + bV) dt + c sqrt(V) dW, for v0, a >= 0 and any b and c.

    It has no spot, so it serves for products on its integral: bonds and variance swaps.

    Args:
        v0: Its value today.
        a: The drift at 0, per year. It is kappa theta in Heston's terms.
        b: The drift's slope in V, per year: -kappa.
        c: Its volatility: sigma.

    Example:
        >>> short_rate = ivi.SquareRoot(v0=0.03, a=0.02, b=-0.5, c=0.1)
        >>> print(round(float(ivi.fourier_price(short_rate, ivi.ZeroCouponBond(5.0), market)), 4))
        0.8352
    """

    has_spot = False
    v0: Field
    a: Field
    b: Field
    c: Field


@process_of.register(SquareRoot)
class SquareRootProcess(Process[SquareRoot]):
    def rules(self) -> list[Rule]:
        model = self.model
        signs = [non_negative("v0", model.v0), non_negative("a", model.a)]
        return [*signs, finite("b", model.b), finite("c", model.c)]

    def dynamics(self) -> Dynamics:
        model = self.model
        return Dynamics(model.v0, model.a, model.b, model.c, namespace(model.c).zeros_like(model.c))

    def refusals(self, sampling: Sampling) -> list[Refusal]:
        v0, a, c = self.model.v0, self.model.a, self.model.c
        return [
            absorbed("v0", when=(a == 0) & (v0 == 0)),
            absorbed("a", when=(a == 0) & ((c != 0) | (v0 == 0))),
        ]
