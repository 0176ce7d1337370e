"""The coordinates a fit moves in, and the constraints on them.

Positive parameters move by their logarithms. Bounds and the Feller condition are then linear.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ivi_jax.models import Heston, Model, RoughHeston, model_as_arrays
from ivi_jax.records import field_names
from ivi_jax.support.data import Numeric, as_array, namespace
from ivi_jax.support.errors import InputError
from ivi_jax.support.rules import enforce, require_choice, require_known, require_type

Bounds = Mapping[str, tuple[float | None, float | None]]

_SMALLEST = 1e-10  # Stands for a lower bound of 0 on a logarithmic axis.
_TOUCHING = 1e-9


class _Axis(NamedTuple):
    logarithmic: bool
    low: float
    high: float
    usual: float = 1.0  # The size of an ordinary change.


_AXES = {
    "v0": _Axis(True, 1e-6, 25.0, 0.04),
    "kappa": _Axis(True, 1e-3, 100.0),
    "theta": _Axis(True, 1e-6, 25.0, 0.04),
    "sigma": _Axis(True, 1e-3, 20.0, 0.5),
    "rho": _Axis(False, -0.999, 0.999),
    "hurst": _Axis(False, 0.005, 0.5),
}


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
        require_choice("the model to calibrate", type(template), (Heston, RoughHeston))
        names = field_names(template)
        require_known(fixed, names, "fixed")
        require_known(bounds, names, "bounds")
        self.template = model_as_arrays(template.replace(**fixed))
        enforce(self.template._rules())
        self.names = [name for name in names if name not in fixed]
        if not self.names:
            raise InputError("every parameter is fixed: there is nothing to calibrate")
        self.logarithmic = np.array([_AXES[name].logarithmic for name in self.names])
        self.usual = np.array([_AXES[name].usual for name in self.names])
        ranges = {name: self._range(name, bounds.get(name, (None, None))) for name in names}
        for name in fixed.keys() & bounds.keys():
            if not ranges[name][0] <= fixed[name] <= ranges[name][1]:
                raise InputError(f"{name} is fixed at {fixed[name]}, outside its bounds")
        self.low, self.high = (
            self._coordinates([ranges[name][side] for name in self.names]) for side in (0, 1)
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
        default = _AXES[name].low, _AXES[name].high
        low, high = (
            usual if end is None or end in (math.inf, -math.inf) else float(as_array(end, name))
            for end, usual in zip(given, default, strict=True)
        )
        for end in {low, high} - set(default):
            enforce(model_as_arrays(self.template.replace(**{name: end}))._rules())
        if not low < high:
            raise InputError(f"bounds of {name} must have low < high, got ({low:g}, {high:g})")
        return low, high

    def _add_feller(self, fixed: Mapping[str, float]) -> None:
        """sigma^2 <= 2 kappa theta."""
        powers = {"sigma": 2.0, "kappa": -1.0, "theta": -1.0}
        normal = np.array([powers.get(name, 0.0) for name in self.names])
        held = sum(p * math.log(max(fixed[n], 1e-150)) for n, p in powers.items() if n in fixed)
        limit = math.log(2) - held - 1e-12
        if normal @ np.where(normal > 0, self.low, self.high) > limit:
            raise InputError("no parameters within the bounds and fixed values meet feller")
        if normal.any():
            self.normals, self.limits = np.vstack([self.normals, normal]), np.r_[self.limits, limit]
            self.labels.append("feller")

    def _coordinates(self, values: Numeric) -> Numeric:
        return np.where(self.logarithmic, np.log(np.maximum(values, _SMALLEST)), values)

    def point_of(self, model: Model) -> np.ndarray:
        return self._coordinates([float(getattr(model, name)) for name in self.names])

    def values(self, point: Numeric) -> Numeric:
        xp = namespace(point)
        return xp.where(self.logarithmic, xp.exp(point), point)

    def model_at(self, point: Numeric) -> Model:
        return self.template.replace(**dict(zip(self.names, self.values(point), strict=True)))

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """Each parameter's derivative in its coordinate."""
        return np.where(self.logarithmic, np.exp(point), 1.0)

    def stretches(self, point: np.ndarray) -> np.ndarray:
        """How many times its own value a parameter must gain to make an ordinary change."""
        return np.maximum(self.usual / self.slopes(point), 1.0)

    def touching(self, point: np.ndarray) -> np.ndarray:
        """Which constraints the point sits on."""
        return np.flatnonzero(self.limits - self.normals @ point < _TOUCHING)

    def is_cornered(self, point: np.ndarray) -> bool:
        """Whether a positive parameter has run to a default bound, far from any usual value."""
        axes = [_AXES[name] for name in self.names]
        ends = [self._coordinates(end) for end in ([x.low for x in axes], [x.high for x in axes])]
        return bool((self.logarithmic & (abs(point - np.array(ends)) < _TOUCHING)).any())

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
