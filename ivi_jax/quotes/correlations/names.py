"""The names of underlyings as files spell them, and the sheet that holds them."""

import re
from collections.abc import Callable, Iterable

from ivi_jax.checks.errors import InputError
from ivi_jax.quotes.files.sheets import Cell, Row, Sheet, load_sheets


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


def only_sheet(path: str, has_table: Callable[[list[Row]], bool], wanted: str) -> Sheet:
    """The one visible sheet that has the table. `wanted` says in words what that looks like."""
    sheets = [x for x in load_sheets(path, has_table) if not x.is_hidden and has_table(x.rows)]
    if not sheets:
        raise InputError(f"{path} needs {wanted}")
    if len(sheets) > 1:
        listed = ", ".join(sheet.name for sheet in sheets)
        raise InputError(f"several sheets of {path} would do ({listed}): save one of them alone")
    return sheets[0]
