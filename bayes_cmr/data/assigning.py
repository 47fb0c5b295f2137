"""A user's new covariate, lined up with the rows of the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.errors import DataError, listing
from bayes_cmr.text import spell


def _by_label(name: str, values: pd.Series, ids: Array | None, n: int) -> pd.Series:
    """A Series is never taken by position: its index holds the marks, or the rows' numbers."""
    labels, numbers = pd.Index(values.index.map(spell)), [str(k) for k in range(n)]
    marks = numbers if ids is None else list(map(spell, ids))
    if labels.has_duplicates:
        raise DataError(f"{name} has two values for {labels[labels.duplicated()][0]!r}. Keep one.")
    is_by_row = labels.tolist() == numbers or (
        set(labels) == set(numbers) and set(marks) != set(numbers)
    )
    # The row numbers of a larger table would pass for these rows, or for marks that are numbers.
    counts_rows = values.index.name is None and values.index.equals(pd.RangeIndex(len(values)))
    if (ids is None or counts_rows) and set(labels) not in (set(numbers), set(marks)):
        raise DataError(
            f"The index of {name} must hold marks, or number the {n} rows from 0; and query "
            "numbers them anew. Use assign before query, or pass a list or a function."
        )
    place = labels.get_indexer(pd.Index(numbers if is_by_row else marks))
    if (place < 0).any():
        raise DataError(
            f"{name} has no value for the marks {listing(np.array(marks)[place < 0], 5)}. Give "
            "each one, if only NaN; or pass a list, in the order of the rows."
        )
    return values.iloc[place]


def lined_up(
    name: str, values: Any, ids: Array | None, shape: tuple[int, ...]
) -> pd.Series | Array:
    """A column with a value for each row; or an array of `shape`, (rows, occasions)."""
    if isinstance(values, Mapping | pd.Series):
        values = _by_label(name, pd.Series(values), ids, shape[0])
    elif np.ndim(values) == 0:
        values = [values] * shape[0]
    if np.shape(values) == shape and np.asarray(values).dtype.kind in "iufb":
        return np.asarray(values, dtype=float)
    if np.shape(values) != shape[:1]:
        raise DataError(
            f"{name} has the shape {np.shape(values)}. Give a value for each of the {shape[0]} "
            f"rows of .covariates, or numbers for each row and each of the {shape[1]} occasions."
        )
    column = pd.Series(values).reset_index(drop=True).infer_objects()
    if column.dtype.kind in "iufb" or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    return column.map(spell).where(column.notna()).astype("category")
