"""The factories' models under PyMC's and ArviZ's own functions."""

import pickle

import arviz as az
import cloudpickle
import examples
import numpy as np
import pymc as pm
import pytensor
import pytest
from examples import rows
from pymc.pytensorf import rewrite_pregrad

import bayes_cmr as cmr
from bayes_cmr.backend.models import part_of
from bayes_cmr.inference.prior import PriorVariables

# The graph is interpreted here; `test_sampling_natively` compiles it.
QUICK = {"mode": "FAST_COMPILE"}


@pytest.mark.parametrize("family", examples.quick("cjs", "multistate", "closed"))
def test_pymc_agrees_with_a_direct_fit(family):
    model = examples.model(family, **{"p" if family == "closed" else "phi": "~ (1 | time)"})
    fit, part = examples.short_fit(model), part_of(model)
    assert not model.discrete_value_vars
    idata, n = fit.idata, len(part.individuals)
    again = pm.compute_deterministics(
        idata.posterior.dataset, model=model, progressbar=False, compile_kwargs=QUICK
    )
    for name, values in again.items():
        assert values.dims == idata.posterior[name].dims
        np.testing.assert_allclose(values, idata.posterior[name], atol=1e-12)
    pm.compute_log_likelihood(idata, model=model, progressbar=False, compile_kwargs=QUICK)
    assert idata.log_likelihood["y"].shape == (2, 200, n)
    ours, theirs = fit.loo(), az.loo(idata)
    assert (ours.elpd, ours.se, ours.p) == pytest.approx(
        (theirs.elpd, theirs.se, theirs.p), rel=1e-9
    )
    new = pm.sample_posterior_predictive(
        idata, model, random_seed=1, progressbar=False, compile_kwargs=QUICK
    )
    if family == "known_fate":  # its dead are followed no further than their real deaths
        return
    captures = new.posterior_predictive["y"].clip(0, None).sum(model.named_vars_to_dims["y"])
    assert captures.min() < idata.observed_data["y"].clip(0, None).sum() < captures.max()


@pytest.mark.slow
def test_sampling_natively():
    data = examples.data("cjs", releases=[60] * 5)  # those of the last occasion have probability 1
    model = cmr.cjs(data, phi="~ trend")
    with model:
        idata = pm.sample(random_seed=1, progressbar=False, quiet=True)
        pm.compute_log_likelihood(idata, progressbar=False)
        prior = pm.sample_prior_predictive(400, random_seed=1)
    assert idata.log_likelihood["y"].sizes["animal"] == 300
    assert az.loo(idata).elpd == pytest.approx(cmr.Fit(model, idata).loo().elpd)
    assert prior.prior["p"].mean() == pytest.approx(0.5, abs=0.05)
    assert prior.prior_predictive["y"].sel(occasion=2).isel(
        animal=slice(60)
    ).mean() == pytest.approx(0.25, abs=0.04)
    a, b = cmr.Fit(model, idata).summary(), examples.fit(model).summary()
    assert (np.abs(a["estimate"] - b["estimate"]) < 0.15 * b["se"]).all()
    np.testing.assert_allclose(a["se"], b["se"], rtol=0.1)


@pytest.mark.parametrize("family", ["cjs", "jolly_seber"])
def test_the_sum_is_rewritten_and_weights_are_respected(family):
    model = examples.model(family, phi="~ time")
    part, point = part_of(model), model.initial_point()
    assert "ByIndividual" not in pytensor.dprint(rewrite_pregrad(model.logp()), file="str")
    point = {name: np.random.default_rng(0).normal(size=x.shape) for name, x in point.items()}
    weights = np.random.default_rng(1).normal(size=len(part.individuals))
    total = weights @ model.logp(model["y"], sum=False)[0]
    gradient = model.compile_fn(
        pytensor.grad(total, model.value_vars), inputs=model.value_vars, **QUICK
    )(point)
    variables = PriorVariables(part)
    beta = variables.coefficients(np.concatenate(list(point.values())))
    counts = np.bincount(part.layout.row[part.individuals], weights)
    np.testing.assert_allclose(
        np.concatenate(gradient),
        part.likelihood.gradient(beta, counts) @ variables.matrix,
        atol=1e-10,
    )


def test_other_histories_and_impossible_ones():
    model = cmr.cjs(examples.histories(["110", "101"]), phi=0.8, p=0.5)
    other = pm.logp(model["y"], np.array([[1, 1, 1], [1, -1, -1]], dtype=np.int8))
    np.testing.assert_allclose(np.exp(other.eval(**QUICK)), [0.16, 1])
    model = cmr.cjs(examples.histories(["101"]), p=1)
    assert model.compile_logp(**QUICK)(model.initial_point()) == -np.inf


def test_a_model_survives_pickling():
    model = examples.model("brood")
    assert cmr.mle(pickle.loads(cloudpickle.dumps(model))).loglik == cmr.mle(model).loglik


def test_parts_compose_with_variables_of_the_users_own(tmp_path):
    a, b = examples.data("cjs", 1), examples.data("jolly_seber", 2)
    with pm.Model() as model:
        phi = pm.Beta("phi", 1, 1)
        entry = pm.Dirichlet("entry", np.ones(5))
        assert cmr.cjs(a, phi=phi, p=pm.Beta("p", 1, 1, shape=4), name="a") is model
        cmr.jolly_seber(b, phi=phi, entry=entry[1:], name="b")
        with pytest.raises(cmr.SpecError, match="needs one for each"):
            cmr.cjs(a, phi=pm.Beta.dist(1, 1, shape=7), name="c")
    fit = examples.fit(model)
    posterior = fit.idata.posterior
    assert rows(fit, "a::phi")["estimate"].item() == pytest.approx(posterior["phi"].mean())
    np.testing.assert_allclose(posterior["b::entry"], posterior["entry"][..., 1:])
    assert rows(fit, "b::phi")["lower"].item() < 0.75 < rows(fit, "b::phi")["upper"].item()
    assert rows(fit, "b::N_super")["lower"].item() < 250 < rows(fit, "b::N_super")["upper"].item()
    assert fit.gof(part="a", draws=100).table["p_value"]["overall"] > 0.01
    assert not cmr.identifiability(model).confounded
    assert fit.cross_check()["explanation"].str.startswith("No MLE").all()
    assert fit.plot("a::p").axes[0].get_xlabel() == "time"
    fit.save(tmp_path / "joint.nc")
    assert cmr.load(tmp_path / "joint.nc").loo(part="b") == fit.loo(part="b")
    with pytest.raises(cmr.SpecError, match="other variables"):
        cmr.mle(model)


def test_an_altered_model_is_not_mistaken_for_the_factorys():
    model = examples.model("cjs")
    with model:
        pm.Potential("pull", -1e4 * (model["phi"] - 0.3) ** 2)
    assert rows(examples.short_fit(model), "phi")["estimate"].item() < 0.35


def test_replaced_data_are_refused():
    model = cmr.cjs(examples.histories(["110", "101"]))
    with pytest.raises(cmr.SpecError, match="were replaced"):
        cmr.fit(pm.observe(model, {"y": np.ones((2, 3), dtype=np.int8)}))


def test_a_tensor_needs_a_name():
    with pm.Model(), pytest.raises(cmr.SpecError, match="give it a name"):
        cmr.cjs(examples.data("cjs"), phi=pm.Beta("phi", 1, 1))
