"""Closed populations, the robust design and Pradel's forms, beside sums that are done by hand."""

import itertools
import math
import warnings
from dataclasses import replace

import examples
import numpy as np
import oracle
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import Point, shown
from scipy import special, stats

import bayes_cmr as cmr

seeds = st.integers(0, 10_000)


def random_histories(seed, width, dot=None, **timing):
    """Some are lost on capture, and nobody looked on the occasion `dot`."""
    rng = np.random.default_rng(seed)
    codes = np.where(rng.random((25, width)) < 0.5, "1", "0")
    codes[:, [] if dot is None else dot] = "."
    strings = [x for x in map("".join, codes) if "1" in x]
    lost = rng.random(len(strings)) < 0.25
    table = pd.DataFrame({"ch": strings, "freq": np.where(lost, -1, 1)})
    with warnings.catch_warnings(action="ignore", category=cmr.DataWarning):
        return strings, lost, cmr.read_histories(table, **timing)


def visits(history, p):
    """The chance of some visits in a closed period. p(k, seen_before) counts visits from 0."""
    return math.prod(shown(x, p(k, "1" in history[:k])) for k, x in enumerate(history))


def until_lost(history, lost):
    return history[: history.rindex("1") + 1] if lost else history


@settings(max_examples=10)
@given(seed=seeds)
def test_mtbh_by_hand(seed):
    strings, lost, data = random_histories(seed, 5, dot=2)
    at = Point(cmr.closed(data, p="~ trend + C(seen_before) + mixture"), seed)

    def chance(history):
        classes = [
            visits(history, lambda t, seen, k=k: at("p", trend=t, seen_before=seen, mixture=k))
            for k in (1, 2)
        ]
        return classes[1] + at("pi") * (classes[0] - classes[1])

    expected = [
        chance(until_lost(*x)) / (1 - chance("00.00")) for x in zip(strings, lost, strict=True)
    ]
    np.testing.assert_allclose(at.by_row(), expected, rtol=1e-10)


@settings(max_examples=10)
@given(seed=seeds)
def test_the_robust_design_by_enumeration(seed):
    sizes, lengths = [2, 1, 3, 2], [0.5, 2, 1.5]
    strings, lost, data = random_histories(seed, 8, dot=4, periods=sizes, intervals=lengths)
    formulas = {"phi": "~ time", "p": "~ time + C(seen_before)", "away": "~ C(was_away) + trend"}
    at, starts = Point(cmr.robust(data, **formulas), seed), np.cumsum([0, *sizes])

    def within(k, history):
        return visits(history, lambda _, seen: at("p", time=k + 1, seen_before=seen))

    def step(k, before, now, history):
        if "1" in history and now != "here":
            return 0
        if before == "dead":
            return now == "dead"
        phi = at("phi", time=k) ** lengths[k - 1]
        away = at("away", was_away=before == "away", trend=sum(lengths[: k - 1]))
        return {"dead": 1 - phi, "away": phi * away, "here": phi * (1 - away) * within(k, history)}[
            now
        ]

    expected = []
    for whole, removed in zip(strings, lost, strict=True):
        own = until_lost(whole, removed)
        periods = [own[a:b] for a, b in itertools.pairwise(starts) if own[a:b]]
        first = next(k for k, x in enumerate(periods) if "1" in x)
        paths = itertools.product(["here", "away", "dead"], repeat=len(periods) - first - 1)
        later = sum(
            math.prod(
                step(k, *pair, periods[k])
                for k, pair in enumerate(itertools.pairwise(["here", *path]), first + 1)
            )
            for path in paths
        )
        missed = within(first, whole[starts[first] : starts[first + 1]].replace("1", "0"))
        expected.append(within(first, periods[first]) / (1 - missed) * later)
    np.testing.assert_allclose(at.by_row(), expected, rtol=1e-10)


@pytest.mark.parametrize("form", ["f", "growth"])
@settings(max_examples=6)
@given(seed=seeds)
def test_pradels_forms_by_enumeration(form, seed):
    lengths = [1, 0.5, 2, 1]
    strings, lost, data = random_histories(seed, 5, intervals=lengths)
    at = Point(cmr.jolly_seber(data, phi="~ time", **{form: "~ time"}), seed)
    at.part = at.part.with_signs(True)
    size, entries = 1, [1]
    for t, length in enumerate(lengths, 1):
        growth = np.exp(at.eta(form, time=t)) + at("phi", time=t) * (form == "f")
        entries.append(size * (growth**length - at("phi", time=t) ** length))
        size *= growth**length

    def chance(history, removed=False):
        def phi(t):
            return at("phi", time=t) ** lengths[t - 1]

        return oracle.jolly_seber(history, entries, phi, lambda _: at("p"), removed)

    caught = sum(entries) - chance("00000")
    expected = np.array([chance(*x) for x in zip(strings, lost, strict=True)]) / caught
    if (expected > 0).all():
        np.testing.assert_allclose(at.by_row(), expected, rtol=1e-9)
    else:
        assert form == "growth" and not np.isfinite(at.part.likelihood.total(at.beta)[0])


