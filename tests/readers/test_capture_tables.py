"""Tables with a row for each capture."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import pytest
from data_support import assert_same, strings

from bayes_cmr.data import Broods
from bayes_cmr.errors import DataError, DataWarning
from bayes_cmr.readers import read_captures

YEARS = [2001, 2002, 2003]
DAYS = [dt.date(2001, 5, 3), dt.date(2002, 6, 14), dt.date(2003, 5, 9)]


def read(text, **options):
    return read_captures(io.StringIO(text), **options)


def dated(dates, **options):
    return read_captures(pd.DataFrame({"id": ["A", "B", "A"], "date": dates}), **options)


def test_rows_in_any_order():
    data = read(
        "Banding 2003\nBand,Year,sex\nA,2003,\nB,2002,M\nA,2001,F\n", id="band", time="year"
    )
    assert (strings(data), data.occasions) == (["101", "010"], tuple(YEARS))
    assert (data.ids.tolist(), data.covariates["sex"].tolist()) == (["A", "B"], ["F", "M"])


def test_a_year_without_rows():
    text = "id,year\nA,2001\nA,2003\n"
    with pytest.warns(DataWarning, match="between 2001 and 2003.*interval of 2"):
        assert read(text).intervals == (2,)
    declared = read(text, occasions=range(2001, 2004))
    assert strings(declared) == ["101"]
    assert "nothing seen  2002" in repr(declared)
    assert read(text, occasions=[2001, 2003]).intervals == (2,)


def test_duplicates_keep_the_loss():
    text = "id,year,dead\nA,1,no\nA,2,yes\nA,2,no\nB,1,\nB,1,\n"
    with pytest.warns(DataWarning, match="2 duplicate rows"):
        data = read(text, removed="dead")
    assert (strings(data), data.lost.tolist()) == (["11", "10"], [True, False])


def test_states():
    data = read("id,year,site\nA,1,north\nA,2,east\nB,2,north\n", state="site")
    assert (data.states, strings(data)) == (("east", "north"), ["21", "02"])


def test_covariates_that_change():
    text = "id,year,mass,stage\nA,1,10,young\nA,3,12.5,adult\nB,2,11,adult\n"
    with pytest.warns(DataWarning, match="'stage'.*'A'.*line 3"):
        data = read(text)
    assert data.covariates.to_dict("list") == {"first_mass": [10, 11], "stage": ["young", "adult"]}
    np.testing.assert_array_equal(data.varying["mass"], [[10, np.nan, 12.5], [np.nan, 11, np.nan]])
    assert not read(text, covariates=[]).varying


def test_ids_typed_differently():
    with pytest.warns(DataWarning, match="'007', '7'"):
        assert read("id,year\n007,1\n7,2\n").n_animals == 2


def test_without_a_header():
    assert strings(read("A1,2001\nB1,2002\nA1,2003\n", id=1, time=2)) == ["101", "010"]


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d/%m/%y"),
        *("%d-%b-%y", "%d %B %Y", "%b %d, %Y", "%d%b%Y", "%A %d %B %Y", "%Y年%m月%d日"),
        *("%Y-%m-%dT23:30:00-05:00", "%m/%d/%Y 1:05 PM", "%Y-%m-%d 00:00:00.000Z"),
    ],
)
def test_spellings_of_dates(spelling):
    data = dated([day.strftime(spelling) for day in DAYS], occasions="day")
    assert data.occasions == ("2001-05-03", "2002-06-14", "2003-05-09")
    assert data.intervals == (407, 329)


def test_dates_that_are_not_text(tmp_path):
    expected = dated(list(map(str, DAYS)), occasions=YEARS)
    assert strings(expected) == ["101", "010"]
    assert_same(dated(DAYS, occasions=YEARS), expected)
    assert_same(dated(pd.to_datetime(DAYS).tz_localize("Asia/Tokyo"), occasions="year"), expected)
    pd.DataFrame({"id": ["A", "B", "A"], "date": DAYS}).to_excel(tmp_path / "d.xlsx", index=False)
    assert_same(read_captures(tmp_path / "d.xlsx", occasions=YEARS), expected)
    with pytest.warns(DataWarning, match="37014 is 2001-05-03"):
        assert_same(dated([37014, 37421, 37750], occasions=YEARS), expected)


def test_day_or_month_first():
    dates = ["01/02/2001", "03/04/2001", "05/06/2001"]
    with pytest.raises(DataError, match=r"ambiguous.*dayfirst=True"):
        dated(dates, occasions="day")
    assert dated(dates, occasions="day", dayfirst=True).occasions[0] == "2001-02-01"
    assert dated(dates, occasions="day", dayfirst=False).occasions[0] == "2001-01-02"


@pytest.mark.parametrize(
    ("occasions", "labels"),
    [
        ({y: (f"{y}-05-01", f"{y}-06-14") for y in YEARS}, YEARS),
        ([(f"{y}-05-01", f"{y}-06-14") for y in YEARS], [f"{y}-05-01" for y in YEARS]),
        ([f"{y}-04-01" for y in YEARS], [f"{y}-04-01" for y in YEARS]),
        (pd.date_range("2001", periods=3, freq="YS"), [f"{y}-01-01" for y in YEARS]),
        (pd.period_range("2001", periods=3, freq="Y"), YEARS),
        (
            pd.interval_range(pd.Timestamp("2001"), periods=3, freq="YS", closed="left"),
            [f"{y}-01-01" for y in YEARS],
        ),
        (np.array(YEARS), YEARS),
        (list(map(str, YEARS)), list(map(str, YEARS))),
    ],
)
def test_ways_to_give_occasions(occasions, labels):
    data = dated(DAYS, occasions=occasions)
    assert (strings(data), list(data.occasions), data.intervals) == (["101", "010"], labels, (1, 1))


def test_guesses_about_time_are_announced():
    with pytest.warns(DataWarning, match="calendar year"):
        assert dated(DAYS).occasions == tuple(YEARS)
    with pytest.warns(DataWarning, match="end of the study"):
        dated(DAYS, occasions=[f"{year}-01-01" for year in range(2001, 2005)])
    week = ["2001-05-01", "2001-05-08", "2001-05-22"]
    with pytest.warns(DataWarning, match="per day"):
        assert dated(week, occasions=week).intervals == (7, 14)


def test_named_occasions():
    assert dated(["1999/00", "2000/01", "2002/03"]).intervals == (1, 2)
    data = dated(["Spring", "summer", "autumn"], occasions=["spring", "summer", "autumn"])
    assert strings(data) == ["101", "010"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("id,year,removed\nA,1,1\nB,1,0\nA,2,0\n", {}, "'A' was removed.*line 2.*line 4"),
        ("id,year,removed\nA,1,maybe\nA,2,0\n", {}, "line 2: 'maybe'"),
        ("id,year,at\nA,1,x\nA,1,y\nA,2,y\n", {"state": "at"}, "two states.*line 2.*line 3"),
        ("id,year\nA,1\n,2\n", {}, "line 3.*names no animal"),
        ("id,year\nA,1\nB,\n", {}, "line 3.*no time"),
        ("id,year\n9.85E+14,1\nB,2\n", {}, "digits are lost"),
        ("id,year\nA,2001\nA,2002\nA,2OO3\n", {}, "line 4: '2OO3'"),
        ("id,year\nA,2001\nA,2005\n", {"occasions": YEARS}, "line 3.*none of the occasions"),
        ("id,year\nA,2001\nB,2001\n", {}, "needs two"),
        ("id,date\nA,2001-02-30\nA,2002-01-01\n", {}, "line 2.*not a date"),
        ("id,date\nA,13/01/2001\nA,01/13/2002\n", {}, "line 2 has the day first.*line 3"),
        ("id,season\nA,wet\nA,dry\n", {"time": "season"}, "occasions="),
        ("id,year,seen\nA,1,1\nA,2,0\n", {}, "line 3.*not caught"),
        ("id,year,date\nA,1,1\n", {}, "time='year'"),
        ("band,year\nA,1\n", {"id": "bnd"}, "Did you mean 'band'"),
        ("who,when\nA1,1\n", {}, "id="),
    ],
)
def test_refusals(text, options, message):
    with pytest.raises(DataError, match=message):
        read(text, **options)


def test_brood_counts_by_date():
    text = "brood,date,young,site\nN1,2001-06-01,3,a\nN1,2001-06-04,0,a\nN2,2001-06-02,2,b\n"
    broods = read(text, count="young")
    assert isinstance(broods, Broods)
    assert (strings(broods), broods.intervals) == (["3.0", ".2."], (1, 2))
    assert broods.covariates["site"].tolist() == ["a", "b"]
    grown = text + "N2,2001-06-04,4,b\n"
    with pytest.raises(DataError, match=r"'N2'.*initial=\"max\""):
        read(grown, count="young")
    assert strings(read(grown, count="young", initial="max"))[1] == ".44"
