"""Which new cells the fitted ones determine."""

import numpy as np
import pandas as pd
import pytest

from bayes_cmr import Param
from bayes_cmr.design.coefficients import Design
from bayes_cmr.errors import kept_warnings


def grid(**levels):
    index = pd.MultiIndex.from_product(levels.values(), names=list(levels))
    return index.to_frame(index=False).astype({"sex": "category"})


@pytest.mark.parametrize("formula", ["~ sex * site", "~ 0 + sex:site", "~ S(sex) * S(site)"])
@pytest.mark.parametrize("empty", range(6))
def test_an_empty_cell_is_not_estimable_whichever_it_is(formula, empty):
    cells = grid(sex=["F", "M"], site=["a", "b", "c"]).astype("category")
    seen, free = cells.index != empty, np.ones(6, dtype=bool)
    block = Design("phi", Param(formula), cells[seen])
    assert block.estimable_at(cells, free).tolist() == seen.tolist()
    assert block.estimable_at(cells, seen).all()
    assert Design("phi", Param("~ sex + site"), cells[seen]).estimable_at(cells, free).all()


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-9, 0), (1e9, 0), (1, 2000)])
@pytest.mark.parametrize("only", [0, 2])
def test_a_slope_needs_two_values_in_any_units(unit, origin, only):
    cells = grid(sex=["F", "M"], x=origin + unit * np.array([0, 1, 2, 2.01, 50]))
    seen = cells.iloc[[0, 1, 2, 5 + only]]
    with kept_warnings():
        block = Design("phi", Param("~ sex * x"), seen)
    estimable = block.estimable_at(cells, np.ones(10, dtype=bool))
    assert np.flatnonzero(estimable).tolist() == [0, 1, 2, 3, 4, 5 + only]
