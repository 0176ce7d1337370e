"""The transform of a whole model: its variance's law leg by leg, and its spot's own motion."""

import dataclasses
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.analytic.riccati import heston_riccati
from ivi_jax.analytic.volterra_riccati import volterra_transform
from ivi_jax.checks.data import Array, Data, Real, static
from ivi_jax.checks.errors import NoExactPriceError
from ivi_jax.models.base import Model, Process, process_of
from ivi_jax.models.spot import Sampling
from ivi_jax.request.timeline import timeline_of
from ivi_jax.schemes.affine import log_transform
from ivi_jax.schemes.stepper import HasExactLaw, Stepper
from ivi_jax.schemes.stepping import Stepping


def require_transform(process: Process[Any], stepper: Stepper | None) -> None:
    """Raise if the model has none, or the scheme if one is given."""
    if (motion := process.spot_motion(Sampling())).reads_spot:
        motion.exponent(np.zeros(()))  # It raises, with the model's own reason.
    if stepper is not None and not isinstance(stepper, HasExactLaw):
        raise NoExactPriceError(
            f'the law of scheme "{stepper.scheme.name}" is not known: use "ivi"'
        )


@dataclasses.dataclass(frozen=True)
class Transform:
    """That of a scheme on a grid, or by default of the model itself."""

    stepper: Stepper | None = None
    stepping: Stepping = Stepping(1)

    def __call__(
        self,
        model: Model,
        intervals: Annotated[Array, "grid date"],
        u: Annotated[Array, "date grid any"],
        w: Real = 0.0,
    ) -> Annotated[jax.Array, "grid any"]:
        """log E[exp(sum of u_j R_j + w U)], where log(S / forward) gains R_j on interval j.

        For real arguments, an infinite moment is not finite. On the real axis of complex ones, it
        is not finite or not real.
        """
        require_transform(process := process_of(model), self.stepper)
        motion = process.spot_motion(Sampling()).exponent(u)
        timeline, legs = timeline_of(process, jnp.cumsum(intervals, -1)), intervals
        if len(process.breaks()):
            legs, u = timeline.lengths(), jnp.take_along_axis(u, timeline.owners().T[..., None], 0)
        if isinstance(self.stepper, HasExactLaw):
            exponent = self.stepper.log_transform(timeline.dynamics, legs, u, w, self.stepping)
        elif timeline.dynamics.kernel is None:
            exponent = log_transform(heston_riccati, timeline.dynamics, legs, u, w)
        else:
            exponent = volterra_transform(timeline.dynamics, legs, u, w)
        return exponent + (intervals.T[..., None] * motion).sum(0) if jnp.ndim(motion) else exponent


class Exponent(Data):
    """Maps (u, w=0), with the axes (grid, any), to log E[exp((tilt + u weights) . R + w U)]."""

    transform: Transform = static()
    model: Model
    intervals: Annotated[Array, "grid date"]
    tilt: Annotated[Real, "#date #grid 1"]
    weights: Annotated[Array, "date #grid 1"]

    def __call__(self, u: Array | complex, w: Real = 0.0) -> jax.Array:
        return self.transform(self.model, self.intervals, self.tilt + self.weights * u, w)

    def ripple(self, power: Annotated[Array, "grid"]) -> tuple[Array, Array] | None:
        """See `SpotMotion.ripple`."""
        model, intervals = jax.lax.stop_gradient((self.model, self.intervals))
        return process_of(model).spot_motion(Sampling()).ripple(power, intervals.sum(-1))
