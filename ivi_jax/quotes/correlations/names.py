"""The names of underlyings as files spell them."""

import re
from collections.abc import Iterable

from ivi_jax.checks.errors import InputError
from ivi_jax.quotes.files.sheets import Cell


def plain_name(cell: Cell) -> str:
    """SPX, ^SPX and "spx Index" are one name. A ticker may be a number, as in Tokyo."""
    text = f"{cell:.15g}" if isinstance(cell, float) else cell
    return re.sub(r"^[.^$]| (INDEX|EQUITY|CURNCY)$", "", text.upper())


def count_named(names: Iterable[Cell], cells: Iterable[Cell]) -> int:
    return len({*map(plain_name, cells)} & {*map(plain_name, names)})


def require_named(names: Iterable[str], cells: list[Cell], path: str) -> None:
    for name in names:
        if not count_named([name], cells):
            others = ", ".join(filter(None, dict.fromkeys(map(plain_name, cells))))
            raise InputError(f"{path} does not name {name}: it has {others:.300}")
