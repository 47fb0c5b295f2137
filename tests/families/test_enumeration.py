"""Every family's likelihood against a sum over its hidden paths."""

import math
from dataclasses import replace

import numpy as np
import oracle
import pandas as pd
import pytest
from examples import histories
from hypothesis import given
from hypothesis import strategies as st
from oracle import Point
from scipy import integrate, stats

import bayes_cmr as cmr

pytestmark = pytest.mark.filterwarnings("ignore::bayes_cmr.DataWarning")
T = 5
seeds = st.integers(0, 2**31)
gaps = st.lists(st.sampled_from([0.5, 1, 2.25]), min_size=T - 1, max_size=T - 1)


def strings(symbols):
    one = st.text(symbols, min_size=T, max_size=T).filter(lambda x: x.strip("0."))
    return st.lists(one, min_size=1, max_size=8)


@given(strings("0011."), gaps, seeds, st.sampled_from(list(oracle.INVERSE)), st.booleans())
def test_cjs(chs, intervals, seed, link, extras):
    rng, chs = np.random.default_rng(seed), ["11101", *chs]
    x, lost = rng.normal(size=len(chs)), (rng.random(len(chs)) < 0.3) & (np.arange(len(chs)) > 0)
    mass, rain = rng.normal(size=(len(chs), T)), rng.normal(size=T)
    data = histories(chs, x=x, freq=np.where(lost, -2, 3), intervals=intervals)
    model = cmr.cjs(
        replace(data, varying={"mass": mass}),
        phi=cmr.Param("~ x + age + mass + rain", link=link),
        p=cmr.Param("~ time + x", fix={"time == 3": 0.4}),
        **({"tau": "~ cohort", "p_missed": "~ trend"} if extras else {}),
        time_covariates=pd.DataFrame({"rain": rain}, index=range(1, T + 1)),
    )
    at, times = Point(model, seed), np.append(0, np.cumsum(intervals))

    def expected(i, ch):
        first = ch.index("1")

        def phi(t):
            own = {"age": times[t - 1] - times[first], "mass": mass[i, t - 1], "rain": rain[t - 1]}
            return at("phi", link, x=x[i], **own) ** intervals[t - 1]

        def p(t):
            if extras and ch[t - 1] != "1":
                return at("p_missed", trend=times[t])
            return 0.4 if t == 2 else at("p", time=t + 1, x=x[i])

        return oracle.cjs(ch, phi, p, at("tau", cohort=first + 1) * extras, lost[i])

    np.testing.assert_allclose(at.by_row(), [expected(*x) for x in enumerate(chs)], rtol=1e-8)


@given(strings("0011."), seeds, st.integers(1, 2), st.integers(0, 2))
def test_recruitment(chs, seed, first_age, spread):
    chs = ["10011", *chs]
    early = ["1" in ch[ch.index("1") + 1 :][: first_age - 1] for ch in chs]
    stage = ["adult" if seen or i % 3 == 1 else "young" for i, seen in enumerate(early)]
    model = cmr.recruitment(
        histories(chs, stage=stage),
        first_age=first_age,
        full_age=first_age + spread,
        phi="~ time",
        phi_young="~ cohort",
        alpha="~ age + time",
        tau="~ 1",
        p_missed="~ 1",
    )
    at = Point(model, seed)

    def expected(ch, stage):
        hatch = ch.index("1")

        def p(t):
            seen = ch[t - 1] == "1" and (stage == "adult" or t - 1 > hatch)
            return at("p" if seen else "p_missed")

        def alpha(t):
            return 1 if t - hatch >= first_age + spread else at("alpha", age=t - hatch, time=t + 1)

        def phi(t):
            return at("phi", time=t)

        if stage == "adult":
            return oracle.cjs(ch, phi, p, at("tau"))
        return oracle.young(ch, first_age, at("phi_young", cohort=hatch + 1), alpha, phi, p)

    np.testing.assert_allclose(at.by_row(), list(map(expected, chs, stage)), rtol=1e-9)


def test_recruitment_matches_the_cell_probabilities_of_the_paper():
    """Eqs. 1 to 4 of Spendelow et al. (2002): first captures at ages 3 to 5, and an adult's."""
    s, phi, p, a3, a4 = 0.3, 0.85, 0.7, 0.6, 0.4
    q = 1 - p
    expected = {
        ("100100", "young"): s * a3 * p,
        ("100010", "young"): s * phi * (a3 * q + (1 - a3) * a4) * p,
        ("100001", "young"): s * phi**2 * (a3 * q * q + (1 - a3) * (a4 * q + 1 - a4)) * p,
        ("101000", "adult"): phi * q * phi * p,
    }
    alpha = cmr.Param(fix={"age == 3": a3, "age == 4": a4})
    for (ch, stage), value in expected.items():
        data = histories([ch, "100001"], stage=[stage, "young"], freq=[-1, -1])
        model = cmr.recruitment(
            data, first_age=3, full_age=5, phi=phi, p=p, phi_young=s, alpha=alpha
        )
        assert Point(model, 0).by_row()[0] == pytest.approx(value, rel=1e-12)


