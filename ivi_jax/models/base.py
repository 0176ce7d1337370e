"""A model is plain data. Its `Process` tells the engines what that data means."""

import abc
import dataclasses
import functools
from typing import Any, ClassVar, Generic, TypeVar

import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, Data, Mask, Real, as_arrays, input_fields, magnitude
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import Rule, require_scalar, require_type
from ivi_jax.market import Market
from ivi_jax.models.diffusion import Diffusion
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.models.fitting import Fitting
from ivi_jax.models.jumps import NoJumps, Sampling
from ivi_jax.models.table import SpotTable
from ivi_jax.numerics.refusals import Inputs, Refusal


class Model(Data):
    """Base of all models."""

    has_spot: ClassVar[bool] = True


SomeModel = TypeVar("SomeModel", bound=Model)


class Process(abc.ABC, Generic[SomeModel]):
    """What the engines ask of a model. Register a subclass with `@process_of.register(kind)`.

    The model's fields are arrays here, and may be traced. Three methods are required.
    """

    fitting: ClassVar[Fitting | None] = None
    """How to calibrate the model, if that can be done."""

    list_fields: ClassVar[tuple[str, ...]] = ()
    """The fields that may hold a list of numbers. The others hold one."""

    vega_unit: ClassVar[str] = "per 1 of sqrt(v0)"

    schemes: ClassVar[tuple[str, ...] | None] = None
    """The names of the schemes that can simulate it, unless all can."""

    asset_count: int = 1

    has_own_grid: bool = False
    """Whether it is simulated on `own_grid`. Otherwise the products choose the steps."""

    is_fitted_to_its_grid: ClassVar[bool] = False
    """Whether `own_grid` is part of the model, so a finer one would be no nearer the market."""

    def __init__(self, model: SomeModel) -> None:
        self.model = model

    @abc.abstractmethod
    def rules(self) -> list[Rule]:
        """The allowed range of each field. Raise here for a wrong shape."""

    @abc.abstractmethod
    def dynamics(self) -> Dynamics:
        """The variance's coefficients: each one number, or one for each piece between `breaks`."""

    @abc.abstractmethod
    def refusals(self, sampling: Sampling) -> list[Refusal]:
        """The derivatives that simulated paths cannot give, at the model's values."""

    def breaks(self) -> Array:
        """The increasing times at which the coefficients change. They join every time grid."""
        return np.zeros(0)

    def own_grid(self, horizon: Array) -> Array:
        """The increasing ends of its steps, which reach `horizon`. A date replaces one nearby."""
        return np.zeros(0)

    def roughness(self, ends: Array, market: Market) -> float:
        """How much its vol bends in the spot within steps with these ends. Values are concrete."""
        return 0.0

    def aged(self, elapsed: Real) -> SomeModel:
        """The model as seen `elapsed` years from now, for theta: its own dates come nearer."""
        return self.model

    def with_spot_moved(self, ratio: Real) -> SomeModel:
        """The model under sticky moneyness: each `SpotTable` moves with the spot, by `ratio`."""
        tables = {name: x for name, x in vars(self.model).items() if isinstance(x, SpotTable)}
        return self.model.replace(
            **{n: x.replace(centre=x.centre * ratio) for n, x in tables.items()}
        )

    def diffusion(self) -> Diffusion:
        """The continuous part of the spot's moves, given the variance."""
        return Diffusion()

    def jumps(self, sampling: Sampling) -> NoJumps:
        """The spot's jumps."""
        return NoJumps()

    def assets(self, market: Any) -> list[tuple[Model, Market]]:
        """The one-asset models that it is made of, each with its market."""
        return [(self.model, market)]

    def unsmoothed(self) -> tuple[Mask, str]:
        """Whether the variance's path leaves no shock to integrate out, and why it would not."""
        is_spent = (magnitude(self.dynamics().rho) == 1).any()
        return is_spent, "at |rho| = 1 nothing is left to smooth it"

    def require_shapes(self) -> None:
        """Raise if a field that holds one number has more."""
        for name, value in input_fields(self.model).items():
            if name not in self.list_fields and not isinstance(value, Data):
                require_scalar(name, value)

    def own_axes(self, name: str, axes: int) -> int:
        """How many of a field's `axes`, from the last, are the model's own and not a sweep's."""
        return min(axes, name in self.list_fields)

    def numbers(self) -> SomeModel:
        """The model with only what its Greeks are derivatives in."""
        return without_tables(self.model)

    def with_numbers(self, numbers: SomeModel) -> SomeModel:
        return self.model.replace(**{n: x for n, x in vars(numbers).items() if x is not None})

    def as_slopes(self, numbers: SomeModel) -> SomeModel:
        """Derivatives that are shaped like `numbers`, as users see them in `Greeks.model`."""
        return numbers

    def variance_parameters(self) -> tuple[str, ...]:
        """The fields that move V. The others move the spot alone."""
        return tuple(name for name in input_fields(self.model) if name != "rho")

    def spot_vol(self, spot: Array) -> Array:
        """The spot's volatility today."""
        return jnp.sqrt(self.dynamics().v0)

    def with_vol(self, shift: Real) -> SomeModel:
        """The model with the spot's vol about `shift` higher at every maturity."""
        raise InputError(f"a {type(self.model).__name__} has no vol of a spot to move")

    def vega(self, slopes: Any) -> Array:
        """The derivative in today's vol, from `slopes`, the derivatives in the model's fields."""
        return 2 * jnp.sqrt(self.dynamics().v0) * slopes.v0


@functools.singledispatch
def process_of(model: Model) -> Process[Any]:
    raise InputError(f"{type(model).__name__} is not a model that the engines know")


def fitting_of(kind: Any) -> Fitting | None:
    """The `Fitting` of a class of model that can be calibrated, and None for anything else."""
    return getattr(process_of.dispatch(kind), "fitting", None) if isinstance(kind, type) else None


def absorbed(*names: str, when: Any, order: int = 1) -> Refusal:
    reason = (
        f"the simulated derivative in {' and '.join(names)} is NaN: with no drift at zero "
        "variance, paths are absorbed there and do not feel it. Use scheme_price, or a small "
        "positive value"
    )
    return Refusal(Inputs(names), when.any(), reason, order)


def model_as_arrays(model: SomeModel) -> SomeModel:
    """Check a user's model for type and shape, and convert its fields."""
    require_type("model", model, Model, "a model, such as a Heston or a fit's .model")
    process_of(model := as_arrays(model)).require_shapes()
    return model


def model_rules(model: Model) -> list[Rule]:
    return process_of(model).rules()


def number_fields(kind: Any) -> list[str]:
    """The fields of a model, or of its class, that are not tables."""
    return [each.name for each in dataclasses.fields(kind) if each.type is not SpotTable]


def without_tables(model: SomeModel) -> SomeModel:
    """The model with None for each table, whose thousands of numbers are not parameters."""
    return model.replace(**dict.fromkeys(vars(model).keys() - number_fields(model)))


def numbers_of(model: Model) -> dict[str, Any]:
    """Each parameter of a model without a kernel, in order, named as "kappa" or "theta[0]"."""
    return {
        f"{name}{list(index) if index else ''}": number
        for name, value in input_fields(without_tables(model)).items()
        if value is not None
        for index, number in np.ndenumerate(np.asarray(value))
    }
