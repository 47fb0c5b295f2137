"""Recoveries, live and dead data, known fates and nests, beside sums that are done by hand."""

import itertools
import math
import warnings

import examples
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import Point

import bayes_cmr as cmr
from bayes_cmr.backend.models import part_of

seeds = st.integers(0, 10_000)
LENGTHS = [1, 0.5, 2, 1.5]


def pairs(history):
    """The live digits, and the interval of death or None."""
    return history[::2], history[1::2].index("1") if "1" in history[1::2] else None


def simulated(family, seed):
    data = examples.data(family, seed, releases=10, occasions=4, intervals=LENGTHS)
    return data, data.to_frame()["ch"].tolist()


@pytest.mark.parametrize("form", ["r", "f"])
@settings(max_examples=6)
@given(seed=seeds)
def test_recoveries_by_hand(form, seed):
    data, strings = simulated("recovery", seed)
    at = Point(cmr.recovery(data, phi="~ time + age", **{form: "~ trend"}), seed)
    at.beta[at.part.submodels[form].columns.start] -= 5  # so that f is below 1 - phi
    at.terms[form]["Intercept"] -= 5
    times, expected = np.cumsum([0, *LENGTHS]), []
    for alive, died in map(pairs, strings):
        first, survives, found = alive.index("1"), 1, {}
        for t in range(first, 4):
            phi = at("phi", time=t + 1, age=times[t] - times[first]) ** LENGTHS[t]
            found[t] = survives * at(form, trend=times[t]) * (1 - phi if form == "r" else 1)
            survives *= phi
        expected.append(found.get(died, 1 - sum(found.values())))
    at.part = at.part.with_signs(True)
    np.testing.assert_allclose(at.by_row(), expected, rtol=1e-9)


@settings(max_examples=8)
@given(seed=seeds)
def test_live_and_dead_data_by_enumeration(seed):
    data, strings = simulated("live_dead", seed)
    at = Point(cmr.live_dead(data, phi="~ time", p="~ time", r="~ time"), seed)

    def step(t, before, now, alive, died):
        seen = alive[t + 1 : t + 2] == "1"
        if (seen and now != "here") or (died == t and not before != now == "dead"):
            return 0
        if before == "dead" or (before, now) == ("gone", "here"):
            return now == "dead"
        phi, r = at("phi", time=t + 1) ** LENGTHS[t], at("r", time=t + 1)
        stays, p = at("fidelity") ** LENGTHS[t] * (before == "here"), at("p", time=t + 2) * (t < 3)
        return {
            "dead": (1 - phi) * (r if died == t else 1 - r),
            "gone": phi * (1 - stays),
            "here": phi * stays * (p if seen else 1 - p),
        }[now]

    expected = []
    for alive, died in map(pairs, strings):
        first = alive.index("1")
        expected.append(
            sum(
                math.prod(
                    step(t, *pair, alive, died)
                    for t, pair in enumerate(itertools.pairwise(["here", *path]), first)
                )
                for path in itertools.product(["here", "gone", "dead"], repeat=4 - first)
            )
        )
    np.testing.assert_allclose(at.by_row(), expected, rtol=1e-10)


def test_known_fates_are_kaplan_and_meiers_with_greenwoods_errors():
    histories = {"10101010": 5, "10110000": 2, "11000000": 1, "00101011": 2, "10000010": 3}
    histories |= {"10100000": 4, "00001100": 1}
    data = cmr.read_fates([f"{x} {n};" for x, n in histories.items()], intervals=LENGTHS)
    at_risk, deaths = np.array([15, 13, 8, 10]), np.array([1, 2, 1, 2])
    result = cmr.mle(cmr.known_fate(data, phi="~ time"))
    curve, expected = examples.rows(result, "cumulative"), np.cumprod(1 - deaths / at_risk)
    np.testing.assert_allclose(curve["estimate"], expected, rtol=1e-6)
    greenwood = expected * np.sqrt(np.cumsum(deaths / (at_risk * (at_risk - deaths))))
    np.testing.assert_allclose(curve["se"], greenwood, rtol=1e-4)
    assert result.n == at_risk.sum()
    axes = result.plot("cumulative").axes[0]
    assert axes.lines[0].get_ydata() == pytest.approx([1, *expected]) and axes.collections


