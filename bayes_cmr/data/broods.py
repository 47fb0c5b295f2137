"""Counts of the unmarked young that follow a marked parent."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_cmr.data.records import Records
from bayes_cmr.errors import DataError


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Broods(Records):
    """Brood counts, from `read_broods`. Each brood's first count is the number hatched."""

    def __post_init__(self) -> None:
        super().__post_init__()
        hatched = self.codes[np.arange(len(self.codes)), (self.codes >= 0).argmax(axis=1)]
        row, occasion = np.nonzero(self.codes > np.maximum(hatched, 0)[:, None])
        if row.size:
            raise DataError(
                f"The brood in {self._name(row[0])} has {self.codes[row[0], occasion[0]]} young at "
                f"occasion {self.occasions[occasion[0]]}, but its first count, the number hatched, "
                f"is {hatched[row[0]]}. Correct the count, mark days before hatching as not "
                'sampled, or pass initial="max" to take the largest count, as MARK does.'
            )
        empty = np.flatnonzero(hatched <= 0)
        if empty.size:
            raise DataError(
                f"The brood in {self._name(empty[0])} has no young on any occasion. Drop that row."
            )

    @property
    def n_broods(self) -> int:
        """The number of broods."""
        return int(self.counts.sum())

    @property
    def n_animals(self) -> int:
        """The number of young hatched."""
        return int(self.counts @ self.codes.max(axis=1).astype(np.int64))

    def to_frame(self) -> pd.DataFrame:
        """The counts as a table that `read_broods` reads back."""
        return self._frame([str(k) for k in range(100)])
