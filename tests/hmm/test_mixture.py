"""Hidden classes: their likelihood, their order, and what is said when starts disagree."""

import examples
import numpy as np
import oracle
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import Point
from scipy import special

import bayes_cmr as cmr
from bayes_cmr.backend.models import part_of
from bayes_cmr.families import FAMILIES

TWO = dict(p={"mixture == 1": 0.2, "mixture == 2": 0.8}, pi=0.6, phi=0.85, occasions=8)
HISTORIES = ["10110", "11001", "01010", "00101", "10000", "11111", "00010"]


def shares(at, classes, **variables):
    logits = [at.eta("pi", mixture=k, **variables) for k in range(1, classes)]
    return special.softmax([*logits, 0])


@settings(max_examples=10)
@given(seed=st.integers(0, 10_000), classes=st.sampled_from([2, 3]))
def test_the_likelihood_is_the_mean_over_classes(seed, classes):
    data = examples.histories(HISTORIES, intervals=[1, 2, 0.5, 1])
    formulas = {"phi": "~ mixture + trend", "p": "~ mixture + time"}
    at = Point(cmr.cjs(data, **formulas, classes=classes), seed)

    def in_class(history, k):
        def phi(t):
            return at("phi", mixture=k, trend=data.times[t - 1]) ** data.intervals[t - 1]

        return oracle.cjs(history, phi, lambda t: at("p", mixture=k, time=t + 1))

    joint = shares(at, classes) * [[in_class(x, k + 1) for k in range(classes)] for x in HISTORIES]
    np.testing.assert_allclose(at.by_row(), joint.sum(axis=1), rtol=1e-10)
    by_class = at.states().groupby("mixture").sum(skipna=False).to_numpy()
    for row, first in enumerate(data.first_capture):
        np.testing.assert_allclose(
            by_class[row, first:] * joint[row].sum(), [joint[row]] * (5 - first)
        )


@pytest.mark.parametrize("family", [x for x, own in FAMILIES.items() if own.mixtures])
def test_in_every_family_each_numbering_has_the_same_likelihood(family):
    data = examples.data(family, covariates={"sex": ["F", "M"]})
    name = next(x for x in ("p", "phi") if x in FAMILIES[family].parameters)
    model = examples.model(family, data, **{name: "~ mixture * sex"}, pi="~ sex", classes=3)
    at = Point(model, 1)
    betas = at.part.ordering.maps @ at.beta
    values = at.part.likelihood.totals(betas)[0]
    assert len(np.unique(betas.round(6), axis=0)) == 6 and np.ptp(values) < 1e-8
    ordered = at.part.ordered(betas)
    assert np.ptp(ordered, axis=0).max() < 1e-8
    quantity = at.part.quantity(name)
    logits = quantity.rows.assign(x=special.logit(quantity.compute(ordered[0])))
    assert logits.groupby("mixture")["x"].mean().is_monotonic_increasing


def test_classes_that_the_user_tells_apart_keep_their_numbers():
    data = cmr.simulate("cjs", releases=200, seed=1, **TWO)
    result = cmr.mle(cmr.cjs(data, p=cmr.Param("~ 1", fix={"mixture == 1": 0.8})))
    assert examples.rows(result, "p")["estimate"].tolist() == pytest.approx([0.8, 0.2], abs=0.05)
    assert examples.rows(result, "pi")["estimate"].tolist() == pytest.approx([0.4, 0.6], abs=0.08)


@pytest.mark.slow
def test_chains_agree_and_every_draw_is_in_order():
    close = TWO | {"p": {"mixture == 1": 0.4, "mixture == 2": 0.7}}
    model = cmr.cjs(cmr.simulate("cjs", releases=80, seed=1, **close), p="~ mixture")
    fit = examples.fit(model)
    posterior = fit.idata.posterior
    assert (posterior["p"].diff("p_mixture") > 0).all() and fit.summary()["r_hat"].max() < 1.01
    # PyMC's own graph gives the same from our free variables, and orders its own draws.
    some = posterior.to_dataset().isel(draw=slice(20))
    again = pm.compute_deterministics(some, model=model, progressbar=False)
    np.testing.assert_allclose(again["pi"], some["pi"])
    assert (np.diff(pm.draw(model["p"], 50, random_seed=1, mode="FAST_COMPILE")) > 0).all()


def test_mle_says_how_its_starts_fared():
    clear = cmr.mle(cmr.cjs(cmr.simulate("cjs", releases=200, seed=1, **TWO), p="~ mixture"))
    assert "of 36 starts reached this peak" in repr(clear)
    alike = cmr.simulate("cjs", releases=40, occasions=6, phi=0.8, p=0.5, seed=1)
    with pytest.warns(cmr.FitWarning, match="The starts disagree"):
        cmr.mle(cmr.cjs(alike, phi="~ mixture * time", p="~ mixture"))


def test_a_covariate_named_mixture_keeps_its_meaning():
    data = examples.data("cjs", covariates={"mixture": ["a", "b"]})
    result = cmr.mle(cmr.cjs(data, p="~ mixture"))
    assert result.n_params == 3 and examples.rows(result, "p")["mixture"].tolist() == ["a", "b"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"classes": 3}, "Name them in a formula"),
        ({"pi": 0.3}, "Name them in a formula"),
        ({"p": "~ mixture", "classes": 1}, "at least 2"),
        ({"p": "~ mixture", "classes": 50}, "limit of 5"),
        ({"p": "~ mixture", "pi": "~ (1 | animal)"}, "one class"),
    ],
)
def test_mistakes_are_refused(arguments, message):
    with pytest.raises(cmr.SpecError, match=message):
        examples.model("cjs", **arguments)


def test_an_marray_has_no_classes():
    with pytest.raises(cmr.SpecError, match="whole histories"):
        cmr.cjs(examples.data("cjs").marray(), p="~ mixture")


def test_a_mixture_saves_is_resampled_and_is_studied(tmp_path):
    model = cmr.cjs(cmr.simulate("cjs", releases=200, seed=1, **TWO), p="~ mixture")
    result, quiet = cmr.mle(model), dict(seed=1, executor=examples.Inline(), progressbar=False)
    result.save(tmp_path / "a.nc")
    assert repr(cmr.load(tmp_path / "a.nc")) == repr(result)
    assert part_of(cmr.load(tmp_path / "a.nc").model).specification.classes == 2
    resampled = cmr.bootstrap(result, replicates=20, **quiet)
    np.testing.assert_allclose(resampled["se"], result.summary()["se"], rtol=0.6)
    design, fitted = TWO | {"releases": 200}, {"p": "~ mixture"}
    found = cmr.study("cjs", design, model=fitted, replicates=3, **quiet)
    assert examples.rows(found.table, "pi")["truth"].tolist() == pytest.approx([0.6, 0.4])
    falling = design | {"p": {"mixture == 1": 0.8, "mixture == 2": 0.2}}
    with pytest.raises(cmr.SpecError, match="lowest first"):
        cmr.study("cjs", falling, model=fitted, replicates=1, **quiet)
