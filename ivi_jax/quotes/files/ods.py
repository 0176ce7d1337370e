"""Errors and number formats in OpenDocument's .ods files."""

import io
import itertools
from collections.abc import Iterator
from xml.etree import ElementTree

from ivi_jax.quotes.files.cells import UNCALCULATED, ErrorCell, error_in
from ivi_jax.quotes.files.number_formats import Mark
from ivi_jax.quotes.files.package import Package
from ivi_jax.quotes.words.currencies import currency_in
from ivi_jax.quotes.words.numbers import parse_number

_TABLE, _OFFICE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("table", "office", "text")
)
_LIBREOFFICE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"

_Block = tuple[range, range, ErrorCell | str]
"""Rows and columns with one mark: equal neighbours are stored once."""


def ods_marks(package: Package, main: str) -> dict[str, Iterator[Mark]]:
    marks, row = {}, 0
    blocks: list[_Block] = []
    for _, element in ElementTree.iterparse(io.BytesIO(package.read(main))):
        if element.tag == f"{_TABLE}table-row":
            rows, column = _repeated(element, "rows", row), 0
            for cell in element:
                columns = _repeated(cell, "columns", column)
                if (mark := _mark(cell)) is not None:
                    blocks.append((rows, columns, mark))
                column = columns.stop
            row = rows.stop
            element.clear()
        elif element.tag == f"{_TABLE}table":
            # A table that only caches a link to another file has no name.
            marks[element.get(f"{_TABLE}name", "")], blocks, row = _spread(blocks), [], 0
    return marks


def _repeated(element: ElementTree.Element, axis: str, first: int) -> range:
    return range(first, first + int(element.get(f"{_TABLE}number-{axis}-repeated", 1)))


def _spread(blocks: list[_Block]) -> Iterator[Mark]:
    for rows, columns, mark in blocks:
        for row in rows:
            yield from zip(itertools.repeat(row), columns, itertools.repeat(mark))


def _mark(cell: ElementTree.Element) -> ErrorCell | str | None:
    """A cell's error, or its format as Excel would write it, judged by the text that it shows."""
    kind = cell.get(f"{_OFFICE}value-type")
    paragraph = cell.find(f"{_TEXT}p")
    text = "" if paragraph is None else "".join(paragraph.itertext())
    if cell.get(f"{_LIBREOFFICE}value-type") == "error":
        return ErrorCell(text or "#VALUE!")
    if cell.get(f"{_TABLE}formula"):
        if (error := error_in(text)) is not None:
            return error
        if kind is None and paragraph is None:
            return UNCALCULATED
    if kind == "percentage" and ("%" in text or not text):
        return "0%"
    if kind == "float" and "%" in text:  # The sign is only text, or the format has a condition.
        value = abs(float(cell.get(f"{_OFFICE}value", 0)))
        shown = (parse_number(text, mark) for mark in ".,")
        is_scaled = any(x is not None and abs(abs(x) - 100 * value) < 0.51 for x in shown)
        return "0%" if is_scaled else '0"%"'
    if kind == "currency":
        return f"[${cell.get(f'{_OFFICE}currency') or currency_in(text) or '$'}]0"
    if kind == "float" and (currency := currency_in(text)):
        return f"[${currency}]0"
    return None
