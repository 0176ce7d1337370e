"""From a file, a workbook, records or a data frame to rows of cells."""

import csv
import datetime
import functools
import io
import itertools
import math
import os
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ivi_jax.checks.errors import InputError
from ivi_jax.checks.files import decode, read_bytes
from ivi_jax.quotes.files.cells import ErrorCell, Money, Percent, error_in, is_blank
from ivi_jax.quotes.files.records import json_rows, parquet_rows, record_rows
from ivi_jax.quotes.hints import Reading
from ivi_jax.quotes.surface import require_few_enough

Cell = str | float
Row = list[Cell]

HEAD_ROWS = 60  # The header is sought among this many rows that are not empty.
_LARGEST_FILE = 250_000_000
_SEPARATORS = "\t;|, "
_MISSING = {"-", "--", "---", "\u2013", "\u2014", ".", "na", "n/a", "nan", "nat", "<na>"}
_MISSING |= {"null", "none", "n.a."}


class Sheet(NamedTuple):
    """Rows that are not empty, with their numbers in the file. A missing cell is ""."""

    name: str
    rows: list[Row]
    lines: list[int]
    ends_abruptly: bool = False
    is_hidden: bool = False
    unit: str = "row"
    separator: str = ""

    def place(self, index: int) -> str:
        return f"{self.name} {self.unit} {self.lines[index]}".strip()

    def with_row(self, index: int, row: Row) -> "Sheet":
        return self._replace(rows=[*self.rows[:index], row, *self.rows[index + 1 :]])


def cells_at(rows: list[Row], index: int) -> list[Cell]:
    """A column's cells, from the rows that reach it."""
    return [row[index] for row in rows if index < len(row)]


def load_sheets(
    source: Any,
    has_table: Callable[[list[Row]], bool],
    reading: Reading | None = None,
    missing: Collection[str] = _MISSING,
) -> list[Sheet]:
    """The sheets of `source`. A text file's separator is the first that satisfies `has_table`.

    Cells that hold one of `missing`, in lower case, count as empty.
    """
    make = functools.partial(_sheet, missing=missing)
    if isinstance(source, list | tuple) and source and isinstance(source[0], Mapping):
        return _of_records(make("", record_rows(list(source))))
    if not isinstance(source, str | os.PathLike):
        return [make("", _frame_rows(source))]
    data = read_bytes(source, _LARGEST_FILE)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        sheets = _workbook(data)
        return [make(name, rows)._replace(is_hidden=hidden) for name, hidden, rows in sheets]
    if data.startswith(b"PAR1"):
        return _of_records(make("", parquet_rows(data)))
    text, encoding = decode(data, "the file", reading.hints.encoding if reading else None)
    if reading and not (reading.hints.encoding or encoding.startswith("utf")):
        reading.note(f"the text is not Unicode: it is read as {encoding} (--encoding sets that)")
    if re.match(r"\s*(\{\s*[\"}]|\[\s*[\[{\]])", text):
        return _of_records(make("", json_rows(text)))
    require_few_enough(text.count("\n") - HEAD_ROWS)
    try:
        heads = {mark: make("", _split(text[:200_000], mark), HEAD_ROWS) for mark in _SEPARATORS}
        fitting = [mark for mark, head in heads.items() if has_table(head.rows)]
        separator = fitting[0] if fitting else max(_SEPARATORS[:-1], key=text[:10_000].count)
        sheet = make("", _split(text, separator))
    except csv.Error as error:
        raise InputError(f"the file is not a readable table: {error}") from None
    return [sheet._replace(ends_abruptly=not text.endswith("\n"), separator=separator)]


def only_sheet(
    source: Any, has_table: Callable[[list[Row]], bool], wanted: str, reading: Reading | None = None
) -> Sheet:
    """The one visible sheet that has the table. `wanted` says in words what that looks like."""
    name = source if isinstance(source, str | os.PathLike) else "the table"
    sheets = load_sheets(source, has_table, reading)
    sheets = [sheet for sheet in sheets if not sheet.is_hidden and has_table(sheet.rows)]
    if not sheets:
        raise InputError(f"{name} needs {wanted}")
    if len(sheets) > 1:
        listed = ", ".join(sheet.name for sheet in sheets)
        raise InputError(f"several sheets of {name} would do ({listed}): save one of them alone")
    return sheets[0]


def _of_records(sheet: Sheet) -> list[Sheet]:
    return [sheet._replace(lines=[line - 1 for line in sheet.lines], unit="record")]


def _split(text: str, separator: str) -> Iterable[list[str]]:
    if separator == " ":
        return (line.split() for line in io.StringIO(text))
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t")


def _sheet(
    name: str, rows: Iterable[Iterable[Any]], most: int | None = None, *, missing: Collection[str]
) -> Sheet:
    cleaned = ((line, [_cell(value, missing) for value in row]) for line, row in enumerate(rows, 1))
    filled = ((line, row) for line, row in cleaned if not all(map(is_blank, row)))
    kept = list(itertools.islice(filled, most))
    return Sheet(name, [row for _, row in kept], [line for line, _ in kept])


def _cell(value: Any, missing: Collection[str]) -> Cell:
    if type(value) is float:  # The commonest case comes first.
        return "" if math.isnan(value) else value
    if value is None:
        return ""
    if type(value) in (Percent, Money, ErrorCell):
        return value
    if isinstance(value, str):
        text = value.strip()
        if not text.isascii():
            text = re.sub("[\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFKC", text)).strip()
        if text.startswith(('="', "'")):  # Spreadsheets' ways to mark text.
            text = text.strip("='\"")
        if text.startswith(("#", "Err:")) and (error := error_in(text)) is not None:
            return error
        return "" if text.lower() in missing else text
    if isinstance(value, int | float | np.number) and not isinstance(value, bool | np.timedelta64):
        return "" if math.isnan(value) else float(value)
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return f"{np.timedelta64(value) / np.timedelta64(1, 'D')}D"
    return _cell(str(value), missing)


def _frame_rows(frame: Any) -> Iterable[Iterable[Any]]:
    if hasattr(frame, "reset_index"):  # A pandas index may hold strikes or dates.
        counts_rows = frame.index.names == [None] and frame.index.dtype.kind == "i"
        is_grid = not any(isinstance(name, str) and name.isalpha() for name in frame.columns[:2])
        if not counts_rows or (is_grid and frame.index.min() > 0):
            frame = frame.reset_index(allow_duplicates=True)
        require_few_enough(len(frame))
        return [frame.columns, *frame.itertuples(index=False)]
    fields = getattr(getattr(frame, "dtype", None), "names", None)
    names = list(frame) if isinstance(frame, Mapping) else getattr(frame, "columns", fields)
    if not names:
        raise InputError(
            "quotes must be a path, a data frame or a dictionary of columns, "
            f"got {type(frame).__name__}"
        )
    try:
        columns = np.broadcast_arrays(*(np.atleast_1d(frame[name]) for name in names))
    except ValueError:
        raise InputError("the columns must be of equal length") from None
    require_few_enough(columns[0].size)
    return [names, *zip(*(column.ravel() for column in columns), strict=True)]


def _workbook(data: bytes) -> list[tuple[str, bool, list[list[Any]]]]:
    from ivi_jax.quotes.files.workbook import workbook_sheets  # Few files need its imports.

    try:
        sheets = workbook_sheets(data, 4 * _LARGEST_FILE)
    except Exception as error:  # Each of the parsers has errors of its own.
        raise InputError(f"the file is not a readable workbook: {error}") from None
    require_few_enough(sum(len(rows) for _, _, rows in sheets) - HEAD_ROWS)
    return sheets
