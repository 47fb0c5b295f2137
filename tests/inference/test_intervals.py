"""Intervals of `mle` where Wald's fail, and abundance where the full likelihood is biased."""

from pathlib import Path

import examples
import interval_coverage
import numpy as np
import oracle
import pandas as pd
import pytest
from examples import histories, rows
from scipy import optimize, special

import bayes_cmr as cmr

INPUTS = Path(__file__).parent.parent / "inputs"
DROP = 1.92073


@pytest.fixture(scope="module")
def boundary():
    return cmr.mle(cmr.multistate(cmr.read_histories(INPUTS / "boundary.inp")))


def test_a_value_beside_a_boundary_gets_its_profile_interval(boundary):
    psi = rows(boundary, "psi").iloc[0]
    assert psi["note"] == "near boundary"
    assert (psi["lower"], psi["upper"]) == pytest.approx((0.15, 0.96), abs=0.01)
    for limit in (psi["lower"], psi["upper"]):
        held = cmr.Param("~ move", fix={"move == '1->2'": limit})
        refitted = cmr.mle(cmr.multistate(cmr.read_histories(INPUTS / "boundary.inp"), psi=held))
        assert boundary.loglik - refitted.loglik == pytest.approx(DROP, abs=0.01)


def test_predictions_and_coefficients_have_the_same_limits(boundary):
    limits = rows(boundary, "psi").iloc[0][["lower", "upper"]].to_numpy(float)
    predicted = boundary.predict("psi", {"move": "1->2"}).iloc[0]
    np.testing.assert_allclose(predicted[["lower", "upper"]].to_numpy(float), limits, atol=1e-3)
    logit = rows(boundary.coef(), "psi").iloc[0][["lower", "upper"]].to_numpy(float)
    np.testing.assert_allclose(special.expit(logit), limits, atol=1e-3)


