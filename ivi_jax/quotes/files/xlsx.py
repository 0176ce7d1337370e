"""Errors and number formats in .xlsx and .xlsm files."""

import functools
import io
import re
from collections.abc import Iterator, Mapping
from xml.etree import ElementTree

from ivi_jax.quotes.files.cells import UNCALCULATED, ErrorCell
from ivi_jax.quotes.files.number_formats import Mark, formats_with_units
from ivi_jax.quotes.files.package import Package

_ERROR_TYPE = re.compile(rb"""t=["']e["'](?<=\st=.e.)""")
_FORMULAS = re.compile(rb"<f[\s/>]"), re.compile(rb":f[\s/>]")  # Faster than one joint pattern.


def xlsx_marks(package: Package, main: str) -> dict[str, Iterator[Mark]]:
    book, links = ElementTree.fromstring(package.read(main)), package.links(main)
    styles = links.get("styles", "xl/styles.xml")
    formats = _formats(package.read(styles)) if styles in package.parts else {}
    # Libraries that cannot calculate store 0 for each formula, and ask Excel to do it on opening.
    awaits_excel = any(x.get("fullCalcOnLoad") in ("1", "true") for x in book.findall("{*}calcPr"))
    return {
        sheet.get("name", ""): _marks(package, links[link], formats, awaits_excel)
        for sheet in book.findall("{*}sheets/{*}sheet")
        for key, link in sheet.items()
        if key.endswith("}id")
    }


def with_errors_as_text(package: Package) -> bytes:
    """The workbook with its errors as text: calamine refuses a sheet with one such as #SPILL!."""
    sheets = (name for name in package.parts if "worksheets/" in name)
    return package.with_parts({x: _ERROR_TYPE.sub(b't="str"', package.read(x)) for x in sheets})


def _formats(xml: bytes) -> dict[str, str]:
    styles = ElementTree.fromstring(xml)
    listed = styles.findall("{*}numFmts/{*}numFmt")
    custom = {int(entry.get("numFmtId", 0)): entry.get("formatCode", "") for entry in listed}
    ids = [int(style.get("numFmtId", 0)) for style in styles.findall("{*}cellXfs/{*}xf")]
    return {str(style): code for style, code in formats_with_units(ids, custom).items()}


def _marks(
    package: Package, part: str, formats: Mapping[str, str], awaits_excel: bool
) -> Iterator[Mark]:
    xml = package.read(part)
    if not (formats or _ERROR_TYPE.search(xml) or any(x.search(xml) for x in _FORMULAS)):
        return
    xml = _without_plain_cells(xml, formats)
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if not element.tag.endswith("}row"):
            continue
        row, column = int(element.get("r", row + 2)) - 1, -1
        formula_tag, value_tag = (element.tag.removesuffix("row") + name for name in "fv")
        for cell in element:
            if place := cell.get("r"):
                letters = place.rstrip("0123456789")
                column = _column(letters)
            else:
                column += 1
            mark: str | None = formats.get(cell.get("s", "0"))
            if cell.get("t") == "e":
                mark = ErrorCell(cell.findtext(value_tag) or "#VALUE!")
            elif cell.find(formula_tag) is not None and _lacks_value(
                cell.get("t"), cell.findtext(value_tag), awaits_excel
            ):
                mark = UNCALCULATED
            if mark is not None:
                yield (int(place[len(letters) :]) - 1 if place else row), column, mark
        element.clear()


def _without_plain_cells(xml: bytes, formats: Mapping[str, str]) -> bytes:
    """Parsing is slow, so skip the cells that plainly hold a value and no unit, as most do."""
    # A cell with no address is placed by counting, and one with no style has the first.
    if re.search(rb"<c(?! r=)[\s/>]", xml) or "0" in formats:
        return xml
    style = f'(?!(?:{"|".join(formats)})")'
    start = rf'<c r="\w+"(?: s="{style}\d+")?(?: t="(?:n|s|str)")?'
    formula = r"<f[^<>]*(?:/>|>[^<]*</f>)(?!<v>0(?:\.0)?<)"
    return re.sub(f"{start}(?:/>|>(?:{formula})?<v>[^<]+</v></c>)".encode(), b"", xml)


def _lacks_value(kind: str | None, value: str | None, awaits_excel: bool) -> bool:
    if kind in ("str", "inlineStr"):  # The formula may well give "".
        return kind == "str" and value is None
    return not value or (awaits_excel and value in ("0", "0.0"))


@functools.lru_cache(2**14)
def _column(letters: str) -> int:
    if not re.fullmatch("[A-Za-z]{1,3}", letters):
        raise ValueError(f"there is no column {letters[:20]!r}")
    return functools.reduce(lambda count, x: 26 * count + ord(x) - 64, letters.upper(), 0) - 1
