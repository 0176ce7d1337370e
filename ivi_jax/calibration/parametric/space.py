"""The coordinates a fit moves in, and the constraints on them.

Positive parameters move by their logarithms. Bounds and the Feller condition are then linear.
"""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ivi_jax.checks.data import Array, as_array, field_names, namespace
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import enforce, require_choice, require_known, require_type
from ivi_jax.models import MODELS
from ivi_jax.models.base import Model, fitting_of, model_as_arrays, model_rules, numbers_of
from ivi_jax.models.fitting import Fitting

Bounds = Mapping[str, tuple[float | None, float | None]]

_SMALLEST = 1e-10  # Stands for a lower bound of 0 on a logarithmic axis.
_TOUCHING = 1e-9


def require_fitting(kind: Any) -> Fitting:
    if (fitting := fitting_of(kind)) is None:
        known = ", ".join(model.__name__ for model in MODELS.values() if fitting_of(model))
        given = getattr(kind, "__name__", repr(kind))
        others = "model=LocalVol, or calibrate_leverage for a LocalStochasticVol"
        raise InputError(
            f"the model to calibrate must be one of {known}, got {given}; or use {others}"
        )
    return fitting


def as_plain(model: Any) -> Any:
    """A model of floats, and of NumPy arrays where it holds lists."""
    return jax.tree.map(lambda x: np.array(x, float) if np.ndim(x) else float(x), model)


