"""Warnings of inputs that are allowed, but are likely a slip that would give a plausible price."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ivi_jax.checks.data import Array, Real, is_traced, known_values
from ivi_jax.checks.errors import warn
from ivi_jax.models.base import Model, process_of
from ivi_jax.models.table import SpotTable
from ivi_jax.multi_market import AnyMarket
from ivi_jax.products.base import Position, position_of

_FAR = 3  # Warn of a spot this factor from a table's centre, or a time this factor past its end.


def warn_of_slips(
    model: Model,
    market: AnyMarket,
    positions: Sequence[Position[Any]] = (),
    dates: Real = 0.0,
) -> None:
    model, market, dates = known_values((model, market, dates))
    assets = process_of(model).assets(market)
    slips = [slip for own, market in assets for slip in _of_tables(own, market.spot, dates)]
    for position in positions:
        for member in position_of(known_values(position.product)).stacked_members():
            slips += [] if is_traced(member.product) else member.warnings(market)
    for slip in slips:
        warn(slip)


def _of_tables(model: Model, spot: Array, dates: Real) -> Iterator[str]:
    """Warnings of a spot or a date far from those that the model's tables were made for."""
    for name, table in vars(model).items():
        if (
            not isinstance(table, SpotTable)
            or is_traced(table)
            or not np.ptp(table.values, -1).any()
        ):
            continue
        if not is_traced(spot) and not 1 / _FAR < spot / table.centre < _FAR:
            yield (
                f"the spot of {spot:g} is far from {table.centre:g}, for which the model's {name} "
                "was made: give the fit's own market"
            )
        if not is_traced(dates) and len(table.times) > 1 and np.max(dates) > _FAR * table.times[-1]:
            yield (
                f"the time {np.max(dates):g} is far beyond the model's {name}, which ends at "
                f"{table.times[-1]:.3g}: no quote supports this price. Times are in years"
            )
