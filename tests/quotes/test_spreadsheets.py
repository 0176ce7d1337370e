"""A workbook's cells are read as they are shown: errors, percentages and money."""

import contextlib
import random
import re
import zipfile

import pytest

import ivi_jax as ivi
from ivi_jax.quotes.files.cells import UNCALCULATED, ErrorCell, Money
from ivi_jax.quotes.files.sheets import load_sheets
from tests.quotes.workbooks import (
    ERROR_CODES,
    WRITERS,
    Error,
    Formula,
    Shown,
    percent,
    with_sheet_xml,
    workbook,
    write_zip,
)
from tests.support import command


def shown(path):
    def text(cell):
        if isinstance(cell, Money):
            return f"{cell:g} {cell.currency}"
        return cell.text if isinstance(cell, ErrorCell) else str(cell)

    sheets = load_sheets(path, lambda rows: True)
    return {
        sheet.place(index): " | ".join(map(text, row)).rstrip(" |")
        for sheet in sheets
        for index, row in enumerate(sheet.rows)
    }


@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_keeps_errors_and_units_in_their_places(tmp_path, kind):
    row = [None, "a", percent(0.07), percent(0.07), 0.07, Shown(5, '"$"#,##0')]
    errors = [None, *map(Error, ERROR_CODES)]
    sheets = {"One": [[], [], row, row, errors], "Two": [[1, percent(1)]]}
    assert shown(workbook(tmp_path, sheets, kind)) == {
        "One row 3": "a | 7% | 7% | 0.07 | 5 $",
        "One row 4": "a | 7% | 7% | 0.07 | 5 $",
        "One row 5": " | ".join(ERROR_CODES),
        "Two row 1": "1.0 | 100%",
    }


@pytest.mark.parametrize("kind", ["xlsx", "xls", "ods"])
def test_a_formula_with_no_value_is_seen_outside_the_other_cells(tmp_path, kind):
    rows = [[None, "a"], [Formula("1+1"), None, Formula("2+2")]]
    lost = UNCALCULATED.text
    assert shown(workbook(tmp_path, rows, kind)) == {
        "S row 1": " | a",
        "S row 2": f"{lost} |  | {lost}",
    }


@pytest.mark.parametrize(
    ("value", "number_format", "text"),
    [
        (0.2, "0%", "20%"),
        (0.12345, "0.0%", "12.345%"),
        (-0.2, "0.0 %;[Red]\\(0.0 %\\)", "-20%"),
        (0.2, "[$-409]#,##0.000%_)", "20%"),
        (20, '0.0"%"', "20%"),
        (20, "0\\%", "20%"),
        (20, "0.0_%", "20.0"),
        (0.9, "[<2]0%;#,##0", "90%"),
        (3600, "[<2]0%;#,##0", "3600.0"),
        (0, '0%;-0%;"-"', "0.0"),
        (5, '"$"#,##0_);("$"#,##0)', "5 $"),
        (5, "#,##0.00\\ [$\u20ac-407]", "5 \u20ac"),
        (5, "[$CHF]\\ #,##0", "5 CHF"),
        (5, '#,##0" USD"', "5 USD"),
        (5, "[$-409]#,##0", "5.0"),
        (5, '_-* #,##0\\ _\u20ac_-;\\-* #,##0\\ _\u20ac_-;_-* "-"\\ _\u20ac_-;_-@_-', "5.0"),
        (5, '0" lots"', "5.0"),
    ],
)
def test_number_formats(tmp_path, value, number_format, text):
    assert shown(workbook(tmp_path, [[Shown(value, number_format)]])) == {"S row 1": text}


