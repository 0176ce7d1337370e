"""The options of a simulation."""

import dataclasses
from typing import Any, TypedDict

import numpy as np
from jax.sharding import Mesh

from ivi_jax.analytic.pricing import require_exact
from ivi_jax.analytic.transforms import require_transform
from ivi_jax.checks.data import known_values
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import require_choice, require_count, require_known
from ivi_jax.montecarlo.safeguards.cautions import (
    warn_of_coarse_grid,
    warn_of_heavy_tails,
    warn_of_two_edges,
)
from ivi_jax.products.abilities import control_of
from ivi_jax.products.machinery.vanillas import Vanillas, takes_vanillas
from ivi_jax.request.checked import Request
from ivi_jax.request.grid import choose_stepping, require_admissible
from ivi_jax.runtime.devices import checked_mesh
from ivi_jax.schemes import stepper_for
from ivi_jax.schemes.base import Scheme
from ivi_jax.schemes.stepper import Stepper
from ivi_jax.schemes.stepping import Stepping

DEFAULT_PATHS = 2**18


class Options(TypedDict, total=False):
    """The keyword options that `price` and `greeks` share."""

    grid: str | None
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
    stepping: Stepping
    stepper: Stepper
    mesh: Mesh | None = None
    control: str | None = None
    conditioning: bool = True
    antithetic: bool = False
    sobol: bool = False
    extrapolate: bool = False
    gives_bias: bool = False  # In place of the price: what extrapolation would take from it.
    bundle: int = 1  # Paths whose mean is one sample, so that reverse mode can differentiate it.

    def for_any_paths(self) -> "Settings":
        """For a program that does not depend on their number, and so is compiled once."""
        return dataclasses.replace(self, paths=0)

    def levels(self) -> list[tuple[Stepping, float]]:
        """Each grid and its weight in the estimate, the finest first."""
        if not (self.extrapolate or self.gives_bias):
            return [(self.stepping, 1.0)]
        excess = 1 / (2**self.stepper.scheme.weak_order - 1)
        finer = self.stepping.with_steps(2 * self.stepping.steps)
        if self.gives_bias:
            return [(finer, -1 - excess), (self.stepping, 1 + excess)]
        return [(finer, 1 + excess), (self.stepping, -excess)]


def make_settings(
    request: Request, paths: int, steps: int | None, scheme: str | Scheme, options: Options
) -> Settings:
    """Check a user's options against the request."""
    require_known(options, list(Options.__annotations__), "the options")
    paths = require_count("paths", paths)
    rest: dict[str, Any] = {**options, "mesh": checked_mesh(options.get("mesh"))}
    stepping = choose_stepping(request, steps, rest.pop("grid", None))
    stepper = stepper_for(scheme, request.process.dynamics(), sobol=options.get("sobol") is True)
    if request.process.own_steps() and stepper.scheme.name != "ivi":
        kind, name = type(request.model).__name__, stepper.scheme.name
        raise InputError(f'scheme "{name}" cannot simulate a {kind}: use "ivi"')
    settings = Settings(paths, stepping, stepper, **rest)
    for name in ("conditioning", "antithetic", "sobol", "extrapolate"):
        require_choice(name, getattr(settings, name), (False, True))
    require_choice("control", settings.control, (None, "scheme", "model"))
    if settings.control:
        _require_controls(request, settings)
    require_admissible(request, stepper, stepping)
    warn_of_heavy_tails(known_values(request), stepper, stepping)
    warn_of_two_edges(known_values(request))
    if steps is None and not settings.extrapolate:
        warn_of_coarse_grid(known_values(request), stepping)
    return settings


def _require_controls(request: Request, settings: Settings) -> None:
    controls = {}
    for index, contract in enumerate(request.contracts):
        if parts := control_of(contract):
            controls[index] = parts[1]
        elif takes_vanillas(contract) and request.model.has_spot:
            controls[index] = Vanillas(np.ones(()), contract.dates())
    if not controls:
        raise InputError(
            "control needs a product on the spot that is outside a Portfolio and has no Fourier "
            "price of its own"
        )
    for index, control in controls.items():
        require_exact(request.alone(index, control))
    require_transform(request.process, settings.stepper if settings.control == "scheme" else None)
    # The scheme's law is that of `steps` on every leg, which these two grids are not.
    shares_steps = (
        request.dividends() and request.stops_at_every_step() and len(request.process.breaks())
    )
    if settings.control == "scheme" and (request.spacing(settings.stepping) or shares_steps):
        grid = "a piecewise model's with cash dividends" if shares_steps else "a Portfolio's own"
        raise InputError(f'control="scheme" has no exact mean on this grid, {grid}: use "model"')
