"""Functions of the parameters, levels and covariances, beside calculations by hand."""

from operator import methodcaller

import examples
import numpy as np
import pandas as pd
import pytest
from examples import FAMILIES, rows
from scipy import integrate, special, stats

import bayes_cmr as cmr

GAP = {"gap": lambda at: at("phi", sex="F") - at("phi", sex="M")}
STATISTICS = ["estimate", "se", "lower", "upper"]


@pytest.fixture(scope="module")
def model():
    data = examples.data("cjs", releases=150, covariates={"sex": ["F", "M"]})
    return cmr.cjs(data, phi="~ sex")


def test_vcov_of_a_binomial_is_the_textbooks():
    data = cmr.read_fates(["10 30 45;", "11 10 5;"], groups={"sex": ["F", "M"]})
    vcov = cmr.mle(cmr.known_fate(data, phi="~ sex"), c_hat=2).vcov()
    a, b = 1 / 30 + 1 / 10, 1 / 45 + 1 / 5
    np.testing.assert_allclose(vcov, 2 * np.array([[a, -a], [-a, a + b]]), rtol=1e-5)
    assert vcov.index.tolist() == [("phi", "Intercept"), ("phi", "sex[M]")]


def test_vcov_has_nothing_for_confounded_coefficients():
    result = cmr.mle(examples.model("cjs", phi="~ time", p="~ time"))
    np.testing.assert_allclose(np.sqrt(np.diag(result.vcov())), result.coef()["se"])
    assert result.vcov().isna().all().sum() == 2


def test_a_difference_by_the_delta_method_and_over_draws(model):
    result, fit = cmr.mle(model), examples.fit(model)
    female, male = rows(result, "phi")["estimate"]
    slopes = np.array([female * (1 - female) - male * (1 - male), -male * (1 - male), 0])
    se = np.sqrt(slopes @ result.vcov().to_numpy() @ slopes)
    expected = [female - male, se, *stats.norm(female - male, se).interval(0.9)]
    assert result.derive(GAP, level=0.9).loc["gap", STATISTICS].tolist() == pytest.approx(expected)
    draws = -fit.idata.posterior["phi"].diff("phi_sex").to_numpy().ravel()
    table = fit.derive(GAP | {"higher": lambda at: GAP["gap"](at) > 0})
    expected = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.025, 0.975])]
    assert table.loc["gap", STATISTICS].tolist() == pytest.approx(expected)
    assert table.loc["higher", "estimate"] == (draws > 0).mean()


@pytest.mark.parametrize("family", FAMILIES)
def test_at_gives_every_row_of_a_summary(family):
    model = examples.model(family)
    for result in (cmr.mle(model), examples.short_fit(model, draws=50)):
        summary = result.summary().drop_duplicates("parameter", keep="last")
        variables = summary.columns[1 : summary.columns.get_loc("estimate")]
        functions = {
            row["parameter"]: methodcaller("__call__", row["parameter"], **row[variables].dropna())
            for _, row in summary.iterrows()
        }
        table = result.derive(functions)
        np.testing.assert_allclose(
            table[["estimate", "se"]], summary[["estimate", "se"]], 1e-4, 1e-9
        )


def test_sums_of_sizes_keep_the_error_of_chance_capture():
    data = examples.data("jolly_seber", covariates={"sex": ["F", "M"]})
    apart, whole = (cmr.mle(cmr.jolly_seber(data, by=x, conditional=True)) for x in ("sex", None))
    total = apart.derive({"N": lambda at: at("N", time=3, sex=["F", "M"]).sum()})
    expected = rows(whole, "N").query("time == 3")
    np.testing.assert_allclose(total[["estimate", "se"]], expected[["estimate", "se"]], 1e-5)


def test_a_confounded_value_is_noted_and_its_product_is_not():
    model = examples.model("cjs", phi="~ time", p="~ time")
    last = {
        "phi": lambda at: at("phi", time=4),
        "both": lambda at: at("phi", time=4) * at("p", time=5),
    }
    for result in (cmr.mle(model), examples.short_fit(model)):
        table = result.derive(last)
        assert table["note"].tolist() == ["confounded", ""]
        assert table.loc["both", "se"] == pytest.approx(
            rows(result, "phi*p")["se"].item(), rel=1e-4
        )


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda at: at("phi"), "needs a value of 'sex'"),
        (lambda at: at("p", sx="F"), "no variable 'sx'.*'sex'"),
        (lambda at: at("phi", sex="X"), "X"),
        (lambda at: at("p", sex="X"), "never 'X'"),
        (lambda at: at("psi"), "no parameter 'psi'"),
        (lambda at: at("phi", sex=["F", "M"]), "one number"),
        (lambda at: at("p") > 0.5, "use fit"),
        (0.5, "dict of functions"),
    ],
)
def test_a_mistake_in_a_function_is_explained(model, function, message):
    with pytest.raises(cmr.SpecError, match=message):
        cmr.mle(model).derive({"x": function})


