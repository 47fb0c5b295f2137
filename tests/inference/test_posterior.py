"""The sampler against integration on a grid, and on the posteriors that are hard to sample."""

import itertools
import os
import signal
import threading

import examples
import numpy as np
import oracle
import pytest
from arviz_stats.base import array_stats
from examples import fit, histories, rows
from scipy import special, stats

import bayes_cmr as cmr
from bayes_cmr.backend.models import part_of
from bayes_cmr.inference import geometry
from bayes_cmr.inference.diagnostics import describe, divergences
from bayes_cmr.inference.estimability import Estimability
from bayes_cmr.inference.prior import PriorVariables


def assert_converged(result):
    summary = result.summary()
    assert divergences(result.idata) == 0
    assert summary["r_hat"].max() <= 1.01
    assert summary["ess"].min() >= 400


def assert_matches(row, values, weights):
    mean = np.average(values, weights=weights)
    sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
    assert abs(row["estimate"].item() - mean) < 4 * sd / np.sqrt(row["ess"].item())
    assert row["se"].item() == pytest.approx(sd, rel=0.04)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "log"])
@pytest.mark.parametrize(
    ("chs", "counts"),
    [(["111", "110", "101", "100"], [4, 5, 2, 9]), (["11", "10"], [60, 140])],
    ids=["plain", "ridge"],
)
def test_the_posterior_matches_a_grid(chs, counts, link):
    phi, p = np.meshgrid(*[np.arange(0.0005, 1, 0.001)] * 2)
    logp = sum(
        n * np.log(oracle.cjs(ch, lambda t: phi, lambda t: p))
        for ch, n in zip(chs, counts, strict=True)
    )
    result = fit(cmr.cjs(histories(chs, freq=counts), phi=cmr.Param(link=link)), draws=4000)
    for name, values in {"phi": phi, "p": p}.items():
        assert_matches(rows(result, name), values, np.exp(logp - logp.max()))


def test_abundance_matches_the_full_likelihood_on_a_grid():
    """With phi fixed and nobody entering, N_super is a sum over the number never caught."""
    chs, counts = ["111", "110", "101", "100", "010", "001"], [2, 3, 2, 6, 4, 2]
    p, never = np.meshgrid(np.arange(0.001, 1, 0.002), np.arange(400))
    n, chance = (
        sum(counts),
        lambda ch: oracle.jolly_seber(ch, [1, 0, 0], lambda t: 0.8, lambda t: p),
    )
    logp = sum(k * np.log(chance(ch)) for ch, k in zip(chs, counts, strict=True))
    logp += never * np.log(chance("000")) + special.gammaln(n + never) - special.gammaln(never + 1)
    result = fit(cmr.jolly_seber(histories(chs, freq=counts), phi=0.8, entry=0), draws=5000)
    assert_matches(rows(result, "N_super"), n + never, np.exp(logp - logp.max()))
    assert set(rows(result, "B")["note"]) == {"fixed"}


def test_abundance_is_conditional_on_the_data_and_subtracts_losses():
    chs, counts = ["1101", "1100", "0110", "0011", "1000"], [5, -4, 6, 3, 2]
    known = [11, 15, 14, 8]
    sizes = fit(cmr.jolly_seber(histories(chs, freq=counts), p=0.6)).idata.posterior["N"]
    assert (sizes.min(["chain", "draw"]) >= known).all()
    closed = cmr.jolly_seber(histories(["111", "110"], freq=[6, -4]), phi=1, p=1, entry=0)
    for result in (fit(closed), cmr.mle(closed)):
        assert rows(result, "N")["estimate"].tolist() == pytest.approx([10, 10, 6])


def test_a_continuous_covariate_gives_horvitz_thompson_abundance():
    truth = {
        "p": ("~ x", {"Intercept": -0.5, "x": 1}),
        "covariates": {"x": lambda rng, n: rng.uniform(-1, 1, n)},
    }
    model = cmr.jolly_seber(examples.data("jolly_seber", N_super=600, **truth), p="~ x")
    a, b = (rows(x, "N_super").iloc[0] for x in (cmr.mle(model), fit(model)))
    assert a["lower"] < 600 < a["upper"]
    assert (a["estimate"], a["se"]) == pytest.approx((b["estimate"], b["se"]), rel=0.2)


def test_the_tern_posterior_converges_at_default_settings():
    result = fit(examples.terns())
    assert_converged(result)
    table = result.cross_check()
    assert (table["explanation"] != "")[table["difference"].abs() > 0.5].all()
    assert "boundary" in rows(table, "tau").set_index("time")["explanation"][1991]