def test_the_three_forms_agree_where_each_is_saturated():
    data = examples.data("jolly_seber", N_super=2_000, intervals=[1, 2, 0.5, 1])
    a, b, c = (cmr.mle(cmr.jolly_seber(data, **{x: "~ time"})) for x in ("entry", "f", "growth"))
    assert [b.loglik, c.loglik] == pytest.approx([a.loglik] * 2, abs=1e-6)
    assert cmr.compare({"entry": a, "f": b})["delta"].max() < 1e-5
    assert b.n == c.n == a.n == (data.codes[:, :-1] > 0).sum()
    for name in ("N", "B", "f", "growth", "seniority"):
        ours, theirs = (examples.rows(x, name)[["estimate", "se"]].to_numpy() for x in (b, c))
        np.testing.assert_allclose(ours, theirs, rtol=1e-4)
    sizes = examples.rows(a, "N")["estimate"].to_numpy()
    growth = (sizes[1:] / sizes[:-1]) ** (1 / np.array(data.intervals))
    np.testing.assert_allclose(examples.rows(b, "growth")["estimate"], growth, rtol=1e-5)


def test_mle_lets_recruitment_be_negative_and_says_so_and_fit_does_not():
    design = dict(N_super=400, occasions=6, phi=0.8, p=0.5, growth=[1.1, 0.81, 1, 0.8, 1.2])
    model = cmr.jolly_seber(cmr.simulate("jolly_seber", seed=1, **design), growth="~ time")
    with pytest.warns(cmr.FitWarning, match="growth - phi is negative"):
        f = examples.rows(cmr.mle(model), "f")
    assert (f["estimate"] < 0).equals(f["note"] == "out of range") and f["estimate"].min() < 0
    assert examples.fit(model).idata.posterior["f"].min() > 0
    with pytest.raises(cmr.SpecError, match="only one of"):
        cmr.jolly_seber(examples.data("jolly_seber"), f="~ 1", growth="~ 1")


def test_the_posterior_of_n_is_the_exact_one():
    data = cmr.simulate("closed", N=60, occasions=4, p=0.2, seed=2)
    caught, captures, sizes = data.n_animals, (data.codes > 0).sum(), np.arange(data.n_animals, 5e4)
    # With p uniform and 1/N, p integrates to a beta function.
    log = special.gammaln(sizes) - special.gammaln(sizes - caught + 1)
    exact = special.softmax(log + special.betaln(captures + 1, 4 * sizes - captures + 1))
    draws = examples.fit(cmr.closed(data), draws=4_000).idata.posterior["N"].to_numpy().ravel()
    assert np.abs(stats.ecdf(draws).cdf.evaluate(sizes) - exact.cumsum()).max() < 0.02


def test_removal_sampling_gives_the_textbook_estimate():
    data = examples.histories(["10", "01"], freq=[-79, -28])
    sizes = [examples.rows(cmr.mle(cmr.closed(data, conditional=True)), "N").iloc[0]]
    same = cmr.closed(replace(data, lost=data.lost & False), p="~ seen_before", conditional=True)
    sizes.append(examples.rows(cmr.mle(same), "N").iloc[0])
    for size in sizes:  # Seber and Le Cren's two catches
        assert size["estimate"] == pytest.approx(79**2 / 51)
        assert size["se"] == pytest.approx(79 * 28 * np.sqrt(107) / 51**2, rel=1e-4)
    gof = examples.fit(
        cmr.closed(examples.histories(["100", "010", "001"], freq=[-80, -40, -20]))
    ).gof()
    assert gof.table.index.tolist() == ["overall"] and gof.table["p_value"].item() > 0.3


def test_results_say_what_n_rests_on():
    classes = dict(p={"mixture == 1": 0.1, "mixture == 2": 0.6}, pi=0.6)
    data = cmr.simulate("closed", N=400, occasions=7, seed=1, **classes)
    with pytest.warns(cmr.FitWarning, match="assumed form of heterogeneity"):
        assert "assumed form" in repr(cmr.mle(cmr.closed(data, p="~ mixture")))
    with pytest.warns(cmr.FitWarning, match="tail rests on the prior"):
        examples.fit(cmr.closed(examples.histories(["10", "01", "11"], freq=[20, 18, 2])))


def test_a_robust_design_has_the_sizes_that_were_asked_for_and_finds_them():
    design = dict(N=[3000, 3300, 2900, 3100], periods=[3, 2, 4, 3], intervals=[1, 2, 1], seed=1)
    away = {"was_away": 0.6, "not was_away": 0.2}
    data = cmr.simulate("robust", **design, phi=0.85, p=0.4, away=away)
    model = cmr.robust(data, away="~ was_away")
    for result in (cmr.mle(model), examples.fit(model)):
        table = result.summary()
        assert (
            abs(table["estimate"] - [0.85, 0.4, 0.2, 0.6, *design["N"]]) < 4 * table["se"]
        ).all()
    assert result.plot("N").axes[0].get_ylabel() == "Animals available (N)"


