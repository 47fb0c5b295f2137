"""Counts drawn by history follow the same law as histories drawn one by one."""

from dataclasses import replace

import examples
import numpy as np
import pandas as pd
import pytest
from examples import FAMILIES
from oracle import Point
from scipy import stats

import bayes_cmr as cmr


def crowded(data):
    if isinstance(data, pd.DataFrame):
        return data.assign(**{name: 500 * data[name] for name in "Rmrz"})
    if isinstance(data, cmr.Histories):
        data = replace(data, lost=np.arange(len(data.codes)) % 7 == 0)
    return replace(data, counts=500 * data.counts)


MODELS = {family: (family, lambda data: data, {}) for family in FAMILIES} | {
    "m-array": ("cjs", cmr.Histories.marray, {"tau": "~ 1", "p_missed": "~ 1"}),
    "memory": ("jolly_seber", lambda data: data, {"p": "~ seen_last"}),
}


@pytest.mark.parametrize(("family", "form", "formulas"), MODELS.values(), ids=MODELS)
def test_counts_follow_the_law_of_single_animals(family, form, formulas):
    data = crowded(form(examples.data(family, occasions=5)))
    at, rng = Point(examples.model(family, data, **formulas), 2), np.random.default_rng(0)
    contexts, codes, counts = at.part.replicate(at.beta, rng)
    assert len(counts) < counts.sum() / 10 and counts.sum() == len(at.part.individuals)

    singles = at.part.layout.context[at.part.individuals], at.part.simulate(at.beta, rng)
    keys = np.vstack([np.column_stack([contexts, codes]), np.column_stack(singles)])
    kind = np.unique(keys, axis=0, return_inverse=True)[1]
    table = np.array(
        [
            np.bincount(kind[: len(counts)], counts, kind.max() + 1),
            np.bincount(kind[len(counts) :], minlength=kind.max() + 1),
        ]
    )
    rare = table.sum(axis=0) < 10
    assert abs(table[0, rare].sum() - table[1, rare].sum()) <= 4 * np.sqrt(table[:, rare].sum())
    assert stats.chi2_contingency(table[:, ~rare]).pvalue > 0.001


def test_a_probability_above_1_is_refused():
    data = crowded(examples.data("cjs"))
    at = Point(cmr.cjs(data, phi=cmr.Param("~ trend", link="log")), 0)
    with pytest.raises(cmr.SpecError, match="above 1"):
        at.part.replicate(np.array([-0.5, 0.3, 0]), np.random.default_rng(0))
