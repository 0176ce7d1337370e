"""What a model tells `calibrate`."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np


class Axis(NamedTuple):
    """A parameter's default bounds. A `logarithmic` one is fitted in its logarithm."""

    logarithmic: bool
    low: float
    high: float
    usual: float = 1.0  # The size of an ordinary change.


class Sketch(NamedTuple):
    """A first guess at Heston's parameters, from the quotes nearest the money."""

    v0: float
    kappa: float
    theta: float
    sigma: float
    rho: float
    maturities: np.ndarray  # The quotes' distinct maturities.
    fixed: Mapping[str, Any]  # The fields that the caller holds fixed.


class Fitting(abc.ABC):
    axes: ClassVar[Mapping[str, Axis]]
    """The fields to fit. Any other keeps the value that it starts with."""

    @abc.abstractmethod
    def guesses(self, sketch: Sketch) -> list[Any]:
        """Starting models, all of one shape. A fit with no start tries each, and keeps the best."""

    def implausibilities(self, model: Any) -> list[str]:
        """What is implausible about a fitted model, in words."""
        return []
