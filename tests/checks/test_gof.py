import examples
import numpy as np
import pytest
from examples import FAMILIES, fit, short_fit

import bayes_cmr as cmr
from bayes_cmr.checks.tallies import tally_for
from bayes_cmr.models.bridge import part_of


def test_the_basic_tern_model_is_rejected_and_the_best_is_not():
    basic, best = (fit(examples.terns(name)).gof() for name in ("basic", "top"))
    assert (basic.table["p_value"] < 0.01).all()
    assert all(
        word in basic.advice for word in ("transients", "tau", "trap dependence", "p_missed")
    )
    assert (best.table["p_value"] > 0.05).all()
    assert best.advice.startswith("No check finds fault")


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


def effect(unit, intercept):
    return f"~ (1 | {unit})", {"Intercept": intercept, f"sd(1 | {unit})": 2}


@pytest.mark.parametrize(
    ("family", "fault", "check", "advice"),
    [
        ("cjs", {"p_missed": 0.95, "p": 0.3, "releases": 200}, "trap_dependence", "less likely"),
        (
            "cjs",
            {"p": effect("animal", 0), "occasions": 9, "phi": 0.9},
            "catchability",
            "(1 | animal)",
        ),
        (
            "brood",
            {"phi": effect("brood", 2.5), "brood_size": 6},
            "brood_mates",
            "(1 | brood) to phi",
        ),
        ("prebreeding", {"phi": [0.1, 0.4, 0.8]}, "overall", "cohort"),
        ("jolly_seber", {"p": [0.2, 0.8, 0.2, 0.8, 0.2], "N_super": 600}, "overall", ""),
    ],
)
def test_a_gross_fault_is_found(family, fault, check, advice):
    gof = short_fit(examples.model(family, examples.data(family, **fault))).gof(draws=200)
    assert gof.table["p_value"][check] < 0.02
    assert advice in gof.advice


def test_the_tally_is_the_marray():
    data = examples.data("cjs")
    for own in (data, data.marray()):
        part = part_of(cmr.cjs(own))
        tally = tally_for(part)
        table = tally.flatten(tally.tables(part.layout.coded[part.individuals])[0])
        expected = data.marray().to_frame().drop(columns="marked").groupby("release").sum()
        np.testing.assert_array_equal(table[:, :-1], expected.iloc[:, 1:].to_numpy(int))
        np.testing.assert_array_equal(table.sum(axis=1), expected["released"])


def test_pearsons_statistic_is_the_same_from_histories_and_their_marray():
    data = examples.data("cjs")
    a, b = (cmr.classical.pearson(cmr.mle(cmr.cjs(x))) for x in (data, data.marray()))
    assert (a.statistic, a.df) == pytest.approx((b.statistic, b.df))
    assert cmr.classical.pearson(cmr.mle(examples.terns())).statistic == pytest.approx(
        24.8, abs=0.06
    )
    assert cmr.classical.pearson(cmr.mle(examples.terns("no_transients"))).statistic > 150
