"""The language of formulas and conditions: read whole, read rightly, or refused."""

import itertools
import json
import sys
import traceback
from pathlib import Path

import examples
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from formula_cells import CELLS, NEW, fingerprint
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_cmr as cmr
from bayes_cmr.data import query
from bayes_cmr.design.coefficients import Design
from bayes_cmr.design.formula import Formula, Matrix
from bayes_cmr.errors import kept_warnings
from bayes_cmr.results import format_1

AGE, TREND, MASS, WET = (CELLS[name].to_numpy() for name in ("age", "trend", "mass", "wet"))
TIME, MALE = np.asarray(CELLS["time"]), (CELLS["sex"] == "M").to_numpy()
#: From release 0.1.0: a formula, whether it was read rightly, and its `fingerprint`.
RELEASED = Path(__file__).with_name("released_designs.jsonl").read_text().splitlines()


def matrix(text, cells=CELLS):
    return Matrix(Formula(text), cells)


def test_the_released_designs_are_kept_if_right_and_can_be_rebuilt_if_not():
    for text, right, labels, sums in map(json.loads, RELEASED):
        for reading in [format_1.formula(text)] + [text] * right:
            assert fingerprint(reading) == (labels, pytest.approx(sums, rel=1e-6, abs=1e-6)), text


@pytest.mark.parametrize(
    ("inside", "expected"),
    [
        ("(age > 0) + (age > 1)", np.minimum(AGE, 2)),
        ("(age > 0) - wet", 1 * (AGE > 0) - WET),
        ("-wet", -1 * WET),
        ("exp(wet)", np.exp(1.0 * WET)),
        ("k * k", CELLS["k"].astype(int) ** 2),
        ("(trend + 2000) ** 6", (TREND + 2000.0) ** 6),
        ("-mass ** 2", -(MASS**2)),
        ("2 ^ age ^ 2", 2 ** (AGE**2)),
        ("mass * 10 ** -3 + 1e-2", MASS / 1000 + 0.01),
        ("trend - age - 1", TREND - AGE - 1),
        ("trend %% 2 + trend %/% 2", TREND % 2 + TREND // 2),
        ("0 < age < 3", (AGE == 1) | (AGE == 2)),
        ("age > 0 & sex == 'M' | wet", ((AGE > 0) & MALE) | WET),
        ("wet or age > 0 and not sex == 'M'", WET | ((AGE > 0) & ~MALE)),
        ("!age == 2 && wet == TRUE", (AGE != 2) & WET),
        ("~wet", ~WET),
        ("time in [2, 3]", TIME < 4),
        ("time %in% c(2, 3)", TIME < 4),
        ("time not in (2, 3)", TIME > 3),
        ("isin(time, [2, 3])", TIME < 4),
        ("time > 2.5", TIME > 2),
        ("size > 'small'", CELLS["size"] != "small"),
        ("log(log) + `in` * in + io.open", np.log(CELLS.log) + CELLS["in"] ** 2 + CELLS["io.open"]),
    ],
)
def test_the_inside_of_a_call(inside, expected):
    np.testing.assert_allclose(matrix(f"~ 0 + I({inside})").values[:, 0], 1.0 * expected)


@pytest.mark.parametrize("name", ["np", "C", "c", "Sum", "not", "and", "lambda", "_x", "a.b", "é"])
def test_any_name_is_a_column(name):
    design = matrix(f"~ {name} + I({name} * 2)", pd.DataFrame({name: [1.0, 2, 4]}))
    assert design.values.tolist() == [[1, 1, 2], [1, 2, 4], [1, 4, 8]]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("~ sex/time", "Intercept, sex, sex:time"),
        ("~ (sex + site)/mass - 1", "sex, site, sex:site:mass"),
        ("~ sex:site + sex", "Intercept, sex, sex:site"),
        ("~ sex * site - site:sex", "Intercept, sex, site"),
        ("~ (sex + site) * (sex + site)", "Intercept, sex, site, sex:site"),
        ("~ (age + mass + wet)^2 - wet - 1", "age, mass, age:mass, age:wet, mass:wet"),
        ("~ 0 + I((age + 1) * trend)", "I(age + 1 * trend)"),
        (
            "~ 0 + I((age + 1) * trend) + I(age + 1 * trend)",
            "I((age + 1) * trend), I(age + 1 * trend)",
        ),
    ],
)
def test_the_algebra_of_terms(text, names):
    assert ", ".join(term.name for term in matrix(text).terms) == names


def test_a_lone_interaction_of_three_factors_has_a_column_for_each_cell():
    values = matrix("~ sex:site:time").values
    assert values.shape[1] == np.linalg.matrix_rank(values) == 2 * 3 * 4


