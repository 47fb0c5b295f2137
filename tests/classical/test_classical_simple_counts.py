import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayes_cmr import classical, datasets
from bayes_cmr.errors import DataError

TERRITORIES = pd.DataFrame(
    [
        ("cliff", "A", "A", "B"),  # stays; replaced
        ("fjord", "B", "C", "0"),  # replaced, and found only two years later; falls vacant, moved
        ("ridge", "D", "E", "C"),  # replaced, moved; replaced
        ("lake", "0", "D", "0"),  # falls vacant
        ("island", "F", None, "F"),
        ("valley", "G", "?", "."),
    ],
    columns=["territory", "1983", "1984", "1985"],
)


def test_the_greenland_peregrines():
    table = classical.simple_counts(datasets.peregrines_1995_territories())
    assert table["estimate"].round(3).tolist() == [0.188, 0.156, 0.844]
    assert round(table.loc["min_survival", "se"], 4) == 0.0292


@pytest.mark.parametrize(
    ("vacancies", "counts", "n"), [(False, [4, 3, 2], 5), (True, [6, 4, 3], 7)]
)
def test_a_table_counted_by_hand(vacancies, counts, n):
    table = classical.simple_counts(TERRITORIES, vacancies=vacancies)
    assert table["count"].tolist() == counts
    assert (table["n"] == n).all()
    totals = {"n": 5, "replaced": 4, "moved": 1, "vacant": 2, "vacant_moved": 1}
    pd.testing.assert_frame_equal(classical.simple_counts(totals, vacancies=vacancies), table)


def test_numeric_marks_match_across_columns_and_gaps_in_the_years_are_skipped():
    table = pd.DataFrame({2001: [17, 18, 19], 2002: [17.0, np.nan, 20.0], 2005: [1, 2, 3]})
    assert classical.simple_counts(table).loc["turnover", ["count", "n"]].tolist() == [1, 2]


@given(st.integers(0, 2**32))
def test_with_vacancies_a_full_census_gives_the_true_survival(seed):
    rng = np.random.default_rng(seed)
    birds = [rng.permutation(30)[:12] + 1 for _ in range(4)]
    table = pd.DataFrame({t: rng.permutation([*held, 0, 0, 0]) for t, held in enumerate(birds)})
    survived = sum(len(set(birds[t]) & set(birds[t + 1])) for t in range(3))
    result = classical.simple_counts(table, vacancies=True)
    assert result.loc["min_survival", "estimate"] == pytest.approx(survived / 36)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"n": 10, "replaced": 11}, "replaced is 11"),
        ({"n": 10, "replaced": 2, "moved": 3}, "moved is 3"),
        ({"n": 10, "replaced": 2, "move": 1}, "Did you mean 'moved'"),
        ({"n": 10}, "need 'replaced'"),
        ({"n": 0, "replaced": 0}, "nothing to count"),
        (TERRITORIES.replace("E", "A"), "'A' holds more than one territory in 1984"),
        (TERRITORIES.assign(height=3), "drop any other column"),
        (154, "got a int"),
    ],
)
def test_bad_counts_are_refused(data, message):
    with pytest.raises(DataError, match=message):
        classical.simple_counts(data)


def test_vacancies_must_be_known_to_be_counted():
    with pytest.raises(DataError, match="need 'vacant'"):
        classical.simple_counts(datasets.peregrines_1995_territories(), vacancies=True)
