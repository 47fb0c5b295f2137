"""Models written as tables: against matrices multiplied by hand, and against the fixed families."""

import pickle
import warnings
from dataclasses import replace
from functools import reduce

import examples
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from oracle import Point

import bayes_cmr as cmr
from bayes_cmr.backend.models import part_of

CJS = dict(
    start={"alive": "rest"},
    steps=[{"alive": {"alive": "phi", "dead": "rest"}}],
    events=[{"alive": {"1": "p", "0": "rest"}}],
    per_time=["phi"],
)
UNCERTAIN = examples.options("multievent")


def sites(names):
    return dict(
        start=dict.fromkeys(names[:-1], "pi") | {names[-1]: "rest"},
        steps=[
            {x: {x: "phi", "dead": "rest"} for x in names},
            {x: {y: "rest" if x == y else "psi" for y in names} for x in names},
        ],
        events=[{x: {x: "p", "0": "rest"} for x in names}],
        per_time=["phi"],
    )


def random_row(rng, outcomes, names):
    outcomes = rng.permutation(outcomes)[: rng.integers(2, len(outcomes) + 1)].tolist()
    entries = [*names, *names, 0.15]
    return {x: entries[rng.integers(len(entries))] for x in outcomes[1:]} | {outcomes[0]: "rest"}


def random_tables(rng):
    states, seen = ["A", "B", "C"], ["near", "far"]
    return dict(
        start=random_row(rng, states, ["pi", "a"]),
        steps=[
            {x: {x: "phi", "dead": "rest"} for x in states},
            {x: random_row(rng, states, ["a", "b", "c"]) for x in states[: rng.integers(2, 4)]},
        ],
        events=[
            {x: random_row(rng, [*seen, "0"], ["d", "e"]) for x in states},
            {x: random_row(rng, ["1", "2", "3"], ["g", "e"]) for x in seen},
        ],
        per_time=["phi"],
    )


def by_matrices(tables, at, data, row):
    """The probability of a history, and of each state given it, from the tables as matrices."""
    labels = ["start", "A", "B", "C", "dead", "near", "far", "0", "1", "2", "3"]

    def matrix(table, t, length=1.0, otherwise=None):
        result = np.eye(len(labels))
        if otherwise:
            result[1:5] = result[labels.index(otherwise)]
        for origin, own in table.items():
            numbers = {x: y for x, y in own.items() if not isinstance(y, str)}
            odds = {
                x: np.exp(at.eta(y, move=f"{origin}->{x}", trend=data.times[t]))
                if y != "rest"
                else 1
                for x, y in own.items()
                if x not in numbers
            }
            left = 1 - sum(numbers.values())
            shares = numbers | {x: left * y / sum(odds.values()) for x, y in odds.items()}
            if "phi" in own.values():
                shares = {origin: shares[origin] ** length, "dead": 1 - shares[origin] ** length}
            result[labels.index(origin)] = [shares.get(x, 0) for x in labels]
        return result

    def shown(t, first=False):
        code = data.codes[row, t]
        if code < 0:
            return np.ones(len(labels))
        seen = matrix(tables["events"][0], t, otherwise="0")
        if first:
            seen[:, labels.index("0")] = 0
            seen /= np.maximum(seen.sum(axis=1, keepdims=True), 1e-300)
        return (seen @ matrix(tables["events"][1], t))[:, labels.index(["0", *data.states][code])]

    first = data.first_capture[row]
    end = data.last_capture[row] if data.lost[row] else len(data.occasions) - 1
    moves = [
        reduce(np.matmul, [matrix(x, t - 1, data.intervals[t - 1]) for x in tables["steps"]])
        * shown(t)
        for t in range(first + 1, end + 1)
    ]
    start = matrix({"start": tables["start"]}, first)[0] * shown(first, first=True)
    joint = [
        reduce(np.matmul, moves[:k], start) * reduce(np.matmul, [*moves[k:], np.eye(11)]).sum(1)
        for k in range(len(moves) + 1)
    ]
    return joint[0].sum(), np.array(joint)[:, 1:5] / joint[0].sum()


