"""Every column and row is accounted for. Each file in inputs/ stands for a kind of fault."""

import ast
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from data_support import strings
from hypothesis import given
from hypothesis import strategies as st

import bayes_cmr as cmr
from bayes_cmr import DataError, DataWarning, read_captures, read_histories

INPUTS = Path(__file__).parent.parent / "inputs"
#: The same tables under names that no list could hold.
FOREIGN = {"band": "rengas", "year": "vuosi", "dead": "kuollut", "detect": "havaittu"}
FOREIGN |= {"detected": "nahty", "males": "koiraat", "females": "naaraat", "release": "merkinta"}


@pytest.fixture(params=["English", "Finnish"])
def table(request):
    """Gives an input file as a stream, and `.name` for what a column is then called."""

    def name(word):
        return FOREIGN.get(word, word) if request.param == "Finnish" else word

    def stream(file):
        header, body = (INPUTS / file).read_text().split("\n", 1)
        return io.StringIO(",".join(map(name, header.split(","))) + "\n" + body)

    stream.name = name
    return stream


def advised(message, argument):
    """The value that a message tells the user to pass."""
    return {argument: ast.literal_eval(re.search(rf"{argument}=('.*?'|\[.*?\])", str(message))[1])}


def test_a_column_that_numbers_the_rows_is_not_the_mark(table):
    with pytest.raises(DataError, match="'ID'") as error:
        read_captures(table("record_id.csv"), time=table.name("year"))
    data = read_captures(
        table("record_id.csv"), time=table.name("year"), covariates=[], **advised(error.value, "id")
    )
    assert (data.n_animals, data.roles["left out"]) == (3, ("ID",))
    with pytest.warns(DataWarning, match=table.name("band")):
        read_captures(table("record_id.csv"), id="ID", time=table.name("year"))


def test_an_occasion_named_unlike_the_others(table):
    with pytest.warns(DataWarning, match=table.name("release")) as doubts:
        read_histories(table("odd_first_occasion.csv"))
    data = read_histories(table("odd_first_occasion.csv"), **advised(doubts[0].message, "history"))
    assert strings(data) == ["1101", "1110", "1011", "1001"]
    assert read_histories(table("odd_first_occasion.csv"), covariates=[table.name("release")])


def test_counts_of_groups(table):
    with pytest.warns(DataWarning, match=table.name("females")) as doubts:
        read_histories(table("group_counts.csv"))
    data = read_histories(table("group_counts.csv"), **advised(doubts[0].message, "frequency"))
    assert (data.n_animals, data.covariates["group"].nunique()) == (113, 2)


@pytest.mark.parametrize("decimals", ["", ".25"])
def test_the_frequency_of_a_transmitter(decimals):
    text = re.sub(r"(15\d)", rf"\g<1>{decimals}", (INPUTS / "radio_frequency.csv").read_text())
    with pytest.warns(DataWarning, match="'Frequency' is read as a measurement"):
        assert read_histories(io.StringIO(text)).n_animals == 3
    assert read_histories(io.StringIO(text), covariates=["Frequency"]).n_animals == 3


@pytest.mark.parametrize("covariates", [None, []])
def test_a_column_of_deaths(table, covariates):
    names = {"id": table.name("band"), "time": table.name("year"), "covariates": covariates}
    with pytest.warns(DataWarning, match="removed=") as doubts:
        read_captures(table("dead_column.csv"), **names)
    data = read_captures(table("dead_column.csv"), **names, **advised(doubts[0].message, "removed"))
    assert data.lost.tolist() == [True, False, True]


def test_a_date_in_three_columns():
    text = (INPUTS / "day_month_year.csv").read_text()
    data = read_captures(io.StringIO(text), occasions="day")
    assert data.occasions == ("2019-05-14", "2020-05-09", "2020-06-03", "2021-05-20")
    german = text.replace("band,day,month,year", "Ring,Tag,Monat,Jahr")
    for time in (["Tag", "Monat", "Jahr"], ["Jahr", "Monat", "Tag"], ["Monat", "Tag", "Jahr"]):
        again = read_captures(io.StringIO(german), id="Ring", time=time, occasions="day")
        assert again.occasions == data.occasions
    with pytest.raises(DataError, match="time='Jahr'"):
        read_captures(io.StringIO(german))


def test_sessions_that_start_again_each_year():
    text = "id,session,anno\na,1,2001\na,2,2002\nb,2,2001\nb,1,2002\n"
    with pytest.warns(DataWarning, match="time='anno'"):
        read_captures(io.StringIO(text))