def test_classes_can_be_counted_ordered_and_coded():
    labels = matrix("~ 0 + C((age > 0) + (age > 1))").labels
    assert [label[-3:] for label in labels] == ["[0]", "[1]", "[2]"]
    design = matrix("~ C(site, Sum, levels=['c', 'b', 'a'])")
    assert design.at(pd.DataFrame({"site": ["c", "a"]})).tolist() == [[1, 1, 0], [1, -1, -1]]


PRODUCTS = st.lists(
    st.sampled_from(["sex", "site", "time", "size", "mass", "wet"]), min_size=1, max_size=4
)


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.lists(PRODUCTS, min_size=1, max_size=4), st.booleans())
def test_a_design_spans_just_what_indicators_of_its_terms_span(products, intercept):
    columns = [np.ones(len(CELLS))] * intercept
    for product in products:
        parts = [pd.get_dummies(CELLS[[x]]).to_numpy(float).T for x in set(product)]
        columns += [np.prod(choice, axis=0) for choice in itertools.product(*parts)]
    full = np.column_stack(columns)
    ours = matrix(f"~ {int(intercept)} + " + " + ".join(map(":".join, products))).values
    ranks = {np.linalg.matrix_rank(x) for x in (full, ours, np.hstack([full, ours]))}
    assert len(ranks) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("~ wet time", "'time' is not allowed where it stands"),
        ("~ wet, time", "', time' is not allowed"),
        ("~ wet) + time", r"'\) \+ time' is not allowed"),
        ("~ sex[M]", "not allowed"),
        ("~ age > 0", "inside a call"),
        ("~ mass + mass^2", r"I\(mass \*\* 2\)"),
        ("~ (sex + site - 1)", "outside any parentheses"),
        ("~ (1 | site) * mass", "apart"),
        ("~ (1 | site/time)", "apart"),
        ("~ isin(time, 2, 3)", r"time in \[2, 3\]"),
        ("~ I(time == 2 | 3)", r"x in \[2, 3\]"),
        ("~ I(time %in% 2:3)", "write a list"),
        ("~ I(age in trend)", "list of values"),
        ("~ I(age > 0 == wet)", "two ways"),
        ("~ I(sex = 'M')", "write =="),
        ("~ minimum(age, 2, trend)", r"minimum\(a, b\)"),
        ("~ log(mass, 10)", r"log\(x\)"),
        ("~ log(mass, out=age)", r"log\(x\)"),
        ("~ poly(mass, 2, 3)", "True or False"),
        ("~ bs(mass, 40, degree=30)", "from 0 to 15"),
        ("~ C(sex, site)", "write a factor like"),
        ("~ T(site, 'z')", "one of the levels a, b, c"),
        ("~ I(C(age) == 1)", "factor made by C"),
        ("~ I(time * 2)", "trend"),
        ("~ factor(age)", "Use C,"),
        ("~ io.open + I(io.open['a']('ran', 'w'))", "not allowed"),
        ("~ I(mass * 9 ** 9 ** 9)", "not a finite number"),
        ("~ " + "(" * 900 + "age" + ")" * 900, "too deeply"),
        ("~ I(age" + "+1" * 900 + ")", "too many operations"),
        ("~ " + "*".join(f"I(age + {k})" for k in range(40)), "terms is more than the limit"),
        ("~ " + ":".join(f"C(age > {k})" for k in range(40)), "too many factors"),
    ],
    ids=lambda text: text[:30],
)
def test_what_could_be_misread_is_refused(text, message):
    with pytest.raises(cmr.SpecError, match=message):
        matrix(text)


def test_a_prior_may_name_a_term_as_written_or_as_labelled():
    for key in ("I((age + 1) * trend)", "I(age+1*trend)"):
        prior = pm.Normal.dist()
        block = Design("phi", cmr.Param("~ I((age + 1) * trend)", prior={key: prior}), CELLS)
        assert block.priors[-1].dist is prior


@pytest.mark.parametrize(
    "condition",
    [
        "age > 0 & sex == 'M' | wet",
        "~(age > 1) and not wet",
        "1 <= age < 3 or site in ['a', 'c']",
        "site != ['a', 'b']",
        "age in trend",
        "-age ** 2 + trend // 2 > mass % 3 - 4  # a comment",
        "`body mass` > 1.5e0",
    ],
)
def test_conditions_agree_with_pandas(condition):
    assert query.select(condition, CELLS).tolist() == CELLS.eval(condition).tolist()


