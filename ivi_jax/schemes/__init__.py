"""Schemes, one file each: a pure step from state and noise to state."""

from typing import cast

from ivi_jax.checks.errors import InputError
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.models.kernels import ExponentialKernel
from ivi_jax.schemes.alfonsi import Alfonsi
from ivi_jax.schemes.base import Scheme
from ivi_jax.schemes.euler import Euler
from ivi_jax.schemes.exact import Exact, ExactStepper
from ivi_jax.schemes.factors import FactorStepper
from ivi_jax.schemes.ivi import Ivi, IviStepper
from ivi_jax.schemes.ivi_simple import IviSimple
from ivi_jax.schemes.qe import Qe, QeMartingale
from ivi_jax.schemes.stepper import Stepper
from ivi_jax.schemes.volterra import VolterraStepper

SCHEMES: dict[str, Scheme] = {
    scheme.name: scheme
    for scheme in (Ivi(), IviSimple(), Qe(), QeMartingale(), Alfonsi(), Euler(), Exact())
}


def stepper_for(scheme: str | Scheme, model: Dynamics, sobol: bool = False) -> Stepper:
    """Drive the built-in scheme of that name, or the user's own, as suits the model."""
    if not isinstance(scheme, Scheme) and not (isinstance(scheme, str) and scheme in SCHEMES):
        raise InputError(
            f"scheme must be one of {', '.join(map(repr, SCHEMES))} or a Scheme of your own, "
            f"got {scheme!r}"
        )
    chosen = SCHEMES[scheme] if isinstance(scheme, str) else scheme
    if type(chosen) in (Qe, QeMartingale, Exact):
        chosen = cast(type[Qe], type(chosen))(by_inversion=sobol)
    if not isinstance(chosen, Ivi):
        if model.kernel is None:
            return (ExactStepper if isinstance(chosen, Exact) else Stepper)(chosen)
        raise InputError(
            f'scheme "{chosen.name}" cannot simulate a rough or Volterra model: use "ivi"'
        )
    if model.kernel is None:
        return IviStepper(type(chosen)(by_inversion=sobol))
    kind = FactorStepper if isinstance(model.kernel, ExponentialKernel) else VolterraStepper
    return kind(Ivi(by_inversion=sobol))