def test_intervals_of_any_level(model):
    result, fit = cmr.mle(model), examples.fit(model)
    p, coefficient = rows(result.summary(level=0.5), "p"), result.coef(level=0.5).iloc[-1]
    limits = stats.norm(coefficient["estimate"], coefficient["se"]).interval(0.5)
    assert coefficient[["lower", "upper"]].tolist() == pytest.approx(limits)
    for table in (p, result.predict("p", level=0.5)):
        assert table[["lower", "upper"]].iloc[0].tolist() == pytest.approx(special.expit(limits))
    quartiles = fit.idata.posterior["p"].quantile([0.25, 0.75]).to_numpy()
    for table in (rows(fit.summary(level=0.5), "p"), fit.predict("p", level=0.5)):
        np.testing.assert_allclose(table[["lower", "upper"]].iloc[0], quartiles)
    with pytest.raises(cmr.SpecError, match="between 0 and 1"):
        result.summary(level=95)


def test_a_profile_interval_follows_the_level_and_c_hat():
    result = cmr.mle(cmr.known_fate(cmr.read_fates(["10 20;"])), c_hat=1.5)
    lower = np.exp(-1.5 * stats.chi2.ppf(0.8, 1) / 2 / 20)  # where 20 log(phi) has dropped so far
    assert result.summary(level=0.8)["lower"][0] == pytest.approx(lower, rel=1e-3)


def test_the_mean_and_process_sd_of_years():
    phi = ("~ sex + (1 | time)", {"Intercept": 1, "sex[M]": -0.5, "sd(1 | time)": 0.8})
    data = examples.data("cjs", occasions=9, phi=phi, covariates={"sex": ["F", "M"]})
    fit = examples.short_fit(cmr.cjs(data, phi=phi[0]))
    draw = fit.idata.posterior.isel(chain=0, draw=0)
    intercept, male, sd = draw["phi_coef"].to_numpy()[:3]

    def moment(power):
        def own(z):
            return special.expit(intercept + male + sd * z) ** power * stats.norm.pdf(z)

        return integrate.quad(own, -9, 9)[0]

    expected = [moment(1), np.sqrt(moment(2) - moment(1) ** 2)]
    assert [float(draw[x][1]) for x in ("phi_mean", "phi_process_sd")] == pytest.approx(
        expected, 1e-5
    )
    average = fit.predict("phi", {"sex": ["F", "M"]})
    np.testing.assert_allclose(average[STATISTICS], rows(fit, "phi_mean")[STATISTICS])
    assert set(average["note"]) == {"average year"}
    unseen = {"same year": lambda at: at("phi", sex="F", time=30) > at("phi", sex="M", time=30)}
    assert (
        fit.derive(unseen)["estimate"].item()
        == (fit.idata.posterior["phi_coef"][..., 1] < 0).mean()
    )


def test_years_with_a_covariate_have_one_mean_at_its_average():
    rain = pd.DataFrame({"rain": [1.0, 4, 2, 5]}, range(1, 5))
    fit = examples.short_fit(examples.model("cjs", phi="~ rain + (1 | time)", time_covariates=rain))
    (mean,) = rows(fit, "phi_mean").to_dict("records")
    assert mean["rain"] == 3
    assert mean["estimate"] == pytest.approx(fit.predict("phi", {"rain": 3})["estimate"].item())


def test_functions_of_values_on_a_boundary_have_their_profile_limits():
    data = cmr.read_fates(["10 9 20;"], groups={"sex": ["F", "M"]})
    functions = GAP | {"percent": lambda at: 100 * (1 - at("phi", sex="F"))}
    table = cmr.mle(cmr.known_fate(data, phi="~ sex")).derive(functions)
    female, male = 1 - np.exp(-stats.chi2.ppf(0.95, 1) / 2 / np.array([9, 20]))
    expected = [[-female, male], [0, 100 * female]]
    np.testing.assert_allclose(table[["lower", "upper"]], expected, 0.002, 1e-4)
    assert table["se"].isna().all() and (table["note"] == "boundary").all()
