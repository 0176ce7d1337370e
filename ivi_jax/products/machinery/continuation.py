"""An option's continuation value, as a spline in the spot and the variance.

Values are in units of the strike, and S is the spot that exercise would get: a call is exercised
just before a dividend, and a put just after it. With m = +-(S / strike - 1) and d the deviation of
log S that is left until maturity, the value is a softened max(m, 0), plus d times the spline. Its
axes are the distance out of the money in units of d, and V, squeezed into (0, 1). Its shape then
changes little from one date to the next.
"""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array
from ivi_jax.numerics.elementary import asinh
from ivi_jax.numerics.spline import even_basis
from ivi_jax.runtime.fusion import materialised

ROWS, COLUMNS = 128, 24  # The lattice's cells: in the spot, and in the variance.
NEVER = 1e-12  # A boundary that no path reaches.
_WORTHLESS = 1e-9  # S / strike, after a dividend has taken all of it.
_REACH, _CENTRE, _FINEST = 2.8, -0.7, 0.9  # Rows are even in asinh((score - centre) / finest).
_LOW = 0.25  # Columns are spaced by V below V / scale = _LOW^2, and by sqrt(V) above it.
_SOFTNESS = 0.55  # With this, `softened` is about Black's value at the money.


def _basis(cells: int, splines: int) -> np.ndarray:
    """At the cells' centres: cubic B-splines, and their slopes per cell."""
    per_cell = (splines - 3) / cells
    return np.stack(
        [even_basis((np.arange(cells) + 0.5) * per_cell, splines, n) * per_cell**n for n in (0, 1)]
    )


IN_SPOT, IN_VARIANCE = _basis(ROWS, 27), _basis(COLUMNS, 7)
SCORES = _CENTRE + _FINEST * np.sinh(_REACH * ((np.arange(ROWS) + 0.5) * 2 / ROWS - 1))
SHARES = (np.arange(COLUMNS) + 0.5) / COLUMNS


class Policy(NamedTuple):
    """The regression on one date: the continuation value, and the exercise boundary.

    Stacked, the first axes are the element and the date.
    """

    coefficients: Annotated[jax.Array, "spot variance"]  # The spline's.
    variance_left: Annotated[jax.Array, "2"]  # (a, b), with d^2 = a + b V.
    vol_of_vol: jax.Array  # The regression slope of V's move on its martingale's, to the next date.
    scale: jax.Array  # Today's V plus its mean at maturity: about the middle of the lattice.
    boundary: Annotated[jax.Array, "column"]
    """Exercise where S / strike for a put, or strike / S for a call, is below this."""
    pace: Any = None  # Regressions per date: below 1 if one serves several dates.


class Place(NamedTuple):
    """Where paths are on one date's lattice."""

    ratio: jax.Array  # S / strike
    deviation: jax.Array  # d
    score: jax.Array  # The distance out of the money, in units of d.
    share: jax.Array  # V, squeezed by `share_of`.
    cell: jax.Array
    offsets: tuple[jax.Array, jax.Array]  # From that cell's centre, in rows and in columns.


class Continuation(NamedTuple):
    value: jax.Array
    in_spot: Array  # Its slope in S / strike,
    in_martingale: jax.Array  # and that in the variance's martingale.


def ex_dividend(log_ratio: Array, cash: Array) -> jax.Array:
    """log(S / strike) after a drop of `cash` strikes."""
    dropped = jnp.log(jnp.maximum(jnp.exp(log_ratio) - cash, _WORTHLESS))
    return jnp.where(cash > 0, dropped, log_ratio)


def share_of(variance: Array, scale: Array) -> jax.Array:
    """V squeezed into [0, 1). High variances stay apart: exercise is rare there, and costly."""
    root = jnp.sqrt(variance / scale + _LOW**2) - _LOW
    return root / (root + 1)


def variance_at(share: Array, scale: jax.Array) -> jax.Array:
    return scale * ((share / (1 - share) + _LOW) ** 2 - _LOW**2)


def deviation_of(policy: Policy, variance: Array) -> jax.Array:
    return jnp.sqrt(policy.variance_left[..., :1] + policy.variance_left[..., 1:] * variance)


def place_of(policy: Policy, log_ratio: jax.Array, variance: jax.Array, sign: Array) -> Place:
    """Each path's `Place`, from its log(S / strike) and its V, in float32."""
    deviation, share = deviation_of(policy, variance), share_of(variance, policy.scale[..., None])
    score = jnp.clip(-sign * log_ratio / deviation, -1e3, 1e3)
    row = (asinh((score - _CENTRE) / _FINEST) / _REACH + 1) * (ROWS / 2)
    (row, down), (column, across) = _cell_of(row, ROWS), _cell_of(share * COLUMNS, COLUMNS)
    ratio = jnp.exp(jnp.clip(log_ratio, -30.0, 30.0))
    return Place(ratio, deviation, score, share, row * COLUMNS + column, (down, across))


