"""Formulas, fixed cells, priors, and the errors that a wrong specification gets."""

from dataclasses import replace

import examples
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from examples import histories, rows
from scipy import stats

import bayes_cmr as cmr
from bayes_cmr.backend.models import part_of
from bayes_cmr.inference.prior import PriorVariables

COVARIATES = {
    "sex": ["F", "M"],
    "site": ["a", "b", "c"],
    "mass": lambda rng, n: rng.normal(20, 2, n).round(),
}
DATA = examples.data("cjs", covariates=COVARIATES)


def with_covariates(**columns):
    return replace(DATA, _covariates=DATA.covariates.assign(**columns))


def prior(model, name="phi"):
    part = part_of(model)
    variables = PriorVariables(part)
    betas = variables.coefficients(variables.draw(20_000, np.random.default_rng(0)))
    return next(x for x in part.quantities if x.name == name).compute(betas)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "log"])
@pytest.mark.parametrize("formula", ["~ 1", "~ time", "~ sex * site", "~ 0 + time:sex"])
def test_default_priors_are_uniform_in_every_cell_of_a_saturated_design(formula, link):
    draws = prior(cmr.cjs(DATA, phi=cmr.Param(formula, link=link)))
    assert max(stats.kstest(x, "uniform").statistic for x in draws.T) < 0.015


def test_default_priors_of_an_additive_design_are_near_uniform_and_alike():
    draws = prior(cmr.cjs(DATA, phi="~ time + sex + site"))
    assert max(stats.kstest(x, "uniform").statistic for x in draws.T) < 0.025


def test_entry_is_dirichlet():
    model = examples.model("jolly_seber")
    draws = np.column_stack([prior(model, "entry"), prior(model, "entry_start")])
    assert max(stats.kstest(x, stats.beta(1, 4).cdf).statistic for x in draws.T) < 0.015


def test_the_prior_ignores_units_origins_and_the_order_of_levels():
    def covariance(data):
        part = part_of(cmr.cjs(data, phi="~ site + time + sex * mass + I(mass ** 2)"))
        root = part.submodels["phi"].design.matrix @ PriorVariables(part).matrix[:-1]
        return root @ root.T

    site = DATA.covariates["site"].map({"a": "z", "b": "y", "c": "x"})
    other = with_covariates(mass=DATA.covariates["mass"] / 1e6 + 1e-4, site=site)
    np.testing.assert_allclose(covariance(DATA), covariance(other), atol=1e-6)


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 2000)])
def test_coefficients_are_in_the_users_units(scale, shift):
    a = cmr.mle(cmr.cjs(DATA, phi="~ mass"))
    b = cmr.mle(
        cmr.cjs(with_covariates(mass=DATA.covariates["mass"] * scale + shift), phi="~ mass")
    )
    assert b.loglik == pytest.approx(a.loglik, abs=1e-8)
    slopes = [x.coef().loc[1, ["estimate", "se"]].to_numpy(float) for x in (a, b)]
    np.testing.assert_allclose(slopes[1] * scale, slopes[0], rtol=1e-4)


def test_a_prior_by_term_applies_in_the_users_units():
    spec = cmr.Param("~ sex + mass", prior={"mass": pm.Normal.dist(0.5, 0.001)})
    slope = examples.fit(cmr.cjs(DATA, phi=spec)).coef().set_index("term").loc["mass"]
    assert (slope["estimate"], slope["se"]) == pytest.approx((0.5, 0.001), abs=2e-4)
    draws = prior(cmr.cjs(DATA, phi=cmr.Param(prior=pm.StudentT.dist(nu=50, mu=2, sigma=0.01))))
    assert draws.mean() == pytest.approx(1 / (1 + np.exp(-2)), abs=1e-3)


def test_unused_levels_and_single_levels_fit():
    sex = pd.Categorical(DATA.covariates["sex"], ["U", "F", "M"])
    result = cmr.mle(cmr.cjs(with_covariates(sex=sex, one="x"), phi="~ sex + one"))
    assert result.loglik == pytest.approx(cmr.mle(cmr.cjs(DATA, phi="~ sex")).loglik)
    assert result.n_params == 3


def test_a_term_that_adds_nothing_is_reported():
    with pytest.warns(cmr.DataWarning, match="the term trend adds nothing"):
        table = cmr.mle(cmr.cjs(DATA, phi="~ trend + time")).coef()
    assert table.set_index("term")["note"]["trend"] == "aliased"


