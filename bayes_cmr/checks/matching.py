"""Which rows of different models stand for the same thing, and when none do."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.design.values import Quantity
from bayes_cmr.errors import SpecError, listing
from bayes_cmr.models.part import Part
from bayes_cmr.models.report import in_order


def cells_of(quantity: Quantity) -> pd.DataFrame:
    """The variables of each cell of a quantity, and the `_row` that reports it."""
    if quantity.cells is None:
        return quantity.rows.assign(_row=range(len(quantity.rows)))
    return quantity.cells


def matched(
    tables: Sequence[pd.DataFrame], how: Literal["inner", "outer"] = "inner"
) -> tuple[pd.DataFrame, Array]:
    """The cells that any of the tables tells apart, and (tables, cells) each one's row, or -1."""
    joined = pd.DataFrame({"_all": [0]})
    for k, cells in enumerate(tables):
        joined = joined.merge(cells.rename(columns={"_row": f"_row{k}"}).assign(_all=0), how=how)
    columns = [f"_row{k}" for k in range(len(tables))]
    cells, rows = joined.drop(columns=["_all", *columns]), joined[columns].fillna(-1)
    order = in_order(cells)
    cells = cells.astype({x: object for x in cells if cells[x].dtype.kind not in "iuf"})
    return cells.iloc[order].reset_index(drop=True), rows.to_numpy(dtype=int)[order].T


def cells_in_use(part: Part, quantity: Quantity, variables: set[str]) -> pd.DataFrame:
    """`cells_of`, spelled out over those of `variables` at which the parameter applies.

    A constant says nothing of an age at which its model has no such parameter, and an effect of
    age cannot be met at every time.
    """
    cells = cells_of(quantity)
    for component in part.components.values():
        if component.quantities[0].cells is quantity.cells:
            settings = component.settings(variables)
            if component.name == "p" and "p_missed" in part.specs and "seen_last" in variables:
                settings = settings.assign(seen_last=True)
            return cells.assign(_all=0).merge(settings.assign(_all=0)).drop(columns="_all")
    return cells


def _digest(part: Part, name: str) -> int:
    """A number that changes with a variable's value for any history, but not with their order."""
    layout = part.layout
    if name in layout.time_covariates:
        frame = layout.time_covariates[[name]].dropna()
        counts = np.ones(len(frame), dtype=np.uint64)
    else:
        values = layout.varying[name] if name in layout.varying else layout.covariates[[name]]
        frame = pd.DataFrame(values).iloc[layout.context].reset_index(drop=True)
        frame = pd.concat([frame, pd.DataFrame(layout.coded)], axis=1, ignore_index=True)
        counts = part.records.counts.astype(np.uint64)
    frame = frame.astype({x: float if frame[x].dtype.kind in "iufb" else str for x in frame})
    hashes = pd.util.hash_pandas_object(frame, index=name in layout.time_covariates)
    return int((hashes.to_numpy() * counts).sum())


def _covariates(part: Part) -> set[str]:
    used = {name for component in part.components.values() for name in component.variables}
    layout = part.layout
    return {*layout.covariates, *layout.varying, *(used & set(layout.time_covariates))}


def require_same_terms(parts: Mapping[Any, Part]) -> None:
    """Refuse models whose parameters, times or covariates are not the same things."""
    for (first, a), (second, b) in combinations(parts.items(), 2):
        problem = ""
        if a.family != b.family:
            problem = f"one is {a.family} and the other {b.family}. Average models of one family"
        elif not np.allclose(a.records.intervals, b.records.intervals, rtol=1e-9, atol=0):
            spans = " and ".join(f"({listing(x.records.intervals, 4)})" for x in (a, b))
            problem = f"their intervals are {spans}. Count time in the same unit for both"
        elif list(a.records.occasions) != list(b.records.occasions):
            problem = "their occasions have different labels. Give both the same occasions"
        elif changed := [
            x for x in sorted(_covariates(a) & _covariates(b)) if _digest(a, x) != _digest(b, x)
        ]:
            problem = f"their {changed[0]} has different values. Give the two versions two names"
        if problem:
            raise SpecError(f"{first!r} and {second!r} cannot be averaged: {problem}.")


def require_same_meaning(name: str, parts: Mapping[Any, Part]) -> None:
    """Refuse a quantity that has one name in these models, and several meanings."""
    (first, meaning), *others = ((key, part.meaning(name)) for key, part in parts.items())
    for key, other in others:
        if other != meaning:
            raise SpecError(
                f"{name} cannot be averaged: it is {meaning} in {first!r}, and {other} in {key!r}. "
                "Make the models agree in that, or average something else with parameter=."
            )
