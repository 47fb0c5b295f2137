"""Which rows of different models stand for the same thing, and when none do."""

import hashlib
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array, distinct
from bayes_cmr.design.values import Quantity
from bayes_cmr.errors import SpecError, listing
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.hmm.summary_rows import in_order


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


def cells_in_use(compiled: CompiledModel, quantity: Quantity, variables: set[str]) -> pd.DataFrame:
    """`cells_of`, spelled out over those of `variables` at which the parameter applies.

    A constant says nothing of an age at which its model has no such parameter, and an effect of
    age cannot be met at every time.
    """
    cells = cells_of(quantity)
    for submodel in compiled.submodels.values():
        if submodel.quantities[0].cells is quantity.cells:
            settings = submodel.settings(variables)
            if (
                submodel.name == "p"
                and "p_missed" in compiled.specification.parameters
                and "seen_last" in variables
            ):
                settings = settings.assign(seen_last=True)
            return cells.assign(_all=0).merge(settings.assign(_all=0)).drop(columns="_all")
    return cells


def _digest(compiled: CompiledModel, name: str) -> int:
    """A number that changes with a variable's value for any history, but not with their order."""
    layout = compiled.layout
    if name in layout.occasions.covariates:
        frame = layout.occasions.covariates[[name]].dropna()
        counts = np.ones(len(frame), dtype=np.uint64)
    else:
        values = layout.varying[name] if name in layout.varying else layout.covariates[[name]]
        frame = pd.DataFrame(values).iloc[layout.context].reset_index(drop=True)
        frame = pd.concat([frame, pd.DataFrame(layout.coded)], axis=1, ignore_index=True)
        counts = compiled.records.counts.astype(np.uint64)
    frame = frame.astype({x: float if frame[x].dtype.kind in "iufb" else str for x in frame})
    hashes = pd.util.hash_pandas_object(frame, index=name in layout.occasions.covariates)
    return int((hashes.to_numpy() * counts).sum())


def _covariates(compiled: CompiledModel) -> set[str]:
    used = {name for submodel in compiled.submodels.values() for name in submodel.variables}
    layout = compiled.layout
    return {*layout.covariates, *layout.varying, *(used & set(layout.occasions.covariates))}


def _fingerprint(compiled: CompiledModel) -> str:
    """A digest of the observations, whatever the order of their rows and their covariates."""
    data, coded = compiled.records, compiled.layout.coded
    keys = np.column_stack([coded, data.lost]).astype(np.int8)
    number, first = distinct(keys.T, len(keys))
    order = np.lexsort(keys[first].T)
    counts = np.bincount(number, data.counts).astype(np.int64)[order]
    return hashlib.sha256(keys[first][order].tobytes() + counts.tobytes()).hexdigest()


def require_same_data(a: CompiledModel, b: CompiledModel) -> None:
    """Refuse models whose likelihoods are of different things."""
    first, second = (x.family.likelihood_of(x.layout) for x in (a, b))
    if first != second:
        raise SpecError(
            f"These likelihoods cannot be compared: one is of {first}, and the "
            f"other of {second}. Fit models of one kind to one data set."
        )
    if _fingerprint(a) != _fingerprint(b):
        raise SpecError(
            "These results are for different data, so their likelihoods cannot be "
            "compared. Fit every model to the same animals and occasions."
        )


def require_same_terms(parts: Mapping[Any, CompiledModel]) -> None:
    """Refuse models whose parameters, times or covariates are not the same things."""
    for (first, a), (second, b) in combinations(parts.items(), 2):
        problem = ""
        if a.family.name != b.family.name:
            problem = f"one is {a.family.name} and the other {b.family.name}. Keep to one family"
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


def require_same_meaning(name: str, parts: Mapping[Any, CompiledModel]) -> None:
    """Refuse a quantity that has one name in these models, and several meanings."""
    (first, meaning), *others = ((key, compiled.meaning(name)) for key, compiled in parts.items())
    for key, other in others:
        if other != meaning:
            raise SpecError(
                f"{name} cannot be averaged: it is {meaning} in {first!r}, and {other} in {key!r}. "
                "Make the models agree in that, or average something else with parameter=."
            )
