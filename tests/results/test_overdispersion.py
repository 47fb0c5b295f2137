"""c-hat, the parametric bootstrap that estimates it, model sets and averaged predictions."""

import examples
import faults
import numpy as np
import pytest

import bayes_cmr as cmr

QUIET = dict(executor=examples.Inline(), progressbar=False)
SEXES = {"sex": ["F", "M"]}


@pytest.fixture(scope="module")
def models():
    data = examples.data("cjs", covariates=SEXES | {"mass": lambda rng, n: rng.normal(20, 2, n)})
    return cmr.model_set(cmr.cjs, data, phi=["~ 1", "~ mass"], p=["~1", "~ sex"])


def test_c_hat_inflates_errors_ranks_by_qaicc_and_is_saved(models, tmp_path):
    plain, inflated = (cmr.fit_all(models, "mle", c_hat=x, **QUIET) for x in (1, 2.25))
    a, b = plain["phi(mass) p(.)"], inflated["phi(mass) p(.)"]
    np.testing.assert_allclose(b.coef()["se"], 1.5 * a.coef()["se"])
    table, k = cmr.compare(inflated), a.n_params
    assert table.loc["phi(mass) p(.)", "qaicc"] == pytest.approx(
        -2 * a.loglik / 2.25 + 2 * k * a.n / (a.n - k - 1)
    )
    for again in (
        cmr.average(inflated, parameter="p", c_hat=2.25),
        cmr.average(inflated, parameter="p"),
    ):
        assert again.equals(cmr.average(plain, parameter="p", c_hat=2.25))  # and so not twice
    b.save(tmp_path / "a.nc")
    assert repr(cmr.load(tmp_path / "a.nc")) == repr(b) and "QAICc" in repr(b)
    with pytest.raises(cmr.SpecError, match="different c_hat"):
        cmr.compare({"a": a, "b": b})
    with pytest.raises(cmr.SpecError, match="at least 1"):
        cmr.mle(models["phi(.) p(.)"], c_hat=0.8)


@pytest.mark.parametrize("family", examples.quick("cjs", "closed", "recovery", "known_fate"))
def test_counting_each_animal_thrice_triples_c_hat(family):
    """In a study so large that few cells are left out. Calibration has c-hat's own mean."""
    data = examples.data(family, **{"occasions": 8} if family == "prebreeding" else {})
    once, thrice = (
        cmr.mle(examples.model(family, faults.counted(data, x))).gof(draws=30) for x in (100, 300)
    )
    assert thrice.c_hat / once.c_hat == pytest.approx(3, rel=0.3)


def test_the_bootstrap_refits_and_so_has_the_degrees_of_freedom_of_the_table():
    model = cmr.prebreeding(examples.data("prebreeding", releases=2_000, occasions=6))
    replicated = cmr.mle(model).gof(draws=200).table.loc["overall", "replicated"]
    assert 4 * replicated == pytest.approx(6 * 3 - 8, abs=1)
    exact = cmr.mle(examples.model("prebreeding", phi="~ cohort", p="~ cohort")).gof(draws=20)
    assert np.isnan(exact.c_hat) and exact.table["p_value"].item() == 1


def test_the_bootstrap_finds_transients():
    gof = cmr.mle(cmr.cjs(faults.study("cjs", 1, tau=0.4))).gof(draws=60)
    assert 'tau="~ 1"' in gof.advice and "c-hat is" in repr(gof)


def test_averaged_predictions_by_hand(models):
    new = {"mass": [18, 23], "sex": "F"}
    for results in (cmr.fit_all(models, "mle", **QUIET), cmr.fit_all(models, seed=1, **QUIET)):
        ranking = cmr.compare(results)
        weights = ranking.get("akaike_weight", ranking["weight"])[list(results)].to_numpy()
        each = [result.predict("phi", new) for result in results.values()]
        estimate, se = (np.array([x[name] for x in each]) for name in ("estimate", "se"))
        table, mean = cmr.average(results, parameter="phi", newdata=new), weights @ estimate
        np.testing.assert_allclose(table["estimate"], mean)
        np.testing.assert_allclose(
            table["se"] ** 2, weights @ (se**2 + (estimate - mean) ** 2), 1e-3
        )
        assert table["mass"].tolist() == [18, 23] and (table["lower"] < mean).all()
    with pytest.raises(cmr.SpecError, match="parameter= must name"):
        cmr.average(results, newdata=new)


def test_a_set_has_every_combination_under_a_legible_name(models):
    assert list(models) == ["phi(.) p(.)", "phi(.) p(sex)", "phi(mass) p(.)", "phi(mass) p(sex)"]
    data, last = (
        examples.data("jolly_seber", covariates=SEXES),
        cmr.Param("~ time", fix={"time == 5": 1}),
    )
    own = cmr.model_set(cmr.jolly_seber, data, by=["sex"], phi={"known": 0.8}, p=[last, 0.5])
    assert list(own) == ["phi(known) p(time, fixed)", "phi(known) p(0.5)"]
    with pytest.raises(cmr.SpecError, match="the same name"):
        cmr.model_set(cmr.cjs, data, phi=["~ 1", "~1"])
