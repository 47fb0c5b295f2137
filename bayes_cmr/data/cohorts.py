"""Cohorts of young, followed to the age of first return: from histories, or as a table.

Of `R` young released, `m` are caught at that age and `r` of those again, and `z` only later.
"""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.data import Histories
from bayes_cmr.data.young import ages, refuse_early_returns, select_young
from bayes_cmr.errors import DataError, SpecError, listing

COUNTS = ["R", "m", "r", "z"]
#: Each animal is reduced to three occasions, and so to one of four fates.
OCCASIONS = ("marked", "first age", "later")
FATES = {"r": (1, 1, 1), "m - r": (1, 1, 0), "z": (1, 0, 1), "never": (1, 0, 0)}


def fate_counts(table: pd.DataFrame) -> Array:
    """(cohorts, fates), from a table with the columns `cohort` and `COUNTS`."""
    values = table[COUNTS].apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    released, m, r, z = values.T
    counts = np.column_stack([r, m - r, z, released - m - z])
    bad = ~((counts >= 0) & (counts == np.round(counts))).all(axis=1)
    if bad.any():
        row = int(bad.argmax())
        raise DataError(
            f"Cohort {table['cohort'].iloc[row]} (row {row + 1}) is impossible, with "
            f"{listing(f'{x} = {table[x].iloc[row]}' for x in COUNTS)}. These must be whole "
            "numbers, with r at most m, and m + z at most R."
        )
    return counts.astype(np.int64)


def with_fates(table: pd.DataFrame, counts: Array) -> pd.DataFrame:
    """The same cohorts, with other counts (cohorts, fates)."""
    return table.assign(m=counts[:, 0] + counts[:, 1], r=counts[:, 0], z=counts[:, 2])


def fate_of(codes: Array) -> Array:
    """The number in `FATES` of each history of three occasions."""
    return (codes[:, None] == np.array(list(FATES.values()))).all(axis=2).argmax(axis=1)


class Returns:
    """What each row of histories shows at `first_age` and after it. Arrays are by row."""

    def __init__(self, data: Histories, first_age: Any, young: str | None) -> None:
        if not isinstance(first_age, Real) or not 1e-9 <= float(first_age) < np.inf:
            raise SpecError(
                "Histories need first_age=, the positive age at which the young first return."
            )
        self.young, first_age = select_young(data, young), round(float(first_age), 9)
        refuse_early_returns(data, self.young, first_age)
        self.released = self.young & ~(data.lost & (data.last_capture == data.first_capture))
        age = ages(data)
        #: The first occasion at that age or past it, and whether it is at that very age.
        self.due, self.on_time = (age < first_age).sum(axis=1), (age == first_age).any(axis=1)
        #: The code at that age: 1, 0, or -1 if nobody looked.
        self.then = (np.minimum(data.codes, 1) * (age == first_age)).sum(axis=1)
        self.followed = (age > first_age).any(axis=1)
        self.later = ((data.codes > 0) & (age > first_age)).any(axis=1)
