"""The exact expectations of the overall check, against enumeration and large simulations."""

import itertools
from collections import Counter

import examples
import numpy as np
import oracle
import pandas as pd
import pytest
from scipy import stats

import bayes_cmr as cmr
from bayes_cmr.checks import samples
from bayes_cmr.checks.aimed import CHECKS
from bayes_cmr.checks.gof import TABLES
from bayes_cmr.checks.samples import NEW, OLD, Sample, Strata
from bayes_cmr.engine import forecast
from bayes_cmr.families import FAMILIES


def tabulated(point):
    """The model's table, its data, and their cells at the point's coefficients."""
    part = point.part
    table = TABLES[part.family.checklist.table](Strata(part))
    data = Sample(table.strata, part.layout.context, part.layout.coded, part.records.counts)
    return table, data, table.cells(point.beta, [data])[0]


def next_captures(probabilities, release, new, symbols="1", state="1"):
    """From the chance of every history: that of each lag and state, given a release; and never."""
    width = len(next(iter(probabilities)))
    chances = np.zeros((width - 1) * len(symbols) + 1)
    for history, probability in probabilities.items():
        if history[release] == state and new == (not history[:release].strip("0.")):
            later = [(lag, x) for lag, x in enumerate(history[release + 1 :]) if x in symbols]
            cell = later[0][0] * len(symbols) + symbols.index(later[0][1]) if later else -1
            chances[cell] += probability
    return chances / chances.sum()


def assert_rows_match(point, probabilities, symbols="1"):
    _, data, cells = tabulated(point)
    marray = data.marray
    assert {NEW, OLD} == set(marray.kind)
    for row, (t, kind) in enumerate(zip(marray.occasion, marray.kind, strict=True)):
        state = symbols[marray.state[row] - 1]
        chances = next_captures(probabilities, t, kind == NEW, symbols, state)
        expected = marray.observed[row].sum() * chances
        np.testing.assert_allclose(cells[0].expected[row], expected, atol=1e-6)
    return cells


def every(*choices):
    return ["".join(x) for x in itertools.product(*choices)]


def test_cjs_with_transients_trap_dependence_age_a_dot_and_losses():
    strings = every("1", "01", ".", "01", "01", "01")
    lost = np.arange(len(strings)) % 3 == 1
    data = examples.histories(strings, freq=np.where(lost, -2, 3))
    assert data.lost.any()
    model = cmr.cjs(data, phi="~ age", p="~ time", p_missed="~ 1", tau="~ 1")
    point = oracle.Point(model, 1)

    def probability(history):
        def p(t):
            return point("p", time=t + 1) if history[t - 1] == "1" else point("p_missed")

        return oracle.cjs(history, lambda t: point("phi", age=t - 1), p, point("tau"))

    assert_rows_match(point, {x: probability(x) for x in strings})


@pytest.mark.parametrize("chunk", [10_000_000, 40])
def test_a_random_effect_makes_recaptured_animals_the_easier_to_catch(chunk, monkeypatch):
    monkeypatch.setattr(forecast, "_CHUNK", chunk)
    strings = every("1", *["01"] * 4)
    point = oracle.Point(cmr.cjs(examples.histories(strings), p="~ (1 | animal)"), 2)
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    ps = stats.logistic.cdf(point.eta("p") + point.terms["p"]["sd(1 | animal)"] * z)
    probabilities = {
        x: weights @ oracle.cjs(x, lambda t: point("phi"), lambda t: ps) for x in strings
    }
    assert_rows_match(point, probabilities)


def test_jolly_seber_is_conditional_on_capture():
    strings = every(*["01"] * 4)[1:]
    point = oracle.Point(cmr.jolly_seber(examples.histories(strings), p="~ time", entry="~ 1"), 3)
    entry = np.exp([0, *[point.eta("entry")] * 3])
    probabilities = {
        x: oracle.jolly_seber(x, entry, lambda t: point("phi"), lambda t: point("p", time=t + 1))
        for x in strings
    }
    cells = assert_rows_match(point, probabilities)
    first = np.bincount([x.index("1") for x in strings], list(probabilities.values()))
    np.testing.assert_allclose(cells[1].expected[0], len(strings) * first / first.sum())
    np.testing.assert_array_equal(cells[1].observed[0], [8, 4, 2, 1])


def test_multistate():
    strings = every("AB", *["0AB"] * 3)
    point = oracle.Point(cmr.multistate(examples.histories(strings), psi="~ 1"), 4)
    moves = point("psi")
    probabilities = {
        x: oracle.multistate(
            x,
            "AB",
            lambda t, state: point("phi", state=state),
            lambda t, a, b: moves if a != b else 1 - moves,
            lambda t, state: point("p", state=state),
        )
        for x in strings
    }
    assert_rows_match(point, probabilities, "AB")


def test_brood_counts_and_their_changes_across_a_missed_visit():
    broods = [[2, 1, None, 2], [3, 0, 1, 1], [3, 2, 2, 0]]
    point = oracle.Point(cmr.brood(cmr.read_broods(broods), phi="~ age"), 5)
    counts, changes = np.zeros((3, 4)), np.zeros((3, 7))
    for hatched, *visits in broods:
        for later in itertools.product(*[[None] if x is None else range(4) for x in visits]):
            chance = oracle.brood(
                [hatched, *later], lambda t: point("phi", age=t - 1), lambda t: point("p")
            )
            before = hatched
            for age, count in enumerate(later):
                if count is not None:
                    counts[age, count] += chance
                    changes[age, count - before + 3] += chance
                    before = count
    cells = tabulated(point)[2]
    np.testing.assert_allclose(cells[0].expected[0], counts, atol=1e-12)
    np.testing.assert_allclose(cells[1].expected[0], changes, atol=1e-12)
    assert cells[1].observed[0, 2].tolist() == [0, 1, 0, 1, 1, 0, 0]


