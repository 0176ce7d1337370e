"""What the simulator shows of its paths: to products, and to users."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, Real
from ivi_jax.checks.display import as_frame
from ivi_jax.checks.errors import InputError
from ivi_jax.numerics.elementary import log


class Paths(NamedTuple):
    """Simulated values at `times`, on the last axis. `spot` is None for a `SquareRoot`.

    For a `MultiAsset`, all but `times` have a further, last axis of assets.

    Under a local volatility or a leverage L, V stands here for the spot's own variance, L^2 V.

    Attributes:
        times: In years.
        variance: V, which is never negative.
        integrated_variance: The integral of V dt from time 0.
        martingale: The integral of sqrt(V) dW from time 0.
        spot: S, in the spot's currency.

    Example:
        >>> paths = ivi.simulate(key, model, [0.5, 1.0], market, paths=1000, steps=16)
        >>> print(round(float(paths.integrated_variance[:, -1].mean()), 2))
        0.05
    """

    times: Any
    variance: jax.Array
    integrated_variance: jax.Array
    martingale: jax.Array
    spot: Any

    def to_frame(self) -> Any:
        """A pandas frame of the fields, with a row for each `path`, `time` and any `asset`."""
        shape = np.shape(self.variance)
        if len(shape) not in (2, 3) or shape[1:2] != np.shape(self.times):
            raise InputError(f"to_frame needs the axes (path, time) and any assets, got {shape}")
        path, date, *asset = np.indices(shape).reshape(len(shape), -1)
        fields = {
            name: np.ravel(x) for name, x in list(self._asdict().items())[1:] if x is not None
        }
        labels = zip(
            ("path", "time", "asset"), (path, np.asarray(self.times)[date], *asset), strict=False
        )
        return as_frame(dict(labels) | fields)


class Date(NamedTuple):
    """One date's values that are the same on all paths."""

    time: jax.Array
    forward: jax.Array  # Today's forward for this date, without cash dividends.
    carry: jax.Array  # log(forward / today's spot), which does not move with that spot.
    discount: jax.Array
    heavy_tailed: jax.Array  # S has mean `forward`, but too heavy a tail for an error bar.
    due: Any = None  # With cash dividends: the amount by which S is about to drop.
    deferral: Any = None  # On the last date: the discount from there to a late payment.

    def payment_discount(self) -> jax.Array:
        return self.discount if self.deferral is None else self.discount * self.deferral

    def scaled(self, factor: Real) -> "Date":
        return self._replace(forward=self.forward * factor)


class Variance(NamedTuple):
    level: jax.Array  # V
    integrated: jax.Array  # The integral of V dt from time 0,
    martingale: jax.Array  # and that of sqrt(V) dW.

    def then(self, level: jax.Array, integrated: Array, martingale: Array) -> "Variance":
        """After a leg that ends at `level`, with these increments."""
        return Variance(level, self.integrated + integrated, self.martingale + martingale)


class LogSpot(NamedTuple):
    """log(S / forward) is `drift` + `shock`, where the shock is Gaussian given all else.

    Conditional Monte Carlo integrates the shock out, by Black's formula with `shock_variance`.
    Where that cannot be done, the shock is part of `drift`.
    """

    drift: jax.Array
    shock_variance: jax.Array
    shock: jax.Array
    normal: jax.Array  # The standard normal behind the latest leg's share of `shock`.
    martingale: jax.Array  # The integral of the spot's vol dB: log S without its drift and jumps.


class Bridge(NamedTuple):
    """What a continuous barrier needs to know of the path between two points."""

    # Sums since time 0:
    quadratic_variation: jax.Array  # Of log S, without its jumps.
    jumps_below: jax.Array  # The moves of log S that a barrier below takes as jumps at steps' ends,
    jumps_above: jax.Array  # and those that a barrier above does: see `models.jumps.JumpStep`.
    # On the leg just crossed:
    correlation: jax.Array  # rho, between the spot and the variance.
    inverse_distance: jax.Array
    """1 / d of `numerics.wedge`, in units of log S. It is 0 where log S is a Brownian bridge.

    An iVi step ends when the variance's Brownian motion meets a line, and begins d from that line.
    """


class Likelihood(NamedTuple):
    """Likelihood ratios of 1, whose derivatives are scores: see `numerics.likelihood_ratio`."""

    ratio: jax.Array  # The ratio of all the shocks drawn so far.
    shock_ratio: jax.Array  # The ratio of the latest leg's shock. It joins `ratio` once drawn.
    tilt_rate: jax.Array
    """The latest leg's `SpotStep.tilt_rate`, for a contract that draws and tilts that shock itself.

    Only `SurvivalPricer` sets it. On the walk's own path it is 0.
    """


