"""The dates of a request's products, merged into one schedule."""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, is_traced, namespace

_SAME_TIME = {"float32": 2.0**-21, "float64": 1e-11}
_SLIVER = 1e-5  # On a stepwise path, dates nearer than this share of their time are merged.


class Schedule(NamedTuple):
    """The dates that products observe. Each row of `dates` is simulated apart, from time 0.

    For each product, `rows` says which row each of its elements uses, and `columns` where in that
    row its own dates are. Those are shaped like its `all_dates`.
    """

    dates: Annotated[Array, "row date"]
    rows: tuple[Annotated[Array, "*element"], ...] = ()
    columns: tuple[Annotated[Any, "*element own_date"], ...] = ()

    def times(self, index: int) -> Annotated[Array, "*element own_date"]:
        """The dates of the single contract at `index`."""
        return self.dates[self.rows[index][..., None], self.columns[index]]


def same_time() -> float:
    """Times nearer than this share of themselves may differ by rounding alone."""
    return _SAME_TIME[jnp.result_type(float).name]


def schedule_of(dates: list[Any], is_book: bool, is_stepwise: bool) -> Schedule:
    """Merge the products' `all_dates` into one row, or give a lone contract a row per maturity.

    If `is_stepwise`, each leg starts from a drawn spot, and there is always one row. Only the last
    step before a date then smooths a payoff there, so dates a sliver apart are merged.
    """
    each, layout = jax.tree.flatten(dates)
    if len(dates) == 1 and not is_book:
        if not is_stepwise:
            return _row_for_each(each[0])
        # A bad date must not move the other elements' steps.
        each = [namespace(each).where((each[0] >= 0) & (each[0] < np.inf), each[0], 0.0)]
    xp, each = namespace(each), _merged(each, _SLIVER if is_stepwise else same_time())
    flat = xp.concatenate([own.ravel() for own in each])
    # Traced dates cannot be dropped, so equal ones stay, an empty leg apart.
    row = jnp.sort(flat) if is_traced(flat) else np.unique(flat)
    columns = jax.tree.unflatten(layout, [xp.searchsorted(row, own) for own in each])
    return Schedule(row[None], tuple(np.zeros((), int) for _ in dates), tuple(columns))


def _row_for_each(dates: Array) -> Schedule:
    batch, count = dates.shape[:-1], dates.shape[-1]
    table = dates.reshape(-1, count)
    rows = np.arange(len(table))
    if len(table) > 1 and not is_traced(table):
        distinct, inverse = np.unique(table, axis=0, return_inverse=True)
        # The number of rows is a shape. Rounding it up spares most new maturities a compilation.
        size = -(-len(distinct) // 4) * 4 if len(distinct) > 1 else 1
        if size < len(table):
            table, rows = np.resize(distinct, (size, count)), inverse
    return Schedule(table, (rows.reshape(batch),), (np.arange(count),))


def _merged(dates: list[Array], gap: float) -> list[Array]:
    """`dates`, with each run of them that lie a relative `gap` apart or less moved to its last.

    No date moves if that would join two distinct dates of a single option.
    """
    xp = namespace(dates)
    flat = xp.sort(xp.concatenate([own.ravel() for own in dates]))
    runs = xp.cumsum(~(xp.diff(flat, prepend=flat[:1]) <= gap * flat))
    lasts = flat[xp.searchsorted(runs, runs, side="right") - 1]
    merged = [lasts[xp.searchsorted(flat, own).clip(max=len(flat) - 1)] for own in dates]
    pairs = list(zip(dates, merged, strict=True))
    clashes = xp.stack([((xp.diff(own) > 0) & (xp.diff(new) == 0)).any() for own, new in pairs])
    return [xp.where(clashes.any() | (own == new), own, new) for own, new in pairs]
