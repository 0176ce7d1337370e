"""Schemes, one file each: a pure step from state and noise to state."""

from ivi_jax.schemes.alfonsi import Alfonsi
from ivi_jax.schemes.base import Scheme
from ivi_jax.schemes.euler import Euler
from ivi_jax.schemes.ivi import Ivi
from ivi_jax.schemes.ivi_simple import IviSimple
from ivi_jax.schemes.qe import Qe, QeMartingale
from ivi_jax.support.errors import InputError

SCHEMES: dict[str, Scheme] = {
    scheme.name: scheme for scheme in (Ivi(), IviSimple(), Qe(), QeMartingale(), Alfonsi(), Euler())
}


def resolve(scheme: str | Scheme) -> Scheme:
    """Return the built-in scheme of that name, or the user's own object."""
    if isinstance(scheme, Scheme):
        return scheme
    if isinstance(scheme, str) and scheme in SCHEMES:
        return SCHEMES[scheme]
    raise InputError(
        f"scheme must be one of {', '.join(map(repr, SCHEMES))} or an instance of a subclass of "
        f"Scheme, got {scheme!r}"
    )
