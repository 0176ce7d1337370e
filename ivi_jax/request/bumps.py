"""Gamma from moves of the spot, for paths whose own second derivative is wrong or too noisy.

A second difference G(h) is gamma + a h^2 + O(h^4), so Richardson's G(h) + (G(h) - G(2h)) / 3 has
no bias of order h^2. That correction bounds what bias is left, so it is counted in the error.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.numerics.smoothness.operations import JUMP
from ivi_jax.request.request import Request

_WIDEST, _NARROWEST = 0.01, 1e-5  # h, as a share of the spot.
_MOVES = np.array([-1.0, 1.0, -2.0, 2.0])


class BumpedGamma(NamedTuple):
    value: jax.Array
    correction: jax.Array  # What Richardson's step added to it.


def needs_bumps(request: Request) -> bool:
    """Whether gamma is a second difference: where only the last leg's shock is integrated out."""
    return not request.scales_with_spot()


def bumped_gammas(
    value: Callable[[Request], list[jax.Array]], request: Request, prices: list[jax.Array]
) -> list[BumpedGamma]:
    spot, bump = request.market.spot, request.market.spot * _bump(request)
    at = jax.vmap(lambda x: value(request._replace(market=request.market.replace(spot=x))))
    gammas = []
    for moved, price in zip(at(spot + bump * _MOVES), prices, strict=True):
        changes = (moved - price) / bump**2
        narrow, wide = changes[0] + changes[1], (changes[2] + changes[3]) / 4
        gammas.append(BumpedGamma(narrow + (narrow - wide) / 3, (narrow - wide) / 3))
    return gammas


def gamma_error(
    request: Request, gamma: BumpedGamma, noise: jax.Array, delta: jax.Array
) -> jax.Array:
    """Gamma's whole error: `noise`, the bump's bias, and log S's rounding, alike on all paths."""
    spot = request.market.spot
    rounding = jnp.finfo(delta.dtype).eps * (1 + abs(jnp.log(spot)))
    rounding *= abs(delta) / (spot * _bump(request) ** 2)
    return jnp.sqrt(noise**2 + gamma.correction**2 + rounding**2)


def _bump(request: Request) -> jax.Array:
    """h / spot: a quarter of the spot's deviation by the first date that can bend a price sharply.

    It is capped at 1%, quartered with no local vol or payoff jump, and keeps 2h short of a barrier.
    """
    spot, dates = request.market.spot, request.schedule.dates.ravel()
    if request.sampling().watched:  # A cash dividend may bring exercise, or a touch.
        dates = jnp.concatenate([dates, *request.dividend_times()])
    first = jnp.where(dates > 0, dates, jnp.inf).min()
    widest = jnp.minimum(_WIDEST, request.process.spot_vol(spot) * jnp.sqrt(first) / 4)
    jumps = any(flaw.order == JUMP for each in request.members() for flaw in each.flaws())
    if not (jumps or request.is_local()):  # Narrow bumps then add little noise.
        widest /= 4
    for position in request.positions:
        widest = jnp.minimum(widest, jnp.min(position.smooth_range(spot)) / 2.2)
    return jax.lax.stop_gradient(jnp.maximum(widest, _NARROWEST))
