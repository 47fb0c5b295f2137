import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from bayes_cmr import classical, datasets
from bayes_cmr.errors import DataError
from bayes_cmr.readers import read_histories

TESTS = {"3.SR": "test3sr", "3.Sm": "test3sm", "2.CT": "test2ct", "2.CL": "test2cl"}


@pytest.mark.parametrize(
    ("name", "file", "group"),
    [
        ("cutthroat", "cutthroat", None),
        ("microtus", "microtus", None),
        ("cory_shearwater", "cory", None),
        ("dipper", "dipper", "pooled"),
        ("dipper", "dipper", "female"),
        ("dipper", "dipper", "male"),
    ],
)
def test_against_r2ucare(reference, name, file, group):
    data = read_histories(reference / "data" / name / f"{file}.csv")
    theirs = json.loads((reference / "expected" / f"{name}.json").read_text())["gof"]
    theirs = theirs[group] if group else theirs
    if group in ("female", "male"):
        data = data.query(f"sex == '{group[0].upper()}'")
    result = classical.goodness_of_fit(data)
    for test, key in TESTS.items():
        total, parts = theirs[key]["total"], theirs[key]["components"]
        ours = result.components[result.components["test"] == test]
        # R2ucare rounds each component to three decimals before it sums them.
        assert_allclose(ours["chi2"], [part["stat"] for part in parts], atol=5e-4, rtol=0)
        assert result.table.loc[test, "chi2"] == pytest.approx(total["stat"], abs=5e-4 * len(parts))
        assert result.table.loc[test, "df"] == total["df"]
        if "sign_test" in total:
            # R2ucare takes roots of the rounded components, and divides by the root of their
            # number, empty ones included. Ours counts only those that could be tested.
            roots = np.sign(ours["z"]) * np.sqrt(ours["chi2"].round(3))
            assert roots.sum() / len(parts) ** 0.5 == pytest.approx(total["sign_test"], abs=2e-3)
            z = ours["z"].sum() / total["df"] ** 0.5
            assert result.table.loc[test, "z"] == pytest.approx(z)


def test_groups_are_tested_apart_and_summed(reference):
    data = read_histories(reference / "data/dipper/dipper.csv")
    result = classical.goodness_of_fit(data, by="sex")
    assert result.table.loc["3.SR", "chi2"] == pytest.approx(4.985 + 6.778, abs=5e-3)
    assert result.table.loc["total", "df"] == 21
    assert result.c_hat == pytest.approx(result.components["chi2"].sum() / 21)
    assert set(result.components["sex"]) == {"F", "M"}


@given(st.tuples(*[st.integers(1, 40)] * 4))
def test_3sr_against_scipy(cells):
    rows = [f"{ch} {n};" for ch, n in zip(["010", "011", "110", "111"], cells, strict=True)]
    row = classical.goodness_of_fit(read_histories(rows)).table.loc["3.SR"]
    table = np.reshape(cells, (2, 2))
    large = stats.chi2_contingency(table, correction=False)
    exact = large.expected_freq.min() < 2
    assert row["p_value"] == pytest.approx((stats.fisher_exact(table) if exact else large).pvalue)
    assert row["z"] * (cells[0] * cells[3] - cells[1] * cells[2]) >= 0


def test_adult_terns_include_transients_and_are_trap_happy():
    adults = datasets.roseate_terns_2002().query("stage == 'adult'")
    z = classical.goodness_of_fit(adults).table["z"]
    assert z["3.SR"] > 3
    assert z["2.CT"] < -3


def test_what_cannot_be_tested_is_refused():
    with pytest.raises(DataError, match="at least 3 occasions"):
        classical.goodness_of_fit(read_histories(["11", "10"]))
    with pytest.raises(DataError, match="Did you mean 'stage'"):
        classical.goodness_of_fit(datasets.roseate_terns_2002(), by="stag")
    with pytest.raises(DataError, match="got a DataFrame"):
        classical.goodness_of_fit(datasets.roseate_terns_1990())
