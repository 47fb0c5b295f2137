"""No result depends on the order of the rows."""

from dataclasses import replace

import examples
import numpy as np
import pandas as pd
import pytest
from examples import FAMILIES
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_cmr as cmr

READERS = {cmr.Histories: cmr.read_histories, cmr.Broods: cmr.read_broods}


def awkward(family, seed):
    """Data with groups, losses on capture, and for broods, several hatchings on uneven days."""
    changes = (
        {"releases": [15, 15, 15], "intervals": [1, 2, 1, 2, 1, 2]} if family == "brood" else {}
    )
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


@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000), p=st.sampled_from(["~ sex", "~ time"]))
def test_an_mle_ignores_the_order_of_rows(family, seed, p):
    data = awkward(family, seed)
    phi = "~ C(age > 1)" if family == "brood" else "~ time"
    a, b = (examples.model(family, x, phi=phi, p=p) for x in (data, reordered(data, seed)))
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
        in_order(examples.fit(examples.model(family, x, p="~ sex")).summary())
        for x in (data, reordered(data, 1))
    )
    assert a["note"].equals(b["note"])
    assert ((a["estimate"] - b["estimate"]).abs() <= 0.15 * a["se"]).all()
