"""Warnings of inputs that are allowed, but are likely a slip that would give a plausible price."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ivi_jax.checks.data import Array, is_traced, known_values
from ivi_jax.checks.errors import warn
from ivi_jax.market import Market
from ivi_jax.models.base import Model
from ivi_jax.models.table import SpotTable
from ivi_jax.products.abilities import HasUsualTerms
from ivi_jax.products.base import Contract, contract_of

_FAR = 3  # As a factor, of a spot or a time.


def _shaped_tables(model: Model) -> Iterator[tuple[str, SpotTable]]:
    """Those that are concrete, and that vary with the spot."""
    tables = {name: known_values(x) for name, x in vars(model).items() if isinstance(x, SpotTable)}
    for name, table in tables.items():
        if not is_traced(table) and np.ptp(table.values, -1).any():
            yield name, table


def doubt_the_spot(model: Model, market: Market) -> None:
    """A table is tied to the spot's own level, so it does not follow another market."""
    for name, table in _shaped_tables(model):
        spot = known_values(market.spot)
        if not is_traced(spot) and not 1 / _FAR < spot / table.centre < _FAR:
            warn(
                f"the spot of {spot:g} is far from {table.centre:g}, for which the model's {name} "
                "was made: give the fit's own market"
            )


def doubt_the_dates(model: Model, dates: Array) -> None:
    for name, table in _shaped_tables(model):
        dates, last = known_values(dates), table.times[-1]
        if not is_traced(dates) and len(table.times) > 1 and dates.max() > _FAR * last:
            warn(
                f"the time {dates.max():g} is far beyond the model's {name}, which ends at "
                f"{last:.3g}: no quote supports this price. Times are in years"
            )


def doubt_the_terms(contracts: Iterable[Contract[Any]], market: Market) -> None:
    for contract in (x for x in contracts if isinstance(x, HasUsualTerms)):
        product, spot = known_values((contract.product, market.spot))
        if isinstance(known := contract_of(product), HasUsualTerms) and not is_traced(product):
            for doubt in known.doubts(np.nan if is_traced(spot) else float(spot)):
                warn(f"in this {known.label()}, {doubt}")
