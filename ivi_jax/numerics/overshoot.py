"""How far log S rises above the higher of its two ends, within one step.

In deviations of the step, a Brownian bridge that moves by m overshoots by

    (sqrt(m^2 - 2 log u) - |m|) / 2

for a uniform u (Glasserman, 2004, 6.4). An iVi step is no such bridge: see `numerics.wedge`. Its
overshoot is that one times a factor, which is tabulated from the wedge's chance of no touch.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array
from ivi_jax.numerics.wedge import exact_no_touch
from ivi_jax.runtime.fusion import materialised, stored

_ANGLES, _MOVES, _CLOSENESSES, _UNIFORMS = _SHAPE = 17, 32, 12, 16
_LARGEST_MOVE = 3.2
_LEVELS = np.linspace(0, 2, 25)[1:] ** 2  # The overshoots at which the chance is worked out.


def overshoot(move: Array, closeness: Array, cosine: Array, uniform: Array) -> jax.Array:
    """A float32 draw of the overshoot from `uniform`. It and `move` are in deviations of the step.

    `closeness` is sqrt(U) / d, with d as in `numerics.wedge`, and is 0 for a Brownian bridge.
    `cosine` is the correlation of log S with the variance.
    """
    shares = (move / _LARGEST_MOVE + 1) / 2, 1 - 1 / (1 + closeness), uniform
    cell = jnp.zeros((), jnp.float32)
    for share, count in zip(shares, _SHAPE[1:], strict=True):
        place = jnp.minimum(jnp.where(share > 0, share * count, 0), count - 1)
        cell = cell * count + jnp.floor(place)
    angle = stored(jnp.nan_to_num(jnp.arccos(cosine)) * ((_ANGLES - 1.001) / math.pi))
    size, table = math.prod(_SHAPE[1:]), jnp.asarray(_factors().ravel())
    bridge = (jnp.sqrt(move**2 - 2 * jnp.log(uniform)) - jnp.abs(move)) / 2
    # Fused with a look-up, the arithmetic would not be vectorised.
    cell, bridge = materialised(*jnp.broadcast_arrays(jnp.floor(angle) * size + cell, bridge))
    index = cell.astype(jnp.int32)
    low, high = (
        table[start:].at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for start in (0, size)
    )
    return bridge * jnp.where(closeness > 0, low + (angle - jnp.floor(angle)) * (high - low), 1)


@functools.cache
def _factors() -> np.ndarray:
    """The overshoot over the bridge's, at cells' centres: (angle, move, closeness, uniform)."""
    moves, shares, uniforms = ((np.arange(count) + 0.5) / count for count in _SHAPE[1:])
    moves = _LARGEST_MOVE * (2 * moves - 1)[:, None, None]
    before = np.maximum(moves, 0) + _LEVELS
    after, closeness = before - moves, (shares / (1 - shares))[:, None]
    x, xi = np.broadcast_arrays(2 * before * after, 2 * after / closeness)
    angles = np.linspace(0, math.pi, _ANGLES).clip(0.05, math.pi - 0.05)
    chances = np.stack([exact_no_touch(x[..., None], xi[..., None], a)[..., 0] for a in angles])
    # -log(chance of a touch) is nearly a parabola in the level, so its root is nearly straight.
    roots = np.sqrt(-np.log(1 - np.maximum.accumulate(chances.clip(0, 1 - 1e-12), -1)))
    wanted, levels = np.sqrt(-np.log(uniforms)), np.sqrt(np.r_[0, _LEVELS])
    found = np.apply_along_axis(lambda own: np.interp(wanted, np.r_[0, own], levels), -1, roots)
    bridge = (np.sqrt(moves**2 - 2 * np.log(uniforms)) - abs(moves)) / 2
    return (found**2 / bridge).astype(np.float32)