def test_a_condition_takes_the_repr_of_any_level():
    levels = ["it's", 'a "b"', "both ' and \"", "back\\slash", "a & b # c", "new\nline"]
    for level in levels:
        chosen = query.select(f"x == {level!r}", pd.DataFrame({"x": levels}))
        assert chosen.tolist() == [other == level for other in levels]


def test_occasions_compare_in_their_own_order():
    months = ["Jan", "Feb", "Mar", "Apr", "May"]
    phi = cmr.Param(fix={"time > 'Feb'": 0.5})
    result = cmr.mle(cmr.cjs(examples.data("cjs", occasions=months), phi=phi))
    fixed = result.predict("phi", {"time": months[:4]})["estimate"] == 0.5
    assert fixed.tolist() == [False, False, True, True]


@pytest.mark.parametrize(
    ("family", "name", "formula", "message"),
    [
        ("cjs", "phi", "~ 0 + I(age > 0)", "where age = 0, so it is pinned there at 0.5"),
        ("cjs", "phi", cmr.Param("~ 0 + trend", link="log"), "where trend = 0.* at 1 "),
        ("multistate", "psi", "~ 0 + I(state == 'A')", "where state = B.*reference outcome"),
    ],
)
def test_a_cell_that_no_coefficient_reaches_is_reported(family, name, formula, message):
    with pytest.warns(cmr.DataWarning, match=message):
        examples.model(family, **{name: formula})


def test_a_cell_that_is_fixed_or_has_a_random_effect_is_reached():
    for phi in (cmr.Param("~ 0 + I(age > 0)", fix={"age == 0": 0.5}), "~ 0 + (1 | time)"):
        with kept_warnings() as kept:
            examples.model("cjs", phi=phi)
        assert not kept


ATOMS = [*("sex", "time", "size", "age", "mass", "wet", "io.open", "`body mass`", "Sum", "None")]
ATOMS += ["0", "1", "2", "0.5", "1e999", "9" * 30, "'M'", "'a'", "TRUE", "[]", "[2, 'a']", "[[1]]"]
OPERATORS = [*"+-*/:%<&|,=", "**", "//", "==", "!=", ">=", "in"]
CALLS = [*"ICSTc", "Sum", "Treatment", "poly", "bs", "scale", "center"]
CALLS += ["log", "abs", "minimum", "clip", "where", "isin", "open"]
KEYWORDS = ["", "", "", "levels=", "knots=", "df=", "lower_bound=", "invert=", "max=", "raw="]
WELL_FORMED = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(OPERATORS), inner).map(" ".join),
        st.builds("{}({})".format, st.sampled_from([*CALLS, "", "-", "!"]), inner),
        st.builds(
            "{}({}, {}{})".format, st.sampled_from(CALLS), inner, st.sampled_from(KEYWORDS), inner
        ),
        st.builds("{}({}, {}, {})".format, st.sampled_from(CALLS), inner, inner, inner),
    ),
    max_leaves=6,
)
JUMBLE = st.lists(st.sampled_from([*ATOMS, *OPERATORS, *CALLS, *"()[]{}'`\\.~#"]), max_size=10)


@pytest.fixture(scope="module")
def events():
    """What the interpreter reports, while this list starts with True, of running or writing."""
    seen = [False]

    def listen(event, arguments):
        writes = event == "open" and set(str(arguments[1])) & set("wax+")
        runs = event in ("exec", "os.system", "subprocess.Popen")
        if seen[0] and (writes or runs) and "importlib" not in str(traceback.extract_stack()):
            seen.append((event, arguments))

    sys.addaudithook(listen)
    return seen


@settings(max_examples=600, deadline=None, derandomize=True)
@given(WELL_FORMED | WELL_FORMED.map("I({})".format) | JUMBLE.map(" ".join) | st.text(max_size=12))
def test_any_text_gives_a_result_or_a_spec_error(events, text):
    def as_formula():
        if set(Formula(text).variables) <= set(CELLS):
            design = matrix(text)
            np.testing.assert_allclose(design.at(CELLS[5:9]), design.values[5:9], atol=1e-9)
            design.at(NEW)

    for read in (as_formula, lambda: query.select(text, CELLS)):
        events[0] = True
        try:
            read()
        except cmr.SpecError:
            pass
        finally:
            events[0] = False
    assert events == [False]


@pytest.mark.parametrize(
    "phi", ["~ I(time in [2, 33])", cmr.Param("~ 1", fix={"cohort == 33 | time == 2": 0.5})]
)
def test_an_occasion_that_the_study_lacks_is_warned_of(phi):
    with pytest.warns(cmr.DataWarning, match="phi names 33, but the occasions are 1, 2, 3, 4, 5"):
        examples.model("cjs", phi=phi)
