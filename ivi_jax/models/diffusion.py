"""The continuous part of the spot's move over a leg, given what the variance did."""

from typing import Annotated, Any, ClassVar, NamedTuple

from ivi_jax.checks.data import Array, Real


class SpotStep(NamedTuple):
    """Over a leg, log(S / forward) gains `drift` + sqrt(`shock_variance`) N, for a new normal N."""

    drift: Array
    shock_variance: Array
    quadratic_variation: Array  # That of log S, without the jumps.
    inverse_distance: Array  # In units of log S. See `schemes.stepper.Crossing`.
    leverage: Real  # What multiplied sqrt(V).
    tilt_rate: Real = (
        0.0  # The `rate` of `numerics.likelihood_ratio`. At 0, derivatives are wholly pathwise.
    )
    drop: Any = None  # The part of `drift` that a cash dividend causes, as the leg begins.
    normal: Any = None  # With several assets: N, which they share.


class Increments(NamedTuple):
    """What drives the spot over a leg, whatever its level. On an empty leg the moves are 0."""

    length: Annotated[Array, "row 1"]  # In years.
    correlation: Annotated[Array, "row 1"]
    integrated_variance: Annotated[Array, "row path"]  # U, the integral of V dt.
    martingale: Array  # Z, the integral of sqrt(V) dW.
    spot_variance: Array  # U again, unless the scheme has another for the spot's own noise.
    inverse_distance: Array  # See `schemes.stepper.Crossing`.
    drift: Array  # Added to log S: the scheme's own correction, and the jumps' `drift`.
    jump_variance: Array
    shocks: Any = None  # With several assets: see `montecarlo.paths.joint_step`.

    def levered(self, leverage: Real) -> SpotStep:
        """The step of a spot whose volatility is L sqrt(V), for L = `leverage`.

        Given the variance's path, log S is Gaussian, with the mean rho L Z - L^2 U / 2 and the
        variance (1 - rho^2) L^2 U (Romano and Touzi, 1997).
        """
        rho, variation = self.correlation, leverage**2 * self.integrated_variance
        drift = rho * (leverage * self.martingale) - variation / 2 + self.drift
        variance = (1 - rho) * (1 + rho) * (leverage**2 * self.spot_variance) + self.jump_variance
        return SpotStep(drift, variance, variation, self.inverse_distance / leverage, leverage)


class Diffusion:
    """dS / S = (r - q) dt + sqrt(V) dB. A subclass multiplies sqrt(V) by a leverage."""

    is_local: ClassVar[bool] = False
    """Whether the leverage depends on the spot. Each step must then start from a drawn spot."""

    def plan(
        self, ends: Annotated[Array, "leg row 1"], lengths: Annotated[Array, "leg row 1"]
    ) -> Any:
        """The constants that all paths share, with a leading axis of legs."""
        return ()

    def start(self, shape: tuple[int, int]) -> Any:
        """The memory at time 0, for paths of this (row, path) shape. `step` carries it on."""
        return ()

    def step(
        self, constants: Any, memory: Any, log_spot: Array, driver: Increments
    ) -> tuple[SpotStep, Any]:
        """Cross one leg from `log_spot`, and update the memory."""
        return driver.levered(1.0), memory

    def log_centre(self) -> Real:
        """The log S that its leverage is measured from."""
        return 0.0

    def variance_factor(self, constants: Any, log_spot: Array) -> Real:
        """The squared leverage, at the end of the leg with these constants."""
        return 1.0