@pytest.mark.parametrize(
    ("cell", "text"),
    [
        ('<c r="B1"><f>1+1</f><v>2</v></c>', "a | 2.0"),
        ('<c r="B1" t="str"><f>""</f><v></v></c>', "a"),
        ('<c r="B1"><f>1+1</f><v>0</v></c>', f"a | {UNCALCULATED.text}"),  # As XlsxWriter does.
        ('<c r="B1"><f t="shared" si="0"/></c>', f"a | {UNCALCULATED.text}"),
        ('<c r="B1" t="e"><f>A2</f><v>#SPILL!</v></c>', "a | #SPILL!"),
        ("<c t='e'><v>#REF!</v></c>", "a | #REF!"),
    ],
)
def test_what_other_writers_store(tmp_path, cell, text):
    path = workbook(tmp_path, [["a", 1]])
    with_sheet_xml(path, lambda xml: re.sub('<c r="B1".*?</c>', cell, xml))
    assert shown(path) == {"S row 1": text}


@pytest.mark.parametrize(
    ("value", "display", "text"),
    [
        (0.905, "90,5 %", "90.5%"),
        (20, "20.0%", "20%"),
        (0.2, "0.2%", "0.2%"),
        (5, "5 USD", "5 USD"),
    ],
)
def test_an_ods_number_may_have_its_unit_only_in_what_it_shows(tmp_path, value, display, text):
    def edit(xml):
        return xml.replace(f'"{value}">', f'"{value}"><text:p>{display}</text:p>')

    path = with_sheet_xml(workbook(tmp_path, [[value]], "ods"), edit, "content.xml")
    assert shown(path) == {"S row 1": text}


def test_a_sheet_may_have_prefixes_and_no_addresses(tmp_path):
    def edit(xml):
        xml = re.sub(r' r="\w+"', "", xml).replace("xmlns=", "xmlns:x=")
        return re.sub(r"<(/?)(?=\w)", r"<\1x:", xml)

    path = workbook(tmp_path, [[1, 2], [Formula("1"), percent(0.5)]])
    assert shown(with_sheet_xml(path, edit))["S row 2"] == f"{UNCALCULATED.text} | 50%"


def test_formulas_cannot_spread_over_a_vast_area(tmp_path):
    far = "".join(f'<row r="{i}"><c r="XFD{i}"><f>1</f></c></row>' for i in range(2, 700))
    path = workbook(tmp_path, [[1]])
    with_sheet_xml(path, lambda xml: xml.replace("</sheetData>", f"{far}</sheetData>"))
    with pytest.raises(ivi.InputError, match="more cells than the limit"):
        shown(path)


def test_a_workbook_that_unpacks_to_too_much_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("ivi_jax.quotes.files.sheets._LARGEST_FILE", 10_000)
    write_zip(path := tmp_path / "book.xlsx", {"xl/workbook.xml": " " * 50_000})
    with pytest.raises(ivi.InputError, match=r"unpacks to .* over the limit"):
        shown(path)


@pytest.mark.parametrize("kind", ["xlsx", "ods"])
def test_a_damaged_workbook_raises_only_input_errors(tmp_path, kind):
    path = workbook(tmp_path, [["a", percent(0.2)], [Error("#REF!"), Formula("1")]], kind)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    names = [name for name in parts if re.search("sheet1|styles|workbook|content.xml", name)]
    chance, read = random.Random(0), 0
    for _ in range(100):
        data = parts[name := chance.choice(names)]
        place = chance.randrange(len(data))
        junk = chance.choice([b"", b"9", b"x", b"-", b'"'])
        write_zip(path, parts | {name: data[:place] + junk + data[place + 1 :]})
        with contextlib.suppress(ivi.InputError):
            shown(path)
            read += 1
    assert 0 < read < 100


def test_a_sweep_does_not_skip_a_point_that_is_an_error(tmp_path):
    points = workbook(tmp_path, [["sigma"], [percent(0.5)], [Error("#N/A")]])
    run = command("sweep", "case2", "--maturity", 1, "--points", points, "-o", tmp_path / "out.csv")
    assert "sigma in row 3" in run.err
    assert "'#N/A'" in run.err
