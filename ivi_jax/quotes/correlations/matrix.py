"""A file of correlations: a matrix with its names, or a row for each pair."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from ivi_jax.checks.errors import InputError
from ivi_jax.quotes.correlations.names import count_named, plain_name, require_named
from ivi_jax.quotes.files.sheets import HEAD_ROWS, Cell, Row, Sheet, only_sheet
from ivi_jax.quotes.words.numbers import is_number, parse_number

Entry = tuple[int, int, Cell, str]
"""Two assets' indices, their cell, and its place in the file."""


def read_correlations(path: str, names: Sequence[str]) -> np.ndarray:
    """The matrix of these `names`, in their order. The file may hold others, or just a triangle."""

    def count_in(row: Row) -> int:
        return count_named(names, _with_pairs_split(row))

    layouts = "above and beside a matrix, or two to a row with their correlation"
    sheet = only_sheet(
        path,
        lambda rows: any(count_in(row) > 1 for row in rows),
        f"the names of its assets ({', '.join(names)}): {layouts}",
    )
    top = max(range(len(sheet.rows)), key=lambda index: count_in(sheet.rows[index]))
    numbers = (parse_number(cell, mark) for cell in sheet.rows[top] for mark in ".,")
    is_list = any(x is not None and abs(x) <= 100 for x in numbers)  # A larger one is a ticker.
    entries = _of_pairs(sheet, top, names) if is_list else _of_matrix(sheet, top, names, path)
    return _filled(list(entries), names, path)


def _with_pairs_split(row: Row) -> Row:
    return [*row, *(x for cell in row if str(cell).count("/") == 1 for x in str(cell).split("/"))]


def _of_pairs(sheet: Sheet, top: int, names: Sequence[str]) -> Iterator[Entry]:
    wanted, above = list(map(plain_name, names)), sheet.rows[: min(top, HEAD_ROWS)]
    headed = [i for row in above for i, x in enumerate(row) if re.match(r"(?i)corr|rho$", str(x))]
    for index, row in enumerate(sheet.rows):
        spelt = [plain_name(cell) for cell in _with_pairs_split(row)]
        if len(pair := [wanted.index(name) for name in spelt if name in wanted]) != 2:
            continue
        cells = [x for i, x in enumerate(row) if i in headed[-1:] or not headed]
        numbers = [cell for cell in cells if is_number(cell) and plain_name(cell) not in wanted]
        if len(numbers) != 1:
            raise InputError(
                f"{sheet.place(index)} must hold one correlation for its two names: its only "
                "number, or the one under the heading correlation"
            )
        yield pair[0], pair[1], numbers[0], sheet.place(index)


def _of_matrix(sheet: Sheet, top: int, names: Sequence[str], path: str) -> Iterator[Entry]:
    header, body = sheet.rows[top], sheet.rows[top + 1 :]
    beside = [next((x for x in row if x != ""), "") for row in body]
    if not count_named(names, beside):  # The rows are then in the columns' order.
        if len(body) != len(beside := [x for x in header if x != ""]):
            raise InputError(f"{path} has {len(beside)} names but {len(body)} rows, and no labels")
    elif count_named(header[:1], beside) or max(map(len, body)) > len(header):
        header = ["", *header]  # It has no cell over the labels.
    require_named(names, header + beside, path)
    wanted = {plain_name(name): index for index, name in enumerate(names)}
    for line, (label, row) in enumerate(zip(beside, body, strict=True), top + 1):
        for heading, cell in zip(header, row, strict=False):
            i, j = (wanted.get(plain_name(x)) for x in (label, heading))
            if i is not None and j is not None and cell != "":
                yield i, j, cell, sheet.place(line)


def _filled(entries: list[Entry], names: Sequence[str], path: str) -> np.ndarray:
    mark = "," if any("," in str(cell) for _, _, cell, _ in entries) else "."  # None has thousands.
    matrix = np.full((len(names), len(names)), np.nan)
    for i, j, cell, place in entries:
        if (number := parse_number(cell, mark)) is None:
            raise InputError(f"{cell!r} in {place} of {path} is not a number")
        number /= 100 if "%" in str(cell) else 1
        if np.isfinite(matrix[i, j]) and matrix[i, j] != number:
            raise InputError(f"{path} gives {names[i]} and {names[j]} two different correlations")
        matrix[i, j] = number
    if (matrix.diagonal() == 100).all():
        matrix /= 100
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    matrix = np.where(np.isnan(matrix) & np.eye(len(names), dtype=bool), 1.0, matrix)
    for i, j in np.argwhere(np.isnan(matrix))[:1]:
        raise InputError(f"{path} has no correlation of {names[i]} and {names[j]}")
    return matrix
