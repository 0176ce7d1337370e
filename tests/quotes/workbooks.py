"""Small workbooks in each format, from rows of numbers, text, `Shown` and `Error`."""

import itertools
import struct
import zipfile
from typing import NamedTuple

import openpyxl
import xlwt

ERROR_CODES = {"#NULL!": 0, "#DIV/0!": 7, "#VALUE!": 15, "#REF!": 23, "#NAME?": 29, "#NUM!": 36}
ERROR_CODES["#N/A"] = 42


class Shown(NamedTuple):
    value: float
    number_format: str


class Error(NamedTuple):
    text: str


class Formula(NamedTuple):
    """It has no stored value."""

    text: str


def percent(value):
    return Shown(value, "0.00%")


def write_xlsx(path, sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row, column, value in _cells(rows):
            cell = sheet.cell(row + 1, column + 1, value[0] if isinstance(value, tuple) else value)
            if isinstance(value, Shown):
                cell.number_format = value.number_format
            elif isinstance(value, Error):
                cell.data_type = "e"
            elif isinstance(value, Formula):
                cell.value = f"={value.text}"
    book.save(path)


def write_xls(path, sheets):
    book = xlwt.Workbook()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for row, column, value in _cells(rows):
            if isinstance(value, Shown):
                sheet.write(row, column, value[0], xlwt.easyxf(num_format_str=value[1]))
            elif isinstance(value, Error):
                sheet.row(row).set_cell_error(column, ERROR_CODES[value.text])
            else:
                is_formula = isinstance(value, Formula)
                sheet.write(row, column, xlwt.Formula(value.text) if is_formula else value)
    book.save(path)


def write_ods(path, sheets):
    def cell(value):
        if isinstance(value, Error):
            about = 'table:formula="of:=1" office:value-type="string" office:string-value=""'
            return f'{about} calcext:value-type="error"><text:p>{value.text}</text:p>'
        if isinstance(value, Formula):
            return f'table:formula="of:={value.text}">'
        if isinstance(value, Shown):
            kind = "percentage" if "%" in value.number_format else "currency"
            return f'office:value-type="{kind}" office:value="{value.value}">'
        if isinstance(value, str):
            return f'office:value-type="string"><text:p>{value}</text:p>'
        return ">" if value is None else f'office:value-type="float" office:value="{value}">'

    def runs(items, tag, axis):
        """Equal neighbours are stored once."""
        for item, same in itertools.groupby(items):
            count = f'table:number-{axis}-repeated="{len(list(same))}"'
            yield f"<table:table-{tag} {count} {item}</table:table-{tag}>"

    tables = ""
    for name, rows in sheets.items():
        lines = (">" + "".join(runs(map(cell, row or [None]), "cell", "columns")) for row in rows)
        body = "".join(runs(lines, "row", "rows"))
        tables += f'<table:table table:name="{name}">{body}</table:table>'
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    spaces += (
        ' xmlns:calcext="urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"'
    )
    content = f"<office:body><office:spreadsheet>{tables}</office:spreadsheet></office:body>"
    parts = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest/>",
        "content.xml": f"<office:document-content {spaces}>{content}</office:document-content>",
    }
    write_zip(path, parts)


def write_xlsb(path, sheets):
    def record(kind, body=b""):
        head = bytes([kind]) if kind < 128 else bytes([kind % 128 + 128, kind // 128])
        return head + bytes([len(body)]) + body

    def text(words):
        return struct.pack("<I", len(words)) + words.encode("utf-16-le")

    codes, parts, listing, links = ["General"], {}, b"", {"styles": "styles.bin"}
    for number, (name, rows) in enumerate(sheets.items()):
        data = record(129) + record(148, struct.pack("<4I", 0, len(rows), 0, 20)) + record(145)
        for row, column, value in _cells(rows):
            data += record(0, struct.pack("<I13x", row))
            if isinstance(value, Shown):
                codes.append(value.number_format)
                data += record(5, struct.pack("<IId", column, len(codes) - 1, value.value))
            elif isinstance(value, Error):
                data += record(3, struct.pack("<IIB", column, 0, ERROR_CODES[value.text]))
            elif isinstance(value, str):
                data += record(6, struct.pack("<II", column, 0) + text(value))
            else:
                data += record(5, struct.pack("<IId", column, 0, value))
        parts[f"xl/worksheets/sheet{number}.bin"] = data + record(146) + record(130)
        links[f"r{number}"] = f"worksheets/sheet{number}.bin"
        listing += record(156, struct.pack("<II", 0, number) + text(f"r{number}") + text(name))
    count, ids = struct.pack("<I", len(codes)), range(164, 164 + len(codes))
    formats = (record(44, struct.pack("<H", i) + text(x)) for i, x in zip(ids, codes, strict=True))
    styles = (record(47, struct.pack("<HH12x", 0, i)) for i in ids)
    parts["xl/styles.bin"] = b"".join(
        [record(615, count), *formats, record(616), record(617, count), *styles, record(618)]
    )
    parts["xl/workbook.bin"] = record(131) + record(143) + listing + record(144) + record(132)
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    targets = "".join(
        f'<Relationship Id="{key}" Type="{kind}/{key if key == "styles" else "worksheet"}" '
        f'Target="{target}"/>'
        for key, target in links.items()
    )
    parts["xl/_rels/workbook.bin.rels"] = f"<Relationships>{targets}</Relationships>"
    main = f'<Relationship Id="r" Type="{kind}/officeDocument" Target="xl/workbook.bin"/>'
    write_zip(path, parts | {"_rels/.rels": f"<Relationships>{main}</Relationships>"})


WRITERS = {"xlsx": write_xlsx, "xls": write_xls, "ods": write_ods, "xlsb": write_xlsb}


def workbook(folder, rows, kind="xlsx"):
    """`rows` are those of one sheet, or a dictionary of sheets."""
    WRITERS[kind](path := folder / f"book.{kind}", rows if isinstance(rows, dict) else {"S": rows})
    return path


def write_zip(path, parts):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in parts.items():
            archive.writestr(name, data)


def with_sheet_xml(path, edit, name="xl/worksheets/sheet1.xml"):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    before = parts[name].decode()
    assert edit(before) != before
    write_zip(path, parts | {name: edit(before)})
    return path


def _cells(rows):
    return [(i, j, x) for i, row in enumerate(rows) for j, x in enumerate(row) if x is not None]
