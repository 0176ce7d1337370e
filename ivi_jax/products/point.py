"""What the simulator shows of its paths: to products, and to users."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.display import as_frame
from ivi_jax.checks.errors import InputError
from ivi_jax.numerics.elementary import log


class Paths(NamedTuple):
    """Simulated values at `times`, on the last axis. `spot` is None for a `SquareRoot`.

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
        """A pandas frame with a row for each `path` and `time`, and a column for each field."""
        if np.ndim(self.variance) != 2:
            raise InputError(f"to_frame needs the axes (path, time), got {np.shape(self.variance)}")
        path, date = np.indices(self.variance.shape).reshape(2, -1)
        fields = {
            name: np.ravel(x) for name, x in list(self._asdict().items())[1:] if x is not None
        }
        return as_frame({"path": path, "time": np.asarray(self.times)[date]} | fields)


class Point(NamedTuple):
    """A block of paths at one date. The last axis of each field is the path, or has length 1.

    log(S / forward) is `drift`, plus a Gaussian shock that is independent of all else here. A
    product that integrates the shock out reads `log_mean` and `shock_variance`; one that samples it
    reads `log_spot`. Where it cannot be integrated out, it is part of `drift`.
    """

    time: jax.Array
    forward: jax.Array  # Today's forward for this date.
    carry: jax.Array  # log(forward / today's spot), which does not move with that spot.
    discount: jax.Array
    heavy_tailed: jax.Array  # S has mean `forward`, but too heavy a tail for an error bar.
    variance: jax.Array

    # Sums since time 0:
    integrated_variance: jax.Array
    martingale: jax.Array
    drift: jax.Array
    shock_variance: jax.Array
    shock: jax.Array
    clock: jax.Array  # The quadratic variation of log S, without its jumps.
    jumps_below: jax.Array  # The moves of log S that a barrier below sees at the ends of steps,
    jumps_above: jax.Array  # and those that one above does.

    # Of the last leg:
    normal: jax.Array  # The standard normal behind its share of `shock`.
    correlation: jax.Array
    confinement: jax.Array  # See `models.spot.Move`, as for the next two.
    weight: jax.Array
    pull: jax.Array  # Only on a path that a product steers.

    # Likelihood ratios, which are 1 but for their derivatives:
    ratio: jax.Array
    shock_ratio: jax.Array  # That which the last leg's shock adds, if it is drawn.

    # With cash dividends, which `forward` leaves out. S / forward + `paid` is a martingale.
    paid: Any = None
    drop: Any = None  # Of log S, as the last leg began. It is part of `drift`.
    due: Any = None  # The cash by which S is about to drop.

    deferral: Any = None  # On the last date: the discount from there to a late payment.
    driver: Any = None  # V and its martingale before any leverage, for a product that learns.

    @property
    def log_mean(self) -> jax.Array:
        """The mean of log S over the shock."""
        return log(self.forward) + self.drift

    @property
    def log_spot(self) -> jax.Array:
        return self.log_mean + self.shock

    def move_since(self, earlier: "Point") -> jax.Array:
        """The change of `log_mean`."""
        return (self.carry - earlier.carry) + (self.drift - earlier.drift)

    def drawn(self) -> "Point":
        """The same point, with nothing left to integrate out."""
        zero = jnp.zeros_like(self.shock)
        return self._replace(
            drift=self.drift + self.shock,
            shock_variance=zero,
            shock=zero,
            ratio=self.ratio * self.shock_ratio,
            shock_ratio=zero + 1,
        )

    def after_drop(self, drop: jax.Array, log_spot: Any) -> "Point":
        """With the next leg's dividend noted, on a path that is at `log_spot`."""
        paid = self.paid - jnp.exp(log_spot) * jnp.expm1(drop) / self.forward
        return self._replace(paid=paid, drop=drop)

    def as_paths(self, has_spot: bool) -> Paths:
        """What users see of stacked points."""
        spot = self.forward * jnp.exp(self.drift + self.shock) if has_spot else None
        return Paths(self.time, self.variance, self.integrated_variance, self.martingale, spot)


class Snapshot(NamedTuple):
    """What is kept of a point for a product to learn from: the paths' own values in float32."""

    time: jax.Array
    forward: jax.Array
    discount: jax.Array
    due: Any
    level: jax.Array  # log(S / forward)
    variance: jax.Array  # These two are before any leverage.
    martingale: jax.Array
    clock: jax.Array
    paid: Any

    @classmethod
    def of(cls, point: Point) -> "Snapshot":
        own = point.drift + point.shock, *point.driver, point.clock, point.paid
        small = jax.tree.map(lambda x: x.astype(jnp.float32), own)
        return cls(point.time, point.forward, point.discount, point.due, *small)
