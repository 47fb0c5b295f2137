"""Maximum likelihood where it is hard: boundaries, ridges, and next to no data."""

import examples
import numpy as np
import oracle
import pandas as pd
import pytest
from examples import FAMILIES, histories, rows
from scipy import optimize, special

import bayes_cmr as cmr


@pytest.mark.parametrize("family", FAMILIES)
def test_the_truth_is_recovered(family):
    design = examples.DESIGNS[family]
    name = next(x for x in ("releases", "N_super", "N") if x in design)
    size = design[name]
    size = {key: 30 * x for key, x in size.items()} if isinstance(size, dict) else 30 * size
    data = examples.data(family, **{name: size})
    summary = cmr.mle(examples.model(family, data)).summary()
    truth = summary["parameter"].map(design | {name: size}).astype(float)
    assert truth.notna().sum() >= (1 if family == "known_fate" else 2)
    truth[(summary["parameter"] == "N") & (family == "robust")] = np.nan  # true only on average
    assert not (np.abs(summary["estimate"] - truth) > 3.5 * summary["se"]).any()


def test_a_boundary_keeps_its_interval_and_its_count():
    result = cmr.mle(cmr.cjs(histories(["111"], freq=[20])))
    summary = result.summary()
    assert summary["note"].tolist() == ["boundary", "boundary"]
    assert summary["estimate"].tolist() == summary["upper"].tolist() == [1, 1]
    np.testing.assert_allclose(summary["lower"], np.exp(-1.92073 / 40), atol=2e-4)
    assert result.n_params == 2


def test_a_profile_interval_matches_a_direct_search():
    chs, counts = ["1111", "1110", "1100", "1000", "0111"], [9, 5, 6, 8, 4]
    result = cmr.mle(cmr.cjs(histories(chs, freq=counts)))

    def profile(p):
        def loss(phi):
            return -np.log([oracle.cjs(ch, lambda t: phi, lambda t: p) for ch in chs]) @ counts

        return -optimize.minimize_scalar(loss, bounds=(0, 1)).fun - result.loglik + 1.92073

    assert rows(result, "p")["lower"].item() == pytest.approx(
        optimize.brentq(profile, 0.5, 0.999), abs=2e-4
    )


@pytest.mark.parametrize("link", ["probit", "cloglog", "log"])
@pytest.mark.parametrize(
    "data", [examples.data("cjs"), examples.data("cjs", phi=[0.7, 1, 0.7, 0.7], seed=3)]
)
def test_a_saturated_design_has_one_maximum_under_every_link(link, data):
    a, b = (cmr.mle(cmr.cjs(data, phi=cmr.Param("~ time", link=x))) for x in ("logit", link))
    assert b.loglik == pytest.approx(a.loglik, abs=1e-5)
    np.testing.assert_allclose(b.summary()["estimate"], a.summary()["estimate"], atol=1e-4)
    assert b.summary()["note"].tolist() == a.summary()["note"].tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    "chs",
    [["100", "010"], ["1010", "1001", "0011", "1000"], ["11", "10"], ["110", "101", "010", "011"]],
    ids=["no recaptures", "an empty occasion", "two occasions", "impossible in closed form"],
)
@pytest.mark.parametrize("factory", [cmr.cjs, cmr.jolly_seber])
@pytest.mark.parametrize("formula", ["~ 1", "~ time"])
@pytest.mark.filterwarnings("ignore:No animal was caught again")
def test_scant_data_give_a_result_that_says_so(chs, factory, formula):
    summary = cmr.mle(factory(histories(chs, freq=5), phi=formula, p=formula)).summary()
    assert (summary["note"] != "").any()
    assert np.isfinite(summary[summary["note"] == ""][["estimate", "se", "lower", "upper"]]).all(
        axis=None
    )


def test_predictions_follow_the_coefficients():
    data = examples.data(
        "cjs", covariates={"x": lambda rng, n: rng.normal(size=n), "sex": ["F", "M"]}
    )
    result = cmr.mle(
        cmr.cjs(data, phi="~ x + sex", p=cmr.Param("~ C(age)", fix={"time == 5": 0.9}))
    )
    a, b, c = result.coef()["estimate"][:3]
    new = pd.DataFrame({"x": [-1.0, 2.0], "sex": ["F", "M"]}, index=["u", "v"])
    predicted = result.predict("phi", new)
    np.testing.assert_allclose(predicted["estimate"], special.expit([a - b, a + 2 * b + c]))
    assert predicted.index.tolist() == ["u", "v"]
    at_zero = result.predict("phi", {"x": 0, "sex": "F"}).iloc[0]
    assert special.logit(at_zero["upper"]) == pytest.approx(result.coef()["upper"][0], rel=1e-6)
    assert result.predict("p", {"age": 1, "time": [4, 5]})["note"].tolist() == ["", "fixed"]
    for newdata, message in [
        ({"x": 1}, "needs a value of 'sex'"),
        ({"x": 1, "sex": "U"}, "only for F, M"),
    ]:
        with pytest.raises(cmr.SpecError, match=message):
            result.predict("phi", newdata)


@pytest.mark.parametrize(
    ("family", "name", "key"), [("multistate", "psi", "move"), ("jolly_seber", "entry", "time")]
)
def test_predictions_of_shares_match_the_summary(family, name, key):
    result = cmr.mle(examples.model(family))
    own = rows(result, name).iloc[::-1]
    predicted = result.predict(name, own[[key]])
    np.testing.assert_allclose(predicted[["estimate", "se"]], own[["estimate", "se"]])


def test_mle_says_which_term_it_cannot_handle():
    with pytest.raises(cmr.SpecError, match=r"cannot integrate out \(1 \| time\)"):
        cmr.mle(examples.model("cjs", phi="~ (1 | time)"))


def test_a_coarse_quadrature_is_reported():
    truth = ("~ (1 | brood)", {"Intercept": 0, "sd(1 | brood)": 2})
    data = examples.data("brood", p=truth, occasions=20, phi=0.98)
    with pytest.warns(cmr.FitWarning, match="nodes=18"):
        cmr.mle(cmr.brood(data, p=cmr.Param("~ (1 | brood)", nodes=9)))