def _cell_of(position: jax.Array, cells: int) -> tuple[jax.Array, jax.Array]:
    """The nearest cell, and the offset from its centre."""
    position = jnp.minimum(jnp.where(position > 0, position, 0), cells - 1e-3)
    cell = position.astype(jnp.int32)
    return cell, position - cell.astype(position.dtype) - 0.5


def softened(moneyness: Array, deviation: Array) -> jax.Array:
    return jax.nn.softplus(moneyness / (_SOFTNESS * deviation)) * _SOFTNESS * deviation


def on_lattice(coefficients: jax.Array, in_spot: int = 0, in_variance: int = 0) -> jax.Array:
    """The spline at each cell's centre, or its slope per cell along an axis whose order is 1."""
    down, across = (x.astype(np.float32) for x in (IN_SPOT[in_spot], IN_VARIANCE[in_variance]))
    return jnp.einsum("ia,...ab,jb->...ij", down, coefficients, across, precision="highest")


def continuation_at(policy: Policy, place: Place, sign: Array) -> Continuation:
    """The continuation value and its slopes, by the spline's tangent plane in each path's cell."""
    elements = policy.vol_of_vol.shape
    first = ROWS * COLUMNS * np.arange(np.prod(elements), dtype=np.int32).reshape(*elements, 1)
    ratio, deviation, score, share, cell, (down, across) = place
    is_inner = np.pad(np.ones((ROWS - 2, 1), np.float32), ((1, 1), (0, 0)))  # It is level beyond.
    spline, per_row, per_column = (
        (on_lattice(policy.coefficients, *orders) * scale)
        .ravel()
        .at[first + cell]
        .get(mode="promise_in_bounds")
        for orders, scale in (((0, 0), 1), ((1, 0), is_inner), ((0, 1), 1))
    )
    spline += per_row * down + per_column * across
    in_score = per_row * (ROWS / 2 / _REACH) / jnp.sqrt((score - _CENTRE) ** 2 + _FINEST**2)
    moneyness, in_share = sign * (ratio - 1), per_column * COLUMNS
    soft, odds = softened(moneyness, deviation), jax.nn.sigmoid(moneyness / (_SOFTNESS * deviation))
    in_deviation = (soft - moneyness * odds) / deviation + spline - score * in_score
    in_variance = in_deviation * policy.variance_left[..., 1:] / (2 * deviation)
    per_variance = (1 - share) ** 3 / (2 * policy.scale[..., None] * (share + _LOW * (1 - share)))
    in_variance += deviation * in_share * per_variance
    # Where paths are few the spline is wild, and a slope is worth no more than that at the money.
    in_variance = jnp.clip(in_variance, 0.0, 0.3 * policy.variance_left[..., 1:] / deviation)
    in_spot = sign * jnp.clip(odds - in_score / ratio, 0.0, 1.2)
    return Continuation(
        soft + deviation * spline, in_spot, in_variance * policy.vol_of_vol[..., None]
    )


def boundary_at(policy: Policy, variance: Array) -> jax.Array:
    """The depth in the money, in log S, beyond which to exercise. It is continuous in V."""
    return -jnp.log(_between_columns(policy, _column_of(policy, variance)))


def is_beyond(policy: Policy, depth: jax.Array, variance: jax.Array) -> jax.Array:
    """`depth > boundary_at(policy, variance)`, in steps that XLA vectorises."""
    column, ratio = materialised(_column_of(policy, variance), jnp.exp(-depth))
    return ratio < _between_columns(policy, column)


def _column_of(policy: Policy, variance: Array) -> jax.Array:
    return jnp.clip(share_of(variance, policy.scale[..., None]) * COLUMNS - 0.5, 0, COLUMNS - 1)


def _between_columns(policy: Policy, column: jax.Array) -> jax.Array:
    left = jnp.minimum(jnp.where(column > 0, column, 0).astype(jnp.int32), COLUMNS - 2)
    elements = policy.vol_of_vol.shape
    first = COLUMNS * np.arange(np.prod(elements), dtype=np.int32).reshape(*elements, 1)
    low, high = (
        policy.boundary.ravel()[k:].at[first + left].get(mode="promise_in_bounds") for k in (0, 1)
    )
    return low * (left + 1 - column) + high * (column - left)
