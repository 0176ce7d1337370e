"""A book is valued in one market, so its trades must share an underlying and a currency."""

import re

from ivi_jax.checks.errors import InputError
from ivi_jax.desk.trades.cells import currency_of, text_of
from ivi_jax.quotes.correlations.names import plain_name
from ivi_jax.quotes.files.sheets import Cell
from ivi_jax.quotes.hints import Reading
from ivi_jax.quotes.words.currencies import distinct_currencies, is_currency_pair
from ivi_jax.quotes.words.symbols import parse_symbol, underlying_of

_SEVERAL_ASSETS = re.compile(r"[;+|]|,(?! INC)|\w\w ?/ ?\w\w| [&-] |\b(AND|WORST|BEST|BASKET)\b")
_MOST_NAMED = 8


def underlyings_in(cells: list[Cell]) -> list[str]:
    """The distinct underlyings. SPX, "spx Index" and the symbol of an SPXW option are one."""
    names = (
        underlying_of(symbol.root) if (symbol := parse_symbol(cell)) else plain_name(text_of(cell))
        for cell in cells
        if cell != ""
    )
    return sorted(set(names))


def require_one_underlying(cells: list[Cell], reading: Reading) -> None:
    names = underlyings_in(cells)
    if len(names) > 1:
        raise InputError(
            f"the trades are on {len(names)} underlyings ({', '.join(names[:_MOST_NAMED])}), and a "
            "model has one spot: give a saved fit for each, as --fits NAME=FILE"
        )
    for name in names:
        if _SEVERAL_ASSETS.search(name) and not is_currency_pair(name):
            raise InputError(
                f"the underlying {name!r} is several assets, and a model has one spot: give a "
                "saved fit for each, as --fits NAME=FILE"
            )
        reading.note(f"the model and its spot are taken to be those of {name}")


def require_one_currency(stated: list[Cell], amounts: list[Cell], reading: Reading) -> None:
    """Raise if a column of currencies (`stated`) and the `amounts` name more than one in all."""
    written = [text_of(cell).upper() for cell in stated if cell != ""]
    names = distinct_currencies([*written, *filter(None, map(currency_of, amounts))])
    if len(names) > 1:
        raise InputError(
            f"the trades are in {len(names)} currencies ({', '.join(names[:_MOST_NAMED])}), whose "
            "values cannot be added: only trades that pay in the spot's currency can be priced"
        )
    for name in names:
        reading.note(f"{name} is taken to be the spot's currency")
