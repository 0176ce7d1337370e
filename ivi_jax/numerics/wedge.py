"""The chance that the spot does not touch a barrier inside one iVi step.

Run time by the variance's clock. The step ends when the variance's Brownian motion first meets a
line, so until then it stayed on one side of that line, and the spot is no Brownian bridge. The
two motions live in a wedge between the line and the barrier, and leave it by the line.

With y0 and y1 the distances of log S from the barrier before and after the step, and d that of
the Brownian motion from its line, the chance depends on three numbers: x = 2 y0 y1 / U,
xi = 2 d y1 / U, and the wedge's angle. It is tabulated once, as a multiple of the bridge's chance.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.numerics.elementary import asinh, at_least, at_most, inverse, log
from ivi_jax.numerics.spline import Knots, cubic_spline
from ivi_jax.runtime.fusion import stored

_FAR = 48.0  # For x + xi above this, one image is as accurate as the table.

# asinh(log(x / xi)), asinh(log(x + xi) - 1.5) and the angle: fine where the chance turns quickly.
_CENTRE = 1.5
_AXES = Knots(-3.2, 3.2, 56), Knots(-3.3, 2.0, 64), Knots(0.0, math.pi, 41)


def exact_no_touch(x: np.ndarray, xi: np.ndarray, angle: float) -> np.ndarray:
    """The chance of no touch, by the method of images and a diffraction integral.

    x / xi must be constant along the last axis.
    """
    sine, cosine, order = math.sin(angle), math.cos(angle), math.pi / angle
    along = (x + xi * cosine) / sine
    bearing, z = np.arctan2(xi, along)[..., :1], np.hypot(xi, along) / (2 * sine)
    images = np.zeros_like(z)
    for turn in range(-math.ceil(order / 2) - 1, math.ceil(order / 2) + 1):
        image = bearing + 2 * turn * angle
        decay = -2 * z * np.sin(bearing + turn * angle) * math.sin(turn * angle)
        images += np.sin(image) * np.exp(np.where(abs(image) < math.pi, decay, -np.inf))
    # Trapezoids in t, with w = log(1 + e^t), resolve the poles that come near w = 0.
    spacing = 0.3
    t = np.arange(-24, min(24, math.log(math.expm1(100 / order))), spacing)
    w = np.logaddexp(0, t)
    poles = [
        np.sinh(order * w / 2) ** 2 + np.sin(order * (math.pi + side * bearing) / 2) ** 2
        for side in (1, -1)
    ]
    kernel = np.sinh(w) * np.sinh(order * w) / (poles[0] * poles[1] * (1 + np.exp(-t)))
    heights = 2 * (np.sinh(w / 2) ** 2 + np.cos(bearing / 2) ** 2)
    decays = np.exp(-np.minimum(z[..., None] * heights[..., None, :], 200))
    strength = math.sin(order * math.pi) * np.sin(order * bearing) * spacing / (4 * angle)
    return (images + strength * np.einsum("...zw,...w->...z", decays, kernel)) / np.sin(bearing)


@functools.cache
def _spline() -> Callable[..., jax.Array]:
    ratio, size, angles = (axis.nodes() for axis in _AXES)
    ratio, total = np.exp(np.sinh(ratio))[:, None], np.exp(np.sinh(size) + _CENTRE)
    x, xi = total * ratio / (1 + ratio), total / (1 + ratio)
    chances = [exact_no_touch(x, xi, angle) for angle in angles.clip(0.005, math.pi - 1e-3)]
    return cubic_spline(np.log1p(np.stack(chances, -1) / -np.expm1(-x)[..., None]), _AXES)


def no_touch(x: jax.Array, inverse_xi: jax.Array, cosine: jax.Array) -> jax.Array:
    """The chance of no touch, to about 1e-5. With `inverse_xi` = 0 it is the Brownian bridge's.

    `cosine` is that of the wedge's angle: -rho for a barrier below, and rho for one above.
    """
    small = stored(at_most(x, 2 * _FAR).astype(jnp.float32))
    inverse_xi = stored(at_most(inverse_xi, 1e9).astype(jnp.float32))
    far = (small - _FAR) * inverse_xi > -1
    near_x = at_least(jnp.where(far, 1.0, small), 1e-9)
    near_inverse = jnp.where(far, 1.0, inverse_xi)
    ratio, size = log(near_x * near_inverse), log(near_x + inverse(near_inverse)) - _CENTRE
    # At a cosine of 1 the angle has no derivative, and the table is level.
    angle = jnp.arccos(jnp.where(abs(cosine) < 1, cosine, jnp.sign(cosine)))
    multiple = jnp.expm1(_spline()(asinh(ratio), asinh(size), angle))
    bridge = -jnp.expm1(-small)
    first_image = 2 * cosine.astype(jnp.float32) * small * at_most(inverse_xi, 1.0) * (1 - bridge)
    return stored(jnp.where(far, bridge - first_image, bridge * multiple)).astype(x.dtype)
