"""M-arrays as tables."""

import io

import pytest
from data_support import assert_same

from bayes_cmr.errors import DataError
from bayes_cmr.readers import read_histories, read_marray

CLEAN = "release,released,2002,2003\n2001,50,20,5\n2002,40,,18\n"


def read(text, **options):
    return read_marray(io.StringIO(text), **options)


def test_the_clean_table():
    data = read(CLEAN)
    assert (data.occasions, data.n_releases) == ((2001, 2002, 2003), 90)
    assert data.counts.tolist() == [20, 5, 25, 18, 22]


@pytest.mark.parametrize(
    "text",
    [
        "Table 1\n\nRelease;Released;y2002;y2003\n2001;50;20;5\n2002;40;0;18\n",
        "year,R,2001,2002,2003,total,never\n2001,50,,20,5,25,25\n2002,40,-,-,18,18,22\n",
        "2003,2002,never,release\n5,20,25,2001\n18,NA,22,2002\n",
        CLEAN + "2003,30,,\n",
    ],
)
def test_other_layouts(text):
    assert_same(read(text), read(CLEAN))


def test_an_occasion_without_a_survey():
    data = read("release,released,2,3\n1,10,.,4\n")
    assert data.codes.tolist() == [[1, -1, 1], [1, -1, 0]]


def test_labels_and_intervals_of_the_caller():
    data = read(CLEAN, occasions=["a", "b", "c"], intervals=[1, 0.5])
    assert (data.occasions, data.intervals) == (("a", "b", "c"), (1, 0.5))


def test_histories_give_the_table_worked_by_hand():
    frame = read_histories(["111 2;", "101 1;", "110 -1;", "010 3;"]).marray().to_frame()
    assert frame.fillna(0).to_numpy().tolist() == [
        [0, 1, 4, 3, 1],
        [0, 2, 3, 0, 0],
        [1, 2, 2, 0, 2],
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("50", "24"), "line 2: the 25 recaptures are more"),
        (CLEAN.replace(",,18", ",18,"), "line 3.*shifted"),
        (CLEAN.replace(",5\n", ",\n"), "line 2.*Write 0"),
        (CLEAN.replace("20,5", "-1,5"), "negative"),
        (CLEAN.replace("20,5", "2.5,5"), "fractional"),
        (CLEAN + "2002,1,,0\n", "line 4 repeats.*line 3"),
        (CLEAN + "2007,1,,\n", "line 4.*none of the occasions"),
        ("release,released,2,never\n1,10,4,5\n", "do not add up"),
        ("marked,release,released,2\n2,1,10,4\n", "line 2: '2' in column 'marked'"),
        ("release,2002\n2001,3\n", "number released"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(DataError, match=message):
        read(text)