@settings(max_examples=8)
@given(seed=seeds)
def test_nests_by_hand(seed):
    rng = np.random.default_rng(seed)
    found, lived, gap = rng.integers(1, 6, (3, 20))
    failed, lived = rng.random(20) < 0.5, lived - 1
    alive = found + lived + ~failed
    table = pd.DataFrame(
        dict(FirstFound=found, LastPresent=alive, LastChecked=alive + gap * failed)
    )
    at = Point(
        cmr.known_fate(cmr.read_nests(table.assign(Fate=1 * failed)), phi="~ age + trend"), seed
    )

    def survives(nest, start, end):
        days = range(start, end)
        return math.prod(at("phi", age=t - found[nest], trend=t - found.min()) for t in days)

    expected = [
        survives(k, i, j) * (1 - survives(k, j, last) if failed[k] else 1)
        for k, (i, j, last) in enumerate(table.to_numpy())
    ]
    np.testing.assert_allclose(at.by_row(), expected, rtol=1e-9)


def test_a_million_rings_cost_what_a_thousand_do():
    few, many = (
        cmr.read_fates(["recovery matrix group=1;", "30 12 5;", "28 13;", "33;", f"{n} {n} {n};"])
        for n in (333, 333_333)
    )
    assert many.n_animals == 999_999
    assert len({part_of(cmr.recovery(x)).likelihood.buffer.size for x in (few, many)}) == 1


def test_brownies_form_may_go_out_of_range_in_mle_alone():
    data = cmr.read_fates(
        ["recovery matrix group=1;", "30 45 20;", "20 30;", "40;", "100 100 100;"]
    )
    model = cmr.recovery(data, phi="~ time", f="~ time")
    with pytest.warns(cmr.FitWarning, match="1 - phi - f is negative"):
        assert (examples.rows(cmr.mle(model), "r")["note"] == "out of range").any()
    assert examples.short_fit(model).idata.posterior["r"].max() < 1


def test_identifiability_names_the_classic_traps():
    data = examples.data("recovery", covariates={"stage": ["young", "adult"]})
    by_time = cmr.identifiability(cmr.recovery(data, phi="~ time", r="~ time"))
    assert by_time.n_estimable == 9 and "The last phi and the last r" in repr(by_time)
    young = cmr.identifiability(cmr.recovery(data, phi="~ C(age > 0)", r="~ C(age > 0)"))
    assert young.confounded and "ringed only as young" in repr(young)
    first_year = "~ C(stage == 'young' & age == 0)"
    both = cmr.identifiability(cmr.recovery(data, phi=first_year, r=first_year))
    assert not both.confounded and not both.traps


def test_each_kind_of_data_is_pointed_to_its_family():
    with pytest.warns(cmr.DataWarning, match="uses the recoveries alone"):
        result = cmr.mle(cmr.recovery(examples.data("live_dead", releases=2_000)))
    assert examples.rows(result, "phi")["estimate"].item() == pytest.approx(0.7, abs=0.03)
    with pytest.raises(cmr.DataError, match="recovery, live_dead or known_fate"):
        cmr.cjs(examples.data("recovery"))
    with pytest.raises(cmr.DataError, match="read_fates"):
        cmr.recovery(examples.data("cjs"))
    with pytest.raises(cmr.DataError, match="Fit known_fate"):
        cmr.live_dead(cmr.read_nests(["1 2 4 1 1;"]))
    with pytest.raises(cmr.DataError, match="fit recovery or live_dead"):
        cmr.known_fate(examples.data("recovery"))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["closed", "robust", "recovery", "live_dead", "known_fate"])
def test_a_study_finds_no_bias(family):
    options = dict(replicates=8, seed=1, executor=examples.Inline(), progressbar=False)
    with warnings.catch_warnings(action="ignore", category=cmr.FitWarning):
        table = cmr.study(family, examples.DESIGNS[family], **options).table.dropna(subset="truth")
    assert len(table) > 1 and (table["bias"].abs() < 5 * table["bias_se"]).all()


def test_the_curve_of_nests_by_true_age_is_that_of_the_first_to_be_found():
    records = [
        f"{day} {day + 2 + day % 4} {day + 3 + day % 4} {fate} {3 - fate} {4 - day};"
        for day in range(1, 12)
        for fate in (0, 1)
    ]
    nests = cmr.read_nests(records, covariates=["AgeDay1"])
    result = cmr.mle(cmr.known_fate(nests, phi="~ I(AgeDay1 + trend)"))
    daily = result.predict("phi", {"AgeDay1": 3, "trend": range(10)})["estimate"]
    np.testing.assert_allclose(
        examples.rows(result, "cumulative")["estimate"][:10], daily.cumprod(), atol=1e-7
    )
