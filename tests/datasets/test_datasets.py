"""The bundled tables against the totals and identities that the papers print beside them."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bayes_cmr import datasets
from bayes_cmr.readers import read_marray


def test_the_1990_terns_equal_the_reference_copy(reference):
    theirs = pd.read_csv(reference / "data/terns/cohorts_1990.csv")
    pd.testing.assert_frame_equal(datasets.roseate_terns_1990(), theirs)


def test_the_2002_terns_equal_the_reference_copy(reference):
    theirs = read_marray(reference / "data/terns/marray_2002.csv").to_frame()
    pd.testing.assert_frame_equal(datasets.roseate_terns_2002().to_frame(), theirs)


def test_terns_recaptured_in_a_year_are_its_marked_releases():
    table = datasets.roseate_terns_2002().to_frame()
    marked = table[table["marked"] == 1].set_index("release")["released"]
    assert {year: table[str(year)].sum() for year in marked.index} == marked.to_dict()


def test_the_tern_models_against_an_independent_fit(reference):
    fits = json.loads((reference / "expected/terns_2002.json").read_text())["models"]
    models = datasets.roseate_terns_2002_models()
    assert models["n_params"].to_dict() == {k: v["n_params"] for k, v in fits.items()}
    assert models["delta_aicc"].to_dict() == {k: v["published_delta_aicc"] for k, v in fits.items()}
    printed, top = datasets.roseate_terns_2002_estimates(), fits["top"]
    for column, name, shown in [
        ("phi", "phi", float),
        ("p", "p", float),
        ("phi_young_annual", "phi_young", np.cbrt),
        ("resident", "tau", lambda tau: 1 - tau),
    ]:
        values = printed[column].dropna()
        refitted = np.round([shown(top[name][str(year)]) for year in values.index], 2)
        assert abs(values - refitted).round(2).max() <= 0.01


def test_the_tern_p_values_follow_from_their_statistics():
    models = datasets.roseate_terns_2002_models()
    p_values, printed = stats.chi2.sf(models["chi2"], models["df"]), models["p_value"].notna()
    assert_allclose(p_values[printed], models["p_value"][printed], atol=0.01, rtol=0)
    assert (p_values[~printed] < 0.01).all()


def test_the_snow_goose_tables_add_up():
    assert datasets.snow_geese_1978_banded().sum().tolist() == [4564, 10928, 1457]
    sizes = datasets.snow_geese_1978_abundance()
    assert (sizes["male"] + sizes["female"]).equals(sizes["male_plus_female"])
    rates = datasets.snow_geese_1978_return_rates()
    assert_allclose(np.sqrt(rates["female_squared"]), rates["female"], atol=0.01, rtol=0)


def test_all_but_one_of_the_newly_marked_geese_are_within_an_se():
    table = datasets.snow_geese_1978_newly_marked()
    far = [abs(table[x] - table[f"{x}_actual"]) > table[f"{x}_se"] for x in ("male", "female")]
    assert np.sum(far) == 1


def test_the_peregrine_estimates_follow_from_the_totals():
    printed = datasets.peregrines_1995_estimates()["estimate"]
    n, replaced, moved = datasets.peregrines_1995_territories().iloc[0]
    assert n - replaced == 125
    assert printed["min_survival"] == pytest.approx(1 - (replaced - moved) / n, abs=1e-4)


@pytest.mark.parametrize("name", datasets.__all__)
def test_each_call_returns_a_new_object(name):
    assert getattr(datasets, name)() is not getattr(datasets, name)()
