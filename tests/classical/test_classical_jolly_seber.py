import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bayes_cmr import classical
from bayes_cmr.data import Histories
from bayes_cmr.errors import DataError, DataWarning
from bayes_cmr.readers import read_histories

COUNTS = ["n", "m", "R", "r", "z"]
ESTIMATES = [name + suffix for name in ("M", "N", "phi", "B") for suffix in ("", "_se")]
SMALL = pd.DataFrame([(50, 0, 50, 30, 0), (60, 20, 60, 24, 10), (55, 34, 55, 0, 0)], columns=COUNTS)


def expected(reference, name):
    return json.loads((reference / "expected" / f"{name}.json").read_text())


def fsa(entry):
    table = pd.DataFrame(entry["table"], dtype=float)
    return table.rename(columns=lambda name: name.replace(".", "_"))


def simulate(rng, n, width, phi=0.8, p=0.5):
    entry = np.maximum(rng.integers(-width // 2, width, n), 0)[:, None]
    age = np.arange(width) - entry
    alive = (age >= 0) & (age < rng.geometric(1 - phi, n)[:, None])
    caught = alive & (rng.random((n, width)) < p)
    return caught[caught.any(axis=1)].astype(int)


@pytest.fixture
def capsid(reference):
    table = pd.read_csv(reference / "data/capsid/summary.csv")
    cells = pd.read_csv(reference / "data/capsid/method_b.csv", index_col=0).fillna(0).to_numpy()
    z = [cells[:i, i + 1 :].sum() for i in range(len(table))]
    return table.assign(r=[cells[i : i + 1].sum() for i in range(len(table))], z=z)


@pytest.mark.parametrize("name", ["cutthroat", "microtus", "dipper"])
def test_histories_against_fsa(reference, name):
    table = classical.jolly_seber(read_histories(reference / "data" / name / f"{name}.csv"))
    theirs = fsa(expected(reference, name)["jolly"])
    assert_allclose(table[COUNTS][:-1], theirs[COUNTS].fillna(0)[:-1])
    assert_allclose(table[ESTIMATES], theirs[ESTIMATES], rtol=1e-8)


def test_capsid_against_fsa(reference, capsid):
    theirs = fsa(expected(reference, "capsid")["jolly_from_summary"])
    assert_allclose(classical.jolly_seber(capsid)[ESTIMATES], theirs[ESTIMATES], rtol=1e-8)


def test_unadjusted_capsid_against_sebers_table(reference, capsid):
    printed = expected(reference, "capsid")["published"]
    table = classical.jolly_seber(capsid, adjusted=False)
    # The book carries rounded values from each column into the next, most of all into B.
    for name, tolerance in {"M": 0.005, "phi": 0.0005, "N": 0.3, "B": 0.5}.items():
        assert_allclose(table[name], np.array(printed[name], dtype=float), atol=tolerance, rtol=0)
    assert "phi above 1" in table.loc[2, "note"]
    assert "B below 0" in table.loc[8, "note"]
    assert table.loc[3, "note"] == ""


def test_squirrels_against_fsa(reference):
    table = classical.jolly_seber(pd.read_csv(reference / "data/grey_squirrel/summary.csv"))
    theirs = fsa(expected(reference, "grey_squirrel")["jolly"])
    theirs = theirs.set_index("period")
    # FSA raises the N of period 22 to the 22 caught, which carries into the B before it.
    assert table.loc[22, "N"] == pytest.approx(23 * 20 / 21)
    assert "N below the number caught" in table.loc[22, "note"]
    assert table.loc[21, "B"] == pytest.approx(theirs.loc[21, "B"] - (22 - 23 * 20 / 21))
    for each in (table, theirs):
        each.loc[22, ["N", "N_se"]] = each.loc[21, ["B", "B_se"]] = np.nan
    # This variance is 0, and rounding took FSA's below it. The monograph prints 0.
    theirs.loc[6, "B_se"] = 0
    assert_allclose(table[ESTIMATES], theirs[ESTIMATES], rtol=1e-8, atol=1e-7)
    assert "m is 0" in table.loc[13, "note"]


def test_a_table_worked_by_hand():
    row = classical.jolly_seber(SMALL).loc[2]
    assert row["M"] == pytest.approx(20 + 61 * 10 / 25)
    assert row["N"] == pytest.approx(61 * 44.4 / 21)
    assert row["p"] == pytest.approx(20 / 44.4)


def test_unequal_intervals_add_survival_per_unit_time():
    row = classical.jolly_seber(SMALL.assign(year=[2000, 2002, 2003]), adjusted=False).loc[2000]
    assert (row["phi"], row["interval"]) == (0.9, 2)
    assert row["phi_per_unit"] == pytest.approx(0.9**0.5)
    assert row["phi_per_unit_se"] == pytest.approx(row["phi_se"] / (2 * 0.9**0.5))


def test_an_occasion_without_a_survey_is_skipped():
    codes = simulate(np.random.default_rng(1), 300, 5)
    gap = classical.jolly_seber(Histories.from_codes(np.insert(codes, 2, -1, axis=1)))
    assert list(gap.index) == [1, 2, 4, 5, 6]
    assert_allclose(gap[ESTIMATES], classical.jolly_seber(Histories.from_codes(codes))[ESTIMATES])


@given(st.integers(0, 2**32), st.integers(3, 7))
def test_histories_their_marray_and_their_counts_agree(seed, width):
    rng = np.random.default_rng(seed)
    codes = simulate(rng, 80, width)
    data = Histories.from_codes(codes, lost=rng.random(len(codes)) < 0.1)
    table = classical.jolly_seber(data)
    z = [sum(h[:t].any() and not h[t] and h[t + 1 :].any() for h in codes) for t in range(width)]
    assert table["z"].tolist() == z
    assert table["n"].tolist() == codes.sum(axis=0).tolist()
    assert_allclose(classical.jolly_seber(table[COUNTS])[ESTIMATES], table[ESTIMATES])
    shared = ["M", "phi", "phi_se", "p", "p_se"]
    assert_allclose(classical.jolly_seber(data.marray())[shared], table[shared])


def test_perfect_detection_returns_the_counts():
    codes = simulate(np.random.default_rng(2), 500, 6, p=1)
    table = classical.jolly_seber(Histories.from_codes(codes), adjusted=False)
    assert_allclose(table["N"][1:-1], codes.sum(axis=0)[1:-1])
    assert_allclose(table["p"][1:-1], 1)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (SMALL.drop(columns="z"), "has no 'z'"),
        (SMALL.assign(m=[0, 70, 34]), "In occasion 2, m is 70"),
        (SMALL.assign(R=[50, 61, 55]), "In occasion 2, R is 61"),
        (SMALL.assign(n=[50, np.nan, 55]), "Column n must be a number, and is nan at 2"),
        (SMALL.assign(year=[2002, 2001, 2003]), "Sort it by time"),
        (SMALL.head(2), "whole study"),
        (SMALL.assign(m=0, r=0, z=0), "No animal was recaptured"),
        ([1, 2, 3], "got a list"),
    ],
)
def test_bad_tables_are_refused(table, message):
    with pytest.raises(DataError, match=message):
        classical.jolly_seber(table)


