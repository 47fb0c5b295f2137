import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bayes_cmr import classical, datasets
from bayes_cmr.errors import DataError, SpecError
from bayes_cmr.readers import read_histories


def study(*rows, **options):
    return read_histories(pd.DataFrame(rows, columns=["ch", "freq", "stage"]), **options)


# The 1978 cohort of the paper, and 30 adults released in its third year, of which 20 return.
COHORT = [
    ("10011", 8, "young"),
    ("10010", 4, "young"),
    ("10001", 11, "young"),
    ("10000", 179, "young"),
    ("00011", 20, "adult"),
    ("01010", 10, "adult"),
]


def test_every_yearly_figure_of_table_2():
    printed = datasets.roseate_terns_1990_estimates().drop("all")
    table = classical.prebreeding(datasets.roseate_terns_1990())
    assert list(table.index) == list(printed.index)
    assert_allclose(table[printed.columns], printed, atol=0.0005, rtol=0)
    assert (table["note"] == "").all()


def test_the_pooled_return_rate_of_table_2():
    totals = datasets.roseate_terns_1990().drop(columns="cohort").sum().to_frame().T
    assert classical.prebreeding(totals)["return_rate"].item() == pytest.approx(0.103, abs=5e-4)


def test_histories_give_the_same_as_their_table():
    table = classical.prebreeding(study(*COHORT, occasions=range(1978, 1983)), first_age=3)
    expected = classical.prebreeding(datasets.roseate_terns_1990()).loc[[1978]]
    pd.testing.assert_frame_equal(table, expected, check_index_type=False)


def test_first_age_is_in_units_of_time():
    table = classical.prebreeding(study(*COHORT, intervals=[2, 2, 2, 2]), first_age=6)
    assert table["M"].item() == pytest.approx(12 + 13 * 11 / 9)


def test_equation_4_borrows_from_adults():
    borrowed = classical.prebreeding(study(*COHORT), first_age=3, borrow=True).iloc[0]
    assert (borrowed["R_adult"], borrowed["r_adult"]) == (42, 28)
    assert borrowed["phi"] == pytest.approx((12 + 43 * 11 / 29) / 202)
    assert borrowed["phi_se"] < classical.prebreeding(study(*COHORT), first_age=3)["phi_se"].item()
    counts = datasets.roseate_terns_1990().head(1).assign(R_adult=42, r_adult=28)
    assert classical.prebreeding(counts, borrow=True)["phi"].item() == borrowed["phi"]


def test_birds_lost_on_capture_are_not_releases():
    lost = study(*COHORT, ("10010", -3, "young"), ("10000", -5, "young"))
    row = classical.prebreeding(lost, first_age=3).iloc[0]
    assert (row["R"], row["m"]) == (205, 15)
    assert row["M"] == pytest.approx(15 + 13 * 11 / 9)


def test_a_late_cohort_gets_a_note_and_no_estimate():
    row = classical.prebreeding(study(*COHORT, ("00100", 9, "young")), first_age=3).loc[3]
    assert np.isnan(row["phi"])
    assert "ends too soon" in row["note"]


def test_survival_above_1_is_flagged_and_kept():
    row = classical.prebreeding(pd.DataFrame({"R": [30], "m": 15, "r": 1, "z": 10})).iloc[0]
    assert row["phi"] == pytest.approx(95 / 30)
    assert "above 1" in row["note"]


def test_standard_errors_match_the_scatter_of_simulated_cohorts():
    phi, p, again = 0.3, 0.4, 0.6
    fates = [phi * p * again, phi * p * (1 - again), phi * (1 - p) * again]
    r, once, z, _ = np.random.default_rng(1).multinomial(2000, [*fates, 0], size=2000).T
    table = classical.prebreeding(pd.DataFrame({"R": 2000, "m": r + once, "r": r, "z": z}))
    assert_allclose(table[["phi", "p"]].mean(), [phi, p], rtol=0.01)
    assert_allclose(table[["phi_se", "p_se"]].mean(), table[["phi", "p"]].std(), rtol=0.05)


@given(st.tuples(*[st.integers(1, 200)] * 4))
def test_unadjusted_estimates_reproduce_the_four_fates(fates):
    r, once, z, _ = fates
    counts = pd.DataFrame({"R": [sum(fates)], "m": r + once, "r": r, "z": z})
    row = classical.prebreeding(counts, adjusted=False).iloc[0]
    alive = row["R"] * row["phi"]
    assert alive * row["p"] == pytest.approx(r + once)
    assert alive * (1 - row["p"]) * r / (r + once) == pytest.approx(z)
    assert row["return_rate"] <= row["phi"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"r": 13}, "Cohort 1978.*r = 13.*r at most m"),
        ({"R": 20}, r"Cohort 1978.*m \+ z at most R"),
        ({"z": -1}, "Column z must be at least 0, and is -1 at 1978"),
        ({"m": 12.5}, "whole number"),
        ({"m": "many"}, "numbers only"),
        ({"cohort": 1978}, "several rows for cohort 1978"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(change, message):
    with pytest.raises(DataError, match=message):
        classical.prebreeding(datasets.roseate_terns_1990().assign(**change))


def test_bad_requests_name_the_remedy():
    with pytest.raises(SpecError, match="first_age="):
        classical.prebreeding(study(*COHORT))
    with pytest.raises(DataError, match="Lower first_age"):
        classical.prebreeding(study(*COHORT), first_age=4)
    with pytest.raises(DataError, match="no 'R_adult'"):
        classical.prebreeding(datasets.roseate_terns_1990(), borrow=True)
    with pytest.raises(DataError, match="got a MArray"):
        classical.prebreeding(datasets.roseate_terns_2002())
