"""Read a clean CSV table of implied volatilities."""

import csv

import numpy as np

from ivi_jax.quotes.surface import Surface, market_through
from ivi_jax.support.errors import InputError
from ivi_jax.support.files import PathLike, decode, read_bytes

_LARGEST_FILE = 200_000_000


def read_quotes(path: PathLike) -> Surface:
    """Read columns days, strike and implied_vol, with either forward, or spot and rate."""
    header, *rows = csv.reader(decode(read_bytes(path, _LARGEST_FILE), path)[0].splitlines())
    try:
        table = dict(zip(header, np.array(rows, float).T, strict=True))
        maturity, strike, vol = table["days"] / 365, table["strike"], table["implied_vol"]
        discount = np.exp(-table.get("rate", 0.0) * maturity)
        forward = table["forward"] if "forward" in table else table["spot"] / discount
    except KeyError as error:
        raise InputError(f"{path} has no column {error}") from None
    except ValueError as error:
        raise InputError(f"{path} is not a table of numbers: {error}") from None
    maturities, first = np.unique(maturity, return_index=True)
    spot = table.get("spot", forward)[first[0]]
    market = market_through(spot, maturities, forward[first], discount[first])
    notes = () if "spot" in table else (f"no spot: the front forward, {spot:g}, stands for it",)
    return Surface(strike, maturity, vol, market, notes=notes)