@pytest.mark.parametrize(
    ("family", "n"), list(itertools.product(["cjs", "jolly_seber"], [300, 50_000]))
)
def test_confounded_models_sample_well(family, n):
    size = {"releases": n // 6} if family == "cjs" else {"N_super": n, "entry": 0.1}
    result = fit(
        examples.model(family, examples.data(family, occasions=7, **size), phi="~ time", p="~ time")
    )
    assert_converged(result)
    assert rows(result, "phi")["note"].tolist() == [""] * 5 + ["confounded"]
    product = rows(result, "phi*p").iloc[0]
    truth = examples.DESIGNS[family]["phi"] * examples.DESIGNS[family]["p"]
    assert abs(product["estimate"] - truth) < 3.5 * product["se"]
    overlap = rows(result.cross_check(), "phi")["prior_overlap"]
    assert overlap.iloc[-1] > 0.5 and (n == 300 or overlap.iloc[:-1].max() < 0.15)


def test_the_bent_density_has_exact_gradients():
    data = examples.data("cjs", covariates={"site": list("abcd")})
    for formulas in (
        {"phi": "~ time"},
        {"phi": "~ time", "p": "~ time"},
        {"phi": "~ (1 | site) + (1 | time)", "p": "~ (1 | animal)"},
    ):
        part = part_of(cmr.cjs(data, **formulas))
        found = geometry.find(part, PriorVariables(part), Estimability(part))
        x = np.random.default_rng(0).normal(size=found.variables.size)
        moves = 1e-6 * np.eye(len(x))
        slopes = (found.density(x + moves)[0] - found.density(x - moves)[0]) / 2e-6
        np.testing.assert_allclose(found.density(x)[1][0], slopes, atol=1e-5)


def test_a_random_effect_matches_a_grid():
    """With p fixed at 1, survival is binomial in each interval."""
    chs, counts = ["1111", "1110", "1100", "1000"], [6, 20, 4, 30]
    spec = cmr.Param("~ 0 + (1 | time)")
    result = fit(cmr.cjs(histories(chs, freq=counts), phi=spec, p=1), draws=4000)
    sd, z = np.meshgrid(np.arange(0.005, 6, 0.01), np.linspace(-7, 7, 1401))
    weights = stats.norm.pdf(sd[0])
    for alive, survived in [(60, 30), (30, 26), (26, 6)]:
        weights *= (
            stats.norm.pdf(z) * stats.binom.pmf(survived, alive, special.expit(sd * z))
        ).sum(axis=0)
    assert_matches(rows(result, "phi_sd"), sd[0], weights)


@pytest.mark.parametrize("releases", [15, 2000])
@pytest.mark.parametrize("sd", [0, 0.7])
def test_process_sd_is_recovered_without_divergences(releases, sd):
    truth = ("~ (1 | time)", {"Intercept": 1, "sd(1 | time)": sd})
    result = fit(
        cmr.cjs(
            examples.data("cjs", releases=releases, occasions=16, phi=truth), phi="~ (1 | time)"
        )
    )
    assert_converged(result)
    row = rows(result, "phi_sd").iloc[0]
    assert abs(row["estimate"] - sd) < 3 * row["se"]
    seen, unseen = result.predict("phi", {"time": [3, 99]})["se"]
    assert unseen > seen or sd == 0 or releases == 15


@pytest.mark.filterwarnings("ignore:Abundance rests on the assumed form")
def test_unequal_catchability_biases_abundance_unless_it_is_modelled():
    truth = ("~ (1 | animal)", {"Intercept": -0.8, "sd(1 | animal)": 1.2})
    data = examples.data("jolly_seber", N_super=1500, occasions=7, phi=0.9, entry=0.07, p=truth)
    assert rows(cmr.mle(cmr.jolly_seber(data)), "N_super")["upper"].item() < 1400
    model = cmr.jolly_seber(data, p="~ (1 | animal)")
    for result in (cmr.mle(model), examples.short_fit(model)):
        for name, value in {"N_super": 1500, "p_sd": 1.2}.items():
            assert (
                abs(rows(result, name)["estimate"].item() - value)
                < 3 * rows(result, name)["se"].item()
            )


def test_a_seed_repeats_however_many_cores():
    model = examples.model("jolly_seber")
    a, b, c = (
        examples.short_fit(model, seed=seed, cores=cores)
        for seed, cores in [(1, 1), (1, 2), (2, 2)]
    )
    assert a.summary().equals(b.summary()) and not a.summary().equals(c.summary())


def test_poor_convergence_is_put_in_plain_words():
    with pytest.warns(cmr.FitWarning, match="Raise draws"):
        fit(examples.model("cjs"), draws=20)
    with pytest.warns(cmr.FitWarning) as caught:
        fit(examples.terns(), target_accept=0.02, draws=100)
    assert "draws diverged" in str(caught[0].message)


@pytest.mark.skipif(os.name == "nt", reason="needs a signal")
def test_an_interrupted_fit_leaves_the_process_usable():
    model = examples.terns()
    before = examples.short_fit(model).summary()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    threading.Timer(1.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        fit(model, tune=10_000_000, draws=10)
    assert examples.short_fit(model).summary().equals(before)


@pytest.mark.parametrize("shape", [(4, 200), (2, 51), (1, 30)])
def test_mixing_is_measured_as_arviz_does(shape):
    rng = np.random.default_rng(0)
    walk = rng.normal(size=shape).cumsum(axis=1)
    columns = np.stack([walk, rng.poisson(2, shape), walk > 0], axis=-1)
    ours = describe(columns)
    for k, column in enumerate(np.moveaxis(columns, -1, 0)):
        assert ours["ess"][k] == pytest.approx(array_stats.ess(column, method="bulk"))
        assert ours["r_hat"][k] == pytest.approx(array_stats.rhat(column), nan_ok=True)
