"""Predictions say where the data are silent, and take labels as users type them."""

from dataclasses import replace

import examples
import numpy as np
import pandas as pd
import pytest
from examples import rows, short_fit

import bayes_cmr as cmr

DATA = examples.data("cjs", covariates={"sex": ["F", "M"], "site": ["a", "b", "c"]})
METHODS = [cmr.mle, short_fit]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("empty", ["a", "b", "c"])
def test_a_cell_with_no_animals_gets_no_estimate(method, empty):
    data = DATA.query(f"not (sex == 'M' and site == '{empty}')")
    cells = {"sex": "M", "site": ["a", "b", "c"]}
    males = method(cmr.cjs(data, phi="~ sex * site")).predict("phi", cells).set_index("site")
    assert males["note"].to_dict() == {x: "no data" * (x == empty) for x in "abc"}
    assert males.loc[empty, ["estimate", "se", "lower", "upper"]].isna().all()
    assert males["estimate"].drop(empty).between(0.5, 1).all()
    assert method(cmr.cjs(data, phi="~ sex + site")).predict("phi", cells)["estimate"].notna().all()


def test_a_summary_at_a_mean_that_a_group_says_nothing_of_is_marked():
    many = examples.data("cjs", releases=400, covariates={"site": ["a", "b"]})
    mass = np.random.default_rng(0).normal(20, 2, 1600)
    mass = np.where(many.covariates["site"] == "a", mass, 30)
    data = replace(many, _covariates=many.covariates.assign(mass=mass))
    with pytest.warns(cmr.DataWarning, match="adds nothing"):
        phi = rows(cmr.mle(cmr.cjs(data, phi="~ time + site * mass")), "phi")
    assert ((phi["note"] == "confounded") == (phi["site"] == "b")).all()


@pytest.mark.parametrize("method", METHODS)
def test_predictions_keep_the_notes_of_the_summary(method):
    p = cmr.Param("~ time", fix={"time == 2": 0.5})
    result = method(cmr.cjs(DATA, phi="~ time", p=p))
    assert result.predict("p", {"time": [2, 3, 5]})["note"].tolist() == ["fixed", "", "confounded"]


def test_a_label_typed_as_text_is_the_same_level():
    fit = short_fit(cmr.cjs(DATA, phi=cmr.Param("~ (1 | time)", fix={"time == 3": 0.7})))
    numbers, texts = (fit.predict("phi", {"time": x}) for x in ([2, 3, 9], ["2", " 3", "9"]))
    assert numbers.drop(columns="time").equals(texts.drop(columns="time"))
    assert numbers["note"].tolist() == ["", "fixed", "new level"]
    with pytest.raises(cmr.SpecError, match="time is 'two'"):
        fit.predict("phi", {"time": "two"})


def test_a_number_names_a_level_that_is_text():
    data = replace(DATA, _covariates=DATA.covariates.assign(plot=np.resize(["1", "2"], 240)))
    fit = short_fit(cmr.cjs(data, phi="~ (1 | plot)"))
    predicted = fit.predict("phi", {"plot": [1, 2]})
    np.testing.assert_allclose(predicted["estimate"], rows(fit, "phi")["estimate"])


@pytest.mark.parametrize(
    ("condition", "newdata", "fixed"),
    [
        ("trend >= 2", {"time": [2, 3, 30]}, [False, True, False]),
        ("time == 3 or age == 0", {"time": [2, 3]}, [False, True]),
        ("age == 0", {"time": 2, "cohort": [1, 2]}, [False, True]),
        ("time != '2'", {"time": [1, 2]}, [True, False]),
    ],
)
def test_a_prediction_is_fixed_wherever_its_row_settles_the_condition(condition, newdata, fixed):
    result = cmr.mle(cmr.cjs(DATA, phi=cmr.Param(fix={condition: 0.3})))
    assert (result.predict("phi", newdata)["note"] == "fixed").tolist() == fixed


def test_constants_are_compared_as_the_column_spells_its_values():
    days = pd.date_range("2018-01-01", periods=240).strftime("%Y-%m-%d")
    columns = {"date": days, "plot": np.resize([1, 2], 240), "label": np.resize(["1", "2"], 240)}
    data = replace(DATA, _covariates=pd.DataFrame(columns))
    for day in ("2018-03-01", "2018-3-1", "2018/03/01"):
        assert data.query(f"date < '{day}'").n_animals == 31 + 28
    for condition in ("plot != '1'", "plot in ['2', 3]", "label != 1"):
        assert data.query(condition).n_animals == 120
    for condition, message in [("date < '01/03/2018'", "2001-05-31"), ("plot != 'a'", "quotes")]:
        with pytest.raises(cmr.SpecError, match=message):
            data.query(condition)


def test_draws_of_another_model_are_doubted():
    idata = short_fit(cmr.cjs(DATA)).idata
    assert cmr.Fit(cmr.cjs(DATA), idata).summary().shape[0] == 2
    with pytest.warns(cmr.FitWarning, match="another model.*phi"):
        cmr.Fit(cmr.cjs(DATA, phi=cmr.Param(link="cloglog")), idata)
    with pytest.warns(cmr.FitWarning, match="other data: y"):
        cmr.Fit(cmr.cjs(examples.data("cjs", seed=2)), idata)
