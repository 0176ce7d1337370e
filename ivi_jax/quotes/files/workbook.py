"""A workbook's cells.

calamine reads the values, several times as fast as the libraries that also read formats. But it
gives an error as an empty cell, and 20% as 0.2, so a second pass finds those cells.
"""

import contextlib
import io
from collections.abc import Iterable, Iterator
from typing import Any

import python_calamine

from ivi_jax.quotes.files.cells import ErrorCell
from ivi_jax.quotes.files.number_formats import Mark, as_shown
from ivi_jax.quotes.files.ods import ods_marks
from ivi_jax.quotes.files.package import Package
from ivi_jax.quotes.files.xls_xlsb import xls_marks, xlsb_marks
from ivi_jax.quotes.files.xlsx import with_errors_as_text, xlsx_marks

_MOST_ROWS, _MOST_ADDED_CELLS = 2**20, 10_000_000

_Sheets = list[tuple[str, bool, list[list[Any]]]]


def workbook_sheets(data: bytes, largest: int) -> _Sheets:
    """Each sheet's name, whether it is hidden, and its rows. It may unpack to `largest` bytes."""
    package = Package(data, largest) if data.startswith(b"PK") else None
    book = python_calamine.load_workbook(io.BytesIO(data))
    if package is None:
        return _sheets(book, xls_marks(data))
    if (main := package.main_part()) == "content.xml":
        return _sheets(book, ods_marks(package, main), has_merges=False)
    if main.endswith(".bin"):
        return _sheets(book, xlsb_marks(package, main))
    try:
        return _sheets(book, xlsx_marks(package, main))
    except python_calamine.CalamineError:
        book = python_calamine.load_workbook(io.BytesIO(with_errors_as_text(package)))
        return _sheets(book, xlsx_marks(package, main))


def _sheets(book: Any, marks: dict[str, Iterator[Mark]], has_merges: bool = True) -> _Sheets:
    """calamine cannot tell which cells of an ods file are merged."""

    def rows(name: str) -> list[list[Any]]:
        sheet = book.get_sheet_by_name(name, load_merged_cells=has_merges)
        return _rows(sheet, marks[name], sheet.merged_cell_ranges if has_merges else ())

    return [
        (
            about.name.strip(),
            about.visible != python_calamine.SheetVisibleEnum.Visible,
            rows(about.name),
        )
        for about in book.sheets_metadata
        if about.typ == python_calamine.SheetTypeEnum.WorkSheet
    ]


def _rows(sheet: Any, marks: Iterable[Mark], merges: Iterable[Any]) -> list[list[Any]]:
    """A sheet's cells with `marks` applied, from row 1 and from the first column that is used."""
    rows = sheet.to_python(skip_empty_area=False)
    first = _apply(marks, rows, (sheet.start or (0, 0))[1])
    for (top, left), (bottom, _) in merges:
        if top < len(rows) and left < len(rows[top]):
            for row in rows[top + 1 : bottom + 1]:  # A merged cell holds on each of its rows.
                row[left : left + 1] = [rows[top][left]] * (left < len(row))
    return [row[first:] for row in rows] if first else rows


def _apply(marks: Iterable[Mark], rows: list[list[Any]], first: int) -> int:
    """Put errors and units into `rows`, and return the first column that is now used."""
    added = 0
    for row, column, mark in marks:
        if isinstance(mark, ErrorCell):  # It may lie outside the cells that have values.
            width = len(rows[row]) if row < len(rows) else 0
            added += max(column + 1 - width, 0)
            if row >= _MOST_ROWS or added > _MOST_ADDED_CELLS:
                raise ValueError("its errors and formulas cover more cells than the limit")
            rows += [[] for _ in range(row + 1 - len(rows))]
            rows[row] += [""] * (column + 1 - width)
            rows[row][column], first = mark, min(first, column)
            continue
        with contextlib.suppress(IndexError):  # An empty cell may have a format too.
            if type(value := rows[row][column]) in (int, float):
                rows[row][column] = as_shown(value, mark)
    return first