def test_counts_that_contradict_each_other_give_a_warning():
    with pytest.warns(DataWarning, match="In occasion 2, z is 11"):
        classical.jolly_seber(SMALL.assign(z=[0, 11, 0]))


def test_leslie_chitty_chitty_recovers_the_numbers_newly_marked():
    codes = simulate(np.random.default_rng(3), 20_000, 7)
    table = classical.leslie_chitty_chitty(Histories.from_codes(codes)).table
    assert list(table.index) == [3, 4, 5, 6]
    assert table["actual"].tolist() == np.bincount(codes.argmax(axis=1))[2:6].tolist()
    assert (abs(table["estimate"] - table["actual"]) < 3 * table["se"]).all()


def test_leslie_chitty_chitty_is_standard_normal_under_equal_catchability():
    rng = np.random.default_rng(4)
    studies = (Histories.from_codes(simulate(rng, 3000, 7)) for _ in range(400))
    z = np.array([classical.leslie_chitty_chitty(data).statistic for data in studies])
    assert abs(z.mean()) < 0.15
    assert 0.9 < z.std() < 1.1


def test_leslie_chitty_chitty_detects_unequal_catchability():
    rng = np.random.default_rng(5)
    codes = np.vstack([simulate(rng, 5000, 8, p=p) for p in (0.15, 0.8)])
    result = classical.leslie_chitty_chitty(Histories.from_codes(codes))
    assert result.statistic < 0
    assert result.p_value < 0.001


def test_leslie_chitty_chitty_says_what_it_needs():
    with pytest.raises(DataError, match="needs histories"):
        classical.leslie_chitty_chitty(SMALL)
    with pytest.raises(DataError, match="at least 4"):
        classical.leslie_chitty_chitty(read_histories(["111", "101"]))
    with pytest.raises(DataError, match="three times or more"):
        classical.leslie_chitty_chitty(read_histories(["11000", "01010", "00011"]))