def test_parameters_exist_only_where_the_data_touch_them():
    result = cmr.mle(cmr.cjs(histories(["11.11", "10.01", "01.10", "11.00"]), p="~ time"))
    assert rows(result, "p")["time"].tolist() == [2, 4, 5]
    summary = cmr.mle(examples.terns()).summary()
    assert rows(summary, "phi_young")["cohort"].tolist() == list(range(1988, 1996))
    assert rows(summary, "alpha")["age"].tolist() == [3, 4]


def test_equal_cells_share_a_row():
    flood = pd.DataFrame({"flood": [0, 1, 1, 0]}, index=[1, 2, 3, 4])
    table = rows(cmr.mle(cmr.cjs(DATA, phi="~ flood", time_covariates=flood)), "phi")
    assert table[["flood", "covers"]].to_numpy().tolist() == [[0, "time 1, 4"], [1, "time 2, 3"]]


def test_recruitment_derives_its_schedule():
    summary = cmr.mle(examples.terns()).summary()
    a3, a4 = rows(summary, "alpha")["estimate"]
    assert rows(summary, "breeding")["estimate"].tolist() == pytest.approx([a3, a3 + (1 - a3) * a4])
    mean = 3 * a3 + 4 * (1 - a3) * a4 + 5 * (1 - a3) * (1 - a4)
    assert rows(summary, "mean_age")["estimate"].item() == pytest.approx(mean)
    whole, annual = (
        rows(summary, x)["estimate"].to_numpy() for x in ("phi_young", "phi_young_annual")
    )
    np.testing.assert_allclose(annual**3, whole)


def test_recruitment_by_year_has_a_schedule_for_each_cohort():
    model = cmr.recruitment(
        cmr.datasets.roseate_terns_2002(), first_age=3, full_age=5, alpha="~ time"
    )
    part = part_of(model)
    beta = np.random.default_rng(0).normal(size=part.size)
    values = {x.name: x.rows.assign(value=x.compute(beta)) for x in part.quantities}
    alpha = values["alpha"].set_index("time")["value"]
    bred = values["breeding"].set_index(["cohort", "age"])["value"]
    assert bred[1990, 4] == pytest.approx(1 - (1 - alpha[1993]) * (1 - alpha[1994]))


def test_fledging_is_the_product_of_daily_survival():
    data = examples.data("brood", intervals=[1, 2, 1, 1, 3, 1], covariates={"sex": ["F", "M"]})
    result = cmr.mle(cmr.brood(data, phi="~ sex + I(age == 0)", fledging_age=7))
    for sex, fledging in rows(result, "fledging")[["sex", "estimate"]].to_numpy():
        first, later = result.predict("phi", {"sex": sex, "age": [0, 1]})["estimate"]
        assert fledging == pytest.approx(first * later**6)


def test_broods_of_twenty_are_recovered():
    result = cmr.mle(cmr.brood(examples.data("brood", brood_size=20, occasions=15)))
    table = result.summary().iloc[:2]
    assert (np.abs(table["estimate"] - [0.9, 0.6]) < 3 * table["se"]).all()


def test_prebreeding_from_histories_equals_its_table():
    data = examples.data("recruitment", first_age=2, full_age=2)
    with pytest.warns(cmr.DataWarning, match="young of 5, 6 are left out"):
        a = cmr.mle(cmr.prebreeding(data, first_age=2, phi="~ cohort", p="~ cohort"))
    young = data.query("stage == 'young'")
    counts = []
    for hatch in range(4):
        own = young.codes[young.first_capture == hatch] > 0
        now, later = own[:, hatch + 2], own[:, hatch + 3 :].any(axis=1)
        counts.append([hatch + 1, len(own), now.sum(), (now & later).sum(), (~now & later).sum()])
    table = pd.DataFrame(counts, columns=["cohort", "R", "m", "r", "z"])
    b = cmr.mle(cmr.prebreeding(table, phi="~ cohort", p="~ cohort"))
    assert (a.loglik, a.n, a.n_params) == pytest.approx((b.loglik, b.n, b.n_params))


