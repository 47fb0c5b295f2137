from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from bayes_cmr import classical, datasets
from bayes_cmr.errors import DataError, SpecError


@dataclass
class Result:
    """Stands for the result of `mle`. Each group is a list of (observed, expected)."""

    loglik: float = 0.0
    n_params: int = 0
    data: str = "terns"
    groups: tuple = ()

    def require_comparable(self, other):
        if other.data != self.data:
            raise SpecError("different data")

    def expected_cells(self):
        rows = [(g, c, *x) for g, cells in enumerate(self.groups) for c, x in enumerate(cells)]
        return pd.DataFrame(rows, columns=["group", "cell", "observed", "expected"])


def test_the_plover_ranking_of_table_2():
    printed = datasets.mountain_plovers_2004_models()
    scores = np.array([classical.aicc(m.loglik, m.n_params, m.n) for m in printed.itertuples()])
    assert scores.min() == pytest.approx(902.44, abs=0.005)
    assert_allclose(scores - scores.min(), printed["delta_aicc"], atol=0.005, rtol=0)
    # H3's weight is 0.26494 from the printed inputs, and 0.27 within their rounding.
    assert classical.akaike_weights(scores).round(2).tolist() == [0.49, 0.26, 0.23, 0.01]
    weights = classical.akaike_weights(scores - [0, 0.002, 0, 0])
    assert weights.round(2).tolist() == printed["weight"].tolist()


def test_the_averaged_plover_survival_of_table_3():
    weights = datasets.mountain_plovers_2004_models()["weight"]
    printed = datasets.mountain_plovers_2004_estimates()
    days, ses = printed.columns[::2], printed.columns[1::2]
    models = printed.loc[weights.index]
    estimate, se = classical.model_average(models[days], models[ses], weights)
    # Both the inputs and the results are printed to the nearest 0.01.
    assert_allclose(estimate, printed.loc["averaged", days], atol=0.01, rtol=0)
    assert_allclose(se, printed.loc["averaged", ses], atol=0.01, rtol=0)


def test_averaging_by_hand():
    estimate, se = classical.model_average([0.2, 0.6], [0.1, 0.2], [3, 1])
    assert estimate == pytest.approx(0.3)
    assert se**2 == pytest.approx(0.75 * (0.01 + 0.01) + 0.25 * (0.04 + 0.09))


def test_aicc_against_marks_dipper_and_with_c_hat():
    assert classical.aicc(-666.8377 / 2, 2, 426) == pytest.approx(670.866, abs=5e-4)
    assert classical.aicc(-100, 3, 28, c_hat=2) == 100 + 6 + 1
    assert classical.aicc(-100, 3, 4) == np.inf


@given(st.lists(st.floats(0, 3000), min_size=1, max_size=6), st.floats(-1e4, 1e4))
def test_weights_sum_to_1_and_ignore_a_constant(scores, shift):
    weights = classical.akaike_weights(scores)
    assert weights.sum() == pytest.approx(1)
    assert weights[np.argmin(scores)] == weights.max()
    assert_allclose(classical.akaike_weights(np.add(scores, shift)), weights, atol=1e-9)


def test_bad_numbers_are_refused():
    with pytest.raises(DataError, match="Use 1 when"):
        classical.aicc(-100, 3, 28, c_hat=0.8)
    with pytest.raises(DataError, match="add a simpler model"):
        classical.akaike_weights([np.inf])
    with pytest.raises(DataError, match="a row for each"):
        classical.model_average([0.1, 0.2], [0.1, 0.1], [1])
    models = datasets.mountain_plovers_2004_estimates().drop("averaged")
    weights = datasets.mountain_plovers_2004_models()["weight"]
    with pytest.raises(DataError, match="in the same order"):
        classical.model_average(models["day_1"], models["day_1_se"], weights)


def test_the_likelihood_ratio_of_the_1990_terns():
    general, constant = Result(-1305.639 / 2, 24), Result(-1328.886 / 2, 10)
    for pair in [(general, constant), (constant, general)]:
        test = classical.likelihood_ratio_test(*pair)
        assert (round(test.statistic, 1), test.df, round(test.p_value, 2)) == (23.2, 14, 0.06)
    halved = classical.likelihood_ratio_test(general, constant, c_hat=2)
    assert halved.p_value == pytest.approx(stats.chi2.sf(23.247 / 2, 14))


def test_a_tie_within_the_optimisers_precision_is_no_evidence():
    assert classical.likelihood_ratio_test(Result(-10, 2), Result(-10.00001, 3)).p_value == 1


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (Result(-9, 2), "Both models have 2"),
        (Result(-12, 3), "not nested"),
        (Result(-9, 3, "dippers"), "different data"),
        (-9.0, "b must be the result of mle"),
    ],
)
def test_models_that_cannot_be_nested_are_refused(other, message):
    with pytest.raises(SpecError, match=message):
        classical.likelihood_ratio_test(Result(-10, 2), other)


def test_pearson_without_sparse_cells_equals_scipy():
    cells = [(18, 20), (13, 10), (0, 0), (4, 5), (65, 65)]
    test = classical.pearson(Result(n_params=1, groups=[cells]))
    theirs = stats.chisquare([18, 13, 4, 65], [20, 10, 5, 65], ddof=1)
    assert (test.statistic, test.p_value) == pytest.approx(tuple(theirs))
    assert test.df == 2


def test_pearson_pools_within_each_release():
    enough = [(9, 10), (2, 1.5), (2, 1.5), (7, 7)]
    too_few = [(9, 10), (3, 4), (2, 0.5), (6, 5.5)]
    test = classical.pearson(Result(n_params=1, groups=[enough, too_few, [(1, 0.4), (0, 0.6)]]))
    assert test.table["cell"].tolist() == ["0", "3", "1 + 2", "0", "3", "1 + 2", "0 + 1"]
    assert test.statistic == pytest.approx(0.1 + 1 / 3 + 0.1 + 0.25 / 5.5 + 0.25 / 4.5)
    assert test.df == 3


@given(st.lists(st.tuples(st.integers(0, 9), st.floats(0.01, 9)), max_size=9), st.floats(0, 5))
def test_pooling_keeps_the_totals_and_leaves_no_sparse_cell(cells, least):
    cells = [(5, 6), (7, 6), (6, 6), *cells]
    table = classical.pearson(Result(groups=[cells]), min_expected=least).table
    assert_allclose(table[["observed", "expected"]].sum(), np.sum(cells, axis=0))
    assert table["expected"].min() >= least


def test_a_saturated_model_cannot_be_tested():
    with pytest.raises(DataError, match="nothing is left to test"):
        classical.pearson(Result(n_params=1, groups=[[(5, 5), (5, 5)]]))
