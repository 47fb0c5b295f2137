"""Data that are written and read again are unchanged, and their text stays text."""

import csv
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from data_support import assert_same
from hypothesis import given
from hypothesis import strategies as st

from bayes_cmr.data import Broods, Histories, MArray
from bayes_cmr.errors import DataWarning
from bayes_cmr.readers import read_broods, read_histories, read_marray
from bayes_cmr.text import write_csv

READERS = {Histories: read_histories, Broods: read_broods, MArray: read_marray}
AWKWARD = ["<b>x</b>", "$a$", "=1+1"]
CODES = np.array([[1, 0, 1], [0, 1, -1], [1, 1, 0]])


def histories(covariates=None, codes=CODES, **fields):
    frame = None if covariates is None else pd.DataFrame(covariates)
    return Histories.from_codes(codes, covariates=frame, **fields)


CASES = {
    "plain": histories(),
    "counts": histories({"sex": ["M", "F", "M"]}, counts=[3, 1, 2], lost=[False, False, True]),
    "years": histories({"mass": [0.1 + 0.2, np.nan, 1e-7]}, occasions=[1981, 1982, 1985]),
    "intervals": histories(intervals=[0.25, 1 / 3], simulated=True),
    "named occasions": histories(occasions=["wet", "dry", "=A1"]),
    "negative occasions": histories(occasions=[-1, 0, 0.5]),
    "dates": histories(occasions=["2001-05-01", "2001-05-03", "2001-05-04"], intervals=[2, 1]),
    "awkward text": histories({"=g": AWKWARD, "x": ["a, b;", '*/ "c" /*', "NA"]}),
    "text that looks numeric": histories({"plot": ["1", "2", None], "n": [1, 2, 3]}),
    "types": histories(
        {
            "size": [1.0, 2.0, 3.0],
            "old": [True, False, True],
            "site": pd.Categorical([2, 1, 2], categories=[2, 1, 9]),
        }
    ),
    "names in use": histories(
        {"freq": [5, 6, 7], "ch": [1, 2, 3], "2": [0, 1, 1], "id": [1, 1, 2]}
    ),
    "states": histories(codes=CODES * [2, 2, 1], states=("0", "north bank", "unused")),
    "letters": histories(codes=CODES * [1, 2, 1], states=("N", "Y")),
    "varying": histories(varying={"mass": np.where(CODES > 0, 2.5, np.nan)}, ids=["a", "b", "c"]),
    "broods": read_broods(["1202..00 2 0;", "..030301 1 1;"], covariates=["y2004"]),
    "simulated broods": replace(read_broods([[3, 1]], intervals=[5]), simulated=True),
}
MARRAYS = ["plain", "counts", "intervals", "named occasions", "dates", "awkward text", "types"]


@pytest.mark.parametrize("case", CASES)
def test_round_trips(case, tmp_path):
    data = CASES[case]
    read = READERS[type(data)]
    data.to_csv(tmp_path / "a.csv")
    data.to_inp(tmp_path / "a.inp")
    for source in (data.to_frame(), tmp_path / "a.csv", tmp_path / "a.inp"):
        again = read(source)
        assert_same(again, data)
        np.testing.assert_array_equal(again.ids, data.ids)


@pytest.mark.parametrize("case", MARRAYS)
def test_marray_round_trips(case, tmp_path):
    data = replace(CASES[case], codes=CODES.clip(0)).marray()
    data.to_csv(tmp_path / "a.csv")
    assert_same(read_marray(data.to_frame()), data)
    assert_same(read_marray(tmp_path / "a.csv"), data)


@pytest.mark.parametrize("rows", [["011", "010"], ["1.1", "1.0"], ["10.", "11."], [".11", ".10"]])
def test_marray_with_empty_occasions_round_trips(rows, tmp_path):
    data = read_histories(rows).marray()
    data.to_csv(tmp_path / "a.csv")
    assert_same(read_marray(tmp_path / "a.csv"), data)


LABELS = st.text("ab1 .,;\"'=-#/*é\\", min_size=1, max_size=4).filter(lambda x: x == x.strip())


@pytest.mark.filterwarnings("ignore::bayes_cmr.errors.DataWarning")
@given(name=LABELS, values=st.lists(LABELS, min_size=3, max_size=3))
def test_any_label_survives(name, values, tmp_path):
    data = histories({name: values})
    data.to_csv(tmp_path / "a.csv")
    data.to_inp(tmp_path / "a.inp")
    for source in (data.to_frame(), tmp_path / "a.csv", tmp_path / "a.inp"):
        assert_same(read_histories(source), data)


COLUMNS = st.sampled_from(
    [
        ["F", "M", None],
        ["Y", "no", "nan"],
        ["1", "a", "b"],
        [0, 1, 1],
        [1.5, 2, np.nan],
        [1.0, 2, 3],
    ]
)


@pytest.mark.filterwarnings("ignore::bayes_cmr.errors.DataWarning")
@given(
    name=st.sampled_from(["sex", "n", "year", "Ring", "removed", "x1", "total", "body mass"]),
    values=COLUMNS,
    occasions=st.sampled_from(
        [[1, 2, 3], [0, 5, 99], [2001, 2002, 2004], [201912, 202001, 202002]]
    ),
    states=st.sampled_from([("1", "2"), ("A", "B"), ("N", "Y"), ("B", "A")]),
)
def test_a_file_without_a_note_says_all_that_one_with_a_note_would(
    name, values, occasions, states, tmp_path
):
    data = histories({name: values}, CODES.clip(0) * [1, 2, 1], occasions=occasions, states=states)
    for own in (data, data.marray(by=name)):
        own.to_csv(tmp_path / "a.csv")
        assert_same(READERS[type(own)](tmp_path / "a.csv"), own)


def test_ordinary_data_make_ordinary_files(tmp_path):
    data = CASES["counts"]
    data.to_csv(tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text() == "1,2,3,freq,sex\n1,0,1,3,M\n0,1,,1,F\n1,1,0,-2,M\n"
    data.to_inp(tmp_path / "a.inp")
    records = (tmp_path / "a.inp").read_text().splitlines()[1:]
    assert records == ["101 3 0;", "01. 0 1;", "110 -2 0;"]
    assert_same(read_histories(tmp_path / "a.inp", groups={"sex": ["M", "F"]}), data)


def test_an_edited_frame():
    frame = CASES["intervals"].to_frame()
    extended = read_histories(frame.assign(site="a").iloc[:2])
    assert (extended.intervals, list(extended.covariates)) == ((0.25, 1 / 3), ["site"])
    with pytest.warns(DataWarning, match="not restored"):
        assert read_histories(frame.assign(**{"4": 1})).occasions == (1, 2, 3, 4)


def test_no_cell_is_a_formula(tmp_path):
    CASES["awkward text"].to_csv(tmp_path / "a.csv")
    write_csv(pd.DataFrame({"@a": ["=1+1", "+x", "-2.5"], "b": [-1, 0, 1]}), tmp_path / "b.csv")
    with (tmp_path / "a.csv").open() as file:
        assert not [cell for row in csv.reader(file) for cell in row if cell.startswith("=")]
    assert (tmp_path / "b.csv").read_text() == "'@a,b\n'=1+1,-1\n'+x,0\n-2.5,1\n"
