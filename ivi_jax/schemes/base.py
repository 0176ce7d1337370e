"""What a scheme is: the interface that users implement. `stepper` drives it."""

import abc
from typing import Any, NamedTuple

import jax

from ivi_jax.checks.data import Array, Mask
from ivi_jax.models.dynamics import Dynamics

NO_STEP = 1e-6
"""Stands for the length of an empty step, whose result is discarded."""


class Noise(NamedTuple):
    """One step's independent random numbers, one of each for every path.

    Attributes:
        normal: Standard normal.
        uniform: Strictly inside (0, 1), and finest near 0.

    Example:
        >>> noise = ivi.Noise(normal=np.array([-1.0, 1.0]), uniform=np.array([0.3, 0.8]))
        >>> 0.1 * noise.normal  # The martingale's move, over a step with an integral of V of 0.01.
        array([-0.1,  0.1])
    """

    normal: jax.Array
    uniform: jax.Array


class Step(NamedTuple):
    """The result of one step. log S then gains, with N a new normal,

    -integrated_variance / 2 + rho martingale + drift + sqrt((1 - rho^2) spot_variance) N.

    Args:
        variance: V at the end of the step. Where it is negative, it is reported as 0.
        integrated_variance: The integral of V dt over the step.
        martingale: That of sqrt(V) dW.
        drift: A correction of log S. 0 if absent.
        spot_variance: `integrated_variance` if absent.

    Example:
        >>> ivi.Step(variance=0.04, integrated_variance=0.01, martingale=0.1).drift is None
        True
    """

    variance: jax.Array
    integrated_variance: jax.Array
    martingale: jax.Array
    drift: jax.Array | None = None
    spot_variance: jax.Array | None = None


class Scheme(abc.ABC):
    """Subclass this to add a scheme. Each instance is compiled, and again if it changes.

    `init` works out what all steps of one length share, and `step` takes one.

    Attributes:
        name: For messages.
        weak_order: The power of the step's length in its bias, which extrapolation uses.
        differentiable: Whether autodiff through `step` is unbiased. If not, it is refused.

    Example:
        >>> class Frozen(ivi.Scheme):
        ...     def init(self, model, dt):
        ...         return dt
        ...     def step(self, dt, variance, noise):
        ...         u = variance * dt
        ...         return ivi.Step(variance, u, u**0.5 * noise.normal)
        >>> print(ivi.price(key, model, ivi.VarianceSwap(1.0), scheme=Frozen()).value.round(6))
        0.023
    """

    name: str = "custom"
    weak_order: float = 1
    differentiable: bool = False
    """Whether autodiff through `step` is unbiased in the model and in the step length."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    @abc.abstractmethod
    def init(self, model: Dynamics, dt: jax.Array) -> Any:
        """Return what all steps of length `dt` share: a pytree of arrays, elementwise in `dt`."""

    @abc.abstractmethod
    def step(self, constants: Any, variance: jax.Array, noise: Noise) -> Step:
        """Advance a block of paths by one step."""

    def limits(self, model: Dynamics, dt: Array) -> dict[str, Array]:
        """Map each condition that a step must meet, in words, to where `dt` meets it."""
        return {}

    def derivative_faults(self, model: Dynamics) -> dict[str, Mask | bool]:
        """Map each reason not to trust autodiff through `step`, in words, to whether it applies."""
        return {"its draws jump as they move": not self.differentiable}