MASS = np.where(
    np.arange(5) < DATA.first_capture[:, None], np.nan, np.arange(5.0) + (DATA.codes > 0)
)
GAP = np.where((np.arange(len(MASS)) == 7)[:, None] & (np.arange(5) == 2), np.nan, MASS)
WRONG = [
    ({"phi": "~ tiem"}, "Did you mean 'time'"),
    ({"phi": "y ~ time"}, "right-hand side"),
    ({"phi": "~ time +"}, "Cannot evaluate"),
    ({"phi": "~ print(time)"}, "not allowed"),
    ({"phi": "~ np.load(time)"}, "not allowed"),
    ({"phi": "~ (mass | site)"}, "only an intercept"),
    ({"phi": "~ log(trend)"}, "not a finite number at trend = 0"),
    ({"phi": "~ (1 | brood)"}, r"write \(1 \| animal\)"),
    ({"phi": "~ poly(mass, 100000000)"}, "more than the limit"),
    ({"phi": 1.5}, "between 0 and 1"),
    ({"phi": None}, "must be a formula"),
    ({"p": cmr.Param(fix={"time == 1": 1})}, "No cell of p meets.*2, 3, 4, 5"),
    ({"p": cmr.Param(fix={"time > 2": 1, "time == 4": 0})}, "another value"),
    ({"p": "~ seen_last", "p_missed": "~ 1"}, "once"),
    ({"p": cmr.Param("~ sex", prior={"sx": pm.Normal.dist()})}, "Did you mean 'sex'"),
    ({"p": cmr.Param(prior=0.5)}, "PyMC distribution"),
    ({"phi": "~ rain", "time_covariates": {"rain": [1]}}, "must be a DataFrame"),
    ({"data": with_covariates(age=1), "phi": "~ age"}, "ambiguous"),
    ({"data": DATA.marray(), "phi": "~ age"}, "m-array forgets"),
    ({"data": DATA.marray(), "p": "~ (1 | animal)"}, "whole histories"),
]


@pytest.mark.parametrize(("arguments", "message"), WRONG)
def test_a_wrong_specification_is_explained(arguments, message):
    with pytest.raises(cmr.SpecError, match=message):
        cmr.cjs(**{"data": DATA} | arguments)


def rain(index):
    return {"phi": "~ rain", "time_covariates": pd.DataFrame({"rain": range(4)}, index=index)}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": DATA.to_frame()}, "read_histories"),
        ({"data": histories(["001"])}, "No animal was released"),
        ({"data": replace(DATA, varying={"w": GAP}), "phi": "~ w"}, "row 8 at occasion 3"),
        (rain(None), "indexed from 0"),
        (rain([2, 3, 4, 5]), "no value of rain for occasion 1"),
    ],
)
def test_unfit_data_are_explained(arguments, message):
    with pytest.raises(cmr.DataError, match=message):
        cmr.cjs(**{"data": DATA} | arguments)


def test_a_varying_covariate_may_be_missing_before_first_capture():
    assert cmr.mle(cmr.cjs(replace(DATA, varying={"w": MASS}), phi="~ w")).n_params == 3


def test_young_seen_too_early_are_named():
    data = histories(["1001", "1101"], stage="young")
    with pytest.raises(cmr.DataError, match=r"row 2.*at age 1, but first_age is 3"):
        cmr.recruitment(data, first_age=3, full_age=3)


def test_a_design_too_large_is_refused():
    data = examples.data("cjs", releases=3000, covariates={"x": lambda rng, n: rng.random(n)})
    with pytest.raises(cmr.SpecError, match="more than the limit"):
        cmr.cjs(data, phi="~ C(x) * time")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"phi": "~ seen_last"}, "only p"),
        ({"p": "~ age"}, "not yet caught"),
        ({"by": "sx"}, "'sex'"),
    ],
)
def test_jolly_seber_refuses_what_it_cannot_count(arguments, message):
    with pytest.raises(cmr.SpecError, match=message):
        cmr.jolly_seber(DATA, **arguments)


def test_fledging_is_left_out_where_each_brood_has_a_course_of_its_own():
    data = examples.data("brood")
    mass = np.random.default_rng(0).integers(3, size=data.codes.shape).astype(float)
    result = cmr.mle(cmr.brood(replace(data, varying={"mass": mass}), phi="~ mass"))
    assert set(result.summary()["parameter"]) == {"phi", "p"}