class Space:
    """The free parameters of `template`, confined to `normals @ point <= limits`."""

    def __init__(
        self,
        template: Model,
        fixed: Mapping[str, float] | None,
        bounds: Bounds | None,
        feller: bool,
    ) -> None:
        fixed, bounds = {} if fixed is None else fixed, {} if bounds is None else bounds
        require_type("fixed", fixed, Mapping, "a dictionary from parameter to value")
        require_type("bounds", bounds, Mapping, "a dictionary from parameter to (low, high)")
        require_choice("feller", feller, (False, True))
        self.fitting = require_fitting(type(template))
        fields = self.fitting.axes
        require_known(fixed, field_names(template), "fixed")
        require_known(bounds, fields, "bounds")
        self.template = model_as_arrays(template.replace(**fixed))
        enforce(model_rules(self.template))
        numbers = list(numbers_of(self.template))
        owners = [name.partition("[")[0] for name in numbers]
        self.free = [i for i, name in enumerate(owners) if name in fields and name not in fixed]
        """The places of the coordinates among all the model's numbers."""
        if not self.free:
            raise InputError("every parameter is fixed: there is nothing to calibrate")
        self.names = [numbers[i] for i in self.free]  # As in "theta[1]",
        self.owners = [owners[i] for i in self.free]  # whose field is "theta".
        self.axes = [fields[name] for name in self.owners]
        self.logarithmic = np.array([axis.logarithmic for axis in self.axes])
        self.usual = np.array([axis.usual for axis in self.axes])
        ranges = {name: self._range(name, bounds.get(name, (None, None))) for name in fields}
        for name in fixed.keys() & bounds.keys():
            if (np.clip(fixed[name], *ranges[name]) != fixed[name]).any():
                raise InputError(f"{name} is fixed at {fixed[name]}, outside its bounds")
        self.low, self.high = (
            self._coordinates([ranges[name][side] for name in self.owners]) for side in (0, 1)
        )
        identity = np.eye(len(self.names))
        self.normals = np.concatenate([-identity, identity])
        self.limits = np.concatenate([-self.low, self.high])
        self.labels = self.names * 2
        if feller:
            self._add_feller(fixed)

    def _range(self, name: str, given: Any) -> tuple[float, float]:
        if not isinstance(given, list | tuple) or len(given) != 2:
            raise InputError(f"bounds of {name} must be a pair (low, high), got {given!r}")
        default = self.fitting.axes[name].low, self.fitting.axes[name].high
        low, high = (
            usual if end is None or end in (math.inf, -math.inf) else float(as_array(end, name))
            for end, usual in zip(given, default, strict=True)
        )
        for end in {low, high} - set(default):
            enforce(model_rules(model_as_arrays(self.template.replace(**{name: end}))))
        if not low < high:
            raise InputError(f"bounds of {name} must have low < high, got ({low:g}, {high:g})")
        return low, high

    def _add_feller(self, fixed: Mapping[str, float]) -> None:
        """sigma^2 <= 2 kappa theta."""
        powers = {"sigma": 2.0, "kappa": -1.0, "theta": -1.0}
        if not powers.keys() <= numbers_of(self.template).keys():
            raise InputError("feller needs one number for each of kappa, theta and sigma")
        normal = np.array([powers.get(name, 0.0) for name in self.names])
        held = sum(p * math.log(max(fixed[n], 1e-150)) for n, p in powers.items() if n in fixed)
        limit = math.log(2) - held - 1e-12
        if normal @ np.where(normal > 0, self.low, self.high) > limit:
            raise InputError("no parameters within the bounds and fixed values meet feller")
        if normal.any():
            self.normals, self.limits = np.vstack([self.normals, normal]), np.r_[self.limits, limit]
            self.labels.append("feller")

    def _coordinates(self, values: np.ndarray | list[float]) -> np.ndarray:
        return np.where(self.logarithmic, np.log(np.maximum(values, _SMALLEST)), values)

    def point_of(self, model: Model) -> np.ndarray:
        """For a model like the template. One number may stand for all of a list."""
        values = [
            np.broadcast_to(getattr(model, name), getattr(self.template, name).shape).ravel()
            for name in dict.fromkeys(self.owners)
        ]
        return self._coordinates(np.concatenate(values))

    def values(self, point: Array) -> Array:
        xp = namespace(point)
        return xp.where(self.logarithmic, xp.exp(point), point)

    def by_field(self, rows: Array) -> dict[str, Array]:
        """Split a first axis of coordinates among the free fields, each in its own shape."""
        fields = {}
        for name in dict.fromkeys(self.owners):
            start, field = self.owners.index(name), getattr(self.template, name)
            fields[name] = rows[start : start + field.size].reshape(field.shape + rows.shape[1:])
        return fields

    def model_at(self, point: Array) -> Model:
        return self.template.replace(**self.by_field(self.values(point)))

    def steps_between_pieces(self) -> np.ndarray:
        """The matrix of differences between neighbouring pieces of each piecewise parameter."""
        neighbours = np.array(self.owners[1:]) == np.array(self.owners[:-1])
        return np.diff(np.eye(len(self.owners)), axis=0)[neighbours]

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """Each parameter's derivative in its coordinate."""
        return np.where(self.logarithmic, np.exp(point), 1.0)

    def stretches(self, point: np.ndarray) -> np.ndarray:
        """max(1, each parameter's usual change / its value): large where the parameter is tiny."""
        return np.maximum(self.usual / self.slopes(point), 1.0)

    def touching(self, point: np.ndarray) -> np.ndarray:
        """Which constraints the point sits on."""
        return np.flatnonzero(self.limits - self.normals @ point < _TOUCHING)

    def is_cornered(self, point: np.ndarray) -> bool:
        """Whether a positive parameter has run to a default bound, far from any usual value."""
        ends = self._coordinates(np.transpose([(axis.low, axis.high) for axis in self.axes]))
        return bool((self.logarithmic & (abs(point - ends) < _TOUCHING)).any())

    def project(self, point: np.ndarray) -> np.ndarray:
        """The nearest allowed point."""
        inside = np.clip(point, self.low, self.high)
        normal, limit = self.normals[-1], self.limits[-1]
        if normal @ inside <= limit:
            return inside
        short, enough = 0.0, 1e3  # Bisect on the Feller constraint's multiplier.
        for _ in range(64):
            middle = (short + enough) / 2
            moved = np.clip(point - middle * normal, self.low, self.high)
            short, enough = (short, middle) if normal @ moved <= limit else (middle, enough)
        return np.clip(point - enough * normal, self.low, self.high)

    def directions(self, held: np.ndarray) -> np.ndarray:
        """An orthonormal basis, in columns, of the moves that stay on the `held` constraints."""
        if not len(held):
            return np.eye(len(self.names))
        _, sizes, rows = np.linalg.svd(self.normals[held])
        return rows[(sizes > 1e-9).sum() :].T
