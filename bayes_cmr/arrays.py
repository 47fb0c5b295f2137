"""Grouping of equal rows, on which evaluating each distinct thing once rests."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

type Array = NDArray[Any]


def distinct(columns: Iterable[Any], n: int) -> tuple[Array, Array]:
    """Number the distinct rows of `n`-long columns, in order of first appearance.

    Returns each row's number, and the first row that has each number. Missing values are equal.
    """
    key, size = np.zeros(n, dtype=np.int64), 1
    for column in columns:
        if isinstance(column, np.ndarray) and column.dtype in (np.int8, np.bool_):
            codes, levels = column.view(np.uint8), 256
        else:
            codes, values = pd.factorize(column, use_na_sentinel=False)
            levels = max(len(values), 1)
        if size * levels >= 2**62:
            key, seen = pd.factorize(key)
            size = len(seen)
        key, size = key * levels + codes, size * levels
    key, seen = pd.factorize(key)
    first = np.empty(len(seen), dtype=np.int64)
    first[key[::-1]] = np.arange(n - 1, -1, -1)
    return key, first


def distinct_rows(frame: pd.DataFrame) -> tuple[Array, Array]:
    """`distinct` for the columns of a table."""
    return distinct((frame[name] for name in frame), len(frame))


def last_true(mask: Array) -> Array:
    """Position of the last true entry of each row."""
    return mask.shape[1] - 1 - mask[:, ::-1].argmax(axis=1)


def determined(cells: pd.DataFrame, name: str, by: list[Any]) -> bool:
    """Whether a variable is a function of others."""
    return len(distinct_rows(cells[[*by, name]])[1]) == len(distinct_rows(cells[by])[1])


def ratio(a: Array | float, b: Array | float) -> Array:
    """`a / b`, and 0 where `b` is 0."""
    return a / np.where(np.asarray(b) > 0, b, np.inf)
