"""The names and coordinates of the axes of a model's variables."""

from typing import Any

import pandas as pd

from bayes_cmr.data import MArray
from bayes_cmr.design.values import Quantity
from bayes_cmr.hmm.compiled import CompiledModel


def axis(quantity: Quantity, prefix: str) -> dict[str, list[Any]]:
    """The dimension of a quantity's variable, with its coordinates; empty for a scalar."""
    rows, stem = quantity.rows, prefix.replace("::", "_") + quantity.name
    if len(rows) == 1 and rows.columns.empty:
        return {}
    first = rows.iloc[:, 0] if len(rows.columns) else pd.Series([None])
    if first.notna().all() and first.is_unique and first.map(type).nunique() == 1:
        return {f"{stem}_{first.name}".replace("/", "_"): first.tolist()}
    labels = pd.Series(quantity.labels)
    repeat = labels.groupby(labels).cumcount()
    return {f"{stem}_cell": labels.where(repeat == 0, labels + " #" + repeat.astype(str)).tolist()}


def observed_axes(compiled: CompiledModel, prefix: str) -> dict[str, Any]:
    """The two dimensions of the observed variable."""
    stem = prefix.replace("::", "_")
    row = "release" if isinstance(compiled.records, MArray) else compiled.family.individual
    return {
        stem + row: range(len(compiled.individuals)),
        f"{stem}occasion": list(compiled.records.occasions),
    }
