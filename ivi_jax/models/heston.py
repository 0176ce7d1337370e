"""Heston's model, and what its relatives share with it."""

from typing import Any, ClassVar, TypeVar

from ivi_jax.checks.data import Array, Field, Real, magnitude, namespace
from ivi_jax.checks.rules import Rule, non_negative
from ivi_jax.models.base import Model, Process, absorbed, process_of
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.models.fitting import Axis, Fitting, Sketch
from ivi_jax.models.jumps import Sampling
from ivi_jax.models.square_root import SquareRoot
from ivi_jax.numerics.refusals import Inputs, Refusal


class HestonFamily(Model):
    """The five parameters that Heston's relatives begin with."""

    v0: Field
    kappa: Field
    theta: Field
    sigma: Field
    rho: Field


class Heston(HestonFamily):
    """dS/S = (r - q) dt + sqrt(V) dB and dV = kappa (theta - V) dt + sigma sqrt(V) dW.

    B and W have correlation `rho`. `v0` and `theta` are variances: 0.04 is a 20% volatility.

    Args:
        v0: Today's variance, 0 or more.
        kappa: The speed at which it reverts, per year.
        theta: The variance that it reverts to.
        sigma: The volatility of the variance.
        rho: The correlation, from -1 to 1.

    Example:
        >>> heston = ivi.Heston(v0=0.04, kappa=2.0, theta=0.04, sigma=0.5, rho=-0.7)
        >>> print(round(float(ivi.fourier_price(heston, ivi.European(100.0, 1.0), market)), 2))
        8.25
    """

    @property
    def variance(self) -> SquareRoot:
        """The variance process alone."""
        dynamics = HestonProcess(self).dynamics()
        return SquareRoot(dynamics.v0, dynamics.a, dynamics.b, dynamics.c)


class HestonFitting(Fitting):
    axes: ClassVar = {
        "v0": Axis(True, 1e-6, 25.0, 0.04),
        "kappa": Axis(True, 1e-3, 100.0),
        "theta": Axis(True, 1e-6, 25.0, 0.04),
        "sigma": Axis(True, 1e-3, 20.0, 0.5),
        "rho": Axis(False, -0.999, 0.999),
    }

    def guesses(self, sketch: Sketch) -> list[Any]:
        return [Heston(*sketch[:5])]


Relative = TypeVar("Relative", bound=HestonFamily)


@process_of.register(Heston)
class HestonProcess(Process[Relative]):
    fitting: ClassVar[Fitting | None] = HestonFitting()

    def rules(self) -> list[Rule]:
        model, correlation = self.model, "from -1 to 1 (a fraction, not a percent)"
        return [
            non_negative("v0", model.v0),
            non_negative("kappa", model.kappa),
            non_negative("theta", model.theta),
            non_negative("sigma", model.sigma),
            Rule("rho", model.rho, magnitude(model.rho) <= 1, correlation),
        ]

    def dynamics(self) -> Dynamics:
        model = self.model
        return Dynamics(model.v0, model.kappa * model.theta, -model.kappa, model.sigma, model.rho)

    def with_vol(self, shift: Real) -> Relative:
        def moved(variance: Array) -> Array:
            xp = namespace(variance, shift)
            return xp.maximum(xp.sqrt(variance) + shift, 0.0) ** 2

        return self.model.replace(v0=moved(self.model.v0), theta=moved(self.model.theta))

    def refusals(self, sampling: Sampling) -> list[Refusal]:
        model = self.model
        absorbs = (model.sigma != 0).any() | (model.v0 == 0)
        no_kappa, no_theta = absorbs & (model.kappa == 0), absorbs & (model.theta == 0)
        reason = "the simulated derivative in rho is NaN at |rho| = 1: use scheme_price"
        return [
            Refusal(Inputs(("rho",)), (magnitude(model.rho) == 1).any(), reason, spot_only=True),
            absorbed("v0", when=(model.v0 == 0) & (self.dynamics().at(0).a == 0)),
            absorbed("kappa", when=no_kappa & ~no_theta),
            absorbed("theta", when=no_theta & ~no_kappa),
            absorbed("kappa", "theta", when=no_kappa & no_theta, order=2),
        ]
