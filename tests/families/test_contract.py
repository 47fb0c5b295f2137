"""What must hold of every family. One that is in `FAMILIES` gets these tests by being there."""

import inspect
import itertools
import json
import subprocess
import sys
from dataclasses import replace
from functools import cache, partial

import examples
import numpy as np
import pandas as pd
import pytest
from examples import FAMILIES
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import Point
from scipy import stats

import bayes_cmr as cmr
from bayes_cmr import families
from bayes_cmr.backend.models import part_of
from bayes_cmr.checks.advice import SYMPTOMS
from bayes_cmr.checks.aimed import CHECKS
from bayes_cmr.hmm.advice import USUAL_REMEDIES
from bayes_cmr.hmm.family import REQUIRED

seeds = st.integers(0, 2**31)
#: Formulas that reach more of a family than its defaults do. A family may go without.
RICH = {
    "cjs": {
        "phi": "~ time + (1 | animal)",
        "p": "~ age + (1 | animal)",
        "tau": "~ 1",
        "p_missed": "~ 1",
    },
    "recruitment": {"phi": cmr.Param("~ time", link="probit"), "p": "~ seen_last", "tau": "~ 1"},
    "prebreeding": {"phi": cmr.Param("~ cohort", link="cloglog"), "p": "~ (1 | cohort)"},
    "brood": {"phi": "~ age + (1 | brood)", "p": "~ trend"},
    "jolly_seber": {"phi": "~ time", "p": "~ (1 | animal)", "entry": "~ trend"},
    "multistate": {"phi": "~ state + trend", "psi": "~ move + (1 | animal)", "p": "~ mixture"},
    "closed": {"p": "~ time + seen_before + mixture + (1 | animal)"},
    "robust": {"phi": "~ trend", "p": "~ visit + seen_before + mixture", "away": "~ was_away"},
    "recovery": {"phi": "~ trend + mixture", "r": "~ age"},
    "live_dead": {"phi": "~ time", "p": "~ seen_last + (1 | animal)", "fidelity": "~ age"},
    "known_fate": {"phi": "~ age + (1 | animal)"},
    "multievent": {"pi": "~ trend", "p": "~ seen_last + (1 | animal)", "sure": "~ state + age"},
}


def record(family):
    return families.FAMILIES[family].given(examples.DESIGNS[family])


def varied(family, first, second):
    """Formulas for survival and detection; in a family without those, for its first two."""
    names = [name for name in record(family).parameters if name != "pi"]
    names = ["phi", "p"] if {"phi", "p"} <= set(names) else names
    return {name: x for name, x in zip(names, (first, second), strict=False) if x}


def short_study(family):
    """Five occasions, unevenly spaced if the family allows that."""
    last = [1.5] * (cmr.Fates in families.FAMILIES[family].takes)  # deaths follow the last one too
    try:
        return examples.data(family, occasions=5, intervals=[1, 0.5, 2, 1, *last])
    except cmr.DataError:
        return examples.data(family, occasions=5)


@pytest.fixture(scope="module", params=FAMILIES)
def rich(request):
    family = request.param
    individual = families.FAMILIES[family].individual
    formulas = RICH.get(family, varied(family, "~ time", f"~ (1 | {individual})"))
    return examples.model(family, short_study(family), **formulas)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_factory_and_the_record_agree(name):
    family, empty = families.FAMILIES[name], inspect.Parameter.empty
    defaults = {x: own.default for x, own in {**family.parameters, **family.options}.items()}
    defaults = {x: empty if value is REQUIRED else value for x, value in defaults.items()}
    offered = {x.name: x.default for x in inspect.signature(getattr(cmr, name)).parameters.values()}
    offered.pop("parameters", None)  # those that the user names
    assert offered == {"data": empty, **defaults, "time_covariates": None, "name": None}
    usual = [x for x, own in record(name).parameters.items() if not own.replaces]
    fixed = {x: 0.1 for x in usual if x != "pi" or not family.mixtures}
    assert part_of(examples.model(name, **fixed)).specification.parameters == fixed


@pytest.mark.parametrize("name", FAMILIES)
def test_each_fault_has_a_remedy_for_any_model(name):
    checklist = families.FAMILIES[name].checklist
    faults = {"overall", *(x for k in checklist.checks for x in (CHECKS[k].high, CHECKS[k].low))}
    remedies = {**USUAL_REMEDIES, **checklist.remedies}
    assert set(remedies) <= set(SYMPTOMS)
    assert all(not remedies[fault][-1].has for fault in faults - {None})