@settings(max_examples=25)
@given(seed=st.integers(0, 10_000))
def test_any_tables_match_their_matrices(seed):
    rng = np.random.default_rng(seed)
    tables = random_tables(rng)
    names = {
        y
        for t in [{"": tables["start"]}, *tables["steps"], *tables["events"]]
        for x in t.values()
        for y in x.values()
    }
    names = [x for x in names if isinstance(x, str) and x != "rest"]
    truth = dict.fromkeys(names, 0.25) | {"phi": 0.8}
    design = dict(releases=[8] * 4, occasions=4, intervals=[1, 0.5, 2], seed=seed)
    try:
        data = cmr.simulate("multievent", **design, **tables, **truth)
    except cmr.SpecError as error:
        assume("cannot be reached" not in str(error) and "no earlier table" not in str(error))
        raise
    codes = np.where((rng.random(data.codes.shape) < 0.15) & (data.codes == 0), -1, data.codes)
    data = replace(data, codes=codes, lost=rng.random(len(codes)) < 0.15)
    with warnings.catch_warnings(action="ignore", category=cmr.DataWarning):
        at = Point(cmr.multievent(data, **tables, **dict.fromkeys(names, "~ move + trend")), seed)
    expected = [by_matrices(tables, at, data, row) for row in range(len(codes))]
    np.testing.assert_allclose(at.by_row(), [chance for chance, _ in expected], rtol=1e-9)

    likelihood, moves = at.part.likelihood, 1e-5 * np.eye(at.part.size)
    slopes = (likelihood.totals(at.beta + moves)[0] - likelihood.totals(at.beta - moves)[0]) / 2e-5
    np.testing.assert_allclose(likelihood.total(at.beta)[1], slopes, rtol=1e-6, atol=1e-6)

    decoded = at.states().reindex(state=["A", "B", "C", "dead"], fill_value=0).to_numpy()
    for row, (_, states) in enumerate(expected):
        own = decoded[row, data.first_capture[row] :][: len(states)]
        np.testing.assert_allclose(own, np.where(np.isnan(own), np.nan, states), atol=1e-9)
        assert np.isfinite(own[0]).all()


def test_cjs_as_tables_is_cjs_and_takes_its_kernel():
    weight = {"w": lambda rng, n: rng.normal(size=n)}
    data = examples.data("cjs", covariates=weight)
    formulas = {"phi": "~ time + w", "p": "~ 1"}
    ours, theirs = cmr.multievent(data, **CJS, **formulas), cmr.cjs(data, **formulas)
    assert np.array_equal(*(part_of(x).likelihood.buffer for x in (ours, theirs)))
    table = cmr.compare({"tables": cmr.mle(ours), "cjs": cmr.mle(theirs)})
    assert table["delta"].max() < 1e-8


def test_multistate_as_tables_differs_by_the_term_for_start():
    design = dict(releases={"A": 30, "B": 20, "C": 10}, intervals=[1, 2, 1, 0.5])
    data = examples.data("multistate", **design)
    formulas = {"phi": "~ state", "p": "~ state", "psi": "~ move"}
    ours = cmr.mle(cmr.multievent(data, **sites("ABC"), **formulas, pi="~ state"))
    theirs = cmr.mle(cmr.multistate(data))
    first = np.array([120, 80, 40])
    assert ours.loglik - theirs.loglik == pytest.approx(first @ np.log(first / 240), abs=1e-6)
    for name in formulas:
        a, b = (examples.rows(x, name)[["estimate", "se"]].to_numpy() for x in (ours, theirs))
        np.testing.assert_allclose(a, b, atol=1e-5)
    assert examples.rows(ours, "pi")["estimate"].tolist() == pytest.approx([1 / 2, 1 / 3])
    assert ours.predict("psi", {"state": "B", "to": "C"})["estimate"].item() == pytest.approx(
        theirs.predict("psi", {"move": "B->C"})["estimate"].item(), abs=1e-5
    )
    with pytest.raises(cmr.SpecError, match="cannot be compared"):
        cmr.compare({"tables": ours, "multistate": theirs})


