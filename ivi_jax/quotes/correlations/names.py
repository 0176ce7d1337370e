"""The names of underlyings, as files spell them."""

import re
from collections.abc import Sequence

from ivi_jax.checks.errors import InputError
from ivi_jax.quotes.files.sheets import Cell


def plain_name(cell: Cell) -> str:
    """SPX, ^SPX and "spx Index" are one name. A ticker may be a number, as in Tokyo."""
    text = f"{cell:.15g}" if isinstance(cell, float) else cell
    return re.sub(r"^[.^$]| (INDEX|EQUITY|CURNCY)$", "", text.upper())


def places_of(names: Sequence[str], cells: Sequence[Cell], where: str) -> list[int]:
    """The index of each of `names` among `cells`. Raise if one is missing, or is there twice."""
    spelt = list(map(plain_name, cells))
    for name in names:
        if (count := spelt.count(plain_name(name))) != 1:
            others = ", ".join(x for x in spelt[:30] if x)
            raise InputError(
                f"{where} must name {name} once, not {count} times: it has {others:.300}"
            )
    return [spelt.index(plain_name(name)) for name in names]
