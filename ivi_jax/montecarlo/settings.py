"""The options of a simulation."""

import dataclasses
from typing import Any, NamedTuple, TypedDict

import numpy as np
from jax.sharding import Mesh

from ivi_jax.analytic.pricing import require_exact
from ivi_jax.analytic.transforms import require_transform
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import require_choice, require_count, require_known
from ivi_jax.models.base import Model, Process
from ivi_jax.montecarlo.safeguards.cautions import warn_of_inaccuracy
from ivi_jax.multi_market import AnyMarket
from ivi_jax.products.machinery.vanillas import Vanillas, takes_vanillas
from ivi_jax.request.checked import Products, make_request, one_step_between_dates
from ivi_jax.request.request import Request
from ivi_jax.request.step_limits import require_admissible
from ivi_jax.runtime.devices import checked_mesh
from ivi_jax.schemes import stepper_for
from ivi_jax.schemes.base import Scheme
from ivi_jax.schemes.ivi import CoupledIvi, Ivi, IviStepper
from ivi_jax.schemes.stepper import HasExactLaw, Stepper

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


class Level(NamedTuple):
    """One grid of a Richardson extrapolation, and the weight of its price."""

    multiple: int  # It has this many times the request's steps.
    weight: float


@dataclasses.dataclass(frozen=True)
class Settings:
    """The static part of a simulation: each distinct value compiles once."""

    paths: int
    stepper: Stepper
    mesh: Mesh | None = None
    control: str | None = None
    hedges: bool = False  # Set for `control="hedge"`, and `control` is then None.
    conditioning: bool = True
    antithetic: bool = False
    sobol: bool = False
    extrapolate: bool = False
    sticky_moneyness: bool = False  # Derivatives in the spot move the model's table too.
    gives_bias: bool = False  # Estimate the grid's bias instead: price less extrapolated price.
    bundle: int = 1  # Paths whose mean is one sample, so that reverse mode can differentiate it.

    def for_any_paths(self) -> "Settings":
        """These settings with `paths` = 0, so that one program serves any number of paths."""
        return dataclasses.replace(self, paths=0)

    def levels(self) -> list[Level]:
        """The grids of Richardson's extrapolation, the finest first, or the one grid without it."""
        if not (self.extrapolate or self.gives_bias):
            return [Level(1, 1.0)]
        excess = 1 / (2**self.stepper.scheme.weak_order - 1)
        if self.gives_bias:
            return [Level(2, -1 - excess), Level(1, 1 + excess)]
        return [Level(2, 1 + excess), Level(1, -excess)]


def set_up(
    model: Model,
    product: Products,
    market: AnyMarket,
    paths: int = DEFAULT_PATHS,
    steps: int | None = None,
    scheme: str | Scheme = "ivi",
    **options: Any,
) -> tuple[Request, Settings]:
    """All that comes before a simulation: check the input, lay out its grid, and warn."""
    require_known(options, list(Options.__annotations__), "the options")
    request = make_request(model, product, market, steps, grid := options.pop("grid", None))
    if (steps, grid) == (None, None) and is_unbiased(request, stepper_of(request.process, scheme)):
        request, steps = one_step_between_dates(request), 1
    settings = make_settings(request, paths, scheme, **options)
    warn_of_inaccuracy(request, settings.stepper, steps is None and not settings.extrapolate)
    return request, settings


def is_unbiased(request: Request, stepper: Stepper) -> bool:
    """Whether one step between dates gives the model's own price."""
    return stepper.is_exact and not request.stops_at_every_step()


def make_settings(request: Request, paths: int, scheme: str | Scheme, **options: Any) -> Settings:
    """Check a user's options against the request."""
    paths, process = require_count("paths", paths), request.process
    stepper = stepper_of(process, scheme, sobol=options.get("sobol") is True)
    settings = Settings(paths, stepper, checked_mesh(options.pop("mesh", None)), **options)
    for name in ("conditioning", "antithetic", "sobol", "extrapolate"):
        require_choice(name, getattr(settings, name), (False, True))
    require_choice("control", settings.control, (None, "scheme", "model", "hedge"))
    if settings.control and process.asset_count > 1:
        raise InputError(f'several assets take no control, got control="{settings.control}"')
    if settings.control == "hedge":
        _require_martingales(request, stepper)
        settings = dataclasses.replace(settings, control=None, hedges=True)
    if settings.control:
        _require_controls(request)
        require_transform(process, stepper if settings.control == "scheme" else None)
    require_admissible(request, stepper)
    return settings


def stepper_of(process: Process[Any], scheme: str | Scheme, sobol: bool = False) -> Stepper:
    stepper = stepper_for(scheme, process.dynamics(), sobol)
    if process.schemes and (name := stepper.scheme.name) not in process.schemes:
        kind, best = type(process.model).__name__, process.schemes[0]
        raise InputError(f'scheme "{name}" cannot simulate a {kind}: use "{best}"')
    if process.asset_count == 1:
        return stepper
    if type(stepper.scheme) is not Ivi:
        raise InputError('a scheme of your own cannot simulate a MultiAsset: use "ivi"')
    return IviStepper(CoupledIvi())


def _require_martingales(request: Request, stepper: Stepper) -> None:
    if not request.model.has_spot:
        raise InputError(
            f"a learnt hedge needs a spot, which a {type(request.model).__name__} lacks"
        )
    if not isinstance(stepper, HasExactLaw):
        raise InputError(
            f'a learnt hedge would bias scheme "{stepper.scheme.name}", whose martingale may '
            'drift: use scheme="ivi"'
        )


def _require_controls(request: Request) -> None:
    controls = {}
    for index, position in enumerate(request.positions):
        if parts := position.split():
            controls[index] = parts[1]
        elif takes_vanillas(position) and request.model.has_spot:
            controls[index] = Vanillas(np.ones(()), position.all_dates())
    if not controls:
        raise InputError(
            "control needs a product on the spot that is outside a Portfolio and has no Fourier "
            "price of its own"
        )
    require_exact(request.with_products(tuple(controls.values()), list(controls)))
