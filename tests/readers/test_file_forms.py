"""One table, saved in the ways that people and spreadsheets save it."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from data_support import assert_same, saved, strings

from bayes_cmr.errors import DataError, DataWarning
from bayes_cmr.readers import read_histories

CLEAN = "ch,site,mass,freq\n0110,Orléans,12.5,2\n1010,Köln,9,1\n1101,Köln,10.25,-3\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
HEADER, BODY = CLEAN.split("\n", 1)
FORMS = {
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-16 with ctrl-z": CLEAN.encode("utf-16") + b"\x1a",
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "cr": CLEAN.replace("\n", "\r"),
    "crlf and ctrl-z": CLEAN.replace("\n", "\r\n") + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": SEMICOLONS,
    "semicolons at line ends": SEMICOLONS.replace("\n", ";\n"),
    "sep line": "sep=;\n" + SEMICOLONS,
    "title": "Dippers of the Cévennes, 1981; all sites\n\n" + CLEAN,
    "padded title": "Capture history,,,\n,,,\n" + CLEAN,
    "title over spaces": "Capture history of dippers\n" + CLEAN.replace(",", " "),
    "export details": "Exported,2024-03-01\nAuthor,A. Smith\n# a remark\n" + CLEAN,
    "two header rows": "Captures,Animal,,Count\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "empty first column": "," + CLEAN.replace("\n", "\n,"),
    "stray spaces": CLEAN.replace(",", " \u00a0, "),
    "capitals": "CH,site,mass,Freq\n" + BODY,
    "words": "Capture History,site,mass,Frequency\n" + BODY,
    "quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in CLEAN.splitlines()),
    "kept as text": CLEAN.replace("0110", '="0110"').replace("1010", "'1010"),
    "typographic numbers": CLEAN.replace("-3", "\u22123").replace(",2\n", ",2.0\n"),
    "row names from R": f"{HEADER}\n"
    + "".join(f"{k},{line}\n" for k, line in enumerate(BODY.splitlines(), 1)),
}


@pytest.fixture
def clean(tmp_path):
    return read_histories(saved(tmp_path, CLEAN, "clean.csv"))


def workbook(folder, sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(folder / "data.xlsx")
    return folder / "data.xlsx"


def test_the_clean_file(clean):
    assert strings(clean) == ["0110", "1010", "1101"]
    assert clean.counts.tolist() == [2, 1, 3]
    assert clean.lost.tolist() == [False, False, True]
    assert clean.covariates.to_dict("list") == {
        "site": ["Orléans", "Köln", "Köln"],
        "mass": [12.5, 9, 10.25],
    }


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same(form, clean, tmp_path):
    assert_same(read_histories(saved(tmp_path, FORMS[form])), clean)


def test_open_files_and_frames_give_the_same(clean):
    assert_same(read_histories(io.StringIO(CLEAN)), clean)
    assert_same(read_histories(io.BytesIO(CLEAN.encode())), clean)
    assert_same(read_histories(pd.read_csv(io.StringIO(CLEAN), dtype=str)), clean)
    assert_same(read_histories(pd.read_csv(io.StringIO(CLEAN)), pad=True), clean)


def test_workbook_with_a_title_a_margin_and_notes(clean, tmp_path):
    rows = [[None, *row] for row in [HEADER.split(","), *clean_rows()]]
    sheets = {"Read me": [["The history is in the next sheet"]], "Data": [["Dippers"], [], *rows]}
    assert_same(read_histories(workbook(tmp_path, sheets)), clean)


@pytest.mark.parametrize("suffix", ["ods", "xls"])
def test_other_workbooks(suffix, clean, tmp_path):
    path, rows = tmp_path / f"data.{suffix}", [HEADER.split(","), *clean_rows()]
    if suffix == "ods":
        pd.DataFrame(rows).to_excel(path, header=False, index=False, startrow=2, startcol=1)
    else:
        book = xlwt.Workbook()
        page = book.add_sheet("Data")
        for (row, column), cell in np.ndenumerate(np.array(rows, dtype=object)):
            page.write(row + 2, column + 1, cell)
        book.save(path)
    assert_same(read_histories(path), clean)


def test_an_error_in_a_workbook_is_named_by_its_row(tmp_path):
    path = workbook(tmp_path, {"A": [[], [], [None, "y1", "y2"], [None, 1, "#DIV/0!"]]})
    with pytest.raises(DataError, match="row 4: '#DIV/0!'"):
        read_histories(path)


def test_a_stray_cell_far_out_is_refused_before_the_sheet_is_built(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "ch", 1
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(DataError, match="stray cells"):
        read_histories(tmp_path / "far.xlsx")


def clean_rows():
    return pd.read_csv(io.StringIO(CLEAN), dtype={"ch": str}).to_numpy().tolist()


def test_workbook_with_two_tables_needs_a_choice(tmp_path):
    path = workbook(tmp_path, {"A": [["ch"], ["101"]], "B": [["ch"], ["110"]]})
    with pytest.raises(DataError, match="sheet='A'"):
        read_histories(path)
    assert strings(read_histories(path, sheet="B")) == ["110"]


def test_workbook_with_years_as_numbers(tmp_path):
    data = read_histories(workbook(tmp_path, {"A": [[1981, 1982, 1984], [1, None, 1], [0, 1, 0]]}))
    assert (strings(data), data.intervals) == (["1.1", "010"], (1, 2))


def test_formula_without_a_result_is_not_an_empty_cell(tmp_path):
    path = workbook(tmp_path, {"A": [["y1", "y2"], [1, "=1+0"]]})
    with pytest.raises(DataError, match=r"row 2: '=1\+0'"):
        read_histories(path)


def test_long_number_in_a_workbook_is_refused(tmp_path):
    with pytest.raises(DataError, match="digits of the history are lost"):
        read_histories(workbook(tmp_path, {"A": [["ch"], [101000000000000011]]}), pad=True)


def test_other_code_pages_are_doubted_and_can_be_named(tmp_path):
    path = saved(tmp_path, "ch,site\n101,Москва\n".encode("cp1251"))
    with pytest.warns(DataWarning, match="encoding="):
        read_histories(path)
    assert read_histories(path, encoding="cp1251").covariates["site"][0] == "Москва"


def test_totals_are_left_out_aloud(clean, tmp_path):
    with pytest.warns(DataWarning, match="line 5 holds totals"):
        assert_same(read_histories(saved(tmp_path, CLEAN + "Total,,31.75,6\n")), clean)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("ch,sex\n", "no data below"),
        ("ch,sex\n101,M\n110\n011,F\n", r"data\.csv, line 3 has 1 cell"),
        ("ch,sex\n101,M\n\n110,F,2\n011,F\n", r"data\.csv, line 4 has 3 cells"),
        ("1 0 1\n1 1\n0 1 1\n", "line 2 has 2 cells"),
        ('ch,note\n101,"a\n110,b"\n011,c\n', "line 2: a quotation mark"),
        ('ch,note\n101,a\n110,"b\n011,c\n', "line 3: a quotation mark"),
        ("101,M\nch,sex\n110,F\n", "line 1 looks like data"),
        ("ch,sex\n101,M\nch,sex\n110,F\n", "line 3"),
        ("ch,sex,sex\n101,M,F\n", "two columns are called 'sex'"),
        ("ch,sex,\n101,M,\n110,F,7\n", "line 3.*no header"),
        (b"\xd0\xcf\x11\xe0 and so on", r"\.xls"),
        (b"PK\x03\x04 and so on", "not an xlsx"),
        (b"ch\n10\x001\n", "line 2.*not a text file"),
        ("<!DOCTYPE html><p>", "web page"),
    ],
)
def test_damage_is_named(content, message, tmp_path):
    with pytest.raises(DataError, match=message):
        read_histories(saved(tmp_path, content))


def test_missing_file_is_both_kinds_of_error(tmp_path):
    with pytest.raises(DataError, match="no file") as caught:
        read_histories(tmp_path / "absent.csv")
    assert isinstance(caught.value, FileNotFoundError)