def declared_value(part, beta, use, context, t):
    """A probability at one place, from its formula and not from the engine's arrays."""
    layout = part.layout
    known = np.broadcast_to(use.known, layout.inside.shape)[context, t]
    submodel = part.submodels.get(use.parameter)
    if not np.isnan(known):
        return float(known)
    if submodel is None or not submodel.touched[submodel.uses.index(use)][context, t]:
        return 0.5  # it is said to bear on nothing seen, so any value must do
    occasion = {"end": t, "start": t - 1, "first": layout.first[context]}[use.at]
    names = [name for name in submodel.outer if name not in use.variables]
    frame = layout.frame(names, np.array([context]), np.array([occasion])).assign(**use.variables)
    value = submodel.at(frame)[1](beta)[np.broadcast_to(use.member, len(layout.inside.T))[t]]
    return value ** layout.data.intervals[t - 1] if use.per_time else value


def sum_over_paths(process, value, state, stages):
    """`stages` are (occasion, phase, the symbol that it must show or None)."""
    if not stages:
        return 1.0
    (t, phase, symbol), total = stages[0], 0.0
    for step in process.steps:
        if (step.source, step.phase) == (state, phase) and symbol in (None, step.symbol):
            weight = step.constant
            for x in step.terms:
                weight *= abs(x.complement - value(x.probability, t)) ** x.power
            total += weight and weight * sum_over_paths(process, value, step.target, stages[1:])
    return total


@pytest.mark.parametrize("family", FAMILIES)
def test_the_likelihood_is_the_sum_over_hidden_paths(family):
    at = Point(examples.model(family, short_study(family), **varied(family, "~ time", None)), 1)
    part, layout = at.part, at.part.layout
    process = part.family.process(part.specification, layout)
    last_phase = max(step.phase for step in process.steps)
    # The steps were made anew, so find each probability's twin among the model's own.
    twin = dict(zip(process.probabilities, part.assembly.process.probabilities, strict=True))
    value_at = cache(lambda context, use, t: declared_value(part, at.beta, twin[use], context, t))

    def chance(context, symbols):
        stages = [
            (t, phase, max(symbols[t], 0) if phase == last_phase else None)
            for t in np.flatnonzero(layout.inside[context])
            for phase in range(last_phase + 1)
        ]
        start = process.starts[layout.start[context]]
        return sum_over_paths(process, partial(value_at, context), start, stages)

    expected = []
    for context, symbols in zip(layout.rows.context, layout.rows.symbols, strict=True):
        unseen = chance(context, 0 * symbols) if part.family.population else 0
        expected.append(chance(context, symbols) / (1 - unseen))
    np.testing.assert_allclose(np.exp(part.likelihood.by_row(at.beta)[0]), expected, rtol=1e-9)


def every_history(part, row):
    """All that the animal of one row could have shown."""
    layout = part.layout
    context = layout.context[row]
    inside = np.flatnonzero(layout.inside[context])
    options = list(itertools.product(range(part.chain.steps.symbol.max() + 1), repeat=len(inside)))
    codes = np.tile(layout.coded[row], (len(options), 1))
    codes[:, inside] = options
    codes = codes[(codes > 0).any(axis=1)]
    return codes, part.likelihood_of(np.full(len(codes), context), codes)


@settings(max_examples=8)
@given(seed=seeds)
def test_probabilities_sum_to_one(rich, seed):
    at = Point(rich, seed)
    likelihood = every_history(at.part, seed % len(at.part.layout.context))[1]
    assert np.exp(likelihood.by_row(at.beta)).sum() == pytest.approx(1, abs=1e-12)


@settings(max_examples=8)
@given(seed=seeds)
def test_gradient_matches_finite_differences_under_unequal_weights(rich, seed):
    at, step = Point(rich, seed), 1e-5
    likelihood, moves = at.part.likelihood, step * np.eye(at.part.size)
    slopes = (likelihood.by_row(at.beta + moves) - likelihood.by_row(at.beta - moves)) / (2 * step)
    weights = np.random.default_rng(seed).normal(size=slopes.shape[1])
    np.testing.assert_allclose(likelihood.gradient(at.beta, weights), slopes @ weights, 1e-6, 1e-6)
    value, gradient = likelihood.total(at.beta)
    assert value == pytest.approx(likelihood.by_row(at.beta)[0] @ likelihood.counts, rel=1e-12)
    np.testing.assert_allclose(gradient, slopes @ likelihood.counts, 1e-6, 1e-5)


def test_simulated_frequencies_match_the_likelihood(rich):
    at, n = Point(rich, 0), 100_000
    codes, likelihood = every_history(at.part, 0)
    drawn = at.part.simulate(at.beta, np.random.default_rng(0), np.zeros(n, dtype=int))
    digits = 10 ** np.arange(codes.shape[1])
    observed = (drawn @ digits == (codes @ digits)[:, None]).sum(axis=1)
    expected = n * np.exp(likelihood.by_row(at.beta)[0])
    assert observed.sum() == n and not observed[expected == 0].any()
    common = expected > 5
    statistic = ((observed - expected)[common] ** 2 / expected[common]).sum()
    assert stats.chi2.sf(statistic, common.sum() - 1) > 0.001


