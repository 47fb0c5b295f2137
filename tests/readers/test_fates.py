"""Deaths and nests, in the forms in which people keep them."""

import io

import examples
import numpy as np
import pandas as pd
import pytest

import bayes_cmr as cmr

RINGS = """ring,year,sex,dead
A1,2001,F,0
A2,2001,M,0
A1,2003,F,1
A3,2002,F,0
A4,2003,M,0
A4,2003,M,1
"""
NESTS = """nest,found,last_alive,last_checked,fate,cover
N1,2020-05-01,2020-05-03,2020-05-03,hatched,0.5
N2,2020-05-02,2020-05-02,2020-05-04,failed,0.1
"""


def histories(data):
    return data.to_frame().groupby("ch")["freq"].sum().to_dict()


def test_every_form_of_recovery_matrix_gives_the_same_histories():
    expected = {"110000": 3, "100100": 2, "100001": 1, "100000": 4, "001100": 4, "001000": 16}
    sources = [
        ["recovery matrix group=1;", "3 2 1;", "4 0;", "10 20;"],
        ["/* padded */", "recovery matrix group=1;", "3 2 1;", "0 4 0;", "10 20;"],
        io.StringIO("year,ringed,2001,2002,2003\n2001,10,3,2,1\n2002,20,,4,0\n"),
        [f"{x} {n};" for x, n in expected.items()],
    ]
    assert [histories(cmr.read_fates(x)) for x in sources] == [expected] * 4


def test_the_blocks_of_a_matrix_are_groups():
    text = "recovery matrix group=1; 3 2; 4; 10 20; recovery matrix group=2; 1 1; 1; 5 5;"
    data = cmr.read_fates(
        io.StringIO(text.replace("; ", ";\n")), groups={"stage": ["adult", "young"]}
    )
    assert data.query("stage == 'young'").n_animals == 10 and data.n_animals == 40


def test_marks_summary_of_known_fates():
    data = cmr.read_fates(["known fate group=1;", "48 1;", "47 2;", "41 2;"])
    phi = examples.rows(cmr.mle(cmr.known_fate(data, phi="~ time")), "phi")["estimate"]
    assert phi.tolist() == pytest.approx([47 / 48, 45 / 47, 39 / 41])


def test_a_table_of_encounters():
    data = cmr.read_fates(io.StringIO(RINGS))
    assert data.to_frame()["ch"].tolist() == ["100001", "100000", "001000", "000011"]
    assert data.occasions[:3] == (2001, 2002, 2003) and list(data.covariates) == ["sex"]


def test_a_death_in_winter_belongs_to_the_season_before():
    rows = "ring,date,status\nA,2001-06-10,ringed\nB,2002-06-12,ringed\nA,2002-01-15,shot\n"
    with pytest.warns(cmr.DataWarning, match="begins on 10 June"):
        data = cmr.read_fates(io.StringIO(rows))
    assert data.to_frame()["ch"].tolist() == ["1100", "0010"]


def test_a_trackers_checks_give_survival_between_them():
    rows = pd.DataFrame(
        [("a", 1, 0), ("a", 3, 0), ("a", 4, 1), ("b", 2, 0), ("b", 4, 0), ("c", 1, 0), ("c", 3, 1)],
        columns=["id", "week", "dead"],
    )
    data = cmr.read_fates(rows, time="week", occasions=[1, 2, 3, 4])
    chance = np.exp(cmr.mle(cmr.known_fate(data, phi=0.9)).loglik)
    assert chance == pytest.approx(0.9**2 * 0.1 * 0.9**2 * (1 - 0.9**2))


def test_nests_by_date_and_in_marks_format_agree():
    dated = cmr.read_nests(io.StringIO(NESTS))
    marks = ["Nest Survival Group=1;", "/* N1 */ 1 3 3 0 1 0.5;", "/* N2 */ 2 2 4 1 1 0.1;"]
    numbered = cmr.read_nests(marks, covariates=["cover"])
    assert dated.codes.tolist() == numbered.codes.tolist() == [[1, 1, 1, 0], [0, 1, 0, 2]]
    assert dated.covariates.equals(numbered.covariates) and list(dated.ids) == list(numbered.ids)


@pytest.mark.parametrize(
    ("read", "source"), [(cmr.read_fates, RINGS), (cmr.read_nests, NESTS)], ids=["rings", "nests"]
)
def test_they_are_written_read_back_and_drawn(read, source, tmp_path):
    data = read(io.StringIO(source))
    data.to_csv(tmp_path / "a.csv")
    for again in (read(tmp_path / "a.csv"), read(data.to_frame())):
        assert again.to_frame().equals(data.to_frame())
        assert (again.occasions, again.form) == (data.occasions, data.form)
    assert "found dead" in [x.get_text() for x in data.plot().axes[0].get_legend().get_texts()]


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (cmr.read_fates, "101000 1;\n110010 1;", "line 2.*seen alive later"),
        (cmr.read_fates, "101000 1;\n110100 1;", "line 2.*dies twice"),
        (cmr.read_fates, "101000 1;\n011000 1;", "line 2.*before it is marked"),
        (cmr.read_fates, "10100 1;\n11000 1;", "two for each occasion"),
        (cmr.read_fates, RINGS + "A1,2004,F,0", "'A1' is dead in .*line 4.*alive later.*line 8"),
        (cmr.read_fates, RINGS + "A1,2004,F,1", "'A1' dies twice"),
        (cmr.read_fates, RINGS + "B1,2003,F,1", "'B1'.*no row in which it was marked"),
        (cmr.read_fates, RINGS + "B1,2003,F,maybe", "line 8.*neither dead nor alive"),
        (cmr.read_fates, "recovery matrix group=1;\n8 4;\n1;\n10 5;", "line 2: 12 are dead"),
        (cmr.read_fates, "Jahr,beringt,2001,2002,2003\n2001,90,9,5,2", "head the year of ringing"),
        (cmr.read_fates, NESTS, "read_nests"),
        (cmr.read_nests, "1 3 3 0 1;\n2 6 4 1 1;", "line 2.*after it was found to have failed"),
        (cmr.read_nests, NESTS.replace("05-02,2020-05-02", "05-03,2020-05-02"), "'N2'.*before it"),
        (cmr.read_histories, "recovery matrix group=1;\n8 1;\n1;\n10 5;", "read_fates"),
        (
            cmr.read_histories,
            NESTS.replace("found,last_alive,last_", "FirstFound,LastPresent,Last"),
            "read_nests",
        ),
    ],
)
def test_a_wrong_record_is_named(read, text, message):
    with pytest.raises(cmr.DataError, match=message):
        read(io.StringIO(text))


