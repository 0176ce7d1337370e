"""How several assets cross a leg together, each by exactly its own one-asset scheme.

The rows of a block are the assets. Each step draws correlated normals for the Brownian motions B
and X of `MultiAsset`, and turns each asset's pair into the two independent normals that its own
scheme takes: rho B + sqrt(1 - rho^2) X for the variance, sqrt(1 - rho^2) B - rho X for the spot.

That alone would leave the assets too correlated, since within a step their vols move apart. To
first order, the integral of sqrt(V) dB has a share (sigma^2 / alpha) / 24 of its variance from V's
moves within the step, and between two assets those parts have the correlation of the B times that
of the variances. So each normal takes that share from a second one, with just those correlations.
"""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from ivi_jax.checks.data import Array
from ivi_jax.models.diffusion import Increments, SpotStep
from ivi_jax.models.multi_asset import MultiAssetProcess
from ivi_jax.montecarlo.random.noise import Source
from ivi_jax.numerics.correlation import root
from ivi_jax.numerics.elementary import at_least, inverse, sqrt
from ivi_jax.numerics.loops import lean_scan
from ivi_jax.numerics.stable import negligible, safe_sqrt
from ivi_jax.runtime.fusion import stored
from ivi_jax.schemes.base import Step
from ivi_jax.schemes.inverse_gaussian import passage_at_quantile
from ivi_jax.schemes.ivi import Constants
from ivi_jax.schemes.stepper import Crossing

NORMALS_PER_ASSET = 4  # In each step: B, X, and a second normal for each.
_WITHIN_STEP, _TINY, _LEAST_REACH = 24.0, 1e-20, 1e-9


class Shocks(NamedTuple):
    """Sums over a leg's steps, with the axes (asset, path), that give the spots' shocks.

    Each step has a weight w, which goes as the harmonic mean of the assets' deviations in it. That
    widens the shock that they share, and takes a sixth off the variance of a note's deltas.
    """

    own: Any  # Of sqrt(U) times the spot's own normal.
    reach: Any  # How far `own` moves if each step's first normals raise the spot's by w.
    # Of w times the independent normals from which B and X were made:
    behind_spots: Any
    behind_variances: Any
    squared_weights: Any  # It has one row.

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "Shocks":
        zeros = jnp.zeros(shape, jnp.float32)
        return cls(jnp.zeros(shape), zeros, zeros, zeros, zeros[:1])


