"""How the spot moves, given what the variance did."""

from collections.abc import Callable
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np

from ivi_jax.checks.data import Array, Mask, Real


class Sampling(NamedTuple):
    """What a simulation needs of its paths."""

    weighted: bool = True  # They are only averaged, so they may be drawn from another law.
    watched: bool = False  # Every step is a leg, and a product looks inside it.


class Passage(NamedTuple):
    """One leg of the variance, for a block of paths. An empty leg has increments of 0."""

    constants: Any  # This leg's part of the motion's own plan.
    length: Annotated[Array, "grid 1"]  # In years.
    correlation: Array
    integrated_variance: Annotated[Array, "grid path"]
    martingale: Annotated[Array, "grid path"]
    drift: Real  # The scheme's own correction of log S.
    spot_variance: Annotated[
        Array, "grid path"
    ]  # The integrated variance, as the scheme has it for S.
    confinement: Annotated[Array, "grid path"]  # See `schemes.stepper.Crossing`.
    log_spot: Annotated[Array, "grid path"]  # At the start. Only for a motion that `reads_spot`.


class Move(NamedTuple):
    """Over a leg, log(S / forward) gains `drift` + sqrt(`shock_variance`) N, for a new normal N."""

    drift: Array
    shock_variance: Array
    clock: Array  # The quadratic variation of its continuous part.
    confinement: Array  # The passage's, in units of log S.
    jumps: tuple[Real, Real] = (0.0, 0.0)
    """If `watched`: the part of `drift` that a barrier below, or above, sees at the leg's end."""
    weight: Real = 1.0
    """Of each copy so far. A path's value is the weighted sum of its copies'."""
    leverage: Real = 1.0
    """What multiplied sqrt(V). Products and users see the spot's variance, with it."""
    pull: Real = 0.0
    """How fast a likelihood ratio should take the path's derivatives over: see `numerics.pull`."""
    drop: Any = None
    """The part of `drift` that a cash dividend causes, as the leg begins. The walk adds it."""


MotionDraw = Callable[[], tuple[Array, Array]]
"""A normal and a uniform for each variance path, for this leg alone."""


class SpotMotion:
    """dS / S = (r - q) dt + sqrt(V) dB. Subclasses add jumps or a leverage function."""

    reads_spot: ClassVar[bool] = False
    """If so, every step is a leg, and only the last one's noise can be integrated out."""

    copies: int = 1
    """Spot paths for each variance path. The path axis holds all first copies, then all second."""

    def plan(
        self, ends: Annotated[Array, "leg grid 1"], lengths: Annotated[Array, "leg grid 1"]
    ) -> Any:
        """What all paths share, with a leading axis of legs."""
        return ()

    def start(self, shape: tuple[int, int]) -> Any:
        """What the motion remembers at time 0, for variance paths of this (grid, path) shape."""
        return ()

    def move(self, memory: Any, passage: Passage, draw: MotionDraw) -> tuple[Move, Any]:
        """Cross one leg, and update the memory."""
        rho, u = passage.correlation, passage.integrated_variance
        drift = rho * passage.martingale - u / 2 + passage.drift
        shock_variance = (1 - rho) * (1 + rho) * passage.spot_variance
        return Move(drift, shock_variance, u, passage.confinement), memory

    def variance_factor(self, constants: Any, log_spot: Array) -> Real:
        """The spot's variance over V, at the end of the leg with these constants."""
        return 1.0

    def exponent(self, power: Annotated[Array, "..."]) -> Real:
        """What the motion adds to log E[(S / forward)^power] in a year, beyond this class's.

        Raise `NoExactPriceError` if its law is not of that form.
        """
        return 0.0

    def ripple(self, power: Array, years: Array) -> tuple[Array, Array] | None:
        """If the transform oscillates along `power` + iu: how fast, and up to which u."""
        return None

    def is_heavy_tailed(self, years: Array) -> Mask:
        """Whether the motion gives S too heavy a tail for an error bar."""
        return np.False_

    def jump_returns(self) -> tuple[Real, Real]:
        """What the jumps up, and the jumps down, add to S in a year, as shares of it."""
        return 0.0, 0.0
