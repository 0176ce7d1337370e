"""One expiry of a local volatility's fit: its spline, and the errors that it minimises.

Since the expiry before, the log of the local vol is constant in time, and a cubic spline in
asinh(log(S / forward) / deviation) that is level beyond the quotes.
"""

import math
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import BSpline

from ivi_jax.analytic.black import implied_deviation
from ivi_jax.analytic.dupire import Frame, Lattice, Masses, lattice_for
from ivi_jax.checks.data import Array
from ivi_jax.models.table import SpotTable
from ivi_jax.quotes.surface import Surface

COEFFICIENTS = 22
_MOST_STEPS, _STEP_GROWTH = 32, 1.05  # The growth is the mean ratio of a step's end to its start.
_FEWEST_SLOTS = 512  # Quotes are padded to at least this many, so expiries share a program.
_MARGIN = 0.25  # How far the spline reaches beyond the outermost quotes, in its own coordinate.

# The weights of the penalties on the log local vol's curvature, and on its changes of level and
# slope between expiries. The quotes' errors beside them are counted in half-spreads.
_BEND, _LEVEL, _TILT = 0.25, 0.3, 0.3
# Local vols pay no penalty between these multiples of the vol at the money, nor for rising to 300%.
_CALM, _HIGHEST = (0.3, 4.0), 3.0
OUTLIER = 2.0  # The pseudo-Huber loss is linear beyond about this many half-spreads.


class Slice(NamedTuple):
    """The data of one expiry's least squares. Spare slots hold quotes of no weight."""

    lengths: Annotated[Array, "step"]  # Spare steps are empty.
    frames: Annotated[Frame, "step"]
    basis: Annotated[Array, "node coefficient"]
    probes: Annotated[Array, "coefficient node"]  # Interpolates a row at the splines' peaks.
    bends: Annotated[Array, "penalty coefficient"]
    changes: Annotated[Array, "penalty coefficient"]
    calm: Annotated[Array, "2"]  # The range in which a coefficient pays no penalty.
    maturity: Array
    at_expiry: Frame  # In units of the forward.
    moneyness: Annotated[Array, "slot"]
    vol: Annotated[Array, "slot"]
    precision: Annotated[Array, "slot"]  # 1 / the quote's tolerance in vol.

    def coarse(self) -> "Slice":
        """This slice with its time steps merged in fours, for a quick first descent."""
        lengths = self.lengths.reshape(-1, 4).sum(1)
        spare = 0, _MOST_STEPS - len(lengths)
        frames = Frame(*(np.pad(x.reshape(-1, 4).mean(1), spare, "edge") for x in self.frames))
        return self._replace(lengths=np.pad(lengths, spare), frames=frames)


class Past(NamedTuple):
    """The state that one expiry hands to the next: the law of S / forward, and the local vol."""

    masses: Masses
    logs: Annotated[jax.Array, "node"]  # log(local vol)


def deviation_at_the_money(surface: Surface, quotes: np.ndarray) -> float:
    logs = np.log(surface.strike[quotes] / surface.market.forward(surface.maturity[quotes[0]]))
    vol = np.interp(0.0, np.sort(logs), surface.implied_vol[quotes][logs.argsort()])
    return float(vol * math.sqrt(surface.maturity[quotes[0]]))


