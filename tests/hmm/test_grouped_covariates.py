"""Time covariates by group, state or move; and covariates that are added to the data."""

import examples
import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayes_cmr as cmr

YEARS = range(2001, 2006)


def table(name, levels, key):
    index = pd.MultiIndex.from_product([levels, YEARS], names=[key, "year"])
    return pd.DataFrame({name: np.random.default_rng(1).normal(size=len(index))}, index)


@pytest.fixture(scope="module")
def colonies():
    return examples.data("cjs", occasions=YEARS, covariates={"colony": ["north", "south"]})


def test_rain_by_colony_is_a_covariate_that_changes_with_time(colonies, tmp_path):
    rain = table("rain", ["south", "north"], "colony")
    result = cmr.mle(cmr.cjs(colonies, phi="~ rain", p="~ rain", time_covariates=rain))
    own = rain["rain"].unstack().loc[colonies.covariates["colony"]].to_numpy()
    same = cmr.mle(cmr.cjs(colonies.assign(rain=own), phi="~ rain", p="~ rain"))
    np.testing.assert_allclose(result.coef()["estimate"], same.coef()["estimate"], atol=1e-6)
    looked_up = result.predict("phi", {"time": 2002, "colony": "north"})["estimate"].item()
    given = result.predict("phi", {"rain": rain["rain"]["north", 2002]})["estimate"].item()
    assert looked_up == pytest.approx(given) and len(examples.rows(result, "phi")) == 8
    assert len(result.plot("phi", x="rain").axes[0].lines) == 1
    result.save(tmp_path / "a.nc")
    assert cmr.load(tmp_path / "a.nc").summary().equals(result.summary())


@pytest.mark.parametrize(
    ("name", "key", "levels"),
    [("phi", "state", "AB"), ("psi", "move", ["A->B", "B->A"]), ("psi", "to", "AB")],
)
def test_by_state_or_move(name, key, levels):
    wind = table("wind", list(levels), key).swaplevel()
    truth = {name: ("~ wind", {"Intercept": 0, "wind": 1}), "time_covariates": wind}
    data = examples.data("multistate", releases={"A": 300, "B": 300}, occasions=YEARS, **truth)
    result = cmr.mle(cmr.multistate(data, **{name: "~ wind"}, time_covariates=wind))
    intercept, slope = examples.rows(result.coef(), name)["estimate"]
    rows = examples.rows(result, name)
    values = wind["wind"][list(zip(rows["time"], rows[key], strict=True))].to_numpy()
    np.testing.assert_allclose(rows["estimate"], special.expit(intercept + slope * values))
    assert slope == pytest.approx(1, abs=0.25)


def test_what_is_lacking_is_named(colonies):
    rain = table("rain", ["south", "north"], "colony")
    with pytest.raises(cmr.DataError, match="no value of rain for time 2003, colony north"):
        cmr.cjs(colonies, phi="~ rain", time_covariates=rain.drop(("north", 2003)))
    with pytest.raises(cmr.SpecError, match="levels 'site', 'year'"):
        cmr.cjs(colonies, phi="~ rain", time_covariates=rain.rename_axis(["site", "year"]))
    with pytest.raises(cmr.SpecError, match="phi has no state"):
        cmr.cjs(colonies, phi="~ rain", time_covariates=table("rain", ["A"], "state"))


def test_assign_lines_values_up_by_mark_and_leaves_the_data_as_they_were():
    data = examples.histories(["101", "110", "011"], id=["c", "a", "b"], mass=[1, 2, 3])
    new = data.assign(
        site=pd.Series({"a": "x", "b": "y", "c": "z", "unused": "w"}),
        twice=data.covariates["mass"][::-1] * 2,
        heavy=lambda x: x["twice"] > 3,
        study=1,
    )
    assert new.covariates.to_numpy().tolist() == [
        [1, "z", 2, False, 1],
        [2, "x", 4, True, 1],
        [3, "y", 6, True, 1],
    ]
    assert list(data.covariates) == ["mass"]
    assert cmr.read_histories(new.to_frame()).covariates["site"].tolist() == ["z", "x", "y"]
    with pytest.raises(cmr.DataError, match="no value for the marks c"):
        data.assign(x={"a": 1, "b": 2})
    with pytest.raises(cmr.DataError, match="each of the 3 rows"):
        data.assign(x=[1, 2])


@pytest.mark.parametrize("marks", [{}, {"id": [1, 2, 3]}])
def test_a_column_of_the_whole_data_is_not_taken_for_a_subsets(marks):
    data = examples.histories(["101", "110", "011"], mass=[10.5, 20.5, 30.5], **marks)
    with pytest.raises(cmr.DataError, match="assign before query"):
        data.query("mass == 20.5").assign(z=data.covariates["mass"])