def test_periods_are_read_in_every_way_and_written_back(tmp_path):
    strings = ["1001011", "0110000", "0000101", "1000010"]
    table = pd.DataFrame({"ch": strings})
    data = cmr.read_histories(table, periods=[3, 2, 2], occasions=[2001, 2002, 2004])
    assert data.intervals == (0, 0, 1, 0, 2, 0) and data.period_labels == (2001, 2002, 2004)
    rows = [
        (f"A{k}", *[(2001, 1), (2001, 2), (2001, 3), (2002, 1), (2002, 2), (2004, 1), (2004, 2)][t])
        for k, history in enumerate(strings)
        for t in range(7)
        if history[t] == "1"
    ]
    others = [
        cmr.read_histories(table, intervals=[0, 0, 1, 0, 2, 0]),
        cmr.read_captures(
            pd.DataFrame(rows, columns=["id", "year", "night"]),
            period="year",
            time="night",
            occasions=[2001, 2002, 2004],
        ),
    ]
    for name in ("to_csv", "to_inp"):
        getattr(data, name)(path := tmp_path / f"data.{name[3:]}")
        others.append(cmr.read_histories(path))
        assert others[-1].period_labels == data.period_labels
    for other in others:
        assert (other.periods, other.intervals) == (data.periods, data.intervals)
        assert np.array_equal(other.codes, data.codes)


def test_a_design_is_not_taken_for_another():
    data = examples.data("robust")
    for method in (cmr.cjs, cmr.closed, cmr.jolly_seber, cmr.classical.chao, cmr.Histories.marray):
        with pytest.raises(cmr.DataError, match="Fit robust"):
            method(data)
    with pytest.raises(cmr.DataError, match="periods="):
        cmr.robust(examples.data("cjs"))
    with pytest.raises(cmr.DataError, match=r"adds up to 4|4 occasions|have 5"):
        cmr.read_histories(["10101", "01010"], periods=[2, 2])


def test_chapman_and_chao_match_published_examples():
    hares = cmr.classical.chapman(87, 14, 7)  # Skalski et al. (1983), as in Pollock et al. (1990)
    assert hares["estimate"] == 164 and hares["se"] ** 2 == pytest.approx(1283.33, abs=0.01)
    data = examples.histories(["10", "01", "11"], freq=[80, 7, 7])
    assert cmr.classical.chapman(data).equals(hares)
    cottontails = cmr.classical.chao([43, 16, 8, 6, 0, 2, 1])  # Chao (1987), Edwards and Eberhardt
    assert cottontails.round().tolist() == [134, 24, 102, 202]


def test_a_lasting_response_in_an_open_population_is_cautioned_about():
    with pytest.warns(cmr.FitWarning, match="entered late"):
        cmr.mle(examples.model("jolly_seber", p="~ seen_before"))


def test_a_period_has_no_size_where_it_was_not_surveyed():
    strings = ["1000", "0100", "1100", "1010", "0111", "0001", "..10", "..01", "..11"]
    table = pd.DataFrame({"ch": strings, "freq": 10, "site": list("AAAAAABBB")})
    data = cmr.read_histories(table, periods=[2, 2])
    for result in (cmr.mle(cmr.robust(data, by="site")), examples.fit(cmr.robust(data, by="site"))):
        rows = examples.rows(result, "N")
        assert rows[["site", "time"]].to_numpy().tolist() == [["A", 1], ["A", 2], ["B", 2]]
    with pytest.warns(cmr.DataWarning, match="Period 1 was surveyed for only some"):
        assert examples.rows(cmr.mle(cmr.robust(data)), "N")["time"].tolist() == [2]
    empty = ["100000 30;", "110000 12;", "100010 9;", "010011 5;", "000001 22;"]
    with pytest.warns(cmr.FitWarning, match=r"N\[time=2\] is 0 only because"):
        cmr.mle(cmr.robust(cmr.read_histories(empty, periods=[2, 2, 2])))


@pytest.mark.slow
def test_the_bootstrap_of_a_robust_design_agrees_with_its_standard_errors():
    result = cmr.mle(
        cmr.robust(cmr.simulate("robust", N=200, periods=[4] * 3, phi=0.8, p=0.5, seed=1))
    )
    table = cmr.bootstrap(
        result, replicates=40, seed=1, executor=examples.Inline(), progressbar=False
    )
    np.testing.assert_allclose(table["se"], result.summary()["se"], rtol=0.4)


def test_periods_must_follow_their_dates():
    dates = ["2020-11-01", "2020-11-02", "2021-02-01", "2021-01-03", "2021-01-04"]
    rows = pd.DataFrame({"id": list("abaab"), "date": dates, "session": [1, 1, 1, 2, 2]})
    with pytest.raises(cmr.DataError, match="2021-02-01 is in period 1, but is later"):
        cmr.read_captures(rows, period="session")