def make_slice(
    surface: Surface,
    quotes: np.ndarray,
    earlier: np.ndarray | None,
    precision: np.ndarray,
    table: SpotTable,
    smoothing: float,
) -> Slice:
    """One expiry's `Slice`. `quotes` index the surface, as does `earlier` for the expiry before."""
    maturity, deviation = surface.maturity[quotes[0]], deviation_at_the_money(surface, quotes)
    since = 0.0 if earlier is None else surface.maturity[earlier[0]]
    spent = 0.0 if earlier is None else deviation_at_the_money(surface, earlier) ** 2
    forward, frame = surface.market.forward(maturity), Frame.at(surface.market, maturity)
    times = _step_times(since, maturity)

    def score(spot: Array) -> np.ndarray:
        return np.arcsinh(np.log(spot / forward) / deviation)

    quoted = np.r_[score(surface.strike[quotes]), 0.0]
    peaks = np.linspace(quoted.min() - _MARGIN, quoted.max() + _MARGIN, COEFFICIENTS)
    nodes, gap = score(table.spots), peaks[1] - peaks[0]
    identity = np.eye(COEFFICIENTS)
    levels = smoothing * _LEVEL * math.sqrt(gap) * identity
    tilts = smoothing * _TILT / math.sqrt(gap) * np.diff(identity, axis=0)
    level = deviation / math.sqrt(maturity)
    # After an event, the vol since the last expiry is far below the whole period's.
    recent = math.sqrt(max((deviation**2 - spent) / (maturity - since), (level / 6) ** 2))
    slots = _FEWEST_SLOTS * 4 ** max(math.ceil(math.log(len(quotes) / _FEWEST_SLOTS, 4)), 0)
    return Slice(
        lengths=np.diff(times),
        frames=Frame.between(surface.market, times[:-1], times[1:]),
        basis=_basis(nodes, peaks),
        probes=_interpolation(nodes, peaks),
        bends=smoothing * _BEND / gap**1.5 * np.diff(identity, 2, axis=0),
        changes=np.vstack([levels, tilts]) * (1.0 if since else 0.01),
        calm=np.log([_CALM[0] * min(level, recent), max(_CALM[1] * max(level, recent), _HIGHEST)]),
        maturity=maturity,
        at_expiry=frame._replace(forward=frame.forward / forward),
        moneyness=np.resize(surface.strike[quotes] / forward, slots),
        vol=np.resize(surface.implied_vol[quotes], slots),
        precision=np.pad(precision, (0, slots - len(quotes))),
    )


def _step_times(start: float, end: float) -> np.ndarray:
    """The ends of the time steps, from `start`: even in sqrt(time), and padded with `end`."""
    wanted = math.log(end / start, _STEP_GROWTH) if start else _MOST_STEPS
    steps = min(max(math.ceil(wanted), 4), _MOST_STEPS)
    inner = np.linspace(math.sqrt(start), math.sqrt(end), steps + 1)[1:-1] ** 2
    return np.r_[start, inner, np.full(_MOST_STEPS - steps + 1, end)]


def _interpolation(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The matrix that reads values on the nodes at these points, linearly."""
    places = np.arange(len(nodes))
    return np.maximum(1 - abs(np.interp(points, nodes, places)[:, None] - places), 0.0)


def _basis(nodes: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """The cubic B-splines at the nodes. The end coefficients repeat, so the spline levels off."""
    gap, count = peaks[1] - peaks[0], len(peaks)
    knots = peaks[0] + gap * np.arange(-4, count + 4)
    repeated = np.eye(count)[np.arange(-2, count + 2).clip(0, count - 1)]
    return BSpline(knots, repeated, 3)(nodes.clip(knots[3], knots[-4]))


def solve(
    coefficients: Array, expiry: Slice, past: Past, table: SpotTable
) -> tuple[jax.Array, jax.Array, Past]:
    """The residuals whose squares the fit sums, the vols, and what the next expiry starts from."""
    lattice, logs = lattice_for(table), jnp.matmul(expiry.basis, coefficients)
    squares = jnp.exp(2 * logs)

    def advance(masses: Masses, length: jax.Array, frame: Frame) -> Masses:
        return lattice.advance(masses, length * lattice.local_variances(table, squares, frame))

    def step(masses: Masses, given: Any) -> tuple[Masses, None]:
        return jax.lax.cond(given[0] > 0, advance, lambda masses, *_: masses, masses, *given), None

    masses = jax.lax.scan(step, past.masses, (expiry.lengths, expiry.frames))[0]
    vols = _implied_vols(lattice, masses, expiry)
    errors = expiry.precision * (vols - expiry.vol)
    residuals = [
        errors * jnp.sqrt(2 / (1 + jnp.sqrt(1 + (errors / OUTLIER) ** 2))),
        expiry.bends @ coefficients,
        expiry.changes @ (expiry.probes @ (logs - past.logs)),
        30 * (coefficients - jnp.clip(coefficients, *expiry.calm)) ** 2,
    ]
    return jnp.concatenate(residuals), vols, Past(masses, logs)


def _implied_vols(lattice: Lattice, masses: Masses, expiry: Slice) -> jax.Array:
    scale, is_put = jnp.sqrt(expiry.moneyness), expiry.moneyness < 1
    value = lattice.read(lattice.time_values(masses), expiry.at_expiry, expiry.moneyness, is_put)
    value = jnp.clip(value / scale, 1e-100, jnp.minimum(scale, 1 / scale) * (1 - 1e-12))
    side = jnp.where(is_put, -1.0, 1.0)
    return implied_deviation(value, -jnp.log(expiry.moneyness), side) / jnp.sqrt(expiry.maturity)