def test_two_parameters_and_a_number_share_a_row():
    tables = CJS | {"events": [{"alive": {"1": "a", "2": "b", "3": 0.1, "0": "rest"}}]}
    design = dict(releases=400, occasions=5, covariates={"sex": ["F", "M"]}, seed=1)
    data = cmr.simulate("multievent", **design, **tables, phi=0.8, a=0.4, b=0.2)
    model = cmr.multievent(data, **tables, b="~ sex")
    for result in (cmr.mle(model), examples.fit(model)):
        table = result.summary()
        truth = table["parameter"].map({"phi": 0.8, "a": 0.4, "b": 0.2, "a_rest": 0.3})
        assert len(table) == 7 and ((table["estimate"] - truth).abs() < 3 * table["se"]).all()
        women = table.query("sex == 'F'")["estimate"]
        assert women.sum() == pytest.approx(0.9)
        predicted = result.predict("a", {"state": "alive", "sex": "F"})["estimate"].item()
        assert predicted == pytest.approx(women.iloc[0])


def changed(table, origin, row, kind="steps"):
    tables = [dict(x) for x in UNCERTAIN[kind]]
    tables[table][origin] = row
    return {kind: tables}


MISTAKES = {
    r"steps\[0\], row 'A'.*no 'rest'": changed(0, "A", {"A": "phi", "dead": 0.1}),
    r"steps\[1\], row 'B'.*above 1": changed(1, "B", {"A": 0.7, "dead": 0.6, "B": "rest"}),
    r"steps\[1\], row 'B'.*more than one": changed(1, "B", {"A": "rest", "B": "rest"}),
    r"steps\[1\], row 'B'.*'1 - psi' is neither": changed(1, "B", {"A": "psi", "B": "1 - psi"}),
    r"steps\[0\], row '.'.*Did you mean": changed(0, "B", {"B": "phi", "daed": "rest"}),
    r"steps\[1\], row 'A'.*'b' has no row.*mean 'B'": changed(1, "A", {"b": "psi", "A": "rest"}),
    r"steps\[1\], row 'C'.*cannot be reached": changed(1, "C", {"A": "psi", "C": "rest"}),
    r"steps\[0\], row 'A'.*alone": changed(0, "A", {"A": "phi", "B": 0.1, "dead": "rest"}),
    r"events\[1\], row 'seen C'.*no earlier": changed(1, "seen C", {"1": 1}, "events"),
    r"events\[0\], row 'A'.*how 'sen A'": changed(
        0, "A", {"sen A": "p", "seen A": "q", "0": "rest"}, "events"
    ),
    r"events\[0\], row 'A'.*show nothing": changed(
        1, "seen A", {"1": "sure", "0": "rest"}, "events"
    ),
    r"start: 'dead' is never seen": {"start": {"A": "pi", "B": "pi", "dead": "rest"}},
    r"start: the name 'data'": {"start": {"A": "data", "B": "rest"}},
    r"events\[0\], row 'A'.*for steps": {"per_time": ["p"]},
    r"per_time names 'fi'": {"per_time": ["fi"]},
    r"no argument 'pis'.*'pi'": {"pis": "~ 1"},
    r"each class as a state": {"p": "~ mixture"},
    r"limit of 50": {"steps": [{str(k): {str(k + 1): 1} for k in range(60)}]},
    r"limit of 200": {"steps": [dict.fromkeys(range(1_000_000))]},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_names_the_table_and_the_row(message):
    with pytest.raises(cmr.SpecError, match=message):
        cmr.multievent(examples.histories(["123", "301"]), **UNCERTAIN | MISTAKES[message])


def test_data_that_the_tables_cannot_give_are_refused():
    with pytest.raises(cmr.DataError, match=r"row 2 has '4'.*events\[1\]"):
        cmr.multievent(examples.histories(["123", "401"]), **UNCERTAIN)
    one_way = UNCERTAIN | changed(1, "B", {"B": 1})
    with pytest.raises(cmr.DataError, match=r"201 in row 2.*occasion 3.*from 'B', 'dead'.*row 'B'"):
        cmr.multievent(examples.histories(["123", "201"]), **one_way)
    with pytest.raises(cmr.DataError, match=r"'2' at occasion 1.*start"):
        cmr.multievent(examples.histories(["123", "202"]), **UNCERTAIN | {"start": {"A": 1}})


CLASSES = dict(
    start={"shy": "pi", "bold": "rest"},
    steps=[{x: {x: "phi", "dead": "rest"} for x in ("shy", "bold")}],
    events=[{x: {"1": "p", "0": "rest"} for x in ("shy", "bold")}],
)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_states_that_could_swap_labels_come_lowest_first(seed):
    design = dict(releases=300, occasions=8, phi=0.85, pi=0.4, p=[0.8, 0.2], seed=seed)
    data = cmr.simulate("multievent", **design, **CLASSES)
    model = cmr.multievent(data, **CLASSES, p="~ state")
    maximum = cmr.mle(model)
    assert maximum.loglik == pytest.approx(cmr.mle(cmr.cjs(data, p="~ mixture")).loglik, abs=1e-6)
    for result in (maximum, examples.fit(model)):
        assert examples.rows(result, "p")["estimate"].tolist() == pytest.approx(
            [0.2, 0.8], abs=0.06
        )


def test_draws_that_blend_swapped_labels_are_reported():
    design = dict(releases=60, occasions=7, phi=0.85, pi=0.5, p=[0.7, 0.35], seed=1)
    model = cmr.multievent(cmr.simulate("multievent", **design, **CLASSES), **CLASSES, p="~ state")
    with warnings.catch_warnings(record=True, action="always") as caught:
        examples.fit(model)
    assert any("swap their labels" in str(x.message) for x in caught)


def test_the_tables_are_shown_as_text_and_drawn():
    odd = "<b>$x$"
    tables = dict(start={odd: 1}, steps=[{odd: {odd: "phi", "dead": "rest"}}])
    model = cmr.multievent(examples.data("cjs"), **tables, events=[{odd: {1: "p", 0: "rest"}}])
    view = cmr.tables(model)
    assert view.frames["events[0]"].to_numpy().tolist() == [["p", "rest"], ["", "1"]]
    assert model._repr_html_() == view._repr_html_() and "<b>" not in view._repr_html_()
    texts = [x.get_text() for x in view.plot().axes[0].texts]
    assert {r"<b>\$x\$", "phi", "p", "steps[0]"} <= set(texts)
    with pytest.raises(cmr.SpecError, match="Only a model made by multievent"):
        cmr.tables(examples.model("cjs"))


def test_a_study_takes_tables_and_they_travel():
    design, pool = examples.DESIGNS["multievent"], examples.Inline()
    options = dict(replicates=6, seed=1, executor=pool, progressbar=False)
    found = cmr.study("multievent", design, model={"p": "~ state"}, **options)
    rows = examples.rows(found.table, "p")
    assert rows["truth"].tolist() == [0.6, 0.6] and (rows["bias"].abs() < 0.1).all()
    part = part_of(examples.model("multievent"))
    copy = pickle.loads(pickle.dumps(part))
    assert copy.likelihood.total(part.start)[0] == part.likelihood.total(part.start)[0]


@pytest.mark.parametrize(
    ("message", "change"),
    [
        ("row 'A', no history has 'O'", changed(0, "A", {"seen A": "p", "O": "rest"}, "events")),
        ("'B' has no row in steps", {"steps": [sites("A")["steps"][0], UNCERTAIN["steps"][1]]}),
        ("no parameter is in per_time", {"per_time": []}),
        ("psi is a chance of leaving", {"per_time": ["phi", "psi"]}),
    ],
)
def test_tables_that_were_hardly_meant_are_doubted(message, change):
    data = examples.data("multievent", intervals=[1, 2, 1, 2])
    with pytest.warns(cmr.DataWarning, match=message):
        cmr.multievent(data, **UNCERTAIN | change)


def test_predict_refuses_an_entry_that_is_not_the_parameters():
    result = cmr.mle(examples.model("multievent"))
    for name, cell in [("pi", {"state": "B"}), ("psi", {"state": "A", "to": "A"})]:
        with pytest.raises(cmr.SpecError, match="names no outcome"):
            result.predict(name, cell)


def test_a_study_refuses_true_values_whose_labels_the_estimates_would_swap():
    design = dict(releases=200, occasions=7, pi=0.3, phi=0.85, **CLASSES)
    options = dict(model={"p": "~ state"}, replicates=2, seed=1, progressbar=False)
    with pytest.raises(cmr.SpecError, match="swap their labels"):
        cmr.study("multievent", design | {"p": [0.8, 0.2]}, executor=examples.Inline(), **options)