def test_a_regular_fit_keeps_walds_intervals():
    table = cmr.mle(examples.model("cjs")).summary()
    reach = 1.959964 * table["se"] / (table["estimate"] * (1 - table["estimate"]))
    np.testing.assert_allclose(
        special.logit(table["upper"]), special.logit(table["estimate"]) + reach
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_interval_of_an_sd_holds_zero_unless_the_likelihood_ratio_rejects_it(seed):
    data = examples.data("cjs", seed, p=interval_coverage.animal_effect(seed / 4), occasions=7)
    varied, plain = (cmr.mle(cmr.cjs(data, p=x)) for x in ("~ (1 | animal)", "~ 1"))
    sd, coefficient = rows(varied, "p_sd").iloc[0], varied.coef().iloc[-1]
    assert (sd["lower"] > 0) == (varied.loglik - plain.loglik > DROP)
    assert sd["estimate"] < sd["upper"] < 5
    assert (coefficient["lower"], coefficient["upper"]) == pytest.approx(
        (sd["lower"], sd["upper"]), abs=0.01
    )


def test_abundance_is_never_below_the_number_known_alive():
    model = cmr.jolly_seber(cmr.read_histories(INPUTS / "small_js.inp"))
    result = cmr.mle(model)
    resampled = cmr.bootstrap(result, replicates=20, seed=1, executor=examples.Inline())
    for table in (result.summary(), cmr.average({"only": result}), resampled):
        sizes = rows(table, "N")
        assert sizes["lower"].tolist() == pytest.approx([30, 32, 36, 37, 36], abs=0.5)
        assert (sizes["lower"] >= [30, 32, 36, 37, 36]).all()
        assert sizes["estimate"].between(sizes["lower"], sizes["upper"]).all()
        assert rows(table, "N_super")["lower"].item() >= 51


def test_a_loss_in_the_first_record_costs_no_parameter():
    data = examples.data("jolly_seber", occasions=6).to_frame()
    loss = pd.DataFrame([[1, 0, 0, 0, 0, 0, -1]], columns=data.columns)
    result = cmr.mle(
        cmr.jolly_seber(cmr.read_histories(pd.concat([loss, data])), phi="~ time", p="~ time")
    )
    assert result.n_params == 3 * 6 - 3
    assert rows(result, "N")["note"].tolist() == ["confounded", "", "", "", "", "confounded"]


STRATA = examples.data(
    "jolly_seber", N_super=400, covariates={"site": list("abcdefghijklmnopqrst")}
)


def test_small_strata_get_the_conditional_likelihood():
    pooled, split = (cmr.mle(cmr.jolly_seber(STRATA, phi=x)) for x in ("~ 1", "~ site"))
    assert (pooled.conditional, split.conditional) == (False, True)
    assert "full likelihood" in repr(pooled) and "conditional likelihood" in repr(split)
    with pytest.warns(cmr.FitWarning, match="biases abundance low"):
        full = cmr.mle(cmr.jolly_seber(STRATA, phi="~ site", conditional=False))
    whole, conditional, shrunk = (
        rows(x, "N_super")["estimate"].item() for x in (pooled, split, full)
    )
    assert shrunk < whole - 15 and conditional == pytest.approx(whole, rel=0.03)
    assert full.n_params == split.n_params + 20
    with pytest.raises(cmr.SpecError, match="conditional=True"):
        cmr.compare({"pooled": pooled, "split": split})
    pooled = cmr.mle(cmr.jolly_seber(STRATA, conditional=True))
    assert cmr.compare({"pooled": pooled, "split": split}).index[0] == "pooled"


def test_the_conditional_likelihood_matches_enumeration():
    chs, counts = ["111", "110", "101", "100", "011", "010", "001"], [9, 12, 6, 25, 14, 17, 20]
    result = cmr.mle(cmr.jolly_seber(histories(chs, freq=counts), entry="~ 1", conditional=True))

    def chances(logits):
        phi, p = special.expit(logits[:2])
        entry = special.softmax([0, logits[2], logits[2]])
        return np.array([oracle.jolly_seber(x, entry, lambda t: phi, lambda t: p) for x in chs])

    best = optimize.minimize(lambda x: -np.log(chances(x) / chances(x).sum()) @ counts, np.zeros(3))
    assert result.loglik == pytest.approx(-best.fun, abs=1e-6)
    size = rows(result, "N_super")["estimate"].item()
    assert size == pytest.approx(sum(counts) / chances(best.x).sum(), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("setup", interval_coverage.SETUPS)
def test_intervals_cover(setup):
    found = interval_coverage.coverage(setup)
    assert found["all"] > 0.92 and found["worst"] > 0.88 and not found["failed"]


@pytest.mark.parametrize("conditional", [False, True])
def test_with_no_recaptures_abundance_has_a_lower_limit_only(conditional):
    data = histories(["100", "010", "001", "110"], freq=[20, 20, 20, 1], sex=["M", "M", "M", "F"])
    with pytest.warns(cmr.DataWarning, match="No animal was caught again"):
        model = cmr.jolly_seber(data.query("sex == 'M'"), phi=1, entry=0, conditional=conditional)
    size = rows(cmr.mle(model), "N_super").iloc[0]
    assert (size["note"], size["upper"]) == ("confounded", np.inf)
    assert size["lower"] == pytest.approx(636, rel=0.05)  # by a direct profile of model M0


def test_fixed_values_add_to_the_number_known_alive():
    data = examples.data("jolly_seber", N_super=100, occasions=4, phi=1, p=0.6, entry=0)
    sizes = rows(cmr.mle(cmr.jolly_seber(data, phi=1, entry=0)), "N")
    assert (sizes["lower"] == data.n_animals).all()


def test_a_resample_that_lacks_a_group_gives_it_no_estimate():
    chs = ["1111", "1101", "1000", "1100", "1010", "1110", "1000"]
    data = histories(chs, freq=[10, 8, 20, 10, 5, 6, 2], g=list("aaaaaab"))
    table = cmr.bootstrap(
        cmr.cjs(data, phi="~ g"), replicates=30, seed=1, executor=examples.Inline()
    )
    common, rare = rows(table, "phi").itertuples()
    assert rare.upper == 0 and rare.replicates < common.replicates == 30