class Drops(NamedTuple):
    """Cash dividends so far."""

    paid: jax.Array  # The sum of drop / forward, so that S / forward + `paid` is a martingale.
    last: jax.Array  # The drop of log S as the latest leg began. It is part of the drift.


class Extremes(NamedTuple):
    """The running minimum and maximum of log(S / today's spot), within steps too."""

    lowest: jax.Array
    highest: jax.Array


class Track(NamedTuple):
    """The few fields of a `Point` that are stored for every leg, in float32 but for the date."""

    date: Date
    extremes: Extremes | None
    level: jax.Array  # log(S / forward),
    drift: jax.Array  # and the same without the shock.
    variance: jax.Array  # Before any leverage.
    spot_martingale: jax.Array
    variance_martingale: jax.Array
    quadratic_variation: jax.Array
    paid: Any  # See `Drops`.


class Point(NamedTuple):
    """A block of paths on one date. The last axis of each array is the path, or has length 1.

    JAX drops whatever a product does not read.
    """

    date: Date
    spot: LogSpot
    variance: Variance  # The spot's own: with a leverage L, that is L^2 V.
    driver: Variance  # V itself, before any leverage.
    bridge: Bridge
    weight: jax.Array  # Each path's weight: 1, unless jumps are stratified.
    likelihood: Likelihood | None  # Under a local vol.
    drops: Drops | None  # With cash dividends.
    extremes: Extremes | None = None  # For trades that share one path.
    short_legs: Any = None  # For a spread, which is S less this.

    @property
    def log_return(self) -> jax.Array:
        """log(S / today's spot), with the shock drawn."""
        return self.date.carry + self.spot.drift + self.spot.shock

    @property
    def log_mean(self) -> jax.Array:
        """The mean of log S over the shock."""
        return log(self.date.forward) + self.spot.drift

    @property
    def log_spot(self) -> jax.Array:
        """log S with the shock drawn."""
        return self.log_mean + self.spot.shock

    @property
    def tilt_rate(self) -> Real:
        return 0.0 if self.likelihood is None else self.likelihood.tilt_rate

    def plus_short_legs(self, strike: Array) -> Array:
        """The level that S must reach, for what a product is written on to reach `strike`."""
        return strike if self.short_legs is None else strike + self.short_legs

    def move_since(self, earlier: "Point") -> jax.Array:
        """The change of `log_mean` since `earlier`: the mean of the log return."""
        return (self.date.carry - earlier.date.carry) + (self.spot.drift - earlier.spot.drift)

    def variance_since(self, earlier: "Point") -> jax.Array:
        """The variance of the log return since `earlier`. It leaves out `earlier`'s own shock."""
        return self.spot.shock_variance - earlier.spot.shock_variance

    def drawn(self) -> "Point":
        """The same point with its shock moved into the drift: nothing is left to integrate out."""
        spot, likelihood, zero = self.spot, self.likelihood, jnp.zeros_like(self.spot.shock)
        if likelihood is not None:
            ratio = likelihood.ratio * likelihood.shock_ratio
            likelihood = likelihood._replace(ratio=ratio, shock_ratio=zero + 1)
        spot = spot._replace(drift=spot.drift + spot.shock, shock_variance=zero, shock=zero)
        return self._replace(spot=spot, likelihood=likelihood)

    def scaled(self, factor: Real) -> "Point":
        """The same point, had today's spot and the whole path been `factor` times as high."""
        return self._replace(date=self.date.scaled(factor))

    def drops_after(self, drop: jax.Array, log_spot: Array) -> Drops | None:
        """`drops`, with the next leg's `drop` on a path that is now at `log_spot`."""
        if self.drops is None:
            return None
        return Drops(
            self.drops.paid - jnp.exp(log_spot) * jnp.expm1(drop) / self.date.forward, drop
        )

    def as_track(self) -> Track:
        spot, driver = self.spot, self.driver
        own = spot.drift + spot.shock, spot.drift, driver.level, spot.martingale, driver.martingale
        rest = self.bridge.quadratic_variation, self.drops and self.drops.paid
        return Track(self.date, self.extremes, *jax.tree.map(jnp.float32, own + rest))

    def as_paths(self, has_spot: bool) -> Paths:
        """Points that are stacked by date, as the `Paths` that users see."""
        spot = self.date.forward * jnp.exp(self.spot.drift + self.spot.shock) if has_spot else None
        return Paths(self.date.time, *self.variance, spot)
