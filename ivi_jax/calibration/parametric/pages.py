"""Quotes laid out in arrays of one fixed shape, so that all surfaces share a compiled program."""

from collections.abc import Iterable
from typing import Annotated, NamedTuple

import numpy as np

from ivi_jax.checks.data import Array

_MATURITIES, _TILES, _ROWS, _WIDTH = 8, 8, 16, 16


class Page(NamedTuple):
    """Some maturities, and tiles of their strikes. Only the tiles in use cost any time."""

    maturities: Annotated[Array, "row 1"]
    rows: Annotated[Array, "tile row 1"]  # The index into `maturities` of each row of strikes.
    moneyness: Annotated[Array, "tile row strike"]
    used: Array  # How many tiles hold quotes.


class Layout:
    """Quotes on `Page`s, in rows of strikes of one maturity. Spare slots are at the money."""

    def __init__(self, maturity: np.ndarray, moneyness: np.ndarray) -> None:
        order = np.argsort(maturity, kind="stable")
        self.maturities, starts, counts = np.unique(
            maturity[order], return_index=True, return_counts=True
        )
        rows = -(-counts // _WIDTH)
        self.expiry = np.repeat(np.arange(len(rows)), rows)
        self.slots = np.empty(len(order), int)
        shift = (np.cumsum(rows) - rows) * _WIDTH - starts
        self.slots[order] = np.arange(len(order)) + np.repeat(shift, counts)
        self.moneyness = np.ones((len(self.expiry), _WIDTH))
        self.moneyness.ravel()[self.slots] = moneyness
        self.pages: list[Page] = []
        self._lengths: list[int] = []
        start = 0
        while start < len(self.expiry):
            too_late = np.searchsorted(self.expiry, self.expiry[start] + _MATURITIES)
            end = min(start + _TILES * _ROWS, int(too_late))
            self.pages.append(self._page(self.expiry[start:end], self.moneyness[start:end]))
            self._lengths.append((end - start) * _WIDTH)
            start = end

    def _page(self, expiry: np.ndarray, moneyness: np.ndarray) -> Page:
        rows, strikes = np.zeros((_TILES, _ROWS, 1), np.int32), np.ones((_TILES, _ROWS, _WIDTH))
        rows.ravel()[: len(expiry)] = expiry - expiry[0]
        strikes.ravel()[: moneyness.size] = moneyness.ravel()
        expiries = np.minimum(expiry[0] + np.arange(_MATURITIES), expiry[-1])
        return Page(
            self.maturities[expiries, None], rows, strikes, np.array(-(-len(expiry) // _ROWS))
        )

    def by_quote(
        self, results: Iterable[Annotated[np.ndarray, "column tile row strike"]]
    ) -> Annotated[np.ndarray, "column quote"]:
        """Gather the pages' results into the quotes' own order."""
        pairs = zip(results, self._lengths, strict=True)
        used = [x.reshape(len(x), -1)[:, :length] for x, length in pairs]
        return np.concatenate(used, 1).take(self.slots, 1)
