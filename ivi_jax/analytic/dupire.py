"""Dupire's forward equation, as a Markov chain on a lattice of strikes over the forward.

The chain is a martingale, so its prices are convex in the strike and rise with maturity. Cash
dividends are added back to the spot, so that the chain does not jump when they are paid.
"""

import math
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, Real
from ivi_jax.market import Market, cash_paid, growth
from ivi_jax.models.table import SpotTable, place_of, spline
from ivi_jax.numerics.elementary import asinh

CELLS = 1023  # Odd: the middle one holds the forward.
_MIDDLE = CELLS // 2
_FARTHEST = 12.0  # The lattice ends at this |log(strike / forward)|, and absorbs the mass there.
_WORTHLESS = 1e-12
_GAMMA = 1 - math.sqrt(0.5)  # Of the L-stable, diagonally implicit scheme of order 2.

Masses = Annotated[jax.Array, "cell"]


class Frame(NamedTuple):
    """The spot that each node of the lattice stands for: S = `forward` (node - `paid`)."""

    forward: Array  # Were there no cash dividends.
    paid: Array  # The cash dividends so far, each over that forward on its own date.

    @classmethod
    def at(cls, market: Market, time: Array) -> "Frame":
        return cls(market.spot * growth(market, time), cash_paid(market, time) / market.spot)

    @classmethod
    def between(cls, market: Market, start: Array, end: Array) -> "Frame":
        """The mean over a step, which moves smoothly as a dividend's date passes through it."""
        forward = market.spot * growth(market, (start + end) / 2)
        return cls(forward, cash_paid(market, end, start) / market.spot)

    def node_of(self, spot: Array) -> Array:
        return spot / self.forward + self.paid


class Lattice(NamedTuple):
    """Cells of strike / forward, each with a node at its centre."""

    scale: jax.Array  # Edges are even in asinh(log(strike / forward) / scale).
    edges: jax.Array
    sizes: jax.Array

    @classmethod
    def around(cls, scale: Real) -> "Lattice":
        evenly = jnp.linspace(-1, 1, CELLS + 1) * jnp.arcsinh(_FARTHEST / scale)
        logs = scale * jnp.sinh(evenly)
        logs -= jnp.log(jnp.cosh(logs[_MIDDLE]))  # The middle node is at 1.
        edges = jnp.exp(logs)
        return cls(jnp.asarray(scale), edges, edges[:-1] * jnp.expm1(jnp.diff(logs)))

    @property
    def nodes(self) -> jax.Array:
        return self.edges[:-1] + self.sizes / 2

    @property
    def gaps(self) -> jax.Array:
        return (self.sizes[:-1] + self.sizes[1:]) / 2

    def cell_of(self, log_moneyness: jax.Array) -> jax.Array:
        scale = self.scale.astype(log_moneyness.dtype)
        share = asinh(log_moneyness / scale) / jnp.arcsinh(_FARTHEST / scale)
        return jnp.clip((share + 1) * (CELLS / 2), 0, CELLS - 1).astype(jnp.int32)

    def local_variances(self, table: SpotTable, squares: Array, frame: Frame) -> jax.Array:
        """The variance rate of each node's log, for a row of `table` with these squared vols.

        Only S itself is volatile, and a spot that dividends have taken to 0 stays there.
        """
        spots = jnp.maximum(self.nodes - frame.paid, _WORTHLESS)
        place = place_of(table, jnp.log(spots * (frame.forward / table.centre)))
        return spline(squares, place) * (spots / self.nodes) ** 2

    def advance(self, masses: Masses, variances: Annotated[Array, "cell"]) -> Masses:
        """The masses one step later. `variances` is each cell's local variance times the step."""
        nodes, below, above = self.nodes[1:-1], self.gaps[:-1], self.gaps[1:]
        spread = _GAMMA * variances[1:-1] * nodes / (below + above)
        down, up = (jnp.pad(spread * (nodes / gap), 1) for gap in (below, above))
        from_below, from_above = jnp.roll(-up, 1), jnp.roll(-down, -1)

        def solve(right: jax.Array) -> jax.Array:
            diagonals = from_below, 1 + down + up, from_above
            return jax.lax.linalg.tridiagonal_solve(*diagonals, right[:, None])[:, 0]

        # Solving for changes, not for new masses, keeps float32 accurate.
        flow = jnp.diff(jnp.pad((down * masses)[1:] - (up * masses)[:-1], 1))
        return masses + solve(flow + (1 / _GAMMA - 1) * solve(flow))

    def time_values(self, masses: Masses) -> Annotated[jax.Array, "cell"]:
        """Out-of-the-money prices at the nodes.

        No scheme of order 2 keeps every mass positive. The traces below 0 are left out, and puts
        and calls are scaled to meet at the forward again.
        """
        sides = self._sides(jnp.where(masses > 0, masses, 0.0))
        at_the_money = sides[:, -1:]
        return _joined(sides * (at_the_money.mean() / jnp.where(at_the_money > 0, at_the_money, 1)))

    def sample_time_values(self, masses: Masses) -> Annotated[jax.Array, "cell"]:
        """`time_values` of a histogram. Negative masses, as from a control variate, are kept."""
        return _joined(self._sides(masses))

    def _sides(self, masses: Masses) -> jax.Array:
        """Put and call prices at the nodes, in two rows, each from its own tail to the forward."""
        tails = jnp.stack([masses[:_MIDDLE], masses[:_MIDDLE:-1]])
        gaps = jnp.stack([self.gaps[:_MIDDLE], self.gaps[: _MIDDLE - 1 : -1]])
        return jnp.cumsum(jnp.cumsum(tails, 1) * gaps, 1)

    def read(
        self, time_values: Array, frame: Frame, strike: Array, is_put: Array, row: Array | int = 0
    ) -> jax.Array:
        """An option's undiscounted price less its intrinsic value, from a row of `time_values`.

        A dividend takes the spot no lower than 0, so a put lacks the chain's put struck there.
        """
        own, at_zero = (self._at(time_values, frame.node_of(x), row) for x in (strike, 0 * strike))
        at_zero += jnp.maximum(frame.paid - 1, 0.0)
        return (own - jnp.where(is_put & (frame.paid > 0), at_zero, 0.0)) * frame.forward

    def _at(self, time_values: Array, moneyness: Array, row: Array | int) -> jax.Array:
        """The time value between the nodes, with each one's mass spread evenly over its cell."""
        moneyness = jnp.clip(moneyness, self.edges[1], self.edges[-2])
        cell = jnp.clip(jnp.searchsorted(self.edges, moneyness) - 1, 1, CELLS - 2)
        left, own, right = (jnp.atleast_2d(time_values)[row, cell + shift] for shift in (-1, 0, 1))
        falling, rising = (own - left) / self.gaps[cell - 1], (right - own) / self.gaps[cell]
        size, past = self.sizes[cell], moneyness - self.edges[cell]
        is_middle = cell == _MIDDLE
        bend = (rising - falling + is_middle) * past**2 / (2 * size)
        intrinsic = jnp.where(is_middle & (moneyness >= 1), moneyness - 1, 0.0)
        return own + falling * (past - size / 2) + bend - intrinsic


def _joined(sides: jax.Array) -> jax.Array:
    return jnp.pad(jnp.concatenate([sides[0], sides[1, -2::-1]]), 1)


def lattice_for(table: SpotTable) -> Lattice:
    return Lattice.around(table.width / 2)


def all_at_the_forward() -> Masses:
    return jnp.asarray(np.arange(CELLS) == _MIDDLE, float)
