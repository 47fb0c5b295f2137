"""Where a history may stand in a table, and what its cells may mean."""

import io

import numpy as np
import pandas as pd
import pytest
from data_support import assert_same, saved, strings

from bayes_cmr.errors import DataError, DataWarning
from bayes_cmr.readers import read_broods, read_histories


def read(text, **options):
    return read_histories(io.StringIO(text), **options)


@pytest.mark.parametrize(
    "header",
    [
        "1981,1982,1984",
        "y1981,Y1982,y1984",
        "year_1981,year_1982,year_1984",
        "X1981,X1982,X1984",
        "1981.0,1982.0,1984.0",
    ],
)
def test_years_become_occasions(header):
    data = read(header + "\n1,0,1\n0,1,NA\n")
    assert (data.occasions, data.intervals) == ((1981, 1982, 1984), (1, 2))
    assert strings(data) == ["101", "01."]


@pytest.mark.parametrize(
    "source",
    [
        "101\n011\n1.1",
        "1 0 1\n0 1 1\n1 . 1",
        "1,0,1\n0,1,1\n1,,1",
        "My birds\n1\t0\t1\n0\t1\t1\n1\tNA\t1",
        "Dipper data 1981\n101\n011\n1.1",
        "captures\n101\n011\n1.1",
        "1,2,3\n1,0,1\n0,1,1\n1,,1",
        "t3,t2,t1\n1,0,1\n1,1,0\n1,,1",
        "t1,t2,t3\nY,N,Y\nn,y,y\nY,,Y",
        ",t1,t2,t3\n0,1.0,0.0,1.0\n1,0.0,1.0,1.0\n2,1.0,,1.0",
        'ch\n"1,0,1"\n"0,1,1"\n"1,.,1"',
        "h: h: h: s:\n1 0 1 1\n0 1 1 1\n1 . 1 1",
        ["101", "011", "1.1"],
        ["101 1;", "011 1;", "1.1 1;"],
        pd.Series(["101", "011", "1.1"]),
        np.array(["101", "011", "1.1"]),
        [[1, 0, 1], [0, 1, 1], [1, None, 1]],
        np.array([[1, 0, 1], [0, 1, 1], [1, np.nan, 1]]),
        pd.DataFrame([[True, False, True], [False, True, True], [True, None, True]]),
        "H: S:\n101 1;\n011 1;\n1.1 1;",
        pd.DataFrame({"ch": ["101", None, "011", "1.1"], "freq": [1, None, 1, 1]}),
        "101\t1\n011 1\n1.1\t1",
        "DIPPER DATA\nYears 1981-83\n101 1;\n011 1;\n1.1 1;",
        {"History": ["101", "011", "1.1"]},
    ],
)
def test_layouts_of_the_same_histories(source):
    data = read(source) if isinstance(source, str) else read_histories(source)
    assert_same(data, read_histories(["101", "011", "1.1"]))
    assert strings(data) == ["101", "011", "1.1"]


def test_first_row_of_letters_is_not_taken_for_a_header():
    data = read("ABC\n0DD\nD00\n")
    assert (data.n_animals, data.states) == (3, ("A", "B", "C", "D"))


def test_first_animal_with_a_name_is_not_taken_for_a_header():
    assert read("robin,101\nA,110\n", history=2).n_animals == 2


def test_two_digit_years_across_a_century():
    data = read("y98,y99,y00\n1,0,1\n0,1,0\n")
    assert (data.occasions, strings(data)) == ((1998, 1999, 2000), ["101", "010"])


def test_dates_in_the_header():
    data = read("id,31/05/2001,31/05/2002,31/05/2004\na,1,0,1\nb,0,1,1\n")
    assert data.occasions == ("2001-05-31", "2002-05-31", "2004-05-31")
    assert data.intervals == (1, 2)


def test_named_columns():
    text = "May,June,July,n,sex\n1,0,1,4,M\n"
    data = read(text, history=["May", "june", "July"], frequency="n")
    assert (data.occasions, data.n_animals) == (("May", "June", "July"), 4)
    assert_same(read(text, occasions=["May", "June", "July"], frequency="n"), data)


def test_frequency_columns_of_groups():
    data = read("ch,M,F\n101,2,0\n110,1,-4\n", groups={"sex": ["M", "F"]})
    assert data.counts.tolist() == [2, 1, 4]
    assert data.covariates["sex"].tolist() == ["M", "M", "F"]


def test_headerless_last_column():
    text = "1;0;1;158\n0;1;1;3\n"
    with pytest.warns(DataWarning, match="frequency=-1"):
        assert read(text).n_animals == 161
    assert read(text, frequency=-1).n_animals == 161
    assert read(text, covariates=["wing"]).covariates["wing"].tolist() == [158, 3]


def test_a_count_under_another_name_is_doubted():
    with pytest.warns(DataWarning, match="frequency='count'"):
        assert read("ch,count\n101,7\n").n_animals == 1


