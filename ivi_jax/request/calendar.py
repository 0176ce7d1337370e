"""The dates of a request's products, laid out on grids."""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, is_traced, namespace

_SAME_TIME = {"float32": 2.0**-21, "float64": 1e-11}
_SLIVER = 1e-5  # Of its time. Where only the last step smooths a payoff, it must be longer.


class Spacing(NamedTuple):
    """How many steps lead to each date of a calendar's one grid."""

    counts: Annotated[Array, "date"]
    graded: Annotated[Array, "date"]
    fronts: Annotated[Array, "date"]  # Those steps are even in the `front_clock` with this front,
    origins: Annotated[Array, "date"]  # and that runs from this time.
    slots: Annotated[Array, "step"]  # Only its length matters: it is at least the sum of `counts`.


class Calendar(NamedTuple):
    """The dates to simulate. Each row of `dates` is a grid of its own, starting from time 0.

    For each product, `rows` says which grid each of its elements uses, and `columns` where in that
    grid its own dates are. A portfolio has a tuple of columns, one for each of its stacks.
    """

    dates: Annotated[Array, "grid date"]
    rows: tuple[Annotated[Array, "*element"], ...] = ()
    columns: tuple[Annotated[Any, "*element own_date"], ...] = ()
    spacing: Spacing | None = None  # If there is a portfolio.

    def intervals(self) -> Annotated[Array, "grid date"]:
        """The time from each date's predecessor."""
        return namespace(self.dates).diff(self.dates, axis=-1, prepend=0.0)

    def times(self, index: int) -> Annotated[Array, "*element own_date"]:
        """The dates of the product at `index`."""
        return self.dates[self.rows[index][..., None], self.columns[index]]


def same_time() -> float:
    """Times nearer than this share of themselves may differ by rounding alone."""
    return _SAME_TIME[jnp.result_type(float).name]


def calendar_of(dates: list[Any], one_grid: bool = False) -> Calendar:
    """Each product's dates are on a last axis. `one_grid` is for paths that depend on the spot."""
    each, layout = jax.tree.flatten(dates)
    is_alone = len(dates) == 1 and not isinstance(dates[0], tuple)
    if is_alone and not one_grid:
        return _own_grids(each[0])
    if is_alone:  # A bad date must not move the other elements' grid.
        each = [namespace(each).where((each[0] >= 0) & (each[0] < np.inf), each[0], 0.0)]
    grid, columns = _common_grid(each, _SLIVER if one_grid else same_time())
    rows = tuple(np.zeros((), int) for _ in dates)
    return Calendar(grid[None], rows, tuple(jax.tree.unflatten(layout, columns)))


def _own_grids(dates: Array) -> Calendar:
    """One grid for each maturity of a single product."""
    batch, count = dates.shape[:-1], dates.shape[-1]
    grids = dates.reshape(-1, count)
    rows = np.arange(len(grids))
    if len(grids) > 1 and not is_traced(grids):
        distinct, inverse = np.unique(grids, axis=0, return_inverse=True)
        # The number of grids is a shape. Rounding it up spares most new maturities a compilation.
        size = -(-len(distinct) // 4) * 4 if len(distinct) > 1 else 1
        if size < len(grids):
            grids, rows = np.resize(distinct, (size, count)), inverse
    return Calendar(grids, (rows.reshape(batch),), (np.arange(count),))


def _common_grid(dates: list[Array], gap: float) -> tuple[Array, list[Array]]:
    """One grid through the dates of all products, and their places in it."""
    xp, dates = namespace(dates), _merged(dates, gap)
    flat = xp.concatenate([own.ravel() for own in dates])
    # Traced dates cannot be dropped, so equal ones stay, an empty interval apart.
    grid = jnp.sort(flat) if is_traced(flat) else np.unique(flat)
    return grid, [xp.searchsorted(grid, own) for own in dates]


def _merged(dates: list[Array], gap: float) -> list[Array]:
    """Each run of dates within `gap` of the next, relatively, becomes its last.

    Not if that would make one of two dates that a single option tells apart.
    """
    xp = namespace(dates)
    flat = xp.sort(xp.concatenate([own.ravel() for own in dates]))
    runs = xp.cumsum(~(xp.diff(flat, prepend=flat[:1]) <= gap * flat))
    lasts = flat[xp.searchsorted(runs, runs, side="right") - 1]
    merged = [lasts[xp.searchsorted(flat, own).clip(max=len(flat) - 1)] for own in dates]
    pairs = list(zip(dates, merged, strict=True))
    clashes = xp.stack([((xp.diff(own) > 0) & (xp.diff(new) == 0)).any() for own, new in pairs])
    return [xp.where(clashes.any() | (own == new), own, new) for own, new in pairs]
