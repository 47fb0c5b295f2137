"""`pm.do`, copies and hyperparameters: a model must mean what its graph says."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import examples
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from examples import rows
from pymc.model.fgraph import fgraph_from_model, model_from_fgraph
from pymc.model_graph import ModelGraph
from pytensor.graph import vectorize_graph
from scipy import stats

import bayes_cmr as cmr
from bayes_cmr.backend.models import part_of, sole_part

QUICK = {"mode": "FAST_COMPILE"}


def somewhere(model):
    """A point at which each free variable has values that depend only on its name."""
    return {
        name: np.random.default_rng(list(name.encode())).normal(0, 0.5, x.shape)
        for name, x in zip(
            [x.name for x in model.value_vars],
            [np.empty(x.shape.eval(**QUICK)) for x in model.free_RVs],
            strict=True,
        )
    }


def evaluate(model, variables, point=None):
    function = model.compile_fn(
        model.replace_rvs_by_values(variables),
        inputs=model.value_vars,
        on_unused_input="ignore",
        **QUICK,
    )
    return function(somewhere(model) if point is None else point)


def loglik(model):
    return evaluate(model, [model.logp(model.observed_RVs)])[0]


def varied(**options):
    """Data with unequal intervals, a factor and a continuous covariate."""
    covariates = {"sex": ["F", "M"], "weight": lambda rng, n: rng.normal(size=n)}
    design = {"releases": 150, "intervals": [1, 0.5, 2, 1], "covariates": covariates}
    return examples.data("cjs", **design | options)


@pytest.mark.parametrize("family", examples.quick("cjs", "brood", "multistate", "recovery"))
def test_setting_a_parameter_is_fixing_it(family):
    data = examples.data(family)
    model = examples.model(family, data)
    for name in part_of(model).submodels:
        done = pm.do(model, {name: np.full(model[name].shape.eval(**QUICK), 0.12)})
        fixed = examples.model(family, data, **{name: 0.12})
        assert loglik(done) == pytest.approx(loglik(fixed), rel=1e-12)
        assert loglik(done) != pytest.approx(loglik(model))
        assert cmr.mle(done).loglik == cmr.mle(fixed).loglik
        derived = [x.name for x in fixed.deterministics if x.name != name]
        ours, theirs = (evaluate(x, [x[y] for y in derived]) for x in (done, fixed))
        for a, b in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(*np.broadcast_arrays(a, b))


CASES = {
    "time": ("cjs", "phi", {"phi": "~ time"}),
    "additive": ("cjs", "phi", {"phi": cmr.Param("~ trend + sex", link="cloglog")}),
    "effects": ("cjs", "p", {"p": "~ sex + (1 | time)", "phi": "~ (1 | animal)"}),
    "fixed cell": ("cjs", "p", {"p": cmr.Param("~ sex", fix={"time == 5": 1})}),
    "memory": ("cjs", "p", {"p": "~ seen_last + sex"}),
    "moves": ("multistate", "psi", {"psi": "~ move + time"}),
    "entries": ("jolly_seber", "entry", {"entry": "~ trend"}),
    "ages": ("brood", "phi", {"phi": "~ age"}),
    "cohorts": ("recruitment", "phi_young", {"phi_young": "~ cohort"}),
}


@pytest.mark.parametrize("case", CASES)
def test_values_that_no_coefficients_give(case):
    family, name, formulas = CASES[case]
    model = examples.model(family, varied() if family == "cjs" else None, **formulas)
    values = np.random.default_rng(0).uniform(0.05, 0.22, model[name].shape.eval(**QUICK))
    done = pm.do(model, {name: values})

    # The same by hand: fix each row of the summary, through the variables that name it.
    table = rows(examples.short_fit(model, draws=5), name).dropna(axis=1, how="all")
    fix = {}
    for cell, value in zip(table.to_dict("records"), values, strict=True):
        known = {x: cell[x] for x in list(cell)[1 : list(cell).index("estimate")] if x != "covers"}
        terms = [f"{x} == {level!r}" for x, level in known.items() if not pd.isna(level)]
        if pd.notna(cell.get("covers")):  # the times before the fixed one
            terms.append("time < 5")
        fix[" and ".join(terms)] = value
    fixed = examples.model(
        family, part_of(model).specification.data, **formulas | {name: cmr.Param(fix=fix)}
    )
    assert loglik(done) == pytest.approx(loglik(fixed), rel=1e-12)

    fit = examples.short_fit(done, draws=20)
    np.testing.assert_array_equal(np.unique(rows(fit, name)["estimate"]), np.unique(values))
    assert (rows(fit, name)["note"] == "fixed").all()
    expected = examples.short_fit(fixed, draws=20).idata.posterior["p" if name != "p" else "phi"]
    np.testing.assert_allclose(fit.idata.posterior[expected.name], expected)
    for derived in {"stay", "entry_start", "fledging", "phi_young_annual"} & set(done.named_vars):
        np.testing.assert_allclose(
            evaluate(done, [done[derived]])[0], rows(fit, derived)["estimate"].squeeze()
        )


def test_results_of_a_set_model_are_those_of_the_fixed_one(tmp_path):
    data = examples.data("jolly_seber")
    with pm.Model() as model:
        cmr.jolly_seber(data, name="birds")
    done, fixed = pm.do(model, {"birds::p": 0.3}), cmr.jolly_seber(data, p=0.3)
    ours, theirs = examples.short_fit(done), examples.short_fit(fixed)
    ours.save(tmp_path / "fit.nc")
    for fit in (ours, cmr.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(ours))):
        pd.testing.assert_frame_equal(fit.summary(), theirs.summary())
        assert fit.loo() == theirs.loo()
    pd.testing.assert_frame_equal(ours.gof(draws=100).table, theirs.gof(draws=100).table)
    assert cmr.identifiability(done) == cmr.identifiability(fixed)
    with done:
        pm.set_data({"birds::p": 0.6})
    assert rows(cmr.mle(done), "p")["estimate"].item() == 0.6


@pytest.mark.parametrize("options", [QUICK, pytest.param({}, marks=pytest.mark.slow)])
def test_predictive_draws_follow(options):
    model = cmr.cjs(examples.histories(["10"] * 500 + ["11"] * 500), p=1)
    idata, settings = examples.short_fit(model).idata, {"random_seed": 1, "compile_kwargs": options}
    for own, expected in [(model, 0.5), (pm.do(model, {"phi": 0.01}), 0.01)]:
        prior = pm.sample_prior_predictive(400, own, **settings).prior_predictive
        after = pm.sample_posterior_predictive(idata, own, progressbar=False, **settings)
        for draws in (prior, after.posterior_predictive):
            assert draws["y"][..., 1].mean() == pytest.approx(expected, rel=0.1)
    with pytest.raises(cmr.SpecError, match="cannot be set"):
        brood = examples.model("brood")
        pm.sample_prior_predictive(1, pm.do(brood, {"fledging": [0.5]}), **settings)


def test_the_histories_can_be_vectorised_over_draws():
    model = cmr.cjs(examples.histories(["10"] * 49 + ["11"]), p=1)
    (histories,) = vectorize_graph([model["y"]], {model["phi_raw"]: pt.constant([[-50.0], [50.0]])})
    assert histories.eval(**QUICK)[..., 1].mean(axis=1).tolist() == [0, 1]


def test_certainties_expressions_and_values_out_of_range():
    model = cmr.cjs(examples.histories(["101"]), phi=0.8)
    assert loglik(pm.do(model, {"p": 1.0})) == -np.inf
    assert loglik(pm.do(model, {"p": 0.5, "phi": 1.0})) == pytest.approx(np.log(0.25))
    assert loglik(pm.do(model, {"p": model["phi"]})) == pytest.approx(np.log(0.8**3 * 0.2))
    for call in (loglik, cmr.fit):
        with pytest.raises(ValueError, match="probabilit"):
            call(pm.do(model, {"p": 1.5}))

    model = cmr.cjs(examples.histories(["101"]))
    tied = pm.do(model, {"phi": model["p"]})  # the likelihood is p^3 (1 - p)
    slope = pytensor.grad(tied.logp(tied["y"]), tied.rvs_to_values[tied["p_raw"]])
    assert evaluate(tied, [slope], {"p_raw": [0.0], "phi_raw": [0.0]})[0] == pytest.approx(1)
    with pytest.raises(cmr.SpecError, match="only PyMC's own functions"):
        cmr.fit(tied)


def test_setting_coefficients():
    done = pm.do(cmr.cjs(varied(), phi="~ sex"), {"phi_coef": [0.0, np.log(3)]})
    fixed = cmr.cjs(varied(), phi=cmr.Param(fix={"sex == 'F'": 0.5, "sex == 'M'": 0.75}))
    assert loglik(done) == pytest.approx(loglik(fixed))
    assert cmr.mle(done).loglik == pytest.approx(cmr.mle(fixed).loglik)
    done = pm.do(cmr.cjs(varied(releases=300), phi="~ weight"), {"phi_coef": [0.0, 0.0]})
    assert loglik(done) == pytest.approx(loglik(cmr.cjs(varied(releases=300), phi=0.5)))
    with pytest.raises(cmr.SpecError, match="only PyMC's own functions"):
        cmr.fit(done)


@pytest.mark.parametrize(
    ("family", "formula", "name"),
    [
        ("cjs", "~ weight", "phi"),
        ("cjs", "~ (1 | animal)", "phi"),
        ("cjs", "~ (1 | time)", "phi_sd"),
        ("multistate", "~ 1", "stay"),
        ("brood", "~ 1", "fledging"),
    ],
)
@pytest.mark.parametrize("shared", [True, False])
def test_what_cannot_be_set_is_refused(family, formula, name, shared):
    model = examples.model(family, varied(releases=300) if family == "cjs" else None, phi=formula)
    value = np.full(model[name].shape.eval(**QUICK), 0.3)
    done = pm.do(model, {name: value}, make_interventions_shared=shared)
    calls = [cmr.fit, cmr.mle, cmr.identifiability, pm.Model.logp, lambda x: pm.sample(model=x)]
    for call in (*calls, lambda x: pm.draw(x["y"], **QUICK)):
        with pytest.raises(cmr.SpecError, match=f"{name} .*cannot be set"):
            call(done)


def test_the_graph_has_true_edges_only():
    model = examples.model("multistate", p="~ (1 | animal)", phi="~ (1 | time)")
    expected = {
        "phi_coef": {"phi_raw", "phi_time_sd", "phi_time_raw"},
        "p_coef": {"p_raw", "p_animal_sd"},
        "psi_coef": {"psi_raw"},
        **{name: {f"{name}_coef"} for name in ("phi", "p", "psi")},
        **{f"{name}_sd": {f"{name}_coef"} for name in ("phi", "p")},
        **{name: {"phi_coef"} for name in ("phi_mean", "phi_process_sd")},
        "stay": {"psi"},
        "y": {"phi", "p_coef", "psi"},
    }
    for own in (model, model.copy()):
        edges = ModelGraph(own).make_compute_graph()
        assert {name: parents for name, parents in edges.items() if parents} == expected


def test_an_untouched_model_is_exact_at_extreme_logits():
    model = cmr.cjs(examples.histories(["101"]))  # phi^2 (1 - p) p
    total = model.logp(model["y"])
    value, *slopes = evaluate(
        model, [total, *pytensor.grad(total, model.value_vars)], {"phi_raw": [-60], "p_raw": [70]}
    )
    assert value == pytest.approx(-190, abs=1e-10)
    np.testing.assert_allclose(np.ravel(slopes), [2, -1])


def test_copies_are_the_factorys_and_altered_models_are_not():
    model = examples.model("cjs", phi=cmr.Param("~ (1 | time)", prior=pm.Normal.dist(0, 2)))
    expected = examples.short_fit(model).idata.posterior["phi"]
    for duplicate in (model.copy(), copy.deepcopy(model).copy()):
        np.testing.assert_array_equal(
            examples.short_fit(duplicate).idata.posterior["phi"], expected
        )
    plain = examples.model("cjs")
    assert cmr.mle(plain.copy()).loglik == cmr.mle(plain).loglik

    graph, variables = fgraph_from_model(plain)
    prior = variables[plain["p_raw"]].owner.inputs[0]
    graph.replace(prior, pm.Logistic.dist(3, 1, shape=1), import_missing=True)
    altered = [
        model_from_fgraph(graph),
        pm.observe(plain, {"p_raw": [0.0]}),
        pm.do(model, {"phi_time_sd": 0.1}),
    ]
    assert [sole_part(x) for x in altered] == [None] * 3


def test_deterministics_of_the_users_are_kept():
    model = examples.model("cjs")
    with model:
        pm.Deterministic("returns", model["phi"] * model["p"])
    fit = examples.short_fit(model)
    with ThreadPoolExecutor(1) as executor:
        together = cmr.fit_all({"a": model}, seed=1, executor=executor, progressbar=False)["a"]
    for group in (fit.idata.posterior, together.idata.posterior, fit.to_arviz().prior):
        np.testing.assert_allclose(group["returns"], group["phi"] * group["p"])
    assert fit.idata.posterior.attrs["thin"] == 1  # only our own sampler records this


@pytest.mark.slow
def test_a_hyperparameter_is_shared_in_the_fit(tmp_path):
    with pm.Model() as model:
        mu = pm.Normal("mu", -1, 2)
        phi = cmr.Param(prior=pm.Normal.dist(mu, 0.1))
        for seed, name in enumerate("ab"):
            cmr.cjs(examples.data("cjs", seed), phi=phi, name=name)
    assert ModelGraph(model).get_parent_names(model["b::phi_term0_raw"]) == {"mu"}
    fit = examples.short_fit(model)
    assert fit.idata.posterior["mu"].mean() == pytest.approx(np.log(3), abs=0.4)
    assert 0.05 < rows(fit.cross_check(), "a::phi")["prior_overlap"].item() < 0.35
    tree = pickle.loads(pickle.dumps(fit)).to_arviz()
    assert (tree.prior["a::phi_coef"] - tree.prior["mu"]).std() == pytest.approx(0.1, rel=0.15)
    assert set(tree.log_prior) == {x.name for x in model.free_RVs}
    assert pickle.loads(pickle.dumps(fit.loo(part="a"))) == fit.loo(part="a")
    with pytest.raises(cmr.SpecError, match="cannot describe the prior"):
        fit.save(tmp_path / "fit.nc")


def test_a_hyperparameter_is_the_users_own_variable():
    with pm.Model() as model:
        phi = cmr.Param(prior=pm.Normal.dist(pm.Normal("mu"), 0.1))
        cmr.cjs(examples.data("cjs"), phi=phi, name="a")
    density = model.logp(model["a::phi_term0_raw"])
    point = {"mu": 2.0, "a::phi_term0_raw": [2.1], "a::p_raw": [0.0]}
    assert evaluate(model, [density], point)[0] == pytest.approx(stats.norm(2, 0.1).logpdf(2.1))
    with pytest.raises(cmr.SpecError, match="mu, a variable of another model"):
        cmr.cjs(examples.data("cjs"), phi=phi)


def test_a_factory_without_a_name_says_that_it_stays_outside(tmp_path):
    data = examples.data("cjs")
    cmr.mle(cmr.cjs(data, name="birds")).save(tmp_path / "mle.nc")
    with pm.Model() as outer:
        with pytest.warns(UserWarning, match="Without name="):
            cmr.cjs(data)
        assert "birds::phi" in cmr.load(tmp_path / "mle.nc").model.named_vars
    assert not outer.named_vars
