"""The options of a simulation."""

import dataclasses
import functools
from typing import TypedDict

import jax
from jax.sharding import Mesh

from ivi_jax.grid import require_admissible
from ivi_jax.models import Dynamics
from ivi_jax.montecarlo.devices import flatten_mesh
from ivi_jax.request import Request
from ivi_jax.schemes import resolve
from ivi_jax.schemes.base import Scheme
from ivi_jax.support.data import is_traced, peek
from ivi_jax.support.errors import InputError, warn
from ivi_jax.support.rules import require_choice, require_count, require_known

DEFAULT_PATHS = 2**18
DEFAULT_STEPS = 32
_MOST_STEPS = 2**24  # On one path.


class Options(TypedDict, total=False):
    """The keyword options that `price` and `greeks` share."""

    conditioning: bool
    antithetic: bool
    sobol: bool
    extrapolate: bool
    control: str | None
    mesh: Mesh | None


@dataclasses.dataclass(frozen=True)
class Settings:
    """The static part of a simulation: each distinct value compiles once."""

    paths: int
    steps: int
    scheme: Scheme
    mesh: Mesh | None = None
    control: str | None = None
    conditioning: bool = True
    antithetic: bool = False
    sobol: bool = False
    extrapolate: bool = False

    def levels(self) -> list[tuple[int, float]]:
        """Each grid's steps and its weight in the estimate, the finest first."""
        if not self.extrapolate:
            return [(self.steps, 1.0)]
        excess = 1 / (2**self.scheme.weak_order - 1)
        return [(2 * self.steps, 1 + excess), (self.steps, -excess)]


def make_settings(
    request: Request, paths: int, steps: int, scheme: str | Scheme, options: Options
) -> Settings:
    """Check a user's options against the request."""
    require_known(options, list(Options.__annotations__), "the options")
    paths = require_count("paths", paths)
    steps = require_count("steps", steps, most=_MOST_STEPS // request.calendar.dates.shape[-1])
    options = options | {"mesh": flatten_mesh(options.get("mesh"))}
    stepper = resolve(scheme, request.dynamics())
    stepper = stepper._for_sobol() if options.get("sobol") is True else stepper
    settings = Settings(paths, steps, stepper, **options)
    for name in ("conditioning", "antithetic", "sobol", "extrapolate"):
        require_choice(name, getattr(settings, name), (False, True))
    require_choice("control", settings.control, (None, "scheme", "model"))
    if settings.control and not any(product._controlled() for product in request.products):
        raise InputError("control needs an arithmetic Asian: no other product has a control")
    require_admissible(request, settings.scheme, steps)
    _warn_of_heavy_tails(peek(request), settings)
    return settings


def _warn_of_heavy_tails(request: Request, settings: Settings) -> None:
    exposed = [product._label() for product in request.products if product._feels_heavy_tails]
    inputs = request.dynamics(), request.calendar.intervals()
    if not exposed or is_traced(inputs) or inputs[0].rho * inputs[0].c <= 0:
        return
    with jax.ensure_compile_time_eval():
        heavy = bool(_heavy_tailed(settings.scheme, *inputs, settings.steps).any())
    if heavy:
        warn(
            f"with this positive rho the spot has a very heavy tail: if the {exposed[0]} grows "
            "with the spot, both its price and its error bar are likely too low"
        )


@functools.partial(jax.jit, static_argnums=(0, 3))
def _heavy_tailed(scheme: Scheme, model: Dynamics, intervals: jax.Array, steps: int) -> jax.Array:
    return scheme._heavy_tailed(model, intervals, steps)
