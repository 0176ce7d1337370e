"""The coefficients of the variance, which are all that a scheme sees of a model."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ivi_jax.checks.data import Array, Real
from ivi_jax.numerics.stable import exprel, exprel2

_VARYING = ("a", "b", "c", "rho")


class Dynamics(NamedTuple):
    """dV = (a + bV) dt + c sqrt(V) dW, and W's correlation with S.

    A coefficient that changes with time is an array: by piece in a `Process`, and with the axes
    (row, leg) on a `TimeGrid`. A scheme gets those of its own step.
    """

    v0: Array
    a: Array
    b: Array
    c: Array
    rho: Array
    kernel: Any = None  # If there is one, V - v0 is its convolution with dV above.

    def varied(self, change: Callable[[Array], Array]) -> "Dynamics":
        """These dynamics with `change` applied to each coefficient that changes with time."""
        own = {name: getattr(self, name) for name in _VARYING}
        return self._replace(**{name: change(x) for name, x in own.items() if x.ndim})

    def at(self, *index: Any) -> "Dynamics":
        return self.varied(lambda x: x[index])

    def on_leg(self, leg: Any) -> "Dynamics":
        """The coefficients on one leg: from the axes (row, leg) to (row, 1)."""
        return self.at(slice(None), leg, None)

    def mean_integrated_variance(self, time: Real) -> Array:
        """The mean of V's integral from 0 to `time`. Approximate with pieces or a kernel."""
        a, b = self.a.mean(), self.b.mean()
        return time * (self.v0 * exprel(b * time) + a * time * exprel2(b * time))
