"""CSV output."""

import csv
import io
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ivi_jax.checks.files import PathLike
from ivi_jax.checks.writing import replacing
from ivi_jax.cli.main import printable


def csv_bytes(columns: Mapping[str, Iterable[Any]], header: bool = True) -> bytes:
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    if header:
        writer.writerow(columns)
    writer.writerows(zip(*map(_cells, columns.values()), strict=True))
    return text.getvalue().encode()


def _cells(column: Iterable[Any]) -> list[Any]:
    """A column's cells. Text that a spreadsheet would run as a formula gets a leading quote."""
    cells = np.asarray(column).tolist()
    if cells and isinstance(cells[0], str):
        return ["'" * cell.lstrip().startswith(tuple("=+-@")) + printable(cell) for cell in cells]
    return cells


def write_csv(path: PathLike, columns: Mapping[str, Iterable[Any]]) -> None:
    with replacing(path) as file:
        file.write(csv_bytes(columns))
