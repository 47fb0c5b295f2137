"""Checks on the numbers and tables that the closed-form functions take."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.errors import DataError, listing, suggest


def numbers(
    values: Any,
    name: str,
    *,
    low: float = -np.inf,
    high: float = np.inf,
    positive: bool = False,
    whole: bool = False,
    missing: bool = False,
    infinite: bool = False,
    remedy: str = "",
) -> Array:
    """`values` as a new array of floats from `low` to `high`; NaN and infinity only if allowed."""
    try:
        if isinstance(values, pd.Series | pd.DataFrame):
            array = values.to_numpy(dtype=float, na_value=np.nan, copy=True)
        else:
            array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold numbers only ({error}).") from None
    bounds = [f"at least {low:g}"] * (low > -np.inf) + [f"at most {high:g}"] * (high < np.inf)
    for bad, expected in [
        (np.isnan(array) & (not missing), "a number"),
        (np.isinf(array) & (not infinite), "finite"),
        (positive & (array <= 0), "above 0"),
        ((array < low) | (array > high), " and ".join(bounds)),
        (whole & (np.floor(array) < array), "a whole number"),
    ]:
        if bad.any():
            at = tuple(np.argwhere(bad)[0].tolist())
            labelled = isinstance(values, pd.Series)
            place = f" at {values.index[at[0]]}" if labelled else f" at {list(at)}" if at else ""
            raise DataError(
                f"{name} must be {expected}, and is {array[at]:g}{place}. {remedy}".strip()
            )
    return array


def number(value: Any, name: str, **limits: Any) -> float:
    """`numbers`, for a single one."""
    array = numbers(value, name, **limits)
    if array.size != 1:
        raise DataError(f"{name} must be one number, not {array.size}.")
    return array.item()


def same_labels(**inputs: Any) -> pd.Index | None:
    """The index that the pandas inputs share. They are used by position, so it must be one."""
    indexes = {k: v.index for k, v in inputs.items() if isinstance(v, pd.Series | pd.DataFrame)}
    first = next(iter(indexes), None)
    if first is None:
        return None
    for name, index in indexes.items():
        if not index.equals(indexes[first]):
            raise DataError(
                f"{name} is labelled {listing(index)}, but {first} is labelled "
                f"{listing(indexes[first])}. Select the same rows of both, in the same order, "
                "with .loc."
            )
    return indexes[first]


def labelled_table(
    table: pd.DataFrame, columns: Sequence[str], labels: Sequence[str], start: int = 1
) -> pd.DataFrame:
    """`table` indexed by the first of `labels` that it has, or by an index of its own."""
    table = table.rename(columns=lambda name: str(name).strip())
    if table.empty or not table.columns.is_unique:
        raise DataError("The table needs at least one row, and a different name for each column.")
    for name in columns:
        if name not in table:
            raise DataError(
                f"The table needs the columns {listing(columns)}, and has no {name!r}. "
                + suggest(name, table)
            )
    label = next((name for key in labels for name in table if name.lower() == key), None)
    if label is not None:
        table = table.set_index(label)
    elif table.index.name is None and table.index.equals(pd.RangeIndex(len(table))):
        table = table.set_axis(table.index + start)
    if not table.index.is_unique:
        raise DataError(
            f"The table has several rows for {labels[0]} "
            f"{table.index[table.index.duplicated()][0]}. Analyse one group at a time."
        )
    return table.rename_axis(labels[0])


def require_at_most(table: pd.DataFrame, part: str, whole: str, reason: str) -> None:
    """Refuse a table in which the column, or sum of columns, `part` exceeds `whole`."""
    left, right = (table[side.split(" + ")].sum(axis=1, skipna=False) for side in (part, whole))
    for label in table.index[left > right]:
        raise DataError(
            f"In {table.index.name} {label}, {part} is {left[label]:g}, which is more than "
            f"{whole}, {right[label]:g}. {reason} Check that row."
        )