def with_losses(family):
    data = examples.data(family)
    strings = ["".join("01"[x] for x in row) for row in data.codes]
    strings = [x if "1" not in x[:2] + x[3:] else f"{x[:2]}.{x[3:]}" for x in strings]
    strings = [x for x in strings if x[2] == "."]
    return examples.histories(strings, freq=np.where(np.arange(len(strings)) % 4, 1, -1))


#: Known fates are tabulated by the numbers at risk, and not by history.
BY_HISTORY = [name for name in FAMILIES if name != "known_fate"]
MODELS = {
    **{family: lambda family=family: examples.model(family) for family in BY_HISTORY},
    "terns, an m-array": examples.terns,
    "cjs, an m-array": lambda: cmr.cjs(examples.data("cjs").marray(), tau="~ 1", p_missed="~ 1"),
    "cjs, losses": lambda: cmr.cjs(with_losses("cjs"), phi="~ age", p="~ (1 | animal)"),
    "recruitment, trap": lambda: examples.model("recruitment", p_missed="~ 1", phi="~ (1|animal)"),
    "jolly_seber, losses": lambda: cmr.jolly_seber(with_losses("jolly_seber"), p="~ seen_last"),
    "jolly_seber, effect": lambda: examples.model("jolly_seber", p="~ (1 | animal)"),
    "multistate, hidden": lambda: examples.model("multistate", unobserved=["X"], p="~ seen_last"),
    "brood, effect": lambda: examples.model("brood", phi="~ (1 | brood)", p="~ (1 | brood)"),
}


def assert_large_simulation_agrees(model):
    point = oracle.Point(model, 6)
    part, table = point.part, tabulated(point)[0]
    copies = 200_000 // len(part.individuals)
    rows = np.tile(part.individuals, copies)
    codes = part.simulate(point.beta, np.random.default_rng(1), rows)
    sample = Sample(table.strata, part.layout.context[rows], codes, np.ones(len(rows)) / copies)
    for cells in table.cells(point.beta, [sample])[0]:
        observed, expected = copies * cells.observed, copies * cells.expected
        np.testing.assert_allclose(observed.sum(axis=-1), expected.sum(axis=-1))
        assert not observed[expected == 0].any()
        assert (np.abs(observed - expected) <= 4.5 * np.sqrt(expected) + 2).all()


@pytest.mark.parametrize("name", MODELS)
def test_a_large_simulation_agrees(name):
    assert_large_simulation_agrees(MODELS[name]())


def test_deaths_are_expected_among_those_at_risk():
    data = cmr.read_fates(["101010 20;", "110000 4;", "001011 5;"])
    part = oracle.Point(cmr.known_fate(data), 1).part
    table = TABLES["deaths"](Strata(part))
    sample = Sample(table.strata, part.layout.context, part.layout.coded, part.records.counts)
    beta = np.log([0.9 / 0.1])
    by_time, by_age = table.cells(beta, table.draw(beta, np.random.default_rng(1), sample))[0]
    assert by_time.observed[0].tolist() == [[4, 20], [0, 25], [5, 20]]
    assert by_age.observed[0].tolist() == [[4, 25], [5, 20], [0, 20]]
    np.testing.assert_allclose(by_time.expected[0, :, 0], [2.4, 2.5, 2.5])


def test_late_recaptures_share_a_cell(monkeypatch):
    monkeypatch.setattr(samples, "_LONGEST_LAG", 2)
    assert_large_simulation_agrees(examples.model("multistate"))


def test_the_observed_table_is_the_marray_with_new_animals_apart():
    data = examples.data("cjs")
    for own in (data, data.marray()):
        marray = tabulated(oracle.Point(cmr.cjs(own), 1))[1].marray
        frame = data.marray().to_frame().set_index(["marked", "release"])
        assert len(frame) == len(marray.observed)
        for kind, t, counts in zip(marray.kind, marray.occasion, marray.observed, strict=True):
            released, *recaptures = frame.loc[int(kind == OLD), t + 1].dropna()
            assert (counts[: len(recaptures)].tolist(), counts.sum()) == (recaptures, released)


@pytest.mark.parametrize("family", BY_HISTORY)
def test_counted_histories_give_what_single_animals_do(family):
    point = oracle.Point(examples.model(family), 7)
    table, data, _ = tabulated(point)
    rows = np.random.default_rng(1).permutation(point.part.individuals)
    single = Sample(table.strata, data.context[rows], data.codes[rows], np.ones(len(rows)))
    merged = single.merged()
    assert len(merged.counts) < len(rows)
    for name in FAMILIES[family].checklist.checks:
        assert CHECKS[name].statistic(merged) == pytest.approx(CHECKS[name].statistic(single))
    for a, b in zip(*table.cells(point.beta, [single, merged]), strict=True):
        assert a.discrepancy == pytest.approx(b.discrepancy)


@pytest.mark.filterwarnings("ignore:.*no animal is ever missed")
def test_the_statistic_of_memory_is_the_root_of_g_for_one_table():
    table = Counter({"ABA": 30, "ABB": 10, "BBA": 12, "BBB": 40})
    data = cmr.read_histories(pd.DataFrame({"ch": list(table), "freq": list(table.values())}))
    sample = tabulated(oracle.Point(cmr.multistate(data), 1))[1]
    g = stats.chi2_contingency([[30, 10], [12, 40]], False, "log-likelihood").statistic
    assert CHECKS["memory"].statistic(sample) == pytest.approx(np.sqrt(g))
