"""The simpler iVi scheme of the paper's Remark 1.2."""

from ivi_jax.checks.data import Array
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.schemes.ivi import Constants, Ivi


class IviSimple(Ivi):
    """iVi's draw, with the drift taken at the right end of the step instead of solved for."""

    name = "ivi-simple"

    def init(self, model: Dynamics, dt: Array) -> Constants:
        slope = dt / (1 - model.b * dt)
        half = model.a * dt / 2
        return Constants(slope, level=half * slope, sigma=slope * model.c, gain=1 / dt, floor=half)

    def limits(self, model: Dynamics, dt: Array) -> dict[str, Array]:
        room = 1 - model.b * dt
        martingale = "the martingale condition rho sigma dt <= 1 + kappa dt"
        return {
            "the condition 1 - b dt > 0": room > 0,
            martingale: model.rho * model.c * dt <= room,
        }
