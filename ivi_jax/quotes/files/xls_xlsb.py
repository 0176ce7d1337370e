"""Errors and number formats in Excel's binary files, .xls and .xlsb."""

import io
import struct
from collections.abc import Iterator, Mapping
from typing import Any

import xlrd

from ivi_jax.quotes.files.cells import UNCALCULATED, ErrorCell
from ivi_jax.quotes.files.number_formats import Mark, formats_with_units
from ivi_jax.quotes.files.package import Package

# The types of record in [MS-XLSB], 2.3.2.
_ROW, _FORMAT, _STYLE, _SHEET, _BEGIN_CELL_STYLES, _END_CELL_STYLES = 0, 44, 47, 156, 617, 618
_NUMBER_CELLS, _ERROR_CELLS = (2, 5, 9), (3, 11)
_SIGNED_BY_XLWT = b"\x5c\x00\x70\x00None "  # An .xls file's record of who saved it.


def xls_marks(data: bytes) -> dict[str, Iterator[Mark]]:
    try:
        book = xlrd.open_workbook(
            file_contents=data,
            formatting_info=True,
            ragged_rows=True,
            ignore_workbook_corruption=True,
            logfile=io.StringIO(),
        )
    except Exception:  # xlrd's checks are assertions.
        raise ValueError("its errors and percentages cannot be seen: save it as .xlsx") from None
    custom = {key: entry.format_str for key, entry in book.format_map.items() if entry.format_str}
    formats = formats_with_units([style.format_key for style in book.xf_list], custom)
    awaits_excel = _SIGNED_BY_XLWT in data[:10_000]  # xlwt stores "" for each formula.
    return {sheet.name: _xls_marks(sheet, formats, awaits_excel) for sheet in book.sheets()}


def _xls_marks(sheet: Any, formats: Mapping[int, str], awaits_excel: bool) -> Iterator[Mark]:
    for row in range(sheet.nrows):
        for column, kind in enumerate(sheet.row_types(row)):
            if kind == xlrd.XL_CELL_ERROR:
                yield row, column, _error(sheet.cell_value(row, column))
            elif kind == xlrd.XL_CELL_TEXT:
                if awaits_excel and not sheet.cell_value(row, column):
                    yield row, column, UNCALCULATED
            elif formats and (code := formats.get(sheet.cell_xf_index(row, column))):
                yield row, column, code


def xlsb_marks(package: Package, main: str) -> dict[str, Iterator[Mark]]:
    links, marks = package.links(main), {}
    formats = _xlsb_formats(package.read(links["styles"])) if "styles" in links else {}
    for kind, record in _records(package.read(main)):
        if kind == _SHEET:
            link = _text(record, 8)
            name = _text(record, 12 + 2 * len(link))
            marks[name] = _xlsb_marks(package, links.get(link), formats)
    return marks


def _xlsb_formats(data: bytes) -> dict[int, str]:
    custom, ids, is_for_cells = {}, [], False
    for kind, record in _records(data):
        if kind == _FORMAT:
            custom[struct.unpack_from("<H", record)[0]] = _text(record, 2)
        elif kind in (_BEGIN_CELL_STYLES, _END_CELL_STYLES):
            is_for_cells = kind == _BEGIN_CELL_STYLES
        elif kind == _STYLE and is_for_cells:
            ids.append(struct.unpack_from("<H", record, 2)[0])
    return formats_with_units(ids, custom)


def _xlsb_marks(package: Package, part: str | None, formats: Mapping[int, str]) -> Iterator[Mark]:
    row = 0
    for kind, record in _records(package.read(part) if part else b""):
        if kind == _ROW:
            (row,) = struct.unpack_from("<I", record)
        elif kind in _ERROR_CELLS:
            yield row, struct.unpack_from("<I", record)[0], _error(record[8])
        elif kind in _NUMBER_CELLS and formats:
            column, style = struct.unpack_from("<II", record)
            if code := formats.get(style & 0xFFFFFF):
                yield row, column, code


def _records(data: bytes) -> Iterator[tuple[int, bytes]]:
    """The type and the bytes of each record. A record begins with its type and its size."""
    place = 0
    while place < len(data):
        kind, place = _varint(data, place)
        size, place = _varint(data, place)
        yield kind, data[place : place + size]
        place += size


def _varint(data: bytes, place: int) -> tuple[int, int]:
    """A number with 7 bits in each of up to four bytes, and the place after it."""
    number = 0
    for shift in (0, 7, 14, 21):
        number |= (data[place] & 0x7F) << shift
        place += 1
        if data[place - 1] < 0x80:
            break
    return number, place


def _text(record: bytes, place: int) -> str:
    (length,) = struct.unpack_from("<i", record, place)  # It is -1 for none.
    return record[place + 4 : place + 4 + 2 * max(length, 0)].decode("utf-16-le")


def _error(code: int) -> ErrorCell:
    return ErrorCell(xlrd.error_text_from_code.get(code, "#VALUE!"))
