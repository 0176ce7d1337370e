"""The Inverse Gaussian draw at the heart of iVi, and its unbiased derivative."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array
from ivi_jax.numerics.mills import scalar_mills
from ivi_jax.numerics.stable import fit_polynomial, horner, negligible
from ivi_jax.runtime.fusion import stored
from ivi_jax.runtime.primitive import with_fixed_jvp
from ivi_jax.schemes.base import Noise
from ivi_jax.schemes.inversion import standardised_quantile

_FIT_SCALE = 4.0


def _mills_defect(d: float) -> float:
    """d^2 (1 - d M(d)), where M is Mills' ratio. It rises from 0 to 1."""
    return d * d * (1 - d * scalar_mills(d))


def _defect_over_t_squared(z: float) -> float:
    t = (1 + z) / 2
    return _mills_defect(_FIT_SCALE * t / (1 - t)) / t**2


_DEFECT = fit_polynomial(_defect_over_t_squared, 13)


def first_passage(
    alpha: Array, sigma: Array, noise: Noise, by_inversion: bool = False
) -> tuple[jax.Array, jax.Array]:
    """Draw U ~ IG(alpha, (alpha / sigma)^2) and Z = (U - alpha) / sigma, without cancellation.

    sqrt(U) is one of two roots, r or alpha / r. The large root has probability
    alpha / (r^2 + alpha) <= 1/2. It is taken only when the normal has sigma's sign, so Z follows
    the normal wherever the step is nearly Gaussian. Antithetic paths rely on that.
    """
    u, z = _first_passage(alpha, sigma, *noise, by_inversion=by_inversion)
    return u, z


def passage_at_quantile(alpha: Array, sigma: Array, normal: Array) -> tuple[jax.Array, jax.Array]:
    """`first_passage` by inversion, with a derivative in the normal too."""
    u, z = _passage_at_quantile(alpha, sigma, normal)
    return u, z


def _draw(alpha: Any, sigma: Any, normal: Any, uniform: Any, by_inversion: bool) -> list[jax.Array]:
    if by_inversion:
        flip = jnp.where(sigma < 0, -1.0, 1.0)
        shape = jnp.where(sigma * sigma == 0, jnp.inf, 4 * alpha / (sigma * sigma))
        normal = flip * standardised_quantile(shape, flip * normal)
    half = 0.5 * sigma * normal
    root = abs(half) + jnp.sqrt(alpha + half * half)
    large = (half >= 0) & (by_inversion or uniform * (root * root + alpha) < 2 * alpha)
    # One division, last: XLA stores its result once instead of recomputing it for each use.
    signed = jnp.where(large, root, -alpha) / jnp.where(large | (root == 0), 1.0, root)
    direction = jnp.where(sigma == 0, normal, jnp.sign(sigma) * abs(normal))
    return [signed * signed, signed * direction]


def passage_slopes(alpha: Any, sigma: Any, u: jax.Array, z: jax.Array) -> Callable[[Any, Any], Any]:
    """How a draw (U, Z) moves with alpha, and with sigma unless that move is None.

    The quantile of U is held fixed. Plain autodiff would miss that the choice of root moves. With
    p = U / (U + alpha), d = (U + alpha) / (|sigma| sqrt(U)) and g = 2 p^3 d^2 (1 - d M(d)):

        dU/dalpha = 2p + g sigma^2 / alpha         dU/dsigma = 2pZ - 2g sigma
        dZ/dalpha = Z / (U + alpha) + g sigma / alpha   dZ/dsigma = Z^2 / (U + alpha) - 2g

    Nothing cancels as sigma -> 0, and only U and Z appear, so the rule can be differentiated.
    """
    # Where alpha is about 0, keep only the mean's slope, as if U = alpha = 1 and Z = 0.
    absorbed = alpha < negligible()
    alpha, z = jnp.where(absorbed, 1.0, alpha), jnp.where(absorbed, 0.0, z)
    u = jnp.where(absorbed, 1.0, u + negligible() ** 2)
    per_sum = 1 / (u + alpha)
    t = 1 / (1 + _FIT_SCALE * abs(sigma) * jnp.sqrt(u) * per_sum)
    defect = horner(_DEFECT, (2 * t - 1).astype(jnp.float32)).astype(t.dtype)
    g_over_alpha = jnp.where(absorbed, 0.0, 2 * (u * per_sum) ** 3 * t * t * defect) / alpha
    # XLA stores these two, and would repeat anything cheaper for each direction.
    u_by_alpha = stored(2 * u * per_sum + g_over_alpha * sigma**2)
    z_by_alpha = stored(z * per_sum + g_over_alpha * sigma)

    def moved(d_alpha: Any, d_sigma: Any) -> tuple[jax.Array, jax.Array]:
        d_u, d_z = u_by_alpha * d_alpha, z_by_alpha * d_alpha
        if d_sigma is None:
            return d_u, d_z
        spread, twice_g = z * per_sum, 2 * g_over_alpha * alpha
        return d_u + (2 * u * spread - twice_g * sigma) * d_sigma, d_z + (
            z * spread - twice_g
        ) * d_sigma

    return moved


def _draw_jvp(primals: Any, tangents: Any, by_inversion: bool) -> tuple[Any, Any]:
    u, z = _first_passage(*primals, by_inversion=by_inversion)
    return (u, z), passage_slopes(primals[0], primals[1], u, z)(tangents[0], tangents[1])


def _inverted(alpha: Any, sigma: Any, normal: Any) -> list[jax.Array]:
    return _draw(alpha, sigma, normal, None, by_inversion=True)


def _inverted_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """dZ/dn is a ratio of densities: U^1.5 exp((Z^2 / U - n^2) / 2) / alpha, for the normal n."""
    (alpha, sigma, normal), (u, z) = primals, _passage_at_quantile(*primals)
    d_u, d_z = passage_slopes(alpha, sigma, u, z)(*tangents[:2])
    size = u + negligible() ** 2
    ratio = jnp.exp(((z * z / size - normal**2) / 2).astype(jnp.float32))
    slope = jnp.where(alpha < negligible(), 0.0, size * jnp.sqrt(size) * ratio)
    move = stored(slope / jnp.maximum(alpha, negligible())) * tangents[2]
    return (u, z), (d_u + sigma * move, d_z + move)


_first_passage = with_fixed_jvp(_draw, _draw_jvp, outputs=2)
_passage_at_quantile = with_fixed_jvp(_inverted, _inverted_jvp, outputs=2)
