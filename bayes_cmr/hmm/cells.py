"""The combinations of variables that a chain meets: a parameter's *cells*.

A *use* is one `Probability` of a parameter. It is *touched* at some (contexts, occasions).
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array, distinct, distinct_rows
from bayes_cmr.data.marray import MArray
from bayes_cmr.errors import SpecError, listing
from bayes_cmr.hmm.layout import MARKING_VARIABLES, YIELDING, Layout
from bayes_cmr.hmm.steps import Probability


def given_by_steps(layout: Layout, use: Probability) -> list[str]:
    """The variables that the steps give a use, but for those that a user's covariate hides."""
    return [name for name in use.variables if name not in YIELDING or name not in layout.names]


def places(layout: Layout, use: Probability, touched: Array) -> tuple[Array, Array]:
    """The context of each touched place, and the occasion at which it reads its variables."""
    contexts, occasions = np.nonzero(touched)
    if use.at != "end":
        occasions = occasions - 1 if use.at == "start" else layout.first[contexts]
    return contexts, occasions


def find_cells(
    layout: Layout, names: Sequence[str], uses: Sequence[Probability], touched: Sequence[Array]
) -> tuple[pd.DataFrame, list[Array]]:
    """The distinct values of some variables, and which each touched place of each use has."""
    given = [name for name in names if name in given_by_steps(layout, uses[0])]
    others = [name for name in names if name not in given]
    numbers, examples, sizes = [], [], list[int]()
    for use, mask in zip(uses, touched, strict=True):
        contexts, occasions = places(layout, use, mask)
        number, first = distinct(layout.keys(others, contexts, occasions), len(contexts))
        numbers.append(number + sum(sizes))
        examples.append(np.stack([contexts[first], occasions[first]]))
        sizes.append(len(first))
    frame = layout.frame(others, *np.hstack(examples))
    for name in given:
        values = [use.variables[name] for use in uses]
        column, levels = np.repeat(values, sizes), list(dict.fromkeys(values))
        frame[name] = column if column.dtype == bool else pd.Categorical(column, levels)
    number, first = distinct_rows(frame)
    return frame[list(names)].iloc[first].reset_index(drop=True), [number[x] for x in numbers]


def check_marray(name: str, variables: Sequence[str], layout: Layout, touched: Array) -> None:
    """Refuse variables that an m-array does not hold for a parameter."""
    if not isinstance(layout.data, MArray):
        return
    forgotten = [x for x in variables if x in MARKING_VARIABLES]
    if forgotten and not layout.new[touched.any(axis=1)].all():
        raise SpecError(
            f"{name} depends on {listing(forgotten)}, but an m-array forgets when a "
            "recaptured animal was marked. Fit the histories instead; or, for low survival "
            "just after marking, use tau."
        )
    if "marked" in variables:
        raise SpecError(
            f"{name} depends on marked, which in an m-array describes a release and "
            "would last until the next capture. For an effect of first capture, use tau."
        )
