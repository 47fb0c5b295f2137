import arviz as az
import examples
import numpy as np
import oracle
import pymc as pm
import pytest
from examples import fit, histories, rows, short_fit
from scipy import special

import bayes_cmr as cmr

DATA = examples.data("cjs", phi=[0.9, 0.6, 0.8, 0.6], covariates={"sex": ["F", "M"]})


@pytest.fixture(scope="module")
def fits():
    return {x: fit(cmr.cjs(DATA, phi=f"~ {x}")) for x in ("1", "time", "sex")}


def test_loo_agrees_with_exact_refitting():
    """Each posterior without one animal is integrated on a grid."""
    chs, counts = ["1111", "1101", "1010", "1000", "0110", "0100"], np.array([3, 2, 4, 9, 5, 7])
    phi, p = np.meshgrid(*[np.arange(0.001, 1, 0.002)] * 2)
    logp = np.log([oracle.cjs(ch, lambda t: phi, lambda t: p).ravel() for ch in chs])
    exact = special.logsumexp(counts @ logp) - special.logsumexp(counts @ logp - logp, axis=1)
    result = fit(cmr.cjs(histories(chs, freq=counts)), draws=4000)
    np.testing.assert_allclose(result.loo().pointwise["elpd"], exact, atol=0.02)
    assert result.loo().elpd == pytest.approx(counts @ exact, abs=0.1)
    assert result.waic().elpd == pytest.approx(counts @ exact, abs=0.1)


def test_the_table_agrees_with_arviz_on_one_row_per_animal(fits):
    for result in fits.values():
        pm.compute_log_likelihood(
            result.idata,
            model=result.model,
            progressbar=False,
            compile_kwargs={"mode": "FAST_COMPILE"},
        )
    ours = cmr.compare(fits)
    theirs = az.compare({name: x.idata for name, x in fits.items()}, round_to="none").loc[
        ours.index
    ]
    np.testing.assert_allclose(
        ours[["elpd", "se", "delta_se"]], theirs[["elpd", "se", "dse"]], atol=1e-8
    )
    np.testing.assert_allclose(ours["weight"], theirs["weight"], atol=0.01)
    logp = fits["time"].idata.log_likelihood["y"].to_numpy().reshape(4000, -1)
    waic = special.logsumexp(logp, axis=0, b=1 / 4000) - logp.var(axis=0)
    assert (fits["time"].waic().elpd, fits["time"].waic().se) == pytest.approx(
        (waic.sum(), waic.std(ddof=1) * 240**0.5)
    )


def test_rows_in_another_order_are_lined_up(fits):
    shuffled = DATA.take(np.random.default_rng(0).permutation(240))
    table = cmr.compare({"a": fits["sex"], "b": fit(cmr.cjs(shuffled, phi="~ sex"))})
    assert table["delta_se"].max() < 0.1


def test_loo_puts_the_three_leading_tern_models_first():
    models = {name: examples.terns(name) for name in examples.TERNS["CHANGES"]}
    table = cmr.compare({name: short_fit(x, draws=500) for name, x in models.items()})
    assert set(table.index[:3]) == {"top", "alpha_linear", "full_age_6"}


def test_an_influential_history_is_named():
    data = histories(["1" + "0" * 28 + "1", "11" + "0" * 28, "1" + "0" * 29], freq=[1, 30, 30])
    with pytest.warns(cmr.FitWarning, match="Pareto k.*history 10{28}1 in row 1"):
        assert fit(cmr.cjs(data)).loo().n_unreliable == 1


def test_a_million_animals_need_only_their_distinct_rows():
    result = short_fit(cmr.cjs(histories(["111", "110", "101", "100"], freq=250_000)))
    assert (result.loo().n, len(result.loo().pointwise)) == (1_000_000, 4)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: cmr.cjs(DATA.query("sex == 'F'")), "different data"),
        (lambda: cmr.cjs(DATA.marray()), "releases of an m-array"),
        (lambda: cmr.jolly_seber(DATA), "caught at all"),
    ],
)
def test_unlike_likelihoods_are_refused(fits, other, message):
    for a, b in [(fits["1"], short_fit(other())), (cmr.mle(fits["1"].model), cmr.mle(other()))]:
        with pytest.raises(cmr.SpecError, match=message):
            cmr.compare({"a": a, "b": b})


def test_other_mistaken_comparisons_are_refused(fits):
    with pytest.raises(cmr.SpecError, match="all come from"):
        cmr.compare({"a": fits["1"], "b": cmr.mle(fits["1"].model)})
    with pytest.raises(cmr.SpecError, match="same by="):
        cmr.compare({by: cmr.mle(cmr.jolly_seber(DATA, by=by)) for by in (None, "sex")})


def test_averages_of_mles_have_unconditional_errors(fits):
    results = {name: cmr.mle(x.model) for name, x in fits.items()}
    table = cmr.compare(results)
    np.testing.assert_allclose(table["weight"], special.softmax(-table["aicc"] / 2))
    cell = {"time": 2, "sex": "M"}
    estimate, se = np.array(
        [results[x].predict("phi", cell).loc[0, ["estimate", "se"]] for x in table.index], float
    ).T
    mean = table["weight"] @ estimate
    averaged = rows(cmr.average(results), "phi")
    assert len(averaged) == 8
    own = averaged.query("time == 2 and sex == 'M'").iloc[0]
    assert (own["estimate"], own["se"] ** 2) == pytest.approx(
        (mean, table["weight"] @ (se**2 + (estimate - mean) ** 2))
    )
    inflated = cmr.compare(results, c_hat=2).loc["1"]
    assert inflated["qaicc"] == pytest.approx(table["aicc"]["1"] - table["neg2lnL"]["1"] / 2)
