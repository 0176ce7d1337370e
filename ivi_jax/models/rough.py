"""Rough Heston, and Heston with any memory kernel."""

import math
from typing import Any, ClassVar

from ivi_jax.checks.data import Field
from ivi_jax.checks.rules import Rule
from ivi_jax.models.base import absorbed, process_of
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.models.fitting import Axis, Sketch
from ivi_jax.models.heston import HestonFamily, HestonFitting, HestonProcess
from ivi_jax.models.jumps import Sampling
from ivi_jax.models.kernels import FractionalKernel, Kernel, kernel_rules
from ivi_jax.numerics.refusals import Refusal


class RoughHeston(HestonFamily):
    """Heston with V(t) = v0 + the integral of K(t - s) (kappa (theta - V) ds + sigma sqrt(V) dW).

    K(t) = t^(hurst - 1/2) / Gamma(hurst + 1/2), with 0 < hurst <= 1/2. At 1/2 it is `Heston`.

    Args:
        v0, kappa, theta, sigma, rho: As in `Heston`.
        hurst: The roughness of V. Fits to stock indices give about 0.1.

    Example:
        >>> rough = ivi.RoughHeston(0.04, 0.3, 0.04, 0.4, -0.7, hurst=0.1)
        >>> print(round(float(ivi.fourier_price(rough, ivi.European(100.0, 1.0), market)), 2))
        7.62
    """

    hurst: Field


class VolterraHeston(HestonFamily):
    """`RoughHeston` with any `Kernel` for K.

    Args:
        v0, kappa, theta, sigma, rho: As in `Heston`.
        kernel: A `FractionalKernel`, an `ExponentialKernel` or a `Kernel` of your own.

    Example:
        >>> kernel = ivi.ExponentialKernel(weights=[1.0], rates=[0.0])  # K = 1 is Heston's model.
        >>> volterra = ivi.VolterraHeston(0.04, 2.0, 0.04, 0.5, -0.7, kernel)
        >>> print(round(float(ivi.fourier_price(volterra, ivi.VarianceSwap(1.0), market)), 4))
        0.0388
    """

    kernel: Kernel


class RoughFitting(HestonFitting):
    axes: ClassVar = HestonFitting.axes | {"hurst": Axis(False, 0.005, 0.5)}

    def guesses(self, sketch: Sketch) -> list[Any]:
        # The kernel's peak does some of the work of kappa and sigma.
        kappa, sigma = min(sketch.kappa, 1.0), 2.4 * math.sqrt(sketch.theta)
        return [RoughHeston(sketch.v0, kappa, sketch.theta, sigma, sketch.rho, 0.2)]


@process_of.register(RoughHeston)
class RoughProcess(HestonProcess[RoughHeston]):
    fitting = RoughFitting()

    def rules(self) -> list[Rule]:
        return [*super().rules(), *kernel_rules(self.dynamics().kernel)]

    def dynamics(self) -> Dynamics:
        return super().dynamics()._replace(kernel=FractionalKernel(self.model.hurst))

    def refusals(self, sampling: Sampling) -> list[Refusal]:
        absorbs = (self.model.hurst == 0.5) & (self.dynamics().a == 0)
        return [*super().refusals(sampling), absorbed("hurst", when=absorbs)]


@process_of.register(VolterraHeston)
class VolterraProcess(HestonProcess[VolterraHeston]):
    fitting = None

    def rules(self) -> list[Rule]:
        return [*super().rules(), *kernel_rules(self.model.kernel)]

    def dynamics(self) -> Dynamics:
        return super().dynamics()._replace(kernel=self.model.kernel)
