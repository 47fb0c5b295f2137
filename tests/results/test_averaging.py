"""Model averages: their intervals, their weights, and what they refuse to mix."""

from dataclasses import replace

import examples
import numpy as np
import pandas as pd
import pytest
from examples import FAMILIES, histories, rows, short_fit
from scipy import special, stats

import bayes_cmr as cmr

DATA = examples.data(
    "cjs", phi=[0.9, 0.6, 0.8, 0.6], covariates={"sex": ["F", "M"], "x": [1, 2, 4]}
)
OPEN = examples.data("jolly_seber", covariates={"sex": ["F", "M"]})
YOUNG = examples.data("recruitment", first_age=3, full_age=4)
STATISTICS = ["estimate", "se", "lower", "upper"]


def mles(*models):
    return dict(enumerate(map(cmr.mle, models)))


@pytest.mark.parametrize("family", FAMILIES)
def test_the_average_of_one_model_is_that_model(family):
    result = cmr.mle(examples.model(family, **examples.having(family, phi="~ time", p="~ time")))
    averaged, own = cmr.average({"only": result}), result.summary()
    own = own[~own["parameter"].str.contains("*", regex=False)]
    np.testing.assert_allclose(averaged[STATISTICS], own[STATISTICS], rtol=1e-9, atol=1e-12)
    assert averaged["note"].tolist() == own["note"].tolist()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_averaged_limits_lie_between_those_of_the_models(seed):
    data = examples.data("jolly_seber", seed, N_super=150, entry=[0.3, 0.005, 0.2, 0.005])
    results = mles(cmr.jolly_seber(data), cmr.jolly_seber(data, phi="~ trend"))
    averaged = rows(cmr.average(results), "B")
    for limit in ("lower", "upper"):
        own = np.array([rows(result, "B")[limit] for result in results.values()])
        assert averaged[limit].between(own.min(axis=0), own.max(axis=0)).all()


def test_an_averaged_limit_leaves_the_right_weighted_tail():
    results = mles(cmr.cjs(DATA), cmr.cjs(DATA, phi="~ sex"))
    weights = cmr.compare(results)["weight"].sort_index()
    upper = cmr.average(results, parameter="phi")["upper"][0]
    own = pd.concat([rows(result, "phi").iloc[:1] for result in results.values()])
    spread = (own["upper"] - own["estimate"]) / 1.959964
    assert weights.to_numpy() @ stats.norm.sf(upper, own["estimate"], spread) == pytest.approx(
        0.025
    )


def test_overdispersion_widens_a_profile_interval_too():
    result = cmr.mle(cmr.cjs(histories(["111"], freq=[20])))
    lower = cmr.average({"only": result}, c_hat=2)["lower"]
    np.testing.assert_allclose(lower, np.exp(-2 * 1.92073 / 40), atol=3e-4)


def test_fits_are_weighted_like_akaike_unless_stacking_is_asked_for():
    fits = {x: short_fit(cmr.cjs(DATA, phi=f"~ {x}")) for x in ("1", "sex", "trend")}
    table = cmr.compare(fits)
    means = [rows(fits[name], "p")["estimate"].item() for name in table.index]
    for weights, expected in {
        "akaike": special.softmax(table["elpd"]),
        "stacking": table["weight"],
    }.items():
        averaged = cmr.average(fits, parameter="p", weights=weights)
        assert averaged["estimate"].item() == pytest.approx(expected @ np.array(means))


def young(**changes):
    return cmr.recruitment(YOUNG, **{"first_age": 3, "full_age": 4} | changes)


def rain(values):
    weather = pd.DataFrame({"rain": values}, index=[1, 2, 3, 4])
    return cmr.cjs(DATA, phi="~ rain", time_covariates=weather)


def groups(by):
    return cmr.jolly_seber(OPEN, by=by, conditional=True)


REVERSED = replace(DATA, _covariates=DATA.covariates.iloc[::-1])


@pytest.mark.parametrize(
    ("models", "message"),
    [
        (lambda: [groups(None), groups("sex")], "a total.*each group by sex"),
        (lambda: [cmr.cjs(DATA), cmr.cjs(replace(DATA, intervals=(12.0,) * 4))], "intervals"),
        (lambda: [cmr.cjs(DATA), cmr.cjs(replace(DATA, occasions=(2, 3, 4, 5, 6)))], "labels"),
        (lambda: [young(), young(first_age=2)], "phi_young.*to age 3.*to age 2"),
        (lambda: [young(), cmr.cjs(YOUNG)], "one family"),
        (lambda: [cmr.cjs(x, phi="~ sex") for x in (DATA, REVERSED)], "sex has different"),
        (lambda: [rain([1, 2, 3, 5]), rain([1, 2, 4, 3])], "rain has different"),
    ],
)
def test_what_does_not_mean_the_same_is_refused(models, message):
    with pytest.raises(cmr.SpecError, match=message):
        cmr.average(mles(*models()))


def test_what_does_mean_the_same_can_still_be_averaged():
    assert len(cmr.average(mles(groups(None), groups("sex")), parameter="phi")) == 1
    shuffled = DATA.take(np.arange(240)[::-1])
    assert len(cmr.average(mles(cmr.cjs(DATA, phi="~ x"), cmr.cjs(shuffled, p="~ x")))) == 6


def test_a_value_that_a_model_implies_counts_in_the_average():
    results = mles(young(full_age=3), young(alpha="~ 1"), young(full_age=5))
    weights, averaged = cmr.compare(results)["weight"].sort_index(), cmr.average(results)
    alpha = rows(averaged, "alpha")
    assert alpha["age"].tolist() == [3, 4] and np.allclose(alpha["model_weight"], 1)
    late = rows(results[2], "alpha")["estimate"].iloc[1]
    assert alpha["estimate"].iloc[1] == pytest.approx(weights @ np.array([1, 1, late]))
    ages = [3, *(rows(results[k], "mean_age")["estimate"].item() for k in (1, 2))]
    assert rows(averaged, "mean_age")["estimate"].item() == pytest.approx(weights @ np.array(ages))
    predicted = results[1].predict("alpha", {"age": [2, 3, 4]})
    assert predicted["note"].tolist() == ["fixed", "", "fixed"]
    assert predicted["estimate"][[0, 2]].tolist() == [0, 1]


def test_detection_after_a_capture_does_not_stand_in_for_that_after_a_miss():
    results = mles(cmr.cjs(DATA, p="~ seen_last"), cmr.cjs(DATA, p_missed="~ 1"))
    averaged, own = (rows(x, "p") for x in (cmr.average(results), results[0]))
    assert averaged["seen_last"].tolist() == own["seen_last"].tolist()
    np.testing.assert_allclose(averaged["estimate"], own["estimate"], rtol=1e-5)


def test_no_row_is_given_for_an_age_that_no_animal_had_then():
    phi = cmr.average(
        mles(cmr.cjs(DATA, phi="~ age"), cmr.cjs(DATA, phi="~ time")), parameter="phi"
    )
    assert len(phi) == 4 + 3 + 2 + 1 and (phi["age"] < phi["time"]).all()
    terns = cmr.datasets.roseate_terns_1990()
    results = mles(*(cmr.prebreeding(terns, phi=x) for x in ("~ cohort", "~ trend")))
    assert len(cmr.average(results, parameter="phi")) == len(terns)
