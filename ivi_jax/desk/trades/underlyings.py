"""What one row of a file of trades is written on, in a book that spans several names."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import require_choice, within
from ivi_jax.desk.trades.cells import CellReader, text_of, truth_of, word_of
from ivi_jax.desk.trades.market import underlyings_in
from ivi_jax.desk.trades.terms import SCHEDULES
from ivi_jax.market import Market
from ivi_jax.products import ON_SEVERAL
from ivi_jax.products.base import Product, product_as_arrays
from ivi_jax.quotes.correlations.names import plain_name
from ivi_jax.quotes.files.sheets import Cell

COLUMNS = "on", "references", "weights"
_PREFIX = re.compile(r"(?i)^(worst|best|basket)([ _-]?of)?\b[ :(]*|\)$")
_BETWEEN = re.compile(r"(?i)\s*[;,+|/&]\s*|\s+(?:and|-)\s+")


class Underlying(NamedTuple):
    """Names, in the order of the fits. For several, `kind` and `numbers` make one level of them."""

    names: tuple[str, ...]
    market: Market  # For several, only their level: NaN for a spread, whose strike has any size.
    kind: str = ""
    numbers: tuple[float, ...] = ()

    def reader(self, reader: CellReader) -> CellReader:
        return reader._replace(market=self.market, levels_are_shares=self.kind.endswith("-of"))

    def carrying(self, product: Product) -> Product:
        if not self.kind:
            return product
        return product_as_arrays(ON_SEVERAL[self.kind](product, self.numbers), len(self.names))


def underlying_of(
    cells: dict[str, Cell], markets: Mapping[str, Market], reader: CellReader
) -> Underlying:
    if "underlying" not in cells:
        raise InputError(f"it has no underlying: name one or more of {', '.join(markets)}")
    text = text_of(cells["underlying"])
    names = _names_in(text, list(markets))
    said = [x[1].lower() for x in [_PREFIX.match(text)] if x and x[1]]
    said += [word_of(cells["on"]).removesuffix("-of")] if "on" in cells else []
    if len(names) == 1:
        if said or cells.keys() & COLUMNS:
            raise InputError(
                f"it is on {names[0]} alone: leave the columns {', '.join(COLUMNS)} empty"
            )
        return Underlying(tuple(names), markets[names[0]])
    if len(set(said)) != 1:
        raise InputError(
            f"it is on {len(names)} names: put one of {', '.join(ON_SEVERAL)} in the column on"
        )
    kind = said[0] if said[0] == "basket" else f"{said[0]}-of"
    require_choice("on", kind, ON_SEVERAL)
    today = np.array([markets[name].spot for name in names])
    order = np.argsort([list(markets).index(name) for name in names])
    numbers = _numbers(kind, cells, today, reader)
    levels = {"worst-of": np.min, "best-of": np.max}
    level = levels[kind](today / numbers) if kind in levels else today @ numbers
    market = Market(np.nan if numbers.min() < 0 else level)
    return Underlying(tuple(names[i] for i in order), market, kind, tuple(numbers[order]))


def _names_in(text: str, fitted: list[str]) -> list[str]:
    known = {plain_name(name): name for name in fitted}

    def spelt(part: str) -> str:
        return plain_name(part) if plain_name(part) in known else "".join(underlyings_in([part]))

    parts = [text] if spelt(text) in known else _BETWEEN.split(_PREFIX.sub("", text).strip())
    parts = [x for part in parts for x in ([part] if spelt(part) in known else part.split())]
    for part in parts or [text]:
        if spelt(part) not in known:
            raise InputError(
                f"there is no fit of {part!r}, in {text!r}: --fits has {', '.join(fitted)}"
            )
    if len({*map(spelt, parts)}) < len(parts):
        raise InputError(f"the underlying {text!r} has a name twice")
    return [known[spelt(part)] for part in parts]


def _starts_today(cells: dict[str, Cell], reader: CellReader) -> bool:
    if "start" in cells:
        return reader.time(cells["start"]) == 0
    listed = (cells[x] for x in SCHEDULES if x in cells and not word_of(cells[x]).isalpha())
    has_past = any(time < 0 for cell in listed for time in reader.times(cell))
    was_touched = "touched" in cells and truth_of(cells["touched"])
    return not (has_past or was_touched or cells.keys() & {"unpaid", "past_fixings"})


def _numbers(
    kind: str, cells: dict[str, Cell], spots: np.ndarray, reader: CellReader
) -> np.ndarray:
    """The references or the weights, in the row's order of names."""
    name, other = ("weights", "references")[:: 1 if kind == "basket" else -1]
    if other in cells:
        raise InputError(f"a {kind} has {name}, not {other}")
    if name not in cells:
        for_new = ', or "spot" for a trade that starts today' * (name == "references")
        raise InputError(f"a {kind} needs its {name}: one for each name{for_new}")
    if name == "references" and word_of(cells[name]) in ("spot", "spots"):
        if not _starts_today(cells, reader):
            raise InputError('"spot" is only for a trade that starts today: give its references')
        return spots
    with within(name):
        unit = "the number of shares of each" if name == "weights" else "each in its spot's units"
        numbers = np.array(reader.numbers(cells[name], unit))
    if len(numbers) != len(spots):
        raise InputError(f"it has {len(spots)} names, but {len(numbers)} {name}")
    if name == "references" and numbers.min() <= 0:
        raise InputError("its references must be above 0")
    return numbers