def test_headed_format():
    data = read("H: s: RC: $cov:site COV:mass\n/* remark */\n101 2 0 1 9.5\n110 1 -1 2 8\n")
    assert data.lost.tolist() == [False, True]
    assert data.covariates.to_dict("list") == {"site": ["1", "2"], "mass": [9.5, 8]}


def test_covariates_that_change_with_time():
    data = read("1981,1982,1983,mass_1981,mass_1982,mass_1983\n0,1,1,,20,21.5\n")
    np.testing.assert_array_equal(data.varying["mass"], [[np.nan, 20, 21.5]])
    assert data.covariates.columns.empty
    assert list(read("ch,x1,x2\n101,3,4\n").covariates) == ["x1", "x2"]


def test_the_callers_frame_keeps_its_types_and_is_untouched():
    site = pd.Categorical(["b", "a"], categories=["b", "a", "unused"])
    frame = pd.DataFrame(
        {"CH": ["101", "110"], "site": site, "plot": ["1", "2"], "old": [True, False]}
    )
    before = frame.copy()
    pd.testing.assert_frame_equal(read_histories(frame).covariates, frame.drop(columns="CH"))
    pd.testing.assert_frame_equal(frame, before)


def test_groups_typed_differently():
    with pytest.warns(DataWarning, match="'F', 'f'"):
        data = read("ch,sex\n101,F\n110,f\n011,F \n")
    assert data.query("sex == 'F'").n_animals == 2


def test_a_slip_in_a_measurement_is_named():
    with pytest.warns(DataWarning, match="line 3: 'ca. 9' is not a number"):
        read("ch,mass\n101,10\n110,ca. 9\n011,11\n")


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ('ch,x\n11,"1,234.5"\n10,7', [1234.5, 7]),
        ("ch;x\n11;1.234,5\n10;2.500", [1234.5, 2500]),
        ("ch;x\n11;1 234,5\n10;n/a", [1234.5, np.nan]),
        ("ch;x\n11;1,234\n10;7", [1.234, 7]),
        ("ch,x\n11,1.2E+03\n10,-", [1200, np.nan]),
    ],
)
def test_spellings_of_numbers(text, values):
    np.testing.assert_array_equal(read(text).covariates["x"], values)


def test_blanks_in_place_of_zeros_are_doubted():
    with pytest.warns(DataWarning, match="write 0"):
        read("y1,y2,y3\n" + "1,,1\n,1,1\n" * 3)


def test_dropped_zeros():
    text = "ch\n1010\n110\n11\n"
    with pytest.raises(DataError, match=r"line 3.*leading zeros.*pad=True"):
        read(text)
    assert strings(read(text, pad=True)) == ["1010", "0110", "0011"]
    assert strings(read(text, pad=True, occasions=range(5)))[0] == "01010"


@pytest.mark.parametrize("pad", [False, True])
@pytest.mark.parametrize(
    "source",
    [
        ["1.01E+17", "100000000000000001"],
        ["101000100010001000", "11000100010001000"],
        pd.DataFrame({"ch": [1.01e17, 11.0]}),
    ],
)
def test_lost_digits(source, pad):
    with pytest.raises(DataError, match=r"digits .*lost"):
        read_histories(source, pad=pad)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("ch\n101\n000\n", {}, r"line 3 \(row 2 of the data\) was never caught.*Drop"),
        ("ch\n0101\n011\n0110\n", {"pad": True}, "line 3.*3 characters"),
        ("ch\n101\n1O1\n", {}, "line 3: 'O'"),
        ("1?1\n101\n", {}, "line 1"),
        ("about 110\n101\n011\n", {}, "line 1"),
        ("#DIV/0!,1,1\n1,0,1\n0,1,1\n", {}, "line 1"),
        ("ch,sex\n101,M\n,F\n", {}, "line 3: an empty cell"),
        ("ch,freq\n101,1.5\n", {}, "fractional"),
        ("ch,freq\n101,\n", {}, "not a frequency"),
        ("ch;freq\n101;1.000\n110;7\n", {}, "thousands"),
        ("y1,y2\n1,12\n", {}, "line 2: '12'"),
        ("1981,1982*a,1983\n1,0,1\n", {}, "looks like an occasion"),
        ("1,0,1,M\n0,1,1,F\n", {}, "covariates="),
        ("101,M,95\n011,F,90\n", {}, "covariates="),
        ("ch\n101\n", {"intervals": [1]}, "3 occasions need 2 intervals"),
        ("ch\n101\n", {"intervals": [1, 0]}, "positive"),
        ("ch\n101\n", {"occasions": [1, 2]}, "3 occasions, but 2 labels"),
        ("ch\n101\n", {"occasions": [3, 2, 1]}, "out of order"),
        ("ch,mass\n101,3\n", {"covariates": ["mas"]}, "Did you mean 'mass'"),
        ("band,date\nA,2001-05-01\n", {}, "read_captures"),
        ("FirstFound,LastPresent,LastChecked,Fate\n1,9,9,0\n", {}, "nest-survival"),
    ],
)
def test_refusals(text, options, message):
    with pytest.raises(DataError, match=message):
        read(text, **options)


