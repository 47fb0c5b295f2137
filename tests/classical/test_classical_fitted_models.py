"""The tests that take results of `mle`, on the papers' own models."""

import examples
import pytest

import bayes_cmr as cmr


def test_the_1990_terns_give_23_2_on_14_df():
    terns = cmr.datasets.roseate_terns_1990()
    constant = cmr.mle(cmr.prebreeding(terns))
    general = cmr.mle(cmr.prebreeding(terns, phi="~ cohort", p="~ cohort"))
    test = cmr.classical.likelihood_ratio_test(constant, general)
    assert (round(test.statistic, 1), test.df, round(test.p_value, 2)) == (23.2, 14, 0.06)
    with pytest.raises(cmr.SpecError, match="data"):
        cmr.classical.likelihood_ratio_test(general, cmr.mle(cmr.prebreeding(terns.head(7))))


def test_the_best_2002_tern_model_gives_the_published_pearson_statistic():
    test = cmr.classical.pearson(cmr.mle(examples.terns()))
    assert test.statistic == pytest.approx(24.8, abs=0.1)
    assert test.df == 22
    assert test.table["observed"].sum() == 3814