#: Several hatchings, on uneven days.
UNEVEN = {"brood": {"releases": [15, 15, 15], "intervals": [1, 2, 1, 2, 1, 2]}}
READERS = {
    cmr.Histories: cmr.read_histories,
    cmr.Broods: cmr.read_broods,
    cmr.Fates: cmr.read_fates,
}


def awkward(family, seed):
    """Data with groups, and with losses on capture."""
    changes = UNEVEN.get(family, {})
    data = examples.data(family, seed, covariates={"sex": ["F", "M"]}, **changes)
    if isinstance(data, cmr.Histories):
        data = replace(data, lost=np.random.default_rng(seed).random(len(data.codes)) < 0.1)
    return data


def reordered(data, seed):
    """Shuffled and read again, with an animal that was lost at once, if any, in the first row."""
    if isinstance(data, pd.DataFrame):
        return data.iloc[::-1]
    order = np.random.default_rng(seed).permutation(len(data.codes))
    lost_at_once = data.lost & ((data.codes > 0).sum(axis=1) == 1) & (data.codes[:, 0] > 0)
    order = order[np.argsort(~lost_at_once[order], kind="stable")]
    return READERS[type(data)](data.to_frame().iloc[order], intervals=data.intervals)


def in_order(table):
    labels = [x for x in table if x not in ("estimate", "se", "lower", "upper", "r_hat", "ess")]
    table = table.drop(columns="data", errors="ignore")
    table = table.sort_values([x for x in labels if x != "data"], key=lambda x: x.astype(str))
    return table.reset_index(drop=True)


@pytest.mark.parametrize("family", examples.quick("cjs", "closed", "recovery"))
@settings(max_examples=3)
@given(seed=st.integers(0, 1000), second=st.sampled_from(["~ sex", "~ time"]))
def test_an_mle_ignores_the_order_of_rows(family, seed, second):
    data = awkward(family, seed)
    formulas = varied(family, "~ C(age > 1)" if family in UNEVEN else "~ time", second)
    a, b = (examples.model(family, x, **formulas) for x in (data, reordered(data, seed)))
    first, second = cmr.mle(a), cmr.mle(b)
    assert (first.loglik, first.n, first.n_params) == pytest.approx(
        (second.loglik, second.n, second.n_params)
    )
    assert repr(cmr.identifiability(a)) == repr(cmr.identifiability(b))
    tables = [in_order(result.summary()) for result in (first, second)]
    for table in tables:
        table.loc[table["note"] == "confounded", "estimate"] = np.nan
    pd.testing.assert_frame_equal(*tables, rtol=2e-3, atol=1e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_posterior_ignores_the_order_of_rows(family):
    data = awkward(family, 1)
    a, b = (
        in_order(examples.fit(examples.model(family, x, **varied(family, None, "~ sex"))).summary())
        for x in (data, reordered(data, 1))
    )
    assert a["note"].equals(b["note"])
    assert ((a["estimate"] - b["estimate"]).abs() <= 0.15 * a["se"]).all()


@pytest.fixture(scope="module", params=FAMILIES)
def results(request):
    model = examples.model(request.param)
    return cmr.mle(model), examples.fit(model)


def test_both_fits_find_the_true_values(results):
    mle, fit = (result.summary() for result in results)
    example = results[0].maximum.compiled.family.example
    truth = mle["parameter"].map({x: y for x, y in example.items() if isinstance(y, float)})
    assert truth.notna().any() and not (mle["note"] == "confounded").any()
    for table in (mle, fit):
        assert not ((table["estimate"] - truth).abs() > 4 * table["se"]).any()
    # A period's N is its catch over P for mle, whereas fit also knows who was seen later.
    spread = np.hypot(fit["se"], mle["se"] * (mle["parameter"] == "N") * ("periods" in example))
    assert ((mle["estimate"] - fit["estimate"]).abs() <= 1.5 * spread).all()


def test_loo_is_near_akaikes_score_and_the_true_model_passes_its_checks(results):
    mle, fit = results
    gof = fit.gof(draws=200)
    assert gof.table["p_value"].min() > 0.005 and gof.residuals.notna().any(axis=None)
    if mle.conditional is not False:  # LOO is always of the likelihood given capture
        assert fit.loo().elpd == pytest.approx(mle.loglik - mle.n_params, abs=2.5)
    assert fit.loo().elpd == pytest.approx(fit.waic().elpd, abs=0.5)


@pytest.mark.slow
def test_results_open_in_a_new_process(results, tmp_path):
    paths = [tmp_path / "mle.nc", tmp_path / "fit.nc"]
    for result, path in zip(results, paths, strict=True):
        result.save(path)
    script = (
        "import json, sys, bayes_cmr\n"
        "print(json.dumps([repr(bayes_cmr.load(path)) for path in sys.argv[1:]]))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, *paths])
    assert json.loads(printed) == [repr(result) for result in results]