MALES_AND_FEMALES = {"groups": {"sex": ["M", "F"]}, "covariates": ["mass"]}


def test_mark_records_may_share_and_span_lines():
    text = "/* two\n lines; */ 101\t2 1 9.5; 110 /* here */ 0\n -1\n 8.0\n;\n"
    data = read(text, **MALES_AND_FEMALES)
    assert strings(data) == ["101", "101", "110"]
    assert (data.counts.tolist(), data.lost.tolist()) == ([2, 1, 1], [False, False, True])
    assert data.covariates.to_dict("list") == {"sex": ["M", "F", "F"], "mass": [9.5, 9.5, 8]}


def test_mark_file_with_a_title_and_two_factors():
    groups = {"sex": ["M", "M", "F"], "age": [1, 2, 1]}
    data = read("Dippers at the river\n\n101 0 4 1;\n", groups=groups)
    assert data.query("sex == 'M' and age == 2").n_animals == 4
    assert data.covariates["age"].dtype == "category"


def test_a_group_taken_for_a_covariate_is_doubted():
    with pytest.warns(DataWarning, match="groups="):
        read("101 1 0;\n110 0 1;\n", covariates=["sex"])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("101 1 0 1;", {}, "groups=.*covariates="),
        ("101 1 0;", MALES_AND_FEMALES, "followed by 2 values.*account for 3"),
        ("101 1;\n110 1\n011 1;\n", {}, r"data\.inp, line 2.*';'"),
        ("101 1\n110 1;\n", {}, r"line 1.*';'"),
        ("101 1\n110 1\n", {}, r"line 1.*';'"),
        ("101 1;\n110 1 2;\n011 1;", {}, "line 2: the record has 3 fields"),
        ("101 1;\n/* open\n110 1;\n", {}, r"data\.inp, line 2.*not closed"),
        ("/* a \n101 1;\n/* b */ 110 1;\n", {}, "line 1.*not closed"),
        ("101 1;\nb */ 110 1;\n", {}, "line 2.*never opened"),
        ("/* only this */", {}, "no data"),
        ("Nest survival group=1;\n1 9 9 0 1;\n", {}, "nest-survival"),
        ("recovery matrix group=1;\n10 13 6;\n58 21;\n54;\n231 649 885;", {}, "recovery matrix"),
        ("10 13 6;\n58 21;\n54;\n231 649 885;", {}, "recovery matrix"),
        ("/* a */ 1 9 9 0 1;\n5 5 9 1 1;\n12 30 34 1 1;", {}, "nest-survival"),
        ("100000 40;\n110000 9;\n101000 20;\n101100 6;\n001010 30;\n001100 5;", {}, "LDLD"),
        ("0302.. 1;\n020100 1;\n03..01 1;", {}, "read_broods"),
    ],
)
def test_mark_refusals(text, options, message, tmp_path):
    with pytest.raises(DataError, match=message):
        read_histories(saved(tmp_path, text, "data.inp"), **options)


@pytest.mark.parametrize(
    "source",
    [
        ["0302..00", "12100909"],
        ["0302..00 1;", "12100909 -1;"],
        ["3 2 . 0", "12 10 9 9"],
        np.array([[3, 2, np.nan, 0], [12, 10, 9, 9]]),
        "brood,day1,day2,day3,day4\nA,3,2,,0\nB,12,10,9,9",
        "brood,1,2,3,4\nA,3,2,,0\nB,12,10,9,9",
    ],
)
def test_layouts_of_the_same_broods(source):
    broods = read_broods(io.StringIO(source) if isinstance(source, str) else source)
    assert broods.codes.tolist() == [[3, 2, -1, 0], [12, 10, 9, 9]]
    assert (broods.n_broods, broods.n_animals, broods.lost.any()) == (2, 15, False)


def test_a_first_row_that_could_be_either_is_announced():
    with pytest.warns(DataWarning, match="read as the header"):
        assert read_broods(io.StringIO("1,2,3,4\n4,4,4,2\n")).n_broods == 1
    with pytest.warns(DataWarning, match="read as data"):
        assert read("1,2,3\n3,3,0\n").n_animals == 2


def test_brood_that_grows():
    lines = ["/* N1 */ 030302 1;", "/* N2 */ 020301 1;"]
    with pytest.raises(DataError, match=r"'N2'.*initial=\"max\""):
        read_broods(lines)
    assert read_broods(lines, initial="max").codes[1].tolist() == [3, 3, 1]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ([[100, 3]], "99"),
        ([[3, 1.5]], "whole number"),
        ([[0, 0]], "no young"),
        (["030.01"], "not a history"),
        (["30201", "20100"], "leading zeros"),
    ],
)
def test_brood_refusals(source, message):
    with pytest.raises(DataError, match=message):
        read_broods(source)
