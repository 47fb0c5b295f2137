"""The vectorised kernel equals the general one, for every family and at the extremes."""

from dataclasses import replace

import examples
import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_cmr as cmr
from bayes_cmr import families
from bayes_cmr.engine import lanes, simd, tape
from bayes_cmr.engine.jit import pack
from bayes_cmr.engine.likelihood import Likelihood, value_and_gradient
from bayes_cmr.hmm.compiled import compile_model

pytestmark = pytest.mark.filterwarnings("ignore::bayes_cmr.DataWarning")
COVARIATES = {"w": lambda rng, n: rng.normal(size=n), "sex": ["F", "M", "M"]}
FORMULAS = [
    "~ 1",
    "~ w",
    "~ time * w",
    "~ sex + w + (1 | {individual})",
    "~ w + (1 | time)",
    0.5,
    *(cmr.Param("~ w + time", link=link) for link in ("probit", "cloglog")),
    cmr.Param("~ sex", link="log"),
    cmr.Param("~ w", fix={"sex == 'F'": 0.7}),
]
#: What else each family is tried with.
EXTRAS = {
    "cjs": [{"tau": "~ w"}, {"p_missed": "~ w"}],
    "recruitment": [{"alpha": "~ w + age", "tau": "~ 1", "p_missed": "~ 1"}],
    "jolly_seber": [{"entry": "~ time + w"}, {"entry": 0.1}, {"p": "~ seen_last + w"}],
    "multistate": [{"psi": "~ move + w"}, {"psi": "~ move + (1 | animal)", "unobserved": "X"}],
}


def awkward(family, rng):
    """With frequencies, losses and, where the family allows, uneven intervals and dots."""
    n = examples.DESIGNS[family]["occasions"]
    uneven = family not in ("recruitment", "prebreeding") and rng.random() < 0.5
    intervals = (
        rng.choice([0.3, 1, 2.5], n - isinstance(examples.data(family), cmr.Histories | cmr.Broods))
        if uneven
        else None
    )
    data = examples.data(family, rng, covariates=COVARIATES, intervals=intervals)
    if not hasattr(data, "codes"):
        return data
    codes, counts = data.codes, rng.integers(1, 4, len(data.codes))
    if not families.FAMILIES[family].population:
        codes = np.where((codes == 0) & (rng.random(codes.shape) < 0.1), -1, codes)
    lost = (rng.random(len(codes)) < 0.1) & isinstance(data, cmr.Histories)
    return replace(data, codes=codes, counts=counts, lost=lost)


def both(compiled):
    """The general likelihood, and the buffer of the lanes whether or not they would pay."""
    general = Likelihood(compiled.chain, compiled.layout.rows, compiled.layout.counts)
    fields = tape.fields(general.chain, general.rows, general.counts, general.buffer)
    return general, fields and pack(fields)


def in_lanes(buffer, beta):
    gradient = np.empty(len(beta))
    return np.append(lanes.total(buffer.ctypes.data, beta, gradient), gradient)


@pytest.mark.parametrize("family", examples.quick("cjs", "jolly_seber", "multistate", "live_dead"))
@settings(max_examples=25)
@given(seed=st.integers(0, 2**31))
def test_lanes_equal_the_general_kernel(family, seed):
    rng, record = np.random.default_rng(seed), families.FAMILIES[family]
    formulas = [FORMULAS[k] for k in rng.choice(len(FORMULAS), 2, replace=False)]
    formulas = [
        x.format(individual=record.individual) if isinstance(x, str) else x for x in formulas
    ]
    arguments = examples.having(family, phi=formulas[0], p=formulas[1])
    arguments |= rng.choice([{}, *EXTRAS.get(family, ())]) | examples.options(family)
    compiled = compile_model(record, awkward(family, rng), arguments)
    general, buffer = both(compiled)
    np.testing.assert_allclose(
        in_lanes(buffer, compiled.start), np.append(*general.total(compiled.start)), 1e-10, 1e-8
    )
    fast = Likelihood(general.chain, general.rows, general.counts)
    fast.buffer = buffer
    for spread in (0.3, 3, 30, 300):  # the last ones underflow, and fall back
        beta = compiled.start + spread * rng.normal(size=compiled.size)
        np.testing.assert_allclose(
            np.append(*fast.total(beta)), np.append(*general.total(beta)), 1e-8, 1e-6
        )


def test_a_long_study_underflows_in_lanes_and_is_still_exact():
    w = np.random.default_rng(0).normal(size=200)
    data = examples.histories(["1" + "01" * 300] * 200, w=w)
    compiled = compile_model(families.FAMILIES["cjs"], data, {"p": "~ w", "tau": 0.5})
    buffer, beta = compiled.likelihood.buffer, np.zeros(3)
    assert np.isnan(in_lanes(buffer, beta)[0])
    expected = 200 * (600 * np.log(0.25) + np.log(0.5))
    assert compiled.likelihood.total(beta)[0] == pytest.approx(expected, rel=1e-10)
    assert value_and_gradient(beta, buffer)[0] == pytest.approx(expected, rel=1e-10)


def test_a_covariate_that_changes_with_time():
    data = examples.data("cjs")
    data = replace(data, varying={"mass": np.random.default_rng(0).normal(size=data.codes.shape)})
    compiled = compile_model(families.FAMILIES["cjs"], data, {"phi": "~ mass", "p": "~ mass * age"})
    (general, buffer), beta = both(compiled), np.linspace(-0.5, 0.5, compiled.size)
    np.testing.assert_allclose(in_lanes(buffer, beta), np.append(*general.total(beta)), 1e-10)


def test_lanes_are_chosen_where_animals_share_little():
    data = examples.data("cjs", covariates=COVARIATES, releases=200)
    for phi, chosen in {"~ time + sex": False, "~ time + w": True}.items():
        compiled = compile_model(families.FAMILIES["cjs"], data, {"phi": phi})
        assert tape.pays(compiled.chain, compiled.layout.rows) == chosen


def test_a_softmax_fixed_for_some_animals_takes_the_general_path():
    psi = cmr.Param("~ move + w", fix={"move == 'A->B' and sex == 'F'": 0.1})
    data = examples.data("multistate", covariates=COVARIATES)
    compiled = compile_model(families.FAMILIES["multistate"], data, {"psi": psi})
    general, buffer = both(compiled)
    assert buffer is None
    assert compiled.likelihood.total(compiled.start)[0] == general.total(compiled.start)[0]


@numba.njit
def _elementary(table):
    at = table.ctypes.data
    exp, expm1 = simd.exp_and_expm1(simd.load(at, 0))
    simd.store(at, 1, exp)
    simd.store(at, 2, expm1)
    simd.store(at, 3, simd.log(exp))


@given(st.lists(st.floats(-690, 690), min_size=simd.WIDTH, max_size=simd.WIDTH))
def test_vector_exp_and_log(xs):
    table = np.tile(xs, (4, 1))
    _elementary(table)
    np.testing.assert_allclose(table[1:], [np.exp(xs), np.expm1(xs), np.log(table[1])], 2e-15)
