"""A file of correlations: a matrix with its names, or a row for each pair."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ivi_jax.checks.errors import InputError
from ivi_jax.quotes.correlations.names import places_of, plain_name
from ivi_jax.quotes.files.sheets import HEAD_ROWS, Cell, Row, Sheet, load_sheets
from ivi_jax.quotes.hints import Hints, Reading
from ivi_jax.quotes.words.numbers import decimal_mark, is_number, parse_number

Entry = tuple[int, int, Cell, str]
"""Two assets' indices, their cell, and its place in the file."""


def read_correlations(path: str, names: Sequence[str]) -> np.ndarray:
    """The matrix of these `names`, in their order. The file may hold others, or just a triangle."""
    wanted = list(map(plain_name, names))

    def count_in(row: Row) -> int:
        return len({plain_name(cell) for cell in row} & {*wanted})

    def has_table(rows: list[Row]) -> bool:
        return any(count_in(row) > 1 for row in rows)

    sheets = load_sheets(path, has_table)
    if not (sheet := next((x for x in sheets if has_table(x.rows)), None)):
        raise InputError(
            f"{path} must name its assets ({', '.join(names)}): above and beside a matrix, or two "
            "to a row with their correlation"
        )
    top = max(range(min(len(sheet.rows), HEAD_ROWS)), key=lambda index: count_in(sheet.rows[index]))
    numbers = (parse_number(x, ".") or parse_number(x, ",") for x in sheet.rows[top][2:])
    is_list = any(x is not None and abs(x) <= 100 for x in numbers)  # A larger one is a ticker.
    entries = list(_of_pairs(sheet, wanted) if is_list else _of_matrix(sheet, top, names, path))
    return _filled(entries, names, sheet.separator, path)


def _of_pairs(sheet: Sheet, wanted: list[str]) -> Iterator[Entry]:
    for index, row in enumerate(sheet.rows):
        pair = [wanted.index(plain_name(x)) for x in row if plain_name(x) in wanted]
        numbers = [x for x in row if is_number(x) and plain_name(x) not in wanted]
        if len(pair) == 2 and len(numbers) != 1:
            raise InputError(f"{sheet.place(index)} must hold one correlation for its two names")
        if len(pair) == 2:
            yield pair[0], pair[1], numbers[0], sheet.place(index)


def _of_matrix(sheet: Sheet, top: int, names: Sequence[str], path: str) -> Iterator[Entry]:
    header, body = sheet.rows[top], sheet.rows[top + 1 :]
    columns, wanted = places_of(names, header, f"the header of {path}"), set(map(plain_name, names))
    beside = [next((x for x in row if x != ""), "") for row in body]
    if not wanted & set(map(plain_name, beside)):  # The rows are then in the columns' order.
        if len(body) != len(beside := [x for x in header if x != ""]):
            raise InputError(f"{path} has {len(beside)} names but {len(body)} rows, and no labels")
    elif plain_name(header[0]) in map(
        plain_name, beside
    ):  # Its header has no cell over the labels.
        columns = [column + 1 for column in columns]
    rows = places_of(names, beside, f"the first column of {path}")
    for (i, row), (j, column) in itertools.product(enumerate(rows), enumerate(columns)):
        if column < len(body[row]) and body[row][column] != "":
            yield i, j, body[row][column], sheet.place(top + 1 + row)


def _filled(entries: list[Entry], names: Sequence[str], separator: str, path: str) -> np.ndarray:
    cells = [cell for _, _, cell, _ in entries]
    has_commas = separator != "," and any("," in str(cell) for cell in cells)
    mark = decimal_mark(cells, Reading(Hints(decimal="," if has_commas else ".")))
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
