"""Releases tabulated by the occasion of their next recapture."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array, distinct, last_true
from bayes_cmr.data import display, names, writing
from bayes_cmr.data.records import NOT_SURVEYED, Records
from bayes_cmr.errors import DataError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MArray(Records):
    """An m-array, from `read_marray` or `Histories.marray`.

    Each cell that is not empty is held as a short history: the release, and the next recapture
    if there was one. The covariate ``marked``, where present, is 0 for an animal's first
    release and 1 for later ones.
    """

    @classmethod
    def from_cells(
        cls, release: Array, recapture: Array, counts: Array, surveyed: Array, **rest: Any
    ) -> Self:
        """Build from occasion indices. A `recapture` past the last occasion means never."""
        width = len(surveyed)
        codes = np.tile(np.where(surveyed, 0, NOT_SURVEYED).astype(np.int8), (len(release), 1))
        seen = recapture < width
        codes[np.arange(len(release)), release] = 1
        codes[np.flatnonzero(seen), recapture[seen]] = 1
        # A release is followed no further than its recapture, just as a removed animal is.
        return cls.from_codes(codes, counts=counts, lost=seen, **rest)

    @property
    def recapture(self) -> Array:
        """The occasion of each cell's recapture, or the number of occasions for never."""
        return np.where(self.lost, last_true(self.codes > 0), len(self.occasions))

    def pooled(self, rows: Array | slice = slice(None)) -> Array:
        """Counts of `rows` by occasion of release and of next recapture; last column: never."""
        width = len(self.occasions)
        table = np.zeros((width, width + 1), dtype=np.int64)
        np.add.at(table, (self.first_capture[rows], self.recapture[rows]), self.counts[rows])
        return table

    @property
    def n_releases(self) -> int:
        """The number of releases."""
        return int(self.counts.sum())

    @property
    def n_animals(self) -> int:
        """The number of first releases; of all releases, if there is no column ``marked``."""
        if "marked" not in self.covariates:
            return self.n_releases
        return int(self.counts[self.covariates["marked"].to_numpy() == 0].sum())

    def _describe(self) -> tuple[str, display.Facts]:
        facts = [("recaptures", f"{self.counts[self.lost].sum():,}")]
        if "marked" in self.covariates:
            facts.insert(0, ("animals", f"{self.n_animals:,}"))
        return display.counted(self.n_releases, "release"), facts

    def to_frame(self) -> pd.DataFrame:
        """The m-array as a table that `read_marray` reads back unchanged.

        Returns
        -------
        DataFrame
            The groups, ``release``, ``released``, and a column for each occasion but the first.
        """
        labels, release, width = self.covariates, self.first_capture, len(self.occasions)
        row, first = distinct([*(labels[name] for name in labels), release], len(release))
        m = np.zeros((len(first), width + 1), dtype=np.int64)
        np.add.at(m, (row, self.recapture), self.counts)
        columns: dict[str, Any] = {
            "release": [self.occasions[t] for t in release[first]],
            "released": m.sum(axis=1),
        }
        for t in range(1, width):
            column = pd.Series(m[:, t], dtype="Int64").where(release[first] < t)
            columns[str(self.occasions[t])] = "." if self.codes[0, t] == NOT_SURVEYED else column
        if clash := set(columns) & set(labels):
            raise DataError(f"An m-array has its own column {min(clash)!r}. Rename that covariate.")
        frame = pd.concat(
            [labels.iloc[first].reset_index(drop=True), pd.DataFrame(columns)], axis=1
        )
        return writing.with_note(frame, writing.base_note(self))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `to_frame` as a CSV file that `read_marray` reads back unchanged.

        What the cells cannot say, such as intervals of your own, goes in a first line that starts
        with ``#``. Text that a spreadsheet would run as a formula gets an apostrophe in front.

        Parameters
        ----------
        path : str or path
            The file to write, in UTF-8.
        """
        reserved = {*names.RELEASE, *names.RELEASED, *names.NEVER, *names.TOTAL}
        # The first occasion has no column, and is known only from its releases.
        whole = self.first_capture.min() == 0 and (self.codes != NOT_SURVEYED).all()
        ordinary = whole and writing.is_ordinary(self, (), reserved)
        writing.to_csv(self.to_frame(), path, with_note=not ordinary)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the m-array, with its groups pooled, shaded by each cell's share of its release.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayes_cmr.plots.data import plot_marray

        surveyed = self.codes[0, 1:] != NOT_SURVEYED
        return plot_marray(self.pooled()[:-1, 1:], surveyed, self.occasions, self.title(), ax)
