"""The transform of a whole model: its variance's law leg by leg, and its jumps."""

from typing import Annotated, Any

import jax
import jax.numpy as jnp

from ivi_jax.analytic.volterra_riccati import volterra_transform
from ivi_jax.checks.data import Array, Data, Real, static
from ivi_jax.checks.errors import NoExactPriceError
from ivi_jax.models.base import Model, Process, process_of
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.models.jumps import Sampling
from ivi_jax.request.time_grid import TimeGrid
from ivi_jax.schemes.affine import log_transform
from ivi_jax.schemes.riccati import heston_riccati
from ivi_jax.schemes.stepper import HasExactLaw, Stepper
from ivi_jax.schemes.stepping import Stepping


def require_transform(process: Process[Any], stepper: Stepper | None) -> None:
    """Raise if the model has no transform, or if `stepper` is given and its law is not known."""
    if process.asset_count > 1:
        raise NoExactPriceError(
            "a MultiAsset has no transform, so no Fourier price or exact bias: use price()"
        )
    if process.diffusion().is_local:
        raise NoExactPriceError(
            "a model with a local volatility has no transform, so no Fourier price, exact bias or "
            "control: use price(), or pde_price() for a LocalVol's Europeans"
        )
    if stepper is not None and not isinstance(stepper, HasExactLaw):
        name = stepper.scheme.name
        raise NoExactPriceError(f'the law of scheme "{name}" is not known: use "ivi"')


class Transform(Data):
    """The log transform of a scheme on a time grid, or with no `stepper` of the model itself.

    It leaves out any leverage: see `require_transform`.
    """

    model: Model
    dynamics: Dynamics
    lengths: Annotated[Array, "row leg"]
    stepper: Stepper | None = static()
    stepping: Stepping = static()

    @classmethod
    def on(cls, grid: TimeGrid, model: Model, stepper: Stepper | None = None) -> "Transform":
        return cls(model, grid.dynamics(process_of(model)), grid.lengths(), stepper, grid.stepping)

    def __call__(
        self, u: Annotated[Array, "leg row any"], w: Real = 0.0
    ) -> Annotated[jax.Array, "row any"]:
        """log E[exp(sum of u_j R_j + w U)], where log(S / forward) gains R_j on leg j.

        An infinite moment gives a result that is not finite. If the arguments are real numbers of
        a complex type, it may instead give one that is not real.
        """
        dynamics, lengths = self.dynamics, self.lengths
        if isinstance(self.stepper, HasExactLaw):
            exponent = self.stepper.log_transform(dynamics, lengths, u, w, self.stepping)
        elif dynamics.kernel is None:
            exponent = log_transform(heston_riccati, dynamics, lengths, u, w)
        else:
            exponent = volterra_transform(dynamics, lengths, u, w)
        jumps = process_of(self.model).jumps(Sampling()).exponent(u)
        return exponent + (lengths.T[..., None] * jumps).sum(0) if jnp.ndim(jumps) else exponent

    def on_rows(self, rows: Array) -> "Transform":
        shape = self.lengths.shape
        dynamics = self.dynamics.varied(lambda x: jnp.broadcast_to(x, shape)[rows])
        return self.replace(dynamics=dynamics, lengths=self.lengths[rows])


class Exponent(Data):
    """Maps (u, w=0), with the axes (row, any), to log E[exp((tilt + u weights) . R + w U)]."""

    transform: Transform
    tilt: Annotated[Real, "#leg #row 1"]
    weights: Annotated[Array, "leg #row 1"]

    def __call__(self, u: Array | complex, w: Real = 0.0) -> jax.Array:
        return self.transform(self.tilt + self.weights * u, w)

    def ripple(self, power: Annotated[Array, "row"]) -> tuple[Array, Array] | None:
        """How fast, and up to which u, jumps make the transform oscillate along `power` + iu."""
        transform = jax.lax.stop_gradient(self.transform)
        return (
            process_of(transform.model).jumps(Sampling()).ripple(power, transform.lengths.sum(-1))
        )
