"""Quantities that are a function of two parameters, such as `growth = phi + f`."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import distinct_rows
from bayes_cmr.design.values import NUMPY, Quantity
from bayes_cmr.hmm import summary_rows
from bayes_cmr.hmm.assembly import Assembly
from bayes_cmr.hmm.cells import find_cells
from bayes_cmr.hmm.submodel import Submodel


def _shared_cells(a: Submodel, b: Submodel, more: list[str]) -> pd.DataFrame:
    """The variables of both, wherever both apply. They must be read at the same occasion."""
    uses, touched = [], []
    for (x, in_a), (y, in_b) in itertools.product(
        *(zip(z.uses, z.touched, strict=True) for z in (a, b))
    ):
        if all(y.variables.get(name, value) == value for name, value in x.variables.items()):
            uses.append(replace(x, variables={**x.variables, **y.variables}))
            touched.append(in_a & in_b)
    cells = find_cells(a.layout, list(dict.fromkeys([*more, *a.outer, *b.outer])), uses, touched)[0]
    if len(cells):
        cells = cells.assign(**summary_rows.means(cells, a.layout, 1) | a.averaged | b.averaged)
    return cells.iloc[distinct_rows(cells)[1]].reset_index(drop=True)


def of_two(
    assembly: Assembly,
    name: str,
    parameters: tuple[str, str],
    function: Callable[[Any, Any], Any],
    probability: bool = True,
    over_interval: bool = False,
) -> list[Quantity]:
    """The quantity, in a list; or none, if the two parameters never meet.

    With `over_interval`, the first parameter is raised to the length of each interval.
    """
    if not set(parameters) <= set(assembly.submodels):
        return []
    submodels = [assembly.submodels[parameter] for parameter in parameters]
    lengths = np.array(assembly.layout.data.intervals if over_interval else [1.0])
    uneven = len(set(lengths)) > 1
    if not len(cells := _shared_cells(submodels[0], submodels[1], ["time"] * uneven)):
        return []
    power = lengths[cells["time"].cat.codes] if uneven else np.full(len(cells), lengths[0])
    a, b = (submodel.at(cells[submodel.outer])[1] for submodel in submodels)
    keys = [key for x in (a, b) for key in (summary_rows.signature(x.design), x.fixed)]
    fixed, arbitrary = a.constant & b.constant, a.undetermined | b.undetermined
    rows, pick, cells = summary_rows.merged_rows(cells, [*keys, power], fixed)

    def compute(beta: Any, xp: Any = NUMPY) -> Any:
        with np.errstate(divide="ignore", invalid="ignore"):
            return function(a(beta, xp)[..., pick] ** power[pick], b(beta, xp)[..., pick])

    quantity = Quantity(name, rows, compute, fixed[pick], probability)
    return [replace(quantity, cells=cells, arbitrary=arbitrary[pick])]
