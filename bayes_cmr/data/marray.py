"""Releases tabulated by the occasion of their next recapture."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array, distinct, last_true
from bayes_cmr.data.records import NOT_SURVEYED, Records


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MArray(Records):
    """An m-array, from `read_marray` or `Histories.marray`.

    Each cell that is not empty is held as a short history: the release, and the next recapture
    if there was one. The covariate ``marked``, where present, is 0 for an animal's first
    release and 1 for later ones.
    """

    @classmethod
    def _from_cells(
        cls, release: Array, recapture: Array, counts: Array, surveyed: Array, **rest: Any
    ) -> Self:
        """Build from occasion indices. A `recapture` past the last occasion means never."""
        width = len(surveyed)
        codes = np.tile(np.where(surveyed, 0, NOT_SURVEYED).astype(np.int8), (len(release), 1))
        seen = recapture < width
        codes[np.arange(len(release)), release] = 1
        codes[np.flatnonzero(seen), recapture[seen]] = 1
        # A release is followed no further than its recapture, just as a removed animal is.
        return cls._build(codes, counts=counts, lost=seen, **rest)

    @property
    def _recapture(self) -> Array:
        """The occasion of each cell's recapture, or the number of occasions for never."""
        return np.where(self.lost, last_true(self.codes > 0), len(self.occasions))

    @property
    def n_releases(self) -> int:
        """The number of releases."""
        return int(self.counts.sum())

    @property
    def n_animals(self) -> int:
        """The number of first releases; of all releases, if there is no column ``marked``."""
        if "marked" not in self._covariates:
            return self.n_releases
        return int(self.counts[self._covariates["marked"].to_numpy() == 0].sum())

    def to_frame(self) -> pd.DataFrame:
        """The m-array as a table that `read_marray` reads back."""
        labels, release, width = self._covariates, self._first, len(self.occasions)
        row, first = distinct([*(labels[name] for name in labels), release], len(release))
        m = np.zeros((len(first), width + 1), dtype=np.int64)
        np.add.at(m, (row, self._recapture), self.counts)
        frame = labels.iloc[first].reset_index(drop=True)
        frame["release"] = [self.occasions[t] for t in release[first]]
        frame["released"] = m.sum(axis=1)
        for t in range(1, width):
            column = pd.Series(m[:, t], dtype="Int64").where(release[first] < t)
            frame[str(self.occasions[t])] = "." if self.codes[0, t] == NOT_SURVEYED else column
        return frame