@pytest.mark.parametrize(
    ("file", "column", "options"),
    [
        ("absences_detect.csv", "detect", {}),
        ("absences_with_covariates.csv", "detected", {"covariates": ["sex"]}),
    ],
)
def test_rows_that_are_not_captures(table, file, column, options):
    with pytest.raises(DataError, match=f"line 3.*'{table.name(column)}'.*not caught"):
        read_captures(table(file), time=table.name("year"), **options)


@pytest.mark.parametrize("word", ["UNBANDED", "0", "-", "?", "sin anilla", "000"])
def test_unmarked_animals(word):
    text = (INPUTS / "unmarked.csv").read_text().replace("UNBANDED", word)
    with pytest.warns(DataWarning, match="3 rows are left out"):
        data = read_captures(io.StringIO(text))
    assert (data.ids.tolist(), strings(data)) == (["K1", "K2"], ["110", "010"])
    assert f"3 rows of {word!r}" in repr(data)


def test_labels_that_are_months_or_short_years():
    assert read_histories(INPUTS / "yyyymm_header.csv").intervals == (1, 1, 1)
    assert read_histories(io.StringIO("2019-11,2020-02,2020-03\n1,0,1\n")).intervals == (3, 1)
    by_month = read_captures({"id": list("aab"), "time": [201912, 202001, 202002]})
    assert by_month.intervals == (1, 1)
    with pytest.warns(DataWarning, match="interval of 49.*intervals="):
        read_histories(io.StringIO("id,w201951,w201952,w202001\nA,1,0,1\n"))
    for occasions in (None, range(1998, 2002)):
        data = read_captures(INPUTS / "two_digit_years.csv", occasions=occasions)
        assert (data.occasions[0], strings(data)) == (1998, ["1100", "0110", "0011"])
    with pytest.warns(DataWarning, match="years 1998 to 2001"):
        read_captures(pd.read_csv(INPUTS / "two_digit_years.csv"))


def test_a_study_in_which_nobody_is_missed():
    with pytest.warns(DataWarning, match="no animal is ever missed"):
        read_histories(INPUTS / "one_two_coding.csv")


@pytest.mark.parametrize(
    ("file", "message"),
    [
        ("ldld_one_slip.inp", "live-dead.*line 14"),
        ("ldld_16_characters.txt", "live-dead"),
        ("jolly.txt", "program JOLLY"),
        ("occupancy.inp", "occupancy data"),
    ],
)
def test_other_kinds_of_data(file, message):
    with pytest.raises(DataError, match=message):
        read_histories(INPUTS / file)


@pytest.mark.parametrize("factory", [cmr.cjs, cmr.jolly_seber, cmr.multistate])
def test_no_recaptures_are_read_but_not_fitted_in_silence(factory):
    data = read_histories(INPUTS / "no_recaptures.inp")
    with pytest.warns(DataWarning, match="No animal was caught again"):
        factory(data)


def test_the_statements_of_mark_and_release():
    for file, labels in [("glabel.inp", ["Males", "Females"]), ("release.rel", ["M", "F"])]:
        data = read_histories(INPUTS / file)
        sizes = [data.query(f"group == {label!r}").n_animals for label in labels]
        assert sizes == [3, 3]
    text = (
        "proc chmatrix occasions=3 etype=Live;\ntime interval 1 .5;\n101 2;\nproc estimate;\nx=1;"
    )
    assert read_histories(io.StringIO(text)).intervals == (1, 0.5)
    with pytest.raises(DataError, match="type Dead"):
        read_histories(io.StringIO(text.replace("Live", "Dead")))


def test_ordinary_files_with_a_blemish():
    with pytest.warns(DataWarning, match="line 5.*semicolon"):
        assert read_histories(INPUTS / "last_semicolon.inp").n_animals == 24
    secr = read_captures(INPUTS / "secr_capt.txt", id="ID", time="Occasion", covariates=[])
    assert strings(secr) == ["110", "101"]
    with pytest.warns(DataWarning, match="line 2 holds units"):
        assert read_histories(INPUTS / "units_row.csv").covariates["mass"].tolist() == [20.5, 22]
    with pytest.warns(DataWarning, match="holds units"):
        assert read_captures(io.StringIO("id,year,mass\n-,(yyyy),g\na,2001,3\na,2002,4.5\n"))


