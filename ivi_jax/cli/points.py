"""The parameter sets of a sweep."""

import math
from typing import Any

import numpy as np

from ivi_jax.checks.data import as_array
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.memory import require_memory
from ivi_jax.checks.rules import require_known, require_type
from ivi_jax.quotes.files.sheets import Row, load_sheets
from ivi_jax.quotes.hints import Hints, Reading
from ivi_jax.quotes.words.numbers import decimal_mark, parse_number


def sweep_points(section: dict[str, Any], names: list[str]) -> dict[str, np.ndarray]:
    """A column for each parameter: every row of --points, crossed with the grid of --vary."""
    axes = section.get("vary", {})
    require_type("vary", axes, dict, "a table from parameter to values")
    require_known(axes, names, "vary")
    groups = [{name: np.ravel(as_array(values, name))} for name, values in axes.items()]
    if "points" in section:
        require_type("points", section["points"], str, "the path of a file")
        groups.insert(0, _read_points(section["points"], names))
        if repeated := groups[0].keys() & axes.keys():
            raise InputError(f"{', '.join(repeated)} is in both --points and --vary")
    sizes = [len(next(iter(group.values()))) for group in groups]
    if not groups or 0 in sizes:
        raise InputError("nothing to sweep: give --vary sigma=0.2:1:9, or --points FILE")
    require_memory(50 * math.prod(sizes), f"{math.prod(sizes):,} points", "sweep fewer")
    places = zip(groups, np.indices(sizes), strict=True)
    return {name: values[at.ravel()] for group, at in places for name, values in group.items()}


def _read_points(path: str, names: list[str]) -> dict[str, np.ndarray]:
    def header_in(rows: list[Row]) -> int | None:
        named = (i for i, row in enumerate(rows) if any(str(x).lower() in names for x in row))
        return next(named, None)

    sheet = load_sheets(path, lambda rows: header_in(rows) is not None)[0]
    if (top := header_in(sheet.rows)) is None:
        raise InputError(f"{path} needs a header that names some of {', '.join(names)}")
    header, rows = [str(cell).lower() for cell in sheet.rows[top]], sheet.rows[top + 1 :]
    named = [name for name in header if name]
    require_known(named, names, f"the header of {path}")
    if len(set(named)) < len(named):
        raise InputError(f"the header of {path} names a parameter twice")
    try:
        mark = decimal_mark((cell for row in rows for cell in row), Reading(Hints()))
    except InputError:
        mark = "," if any("," in str(cell) for row in rows for cell in row) else "."
    columns: dict[str, list[float]] = {name: [] for name in named}
    for line, row in zip(sheet.lines[top + 1 :], rows, strict=True):
        if any(cell != "" for cell in row[len(header) :]):
            raise InputError(f"row {line} of {path} has more cells than its header")
        for name, column in columns.items():
            cell = (row + [""] * len(header))[header.index(name)]
            if (number := parse_number(cell, mark)) is None:
                raise InputError(f"{name} in row {line} of {path} must be a number, got {cell!r}")
            column.append(number / 100 if "%" in str(cell) else number)
    return {name: np.array(column) for name, column in columns.items()}