HEAD = "nest,FirstFound,LastPresent,LastChecked,"


@pytest.mark.parametrize(
    ("text", "options", "failed"),
    [
        ("result,hatched|fledged,yes|depredated,yes|abandoned,no", {}, [0, 1, 1]),
        ("Fate,abandoned|hatched,no|flooded,no|abandoned,yes", {}, [0, 1, 1]),
        ("nest_success|1|0|1", {"fate": "nest_success"}, [0, 1, 0]),
        ("Erfolg|1|0|1", {"fate": "Erfolg", "dead_if": 0}, [0, 1, 0]),
        ("Fate|S|F|eaten by cat", {"dead_if": ["F", "eaten by cat"]}, [0, 1, 1]),
        ("Fate,predated|hatched,0|eaten,0|failed,1", {}, "Say which column"),
        ("Fate|F|F|hatched", {}, "'F'.*dead_if="),
        ("Fate|NA|failed|failed", {}, "neither dead nor alive"),
        ("Fate|S|F|F", {"dead_if": "X"}, "dead_if= has 'X'"),
    ],
)
def test_the_fates_of_nests_are_read_rightly_or_refused(text, options, failed):
    days = [HEAD, "a,1,25,27,", "b,2,15,18,", "c,3,6,8,"]
    source = io.StringIO("\n".join(x + y for x, y in zip(days, text.split("|"), strict=True)))
    if isinstance(failed, str):
        with pytest.raises(cmr.DataError, match=failed):
            cmr.read_nests(source, **options)
    else:
        assert cmr.read_nests(source, **options).died.tolist() == failed


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("outcome\na,1,25,27,1\nb,2,15,18,0", "1 or yes is read as a failure"),
        ("Fate\na,525,605,605,0\nb,601,603,607,1", "a month and a day"),
        (
            "Fate\na,2019-05-01,2019-05-09,2019-05-09,0\nb,2020-05-01,2020-05-03,2020-05-09,1",
            "seasons",
        ),
    ],
)
def test_a_guess_about_nests_is_stated(text, message):
    with pytest.warns(cmr.DataWarning, match=message):
        nests = cmr.read_nests(io.StringIO(HEAD + text))
    assert len(examples.rows(cmr.mle(cmr.known_fate(nests)), "cumulative")) < 100


def test_a_row_for_each_animal_with_its_end():
    rings = "ring,year,found,sex\nA,2001,2003,F\nB,2001,,M\nC,2003,2005,F\n"
    data = cmr.read_fates(io.StringIO(rings), time="year", end="found")
    assert data.to_frame()["ch"].tolist() == ["1000010000", "1000000000", "0000100001"]
    tags = pd.DataFrame(
        {"id": list("abc"), "on": 1, "off": [9, 6, 4], "fate": ["alive", "dead", "dead"]}
    )
    data = cmr.read_fates(tags, time="on", end="off", occasions=range(1, 10))
    with pytest.warns(cmr.DataWarning, match="interval that ends at its row"):
        result = cmr.mle(cmr.known_fate(data))
    assert examples.rows(result, "phi")["estimate"].item() == pytest.approx(1 - 2 / (8 + 5 + 3))
    with pytest.raises(cmr.DataError, match="line 3: the animal died"):
        cmr.read_fates(io.StringIO("id,a,b,dead\nx,1,3,0\ny,1,,1"), time="a", end="b")


@pytest.mark.parametrize(
    ("dates", "start"),
    [
        (["2001-06-10"] * 20 + ["2002-06-20"] * 20 + ["2002-01-15", "2002-05-20"], "20 May"),
        (["2001-12-10", "2002-01-15", "2002-12-20", "2003-01-05"], "10 December"),
    ],
)
def test_the_year_begins_with_the_season_whatever_a_stray_date(dates, start):
    rows = pd.DataFrame({"ring": [f"R{k}" for k in range(len(dates))], "date": dates, "dead": 0})
    with pytest.warns(cmr.DataWarning, match=f"begins on {start}"):
        data = cmr.read_fates(pd.concat([rows, rows[:1].assign(date="2003-03-01", dead=1)]))
    assert data.occasions == (2001, 2002, 2003)


def test_a_matrix_is_not_taken_for_histories():
    with pytest.raises(cmr.DataError, match="read_fates"):
        cmr.read_histories(io.StringIO("year,ringed,2001,2002\n2001,100,8,5\n2002,120,0,9\n"))
