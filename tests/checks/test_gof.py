import re

import examples
import faults
import numpy as np
import pytest
from examples import FAMILIES, fit, short_fit
from faults import by_age, effect

import bayes_cmr as cmr


def gof(model):
    return short_fit(model).gof(draws=200)


def lead(result):
    """The fault and remedy that the advice puts first."""
    return result.advice.split(" One fault can trip")[0]


def test_the_basic_tern_model_fails_every_check():
    basic = fit(examples.terns("basic")).gof()
    assert (basic.table["p_value"] < 0.01).all()
    assert all(x in basic.advice for x in ("transients", "tau", "trap dependence", "p_missed"))


def test_the_best_tern_model_misfits_in_the_birds_that_return_after_three_years():
    best = fit(examples.terns()).gof()
    assert best.table["p_value"]["overall"] < 0.04
    assert (best.table["p_value"].drop("overall") > 0.05).all()
    assert "depend on time already" in best.advice
    gap = "previously marked animals, 5 were next caught 3 occasions later, against (.*) expected"
    assert 15 < float(re.search(gap, best.advice)[1]) < 18  # 15.6 at the MLE


def test_the_observed_discrepancy_has_no_simulation_noise():
    result = short_fit(examples.model("cjs"))
    a, b = (result.gof(draws=20, seed=seed).table.loc["overall"] for seed in (1, 2))
    assert a["observed"] == b["observed"]
    assert a["replicated"] != b["replicated"]


def test_the_shearwaters_need_transients_and_trap_dependence(reference):
    data, aimed = (
        cmr.read_histories(reference / "data/cory_shearwater/cory.csv"),
        ["transience", "trap_dependence"],
    )
    assert (fit(cmr.cjs(data)).gof().table["p_value"][aimed] < 0.01).all()
    assert (
        fit(cmr.cjs(data, tau="~ 1", p_missed="~ 1")).gof().table["p_value"][aimed] > 0.05
    ).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_a_true_model_passes(family):
    assert (short_fit(examples.model(family)).gof(draws=200).table["p_value"] > 0.01).all()


def test_the_geese_have_memory(reference):
    geese = cmr.read_histories(reference / "data/geese/geese.inp")
    result = short_fit(cmr.multistate(geese)).gof(draws=50)
    assert result.table["p_value"]["memory"] == 1 / 51
    assert "memory" in lead(result)


def test_second_order_movement_fails_the_check_of_memory_and_first_order_does_not():
    assert "memory" in lead(gof(cmr.multistate(faults.movers(1, back=0.5))))
    assert gof(cmr.multistate(faults.movers(1))).table["p_value"]["memory"] > 0.05


def test_a_fall_of_survival_with_age_is_not_taken_for_a_decline():
    data = faults.study("cjs", 1, releases=150, occasions=7, p=0.7, phi=by_age(0.9, 0.6))
    result = gof(cmr.cjs(data, phi="~ time"))
    assert (result.table["p_value"][["overall", "transience"]] < 0.011).all()
    assert result.table["observed"]["transience"] < -5
    assert "C(age > 0)" in lead(result) and "tau" not in result.advice


def test_an_marray_has_no_age_and_loses_its_first_releases_instead():
    marray = faults.study("cjs", 1, releases=150, phi=by_age(0.92, 0.6)).marray()
    assert "leave out the first releases" in lead(gof(cmr.cjs(marray)))
    later = short_fit(cmr.cjs(marray.query("marked == 1")))
    assert later.gof(draws=200).advice.startswith("No check finds fault")
    assert examples.rows(later, "phi")["estimate"].item() == pytest.approx(0.6, abs=0.05)


def simulated(family, **fault):
    return lambda: faults.study(family, 1, **fault)


def as_marray(make):
    return lambda: make().marray()


