"""Gamma from moves of the spot, for paths whose own second derivative is wrong or too noisy.

A second difference G(h) is gamma + a h^2 + O(h^4), so Richardson's G(h) + (G(h) - G(2h)) / 3 has
no bias of order h^2. That correction bounds what bias is left, so it is counted in the error.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, leading
from ivi_jax.market import with_spot
from ivi_jax.numerics.smoothness.operations import JUMP
from ivi_jax.request.request import Request

_WIDEST, _NARROWEST = 0.01, 1e-5  # h, as a share of the spot.
_MOVES = np.array([-1.0, 1.0, -2.0, 2.0])
_MOST_AT_ONCE = 64


class BumpedGamma(NamedTuple):
    value: jax.Array
    correction: jax.Array  # What Richardson's step added to it.


def needs_bumps(request: Request) -> bool:
    """Whether gamma is a second difference.

    It is where only the last leg's shock is integrated out, and where one spot can pass another.
    """
    return request.process.asset_count > 1 or not request.scales_with_spot()


def bumped_gammas(
    value: Callable[[Request], list[jax.Array]], request: Request, prices: list[jax.Array]
) -> list[BumpedGamma]:
    """With several assets, a cross gamma is the bend along two spots together, less each one's."""
    spot, share, assets = request.market.spot, _bump(request), request.process.asset_count
    first, second = np.triu_indices(assets)
    directions = np.maximum(np.eye(assets)[first], np.eye(assets)[second])
    moves = (_MOVES[:, None, None] * directions).reshape(-1, *spot.shape)
    moved = _in_batches(
        lambda x: value(request._replace(market=with_spot(request.market, x))),
        spot + spot * share * moves,
    )
    places = np.zeros((assets, assets), int)
    places[first, second] = places[second, first] = np.arange(len(first))

    def as_gamma(bends: jax.Array) -> jax.Array:
        own = bends[places.diagonal()]
        mixed = (bends[places] - own[:, None] - own) / 2
        matrix = mixed.at[np.diag_indices(assets)].set(own).reshape(spot.shape * 2 + own.shape[1:])
        return matrix / leading(_outer(spot * share, spot * share), matrix.ndim)

    gammas = []
    for own, price in zip(moved, prices, strict=True):
        changes = (own - price).reshape(len(_MOVES), -1, *price.shape)
        narrow, wide = as_gamma(changes[0] + changes[1]), as_gamma(changes[2] + changes[3]) / 4
        gammas.append(BumpedGamma(narrow + (narrow - wide) / 3, (narrow - wide) / 3))
    return gammas


def gamma_error(
    request: Request, gamma: BumpedGamma, noise: jax.Array, delta: jax.Array
) -> jax.Array:
    """Gamma's whole error: `noise`, the bump's bias, and log S's rounding, alike on all paths."""
    spot = request.market.spot
    in_logs = jnp.finfo(delta.dtype).eps * (1 + abs(jnp.log(spot))) * spot
    in_price = (leading(in_logs, delta.ndim) * abs(delta)).sum(tuple(range(spot.ndim)))
    rounding = in_price / leading(_outer(spot, spot) * _bump(request) ** 2, noise.ndim)
    return jnp.sqrt(noise**2 + gamma.correction**2 + rounding**2)


def _in_batches(function: Callable[[jax.Array], Any], inputs: jax.Array) -> Any:
    """`vmap`, in equal batches if there are many inputs. A batch shares what they do not move."""
    if len(inputs) <= _MOST_AT_ONCE:
        return jax.vmap(function)(inputs)
    size = max(n for n in range(1, _MOST_AT_ONCE + 1) if len(inputs) % n == 0)
    return jax.lax.map(function, inputs, batch_size=size)


def _outer(first: Array, second: Array) -> jax.Array:
    return jnp.tensordot(first, second, 0)


def _bump(request: Request) -> jax.Array:
    """h / spot: a quarter of the spot's deviation by the first date that can bend a price sharply.

    It is capped at 1%, quartered with no local vol or payoff jump, and keeps 2h short of a barrier.
    """
    spot, dates = request.market.spot, request.schedule.dates.ravel()
    if request.sampling().watched:  # A cash dividend may bring exercise, or a touch.
        dates = jnp.concatenate([dates, *request.dividend_times()])
    first = jnp.where(dates > 0, dates, jnp.inf).min()
    widest = jnp.minimum(_WIDEST, request.process.spot_vol(spot).min() * jnp.sqrt(first) / 4)
    jumps = any(flaw.order == JUMP for each in request.members() for flaw in each.flaws())
    if not (jumps or request.is_local()):  # Narrow bumps then add little noise.
        widest /= 4
    for position in request.positions:
        widest = jnp.minimum(widest, jnp.min(position.smooth_range(spot)) / 2.2)
    return jax.lax.stop_gradient(jnp.maximum(widest, _NARROWEST))