@given(seeds)
def test_prebreeding(seed):
    table = cmr.datasets.roseate_terns_1990()
    at, total = Point(cmr.prebreeding(table, phi="~ trend", p="~ cohort"), seed), 0
    for cohort, released, m, r, z in table[["cohort", "R", "m", "r", "z"]].to_numpy():
        phi, p, chi = (at(x, cohort=cohort, trend=cohort - 1978) for x in ("phi", "p", "chi"))
        fates = np.array([phi * p * (1 - chi), phi * p * chi, phi * (1 - p) * (1 - chi)])
        total += np.log([*fates, 1 - fates.sum()]) @ [r, m - r, z, released - m - z]
    assert at.part.likelihood.total(at.beta)[0] == pytest.approx(total, rel=1e-12)


@given(strings("01"), gaps, seeds, st.booleans(), st.booleans())
def test_jolly_seber(chs, intervals, seed, equal, skip):
    chs = ["11011", *chs]
    if skip:
        chs = [x for ch in chs if "1" in (x := f"{ch[:2]}.{ch[3:]}")]
    rng = np.random.default_rng(seed)
    sex, lost = np.resize(["F", "M"], len(chs)), rng.random(len(chs)) < 0.3
    data = histories(chs, sex=sex, freq=np.where(lost, -1, 2), intervals=intervals)
    model = cmr.jolly_seber(
        data, phi="~ time", p="~ sex + seen_last", entry="~ sex + trend", equal_shares=equal
    )
    at, times = Point(model, seed), np.append(0, np.cumsum(intervals))

    def chance(ch, sex, lost):
        odds = np.exp([at.eta("entry", sex=sex, trend=time) for time in times[:-1]])
        odds = np.append(1, odds if equal else odds * intervals / np.mean(intervals))
        return oracle.jolly_seber(
            ch,
            odds / odds.sum(),
            lambda t: at("phi", time=t) ** intervals[t - 1],
            lambda t: at("p", sex=sex, seen_last=t > 0 and ch[t - 1] == "1"),
            lost,
        )

    never = chs[0].replace("1", "0")
    expected = [
        chance(*x) / (1 - chance(never, x[1], False)) for x in zip(chs, sex, lost, strict=True)
    ]
    np.testing.assert_allclose(at.by_row(), expected, rtol=1e-9)


@st.composite
def broods(draw):
    first, size = draw(st.integers(0, 2)), draw(st.integers(1, 4))
    later = st.one_of(st.none(), st.integers(0, size))
    return [*[None] * first, size, *(draw(later) for _ in range(first + 1, T))]


@given(st.lists(broods(), max_size=4), gaps, seeds)
def test_brood(counts, intervals, seed):
    counts, times = [[3, 2, 3, 0, 1], *counts], np.append(0, np.cumsum(intervals))
    data = cmr.read_broods(np.array(counts, dtype=float), intervals=intervals)
    at = Point(cmr.brood(data, phi="~ age", p="~ time"), seed)

    def expected(row):
        hatch = times[next(t for t, x in enumerate(row) if x is not None)]
        return oracle.brood(
            row,
            lambda t: at("phi", age=times[t - 1] - hatch) ** intervals[t - 1],
            lambda t: at("p", time=t + 1),
        )

    np.testing.assert_allclose(at.by_row(), list(map(expected, counts)), rtol=1e-9)


@given(strings("00AB."), seeds, st.booleans())
def test_multistate(chs, seed, hidden):
    chs, states = ["AB0AB", "BA0BA", *chs], "ABX" if hidden else "AB"
    fix = {"move == 'A->X'": 0.3, "move == 'X->B'": 0} if hidden else None
    model = cmr.multistate(
        histories(chs),
        phi="~ state + time",
        psi=cmr.Param("~ move + trend", fix=fix),
        unobserved=list(states[2:]),
    )
    at = Point(model, seed)

    def psi(t, a, b):
        fixed = {"X": 0.3} if hidden and a == "A" else {}
        fixed |= {"B": 0} if a == "X" else {}
        odds = {
            x: math.exp(at.eta("psi", move=f"{a}->{x}", trend=t - 1) * (x != a)) for x in states
        }
        free = sum(odds[x] for x in states if x not in fixed)
        return fixed.get(b, odds[b] / free * (1 - sum(fixed.values())))

    def expected(ch):
        return oracle.multistate(
            ch,
            states,
            lambda t, state: at("phi", time=t, state=state),
            psi,
            lambda t, state: 0 if state == "X" else at("p", state=state),
        )

    np.testing.assert_allclose(at.by_row(), list(map(expected, chs)), rtol=1e-9)


def test_individual_effects_match_adaptive_integration():
    chs = ["11011", "10000", "01101", "00110"]
    at = Point(cmr.cjs(histories(chs), p="~ time + (1 | animal)"), 3)
    sd = at.beta[-1] = 1.3

    def expected(ch):
        def given_effect(z):
            def p(t):
                return oracle.INVERSE["logit"](at.eta("p", time=t + 1) + sd * z)

            return stats.norm.pdf(z) * oracle.cjs(ch, lambda t: at("phi"), p)

        return integrate.quad(given_effect, -9, 9)[0]

    np.testing.assert_allclose(at.by_row(), list(map(expected, chs)), rtol=1e-6)


@pytest.mark.parametrize(
    ("ch", "changes", "expected"),
    [
        ("101", {}, 0.16),
        ("1.1", {}, 0.32),
        ("11", {"intervals": [2]}, 0.32),
        ("110", {}, 0.24),
        ("110", {"freq": [-1]}, 0.40),
    ],
)
def test_histories_worked_by_hand(ch, changes, expected):
    model = cmr.cjs(histories([ch], **changes), phi=0.8, p=0.5)
    assert math.exp(cmr.mle(model).loglik) == pytest.approx(expected, rel=1e-12)