@pytest.mark.parametrize(
    "text", [(INPUTS / "wide_zero_row.csv").read_text(), "ch\n101\n000\n110\n"]
)
def test_the_code_that_drops_rows_of_zeros_runs(text):
    with pytest.raises(DataError, match="never caught") as error:
        read_histories(io.StringIO(text))
    code = str(error.value).partition("DataFrame with ")[2].removesuffix(".")
    for dtype in (None, str):
        kept = eval(code, {"frame": pd.read_csv(io.StringIO(text), dtype=dtype)})
        assert strings(read_histories(kept)) == ["101", "110"]


def test_printing_shows_what_became_of_each_column():
    text = "Birds\nring,y1,y2,y3,sex,notes,freq\na,1,0,1,F,,1\nb,0,1,1,M,lame,1\n"
    assert repr(read_histories(io.StringIO(text), covariates=["sex"])).splitlines()[-2:] == [
        "  columns    mark: ring; history: y1, y2, y3; frequency: freq; covariates: sex",
        "  left out   notes, 1 row above the table",
    ]


@given(seed=st.integers(0, 10**6), releases=st.sampled_from([12, 40]))
def test_clean_tables_are_read_in_silence(seed, releases):
    rng = np.random.default_rng(seed)
    codes = cmr.simulate("cjs", releases=releases, occasions=6, phi=0.8, p=0.5, seed=seed).codes
    animals = pd.DataFrame({"band": [f"B{k + 1}" for k in range(len(codes))]}).assign(
        sex=rng.choice(["F", "M"], len(codes)), wing=rng.integers(80, 100, len(codes))
    )
    years = range(2001, 2007)
    wide = read_histories(animals.join(pd.DataFrame(codes, columns=years)))
    animal, occasion = np.nonzero(codes)
    rows = animals.iloc[animal].assign(
        year=2001 + occasion,
        mass=rng.normal(20, 2, len(animal)).round(1),
        recapture=1 * (occasion > codes.argmax(axis=1)[animal]),
        breeding=rng.integers(2, size=len(animal)),
    )
    assert strings(read_captures(rows, occasions=years)) == strings(wide)


def text(rows):
    return io.StringIO(rows.replace("|", "\n"))


@pytest.mark.parametrize(
    ("reader", "rows", "message"),
    [
        (read_histories, "id,2805,0406,1106|A,1,0,1|B,1,1,0", "may stand for dates"),
        (read_histories, "id,9811,9812,9901|A,1,0,1|B,1,1,0", "may stand for dates"),
        (read_histories, "id,y1,y2,y3|A,1,0,1|B,1,1,0|C,0,1,1|Summe,2,2,2", "line 5 is the sum"),
        (read_histories, "ch,Anzahl|101,20|110,30|011,14|100,55|110,-3", "frequency='Anzahl'"),
        (cmr.read_broods, "nest,eclos,d7,d14,d21|A,6,4,3,3|B,5,4,4,2", "'eclos' stands beside"),
        (read_captures, "id,year,obs|A,1,1|A,2,|A,3,1|B,1,1|B,3,|C,2,1|C,3,", "not caught"),
        (read_captures, "id,year,vus|A,1,4|A,2,0|A,3,2|B,1,1|B,3,0|C,2,6|C,3,0", "not caught"),
        (read_captures, "id,year|11,1|12,2|13,1|11,3|9999,1|9999,2", "'9999'.*one animal"),
    ],
)
def test_further_doubts(reader, rows, message):
    with pytest.warns(DataWarning, match=message):
        reader(text(rows))


def test_readings_that_need_no_second_guess():
    assert read_histories(text("id,200910,201011,201112|A,1,0,1|B,1,1,0")).intervals == (1, 1)
    assert len(read_histories(text("id,y1,y2,y3,sex|A,1,0,1,0|B,1,1,0,1")).occasions) == 3
    assert read_captures(text("id,year|A0,1|A1,1|A2,2|A0,2|A0,3|A3,3")).n_animals == 4
    days = read_captures(text("id,day|A,1|B,8|A,85|B,92"), intervals=[7, 77, 7])
    assert days.occasions == (1, 8, 85, 92)
    marray = cmr.read_marray(text("release,released,99,00,01|98,50,20,5,1|99,40,,18,3|00,40,,,12"))
    assert marray.occasions == (1998, 1999, 2000, 2001)
    with pytest.warns(DataWarning, match="'Bella'.*read as one animal"):
        assert read_captures(text("id,year|F1,1|F2,2|F3,1|Bella,1|Bella,2|Bella,3")).n_animals == 4