class Coupling(NamedTuple):
    """What ties the assets together. It is the same on all legs."""

    roots: Annotated[jax.Array, "4 asset asset"]  # Of the correlations of each kind of normal.
    inverse_roots: Annotated[jax.Array, "2 asset asset"]  # Those of B and of X.
    quanto_drift: Annotated[Array, "asset 1"]  # Of B, in the paying currency.
    shares: Annotated[np.ndarray, "step"]  # Of its leg, that each step takes.
    has_common_shock: bool  # Otherwise nothing is integrated out, and every shock is drawn.

    @classmethod
    def of(
        cls, process: MultiAssetProcess, quanto_drift: Array, shares: np.ndarray, conditioning: bool
    ) -> "Coupling":
        spots, own = process.matrices()
        rho = jnp.stack([each.dynamics().rho.mean() for each in process.each])
        rest = safe_sqrt(1 - rho**2)
        variances = jnp.outer(rho, rho) * spots + jnp.outer(rest, rest) * own
        roots = root(jnp.stack([spots, own, variances * spots, variances * own]))
        identity = jnp.broadcast_to(jnp.eye(len(rho)), roots[:2].shape)
        inverses = solve_triangular(roots[:2], identity, lower=True)
        drift = jnp.float32(quanto_drift)[:, None]
        return cls(jnp.float32(roots), jnp.float32(inverses), drift, shares, conditioning)

    def advance(
        self,
        constants: Constants,
        variance: jax.Array,
        length: jax.Array,
        rho: jax.Array,
        source: Source,
        first_step: jax.Array,
    ) -> tuple[Crossing, Shocks]:
        """Take the variances across one leg, as `Stepper.advance` does for one asset."""
        # The normals are float32, and so is all that only mixes them.
        rho, rest = jnp.float32(rho), jnp.float32(safe_sqrt((1 - rho) * (1 + rho)))
        are_alike = len(constants.sigma) == 1

        def step(sums: tuple[Crossing, Shocks], given: Any) -> tuple[Any, None]:
            (sofar, shocks), (index, share) = sums, given
            own: Constants = jax.tree.map(lambda x: x[0 if are_alike else index], constants)
            alpha, root_dt = own.slope * sofar.total.variance + own.level, safe_sqrt(share * length)
            normals = source.normals(first_step + index, NORMALS_PER_ASSET * len(rho))
            normals = normals.reshape(NORMALS_PER_ASSET, len(rho), -1)
            b, x, second_b, second_x = _times(self.roots, normals)
            (first, second), root_dt = _loadings(alpha, own.sigma), jnp.float32(root_dt)
            b = first * (b + self.quanto_drift * root_dt) + second * second_b
            x = first * x + second * second_x
            u, z = passage_at_quantile(alpha, own.sigma, stored(rho * b + rest * x))
            deviation = safe_sqrt(jnp.float32(u))
            shock, reach = deviation * (rest * b - rho * x), first * deviation
            weight = inverse(inverse(reach + _LEAST_REACH).sum(0, keepdims=True))
            new = Shocks(shock, weight * reach, weight * normals[0], weight * normals[1], weight**2)
            crossing = Crossing(Step(own.gain * u + own.floor, u, z), jnp.zeros_like(u))
            return (sofar.then(crossing), jax.tree.map(jnp.add, shocks, new)), None

        start = Crossing.start(variance), Shocks.none(variance.shape)
        steps = jnp.arange(len(self.shares), dtype=jnp.uint32), jnp.asarray(self.shares)
        crossing, shocks = lean_scan(step, start, steps)[0]
        return crossing, shocks

    def with_common_shock(self, step: SpotStep, driver: Increments) -> SpotStep:
        """`step`, with all of each spot's shock drawn but a part that moves every log S alike.

        Given all else, that part is Gaussian. So the least spot, the greatest and any positive sum
        are lognormal, and a product on one of them is smoothed as it is on one asset.

        That part is the leg's independent normals, projected on one direction. It is the same in
        each step but for that step's weight, raises every log S by 1, and leaves every variance as
        it is. It must raise an asset's own normal by x = 1 / its `reach`: so B by sqrt(1 - rho^2) x
        and X by -rho x. The inverse roots turn those into a direction y among the independent
        normals, and the part has the deviation 1 / |y|.
        """
        shocks, rho = driver.shocks, driver.correlation
        rest = safe_sqrt((1 - rho) * (1 + rho))
        drawn = step.drift + rest * step.leverage * shocks.own
        if not self.has_common_shock:
            zero = jnp.zeros_like(drawn)
            return step._replace(drift=drawn, shock_variance=zero, normal=zero[..., 0, :])
        reach = at_least(rest * step.leverage * shocks.reach, negligible())
        least = jax.lax.stop_gradient(reach.min(-2, keepdims=True))  # It keeps float32 in range.
        push = least * inverse(reach)
        spots = _times(self.inverse_roots[0], jnp.float32(rest * push))
        variances = _times(self.inverse_roots[1], jnp.float32(-rho * push))
        along = spots * shocks.behind_spots + variances * shocks.behind_variances
        along, size = (
            x.sum(-2, keepdims=True).astype(float) for x in (along, spots**2 + variances**2)
        )
        per_length = inverse(sqrt(at_least(size * shocks.squared_weights, negligible())))
        normal = along * per_length
        deviation = jnp.where(driver.length[:1] > 0, least, 0.0) * per_length
        drift = drawn - deviation * normal
        return step._replace(drift=drift, shock_variance=deviation**2, normal=normal[..., 0, :])


def _loadings(alpha: jax.Array, sigma: Array) -> tuple[jax.Array, jax.Array]:
    """The weights of the first normal and of the second, whose squares add up to 1."""
    steady, sigma = jnp.float32(_WITHIN_STEP * alpha) + _TINY, jnp.float32(sigma)
    scale = inverse(sqrt(steady + sigma**2))
    return sqrt(steady) * scale, scale * sigma


def _times(matrix: jax.Array, vectors: Annotated[jax.Array, "... asset path"]) -> jax.Array:
    return jnp.matmul(matrix, vectors, precision="highest")
