"""Schemes, one file each: a pure step from state and noise to state."""

from ivi_jax.kernels import ExponentialKernel
from ivi_jax.models import Dynamics
from ivi_jax.schemes.alfonsi import Alfonsi
from ivi_jax.schemes.base import Scheme
from ivi_jax.schemes.euler import Euler
from ivi_jax.schemes.factors import FactorIvi
from ivi_jax.schemes.ivi import Ivi
from ivi_jax.schemes.ivi_simple import IviSimple
from ivi_jax.schemes.qe import Qe, QeMartingale
from ivi_jax.schemes.volterra import VolterraIvi
from ivi_jax.support.errors import InputError

SCHEMES: dict[str, Scheme] = {
    scheme.name: scheme for scheme in (Ivi(), IviSimple(), Qe(), QeMartingale(), Alfonsi(), Euler())
}


def resolve(scheme: str | Scheme, model: Dynamics) -> Scheme:
    """The built-in scheme of that name, in the form that suits the model, or the user's own."""
    if not isinstance(scheme, Scheme) and not (isinstance(scheme, str) and scheme in SCHEMES):
        raise InputError(
            f"scheme must be one of {', '.join(map(repr, SCHEMES))} or a Scheme of your own, "
            f"got {scheme!r}"
        )
    chosen = SCHEMES[scheme] if isinstance(scheme, str) else scheme
    if model.kernel is None:
        return chosen
    if not isinstance(chosen, Ivi):
        raise InputError(
            f'scheme "{chosen.name}" cannot simulate a rough or Volterra model: use "ivi"'
        )
    return FactorIvi() if isinstance(model.kernel, ExponentialKernel) else VolterraIvi()
