"""`Fit.to_arviz` under ArviZ's own functions, and results under `pickle`."""

import pickle
import subprocess
import sys

import arviz as az
import examples
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import bayes_cmr as cmr
from bayes_cmr import limits

QUICK = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False}
GROUPS = {"posterior", "sample_stats", "observed_data", "log_likelihood", "log_prior", "prior"}
GROUPS |= {"prior_predictive", "posterior_predictive"}


def assert_same_loo(fit, tree):
    ours, theirs = fit.loo(), az.loo(tree)
    assert (ours.elpd, ours.se, ours.p) == pytest.approx(
        (theirs.elpd, theirs.se, theirs.p), rel=1e-9
    )


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # within ArviZ
@pytest.mark.filterwarnings("ignore:Variables y in .* look binary")
@pytest.mark.filterwarnings("ignore:Found chain dimension")  # a rootogram of two counts
@pytest.mark.parametrize("family", examples.quick("cjs", "jolly_seber", "brood", "recovery"))
def test_arviz_runs_on_every_family(family, tmp_path):
    fit = examples.short_fit(examples.model(family))
    before = fit.idata.copy(deep=True)
    tree = fit.to_arviz()
    xr.testing.assert_identical(fit.idata, before)
    assert set(tree.children) == GROUPS
    assert_same_loo(fit, tree)
    name = "p" if "p" in tree.posterior else "phi"
    assert np.isfinite(az.psense(tree, var_names=[name])[name]).all()
    assert (az.psense_summary(tree, var_names=[name])["likelihood"].astype(float) > 0).all()
    observed = tree.observed_data["y"].clip(0, None)
    replicated = tree.posterior_predictive["y"].clip(0, None).sum(observed.dims)
    assert 0.05 < (replicated > observed.sum()).mean() < 0.95 or family == "known_fate"
    assert tree.prior[name].mean() == pytest.approx(0.5, abs=0.06)
    az.plot_ppc_tstat(tree, t_stat="mean")
    az.plot_ppc_rootogram(tree, var_names="times_seen")
    plt.close("all")
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_equal(cmr.load(tmp_path / "fit.nc").to_arviz(), tree)


def test_times_seen_counts_the_sightings():
    tree = examples.short_fit(cmr.cjs(examples.histories(["1101", "0100", "1.10"]))).to_arviz()
    assert tree.observed_data["times_seen"].values.tolist() == [3, 1, 2]
    for group in ("prior_predictive", "posterior_predictive"):
        assert tree[group]["times_seen"].max(("chain", "draw")).values.tolist() == [4, 3, 3]


def test_compare_ranks_as_we_do():
    data = examples.data("cjs", releases=[60] * 5)  # those of the last occasion have probability 1
    fits = {x: examples.short_fit(cmr.cjs(data, phi=x, p=0.55)) for x in ("~ 1", "~ time")}
    table = az.compare({name: fit.to_arviz() for name, fit in fits.items()}, round_to="none")
    for name, fit in fits.items():
        assert table.loc[name, "elpd"] == pytest.approx(fit.loo().elpd)


def test_loo_of_histories_that_only_fixed_values_bear_on():
    phi = cmr.Param(fix={"time == 4": 0.7})
    fit = examples.short_fit(examples.model("cjs", phi=phi, p=0.55))
    assert_same_loo(fit, fit.to_arviz())


def test_the_log_prior_is_pymcs():
    priors = {"Intercept": pm.Normal.dist(1, 2), "1 | time": pm.Exponential.dist(3)}
    model = examples.model(
        "multistate",
        phi=cmr.Param("~ trend + (1 | time)", prior=priors),
        p=cmr.Param("~ state + (1 | time)"),
    )
    for own in (model, examples.model("cjs", phi=cmr.Param(link="log"))):
        tree = examples.short_fit(own, draws=20).to_arviz()
        theirs = pm.stats.compute_log_prior(tree, model=own, extend_inferencedata=False, **QUICK)
        xr.testing.assert_allclose(tree.log_prior.to_dataset(), theirs, rtol=1e-7)


def test_a_tree_too_large_is_refused_with_a_remedy_that_works(monkeypatch):
    fit = examples.short_fit(examples.model("cjs"))
    monkeypatch.setattr(limits, "ARVIZ_BYTES", 2 * 50 * 240 * 22)
    with pytest.raises(cmr.SpecError, match=r"to_arviz\(draws=50\)"):
        fit.to_arviz()
    tree = fit.to_arviz(draws=50)
    xr.testing.assert_equal(tree.posterior["p"], fit.idata.posterior["p"][:, ::4])
    monkeypatch.undo()
    whole = fit.to_arviz().log_likelihood["y"]
    xr.testing.assert_equal(tree.log_likelihood["y"], whole[:, ::4])


@pytest.mark.slow
def test_results_survive_pickle_into_a_new_process(tmp_path):
    prior = cmr.Param(prior=pm.Normal.dist(1, 2))
    results = []
    for family in ("brood", "jolly_seber", "recruitment"):
        model = examples.model(family, phi=prior)
        fit, mle = examples.short_fit(model), cmr.mle(model)
        score, checks = fit.loo(), fit.gof(draws=100)
        tables = [fit.summary(), mle.summary(), score.pointwise, checks.table]
        results.append([fit, mle, score, checks, tables])
    (tmp_path / "results").write_bytes(pickle.dumps(results))
    script = """
import pickle, sys, pandas as pd
for fit, mle, score, checks, tables in pickle.load(open(sys.argv[1], "rb")):
    again = [fit.summary(), mle.summary(), score.pointwise, checks.table]
    list(map(pd.testing.assert_frame_equal, again, tables))
    assert "phi" in fit.model.named_vars and fit.loo() == score
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "results"], check=True)


def test_pickle_keeps_a_model_that_cannot_be_built_again():
    model = examples.model("cjs")
    with model:
        pm.Deterministic("lifespan", -1 / pm.math.log(model["phi"]))
    fit = examples.short_fit(model)
    again = pickle.loads(pickle.dumps(fit))
    assert "lifespan" in again.model.named_vars
    pd.testing.assert_frame_equal(again.summary(), fit.summary())
