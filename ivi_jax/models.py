"""The models, as plain data."""

from typing import Any, ClassVar, NamedTuple, Self

from ivi_jax.kernels import FractionalKernel, Kernel
from ivi_jax.support.data import Data, Numeric, namespace
from ivi_jax.support.refusals import Refusal
from ivi_jax.support.rules import Rule, finite, non_negative, require_scalar, require_type
from ivi_jax.support.stable import exprel, exprel2


class Dynamics(NamedTuple):
    """What a scheme sees: dV = (a + bV) dt + c sqrt(V) dW, and W's correlation with S."""

    v0: Numeric
    a: Numeric
    b: Numeric
    c: Numeric
    rho: Numeric
    kernel: Any = None  # If there is one, V - v0 is its convolution with dV above.

    def mean_integrated_variance(self, time: Numeric) -> Numeric:
        """The mean of V's integral from 0 to `time`, were there no kernel."""
        return time * (self.v0 * exprel(self.b * time) + self.a * time * exprel2(self.b * time))


def _absorbed(name: str) -> str:
    return (
        f"the simulated derivative in {name} is NaN: with no drift at zero variance, paths are "
        "absorbed there and do not feel it. Use scheme_price, or a small positive value"
    )


class Model(Data):
    """What the pricing functions need from a model."""

    has_spot: ClassVar[bool]
    v0: Numeric

    def _dynamics(self) -> Dynamics:
        raise NotImplementedError

    def _rules(self) -> list[Rule]:
        raise NotImplementedError

    def _pathwise_refusals(self) -> list[Refusal]:
        v0, a, *_ = self._dynamics()
        return [Refusal(self.v0, (v0 == 0) & (a == 0), _absorbed("v0"))]


class SquareRoot(Model):
    """The process dV = (a + bV) dt + c sqrt(V) dW, for v0, a >= 0 and any b and c."""

    has_spot = False
    a: Numeric
    b: Numeric
    c: Numeric

    def _dynamics(self) -> Dynamics:
        return Dynamics(self.v0, self.a, self.b, self.c, namespace(self.c).zeros_like(self.c))

    def _rules(self) -> list[Rule]:
        return [
            non_negative("v0", self.v0),
            non_negative("a", self.a),
            finite("b", self.b),
            finite("c", self.c),
        ]

    def _pathwise_refusals(self) -> list[Refusal]:
        absorbs = (self.a == 0) & ((self.c != 0) | (self.v0 == 0))
        return [*super()._pathwise_refusals(), Refusal(self.a, absorbs, _absorbed("a"))]


class SpotModel(Model):
    """What Heston and its Volterra relatives share."""

    has_spot = True
    kappa: Numeric
    theta: Numeric
    sigma: Numeric
    rho: Numeric

    def _dynamics(self) -> Dynamics:
        return Dynamics(self.v0, self.kappa * self.theta, -self.kappa, self.sigma, self.rho)

    def _rules(self) -> list[Rule]:
        return [
            non_negative("v0", self.v0),
            non_negative("kappa", self.kappa),
            non_negative("theta", self.theta),
            non_negative("sigma", self.sigma),
            Rule("rho", self.rho, abs(self.rho) <= 1, "from -1 to 1 (a fraction, not a percent)"),
        ]

    def _pathwise_refusals(self) -> list[Refusal]:
        absorbs = (self.sigma != 0) | (self.v0 == 0)
        no_kappa, no_theta = absorbs & (self.kappa == 0), absorbs & (self.theta == 0)
        return [
            *super()._pathwise_refusals(),
            Refusal(self.kappa, no_kappa & ~no_theta, _absorbed("kappa")),
            Refusal(self.theta, no_theta & ~no_kappa, _absorbed("theta")),
            Refusal((self.kappa, self.theta), no_kappa & no_theta, _absorbed("both"), order=2),
        ]


class Heston(SpotModel):
    """dS/S = (r - q) dt + sqrt(V) dB and dV = kappa (theta - V) dt + sigma sqrt(V) dW.

    B and W have correlation `rho`. `v0` and `theta` are variances: 0.04 is a 20% volatility.
    """

    @property
    def variance(self) -> SquareRoot:
        """The variance process alone."""
        return SquareRoot(*self._dynamics()[:4])


class RoughHeston(SpotModel):
    """Heston with V(t) = v0 + the integral of K(t - s) (kappa (theta - V) ds + sigma sqrt(V) dW).

    K(t) = t^(hurst - 1/2) / Gamma(hurst + 1/2), with 0 < hurst <= 1/2. At 1/2 it is `Heston`.
    """

    hurst: Numeric

    def _dynamics(self) -> Dynamics:
        return super()._dynamics()._replace(kernel=FractionalKernel(self.hurst))

    def _rules(self) -> list[Rule]:
        return [*super()._rules(), *FractionalKernel(self.hurst)._rules()]

    def _pathwise_refusals(self) -> list[Refusal]:
        absorbs = (self.hurst == 0.5) & (self.kappa * self.theta == 0)
        return [*super()._pathwise_refusals(), Refusal(self.hurst, absorbs, _absorbed("hurst"))]


class VolterraHeston(SpotModel):
    """`RoughHeston` with any `Kernel` for K."""

    kernel: Kernel

    def _as_arrays(self) -> Self:
        require_type("kernel", self.kernel, Kernel, "a Kernel, such as ExponentialKernel")
        return super()._as_arrays()

    def _dynamics(self) -> Dynamics:
        return super()._dynamics()._replace(kernel=self.kernel)

    def _rules(self) -> list[Rule]:
        return [*super()._rules(), *self.kernel._rules()]


def model_as_arrays(model: Model) -> Model:
    """Check a user's model for type and shape, and convert its fields."""
    require_type("model", model, Model, "a model, such as Heston")
    model = model._as_arrays()
    for name, value in vars(model).items():
        if not isinstance(value, Kernel):
            require_scalar(name, value)
    return model
