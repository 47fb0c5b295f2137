"""The likelihood's paths agree with each other, and stay sound at the extremes."""

import examples
import numpy as np
import pytest
from examples import histories
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import Point

import bayes_cmr as cmr
from bayes_cmr.backend.models import part_of
from bayes_cmr.engine import elementary, separable
from bayes_cmr.engine.likelihood import Likelihood

seeds = st.integers(0, 2**31)


@pytest.mark.parametrize("family", ["cjs", "recruitment"])
@settings(max_examples=10)
@given(seed=seeds)
def test_histories_and_their_marray_have_one_likelihood(family, seed):
    data = examples.data(family, seed)
    formulas = {"phi": "~ time", "p": "~ trend", "tau": "~ time", "p_missed": "~ 1"}
    a, b = (Point(examples.model(family, x, **formulas), seed) for x in (data, data.marray()))
    assert a.terms == b.terms
    assert len({x.part.family.sample_size(x.part.assembly) for x in (a, b)}) == 1
    np.testing.assert_allclose(
        *(np.append(*x.part.likelihood.total(x.beta)) for x in (a, b)), 1e-10, 1e-9
    )


@given(seeds)
@settings(max_examples=10)
def test_broods_of_one_are_cjs(seed):
    data = examples.data("cjs", seed)
    counts = np.where(np.arange(5) < data.first_capture[:, None], np.nan, data.codes)
    formulas = {"phi": "~ age", "p": "~ time"}
    a, b = (
        Point(cmr.cjs(data, **formulas), seed),
        Point(cmr.brood(cmr.read_broods(counts), **formulas), seed),
    )
    assert a.part.likelihood.total(a.beta)[0] == pytest.approx(
        b.part.likelihood.total(b.beta)[0], rel=1e-12
    )


@settings(max_examples=15)
@given(
    seeds,
    st.sampled_from(["~ time + x", "~ x + y + age", "~ x * sex + time", "~ x"]),
    st.sampled_from(["~ time", "~ y + sex", 0.5, cmr.Param("~ time + y", fix={"time == 3": 0.9})]),
    st.sampled_from([1, 8, 20]),
)
def test_the_fast_path_equals_the_general_one(seed, phi, p, scale):
    rng = np.random.default_rng(seed)
    codes = examples.data("cjs", seed, releases=400).codes
    chs = ["".join(map(str, row)) for row in codes]
    chs = [f"{ch[:3]}.{ch[4]}" if "1" in ch[:3] and k % 2 else ch for k, ch in enumerate(chs)]
    x, y = rng.normal(size=(2, len(chs)))
    data = histories(
        chs, x=x, y=y, sex=rng.choice(["F", "M"], len(x)), freq=rng.choice([1, 3, -1], len(x))
    )
    at = Point(cmr.cjs(data, phi=phi, p=p), seed)
    fast, beta = at.part.likelihood, at.beta * scale
    assert separable.fields(fast.chain, fast.rows, fast.counts) is not None
    general = Likelihood(fast.chain, fast.rows, fast.counts)
    np.testing.assert_allclose(
        np.append(*fast.total(beta)), np.append(*general.total(beta)), 1e-9, 1e-7
    )


def test_long_studies_and_fixed_extremes_keep_finite_gradients():
    chs = ["1" + "0" * 998 + "1", "1" * 1000, "10" * 500]
    part = part_of(cmr.cjs(histories(chs)))
    value, gradient = part.likelihood.total(np.zeros(2))
    assert value == pytest.approx((999 + 999 + 998) * np.log(0.25) + np.log(0.75))
    assert np.isfinite(gradient).all()
    fixed = {"time == 2": 1, "time == 3": 0}
    part = part_of(
        cmr.cjs(histories(["1101", "1100"]), phi="~ time", p=cmr.Param("~ 1", fix=fixed))
    )
    assert all(
        np.isfinite(np.append(*part.likelihood.total(np.full(4, x)))).all() for x in (-40, 0, 40)
    )


def test_impossible_data_score_minus_infinity_and_are_named():
    model = cmr.cjs(histories(["111", "101"]), p=1)
    assert part_of(model).likelihood.total(np.zeros(1))[0] == -np.inf
    for method in (cmr.mle, cmr.fit):
        with pytest.raises(cmr.DataError, match="history 101 in row 2"):
            method(model)


def test_the_work_does_not_grow_with_the_animals():
    sizes = [
        part_of(
            cmr.cjs(examples.data("cjs", releases=n, occasions=8), phi="~ time")
        ).likelihood.buffer.size
        for n in (5_000, 50_000)
    ]
    assert sizes[1] <= 1.05 * sizes[0]


@given(st.floats(-690, 690))
def test_the_vectorisable_exp_and_log(x):
    assert elementary.exp(x) == pytest.approx(np.exp(x), rel=1e-15, abs=0)
    assert elementary.log(np.exp(x)) == pytest.approx(np.log(np.exp(x)), rel=1e-15, abs=0)