AGEING = {"phi": by_age(0.92, 0.6)}
ADULTS = {"releases": {"young": 100, "adult": 100}}
AGE = "C(age > 0)"
#: The family, the data, the check that fails, the advice, and the model that follows it.
REMEDIES = {
    "transients": ("cjs", simulated("cjs", tau=0.4), "transience", 'tau="~ 1"', {"tau": "~ 1"}),
    "early deaths": (
        *("cjs", simulated("cjs", phi=by_age(0.5, 0.85)), "transience"),
        *(AGE, {"phi": f"~ {AGE}"}),
    ),
    "ageing": ("cjs", simulated("cjs", **AGEING), "transience", AGE, {"phi": f"~ {AGE}"}),
    "m-array, transients": (
        *("cjs", as_marray(simulated("cjs", tau=0.4)), "transience"),
        *('tau="~ 1"', {"tau": "~ 1"}),
    ),
    "recruitment, ageing": (
        *("recruitment", simulated("recruitment", **ADULTS, **AGEING), "transience"),
        *(AGE, {"phi": f"~ {AGE}"}),
    ),
    "multistate, transients": (
        *("multistate", simulated("multistate", phi=by_age(0.5, 0.85)), "transience"),
        *(AGE, {"phi": f"~ {AGE}"}),
    ),
    "trap-shy": (
        *("cjs", simulated("cjs", p=0.3, p_missed=0.8), "trap_dependence"),
        *(
            'less likely to be caught next (trap dependence): add p_missed="~ 1"',
            {"p_missed": "~ 1"},
        ),
    ),
    "jolly_seber, trap-happy": (
        "jolly_seber",
        simulated("jolly_seber", N_super=1500, p={"seen_last": 0.8, "not seen_last": 0.4}),
        *("trap_dependence", "add seen_last to p", {"p": "~ seen_last"}),
    ),
    "heterogeneity": (
        *("cjs", simulated("cjs", p=effect("animal", 0, 2), phi=0.9, occasions=10), "catchability"),
        *("(1 | animal) to p", {"p": "~ (1 | animal)"}),
    ),
    "time": (
        *("cjs", simulated("cjs", p=[0.3, 0.8] * 3 + [0.3]), "overall"),
        *("depend on time", {"p": "~ time"}),
    ),
    "home site": (
        *("multistate", lambda: faults.movers(1, home=0.6, releases=250), "memory"),
        *("home site", {"psi": "~ move * home"}),
    ),
    "restless animals": (
        *("multistate", simulated("multistate", psi=effect("animal", -1, 2.5)), "memory"),
        *("(1 | animal)", {"psi": "~ (1 | animal)"}),
    ),
    "shared fate": (
        *("brood", simulated("brood", phi=effect("brood", 2.5, 2)), "brood_mates"),
        *("(1 | brood) to phi", {"phi": "~ (1 | brood)"}),
    ),
    "broods differ": (
        *("brood", simulated("brood", p=effect("brood", 0, 1.5)), "catchability"),
        *("(1 | brood) to p", {"p": "~ (1 | brood)"}),
    ),
    "cohorts": (
        *("prebreeding", simulated("prebreeding", phi=[0.1, 0.4, 0.8]), "overall"),
        *("cohort", {"phi": "~ cohort"}),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", REMEDIES)
def test_the_advice_leads_with_a_remedy_that_removes_the_fault(fault):
    family, make, check, advice, remedy = REMEDIES[fault]
    data = make()
    before, after = (gof(examples.model(family, data, **x)) for x in ({}, remedy))
    assert before.table["p_value"][check] < 0.02
    assert advice in lead(before)
    assert after.table["p_value"][check] > 0.05
    assert after.table["p_value"].min() > 0.01


@pytest.mark.parametrize(
    ("fault", "advice"), [({"tau": 0.4}, 'cjs with tau="~ 1"'), (AGEING, "cjs with the age term")]
)
def test_jolly_seber_has_no_age_and_points_to_cjs(fault, advice):
    assert advice in gof(cmr.jolly_seber(faults.study("cjs", 1, **fault))).advice


@pytest.mark.parametrize(
    ("truth", "model", "advice", "remedy"),
    [
        (
            {"p": 0.3, "p_missed": 0.8},
            {"p": 0.8, "p_missed": 0.3},
            'p_missed="~ time"',
            {"p_missed": "~ time"},
        ),
        (
            {"tau": [0] + [0.6] * 6},
            {"tau": cmr.Param("~ 1", fix={"time > 1": 0})},
            'tau="~ time"',
            {"tau": "~ time"},
        ),
        (AGEING, {"phi": "~ I(age > 3)"}, f"{AGE} * time", {"phi": f"~ {AGE} * time"}),
        (
            {"p": 0.3, "p_missed": 0.8},
            {"p": cmr.Param("~ 1", fix={"seen_last": 0.6})},
            "seen_last * time",
            {"p": "~ seen_last * time"},
        ),
    ],
)
def test_the_advice_builds_on_what_the_model_has(truth, model, advice, remedy):
    data = faults.study("cjs", 1, **truth)
    assert advice in gof(cmr.cjs(data, **model)).advice
    assert gof(cmr.cjs(data, **remedy)).table["p_value"].min() > 0.01


@pytest.mark.parametrize("factory", [cmr.cjs, cmr.multistate, cmr.jolly_seber])
@pytest.mark.parametrize("strings", [["11", "10"], ["101", "001"], ["1100", "0011"]])
def test_a_tiny_study_has_a_finite_table(factory, strings):
    if factory is cmr.multistate:
        strings = [strings[0].replace("1", "A"), strings[1].replace("1", "B")]
    table = short_fit(factory(cmr.read_histories(strings)), draws=30).gof(draws=30).table
    assert np.isfinite(table.to_numpy()).all()


def test_cohorts_that_differ_show_in_the_map_of_fates():
    data = examples.data("prebreeding", phi=[0.1, 0.4, 0.8])
    residuals = gof(cmr.prebreeding(data)).residuals
    assert list(residuals) == ["r", "m - r", "z", "never"]
    assert residuals["m - r"].iloc[0] < -3 and residuals["m - r"].iloc[-1] > 3


def test_pearsons_statistic_is_the_same_from_histories_and_their_marray():
    data = examples.data("cjs")
    a, b = (cmr.classical.pearson(cmr.mle(cmr.cjs(x))) for x in (data, data.marray()))
    assert (a.statistic, a.df) == pytest.approx((b.statistic, b.df))
    assert cmr.classical.pearson(cmr.mle(examples.terns())).statistic == pytest.approx(
        24.8, abs=0.06
    )
    assert cmr.classical.pearson(cmr.mle(examples.terns("no_transients"))).statistic > 150
