"""Counts of the unmarked young that follow a marked parent."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.data import display, writing
from bayes_cmr.data.records import Records
from bayes_cmr.errors import DataError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def settle_hatched(
    codes: Array, occasions: Sequence[Any], name: Callable[[int], str], initial: str = "first"
) -> Array:
    """Codes in which each brood's first count is the number hatched. `name` names a row."""
    if initial not in ("first", "max"):
        raise DataError(f'initial= must be "first" or "max", not {initial!r}.')
    first, most = (np.arange(len(codes)), (codes >= 0).argmax(axis=1)), codes.max(axis=1)
    if (most <= 0).any():
        raise DataError(
            f"The brood in {name(int(np.argmax(most <= 0)))} has no young on any occasion. Drop it."
        )
    grown = np.flatnonzero(most > codes[first])
    if grown.size and initial == "first":
        row = grown[0]
        raise DataError(
            f"The brood in {name(row)} has {most[row]} young at occasion "
            f"{occasions[codes[row].argmax()]}, but its first count, the number hatched, is "
            f"{codes[first][row]}. Correct the count, mark days before hatching as not sampled, "
            'or pass initial="max" to take the largest count, as MARK does.'
        )
    if grown.size:
        codes = codes.copy()
        codes[first] = most
    return codes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Broods(Records):
    """Brood counts, from `read_broods`. Each brood's first count is the number hatched."""

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_hatched(self.codes, self.occasions, self.row_name)

    @property
    def n_broods(self) -> int:
        """The number of broods."""
        return int(self.counts.sum())

    @property
    def n_animals(self) -> int:
        """The number of young hatched."""
        return int(self.counts @ self.codes.max(axis=1).astype(np.int64))

    def _describe(self) -> tuple[str, display.Facts]:
        hatched = self.codes.max(axis=1)
        return display.counted(self.n_broods, "brood"), [
            ("hatched", f"{self.n_animals:,}; {hatched.min()} to {hatched.max()} in a brood"),
            ("counts", f"{self.counts @ (self.codes >= 0).sum(axis=1):,}"),
        ]

    def to_frame(self) -> pd.DataFrame:
        """The counts as a table that `read_broods` reads back unchanged.

        Returns
        -------
        DataFrame
            A column for each occasion (missing where not sampled), ``freq``, and the covariates.
        """
        return writing.wide_frame(self, {})

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `to_frame` as a CSV file that `read_broods` reads back unchanged.

        What the cells cannot say, such as intervals of your own, goes in a first line that starts
        with ``#``. Text that a spreadsheet would run as a formula gets an apostrophe in front.

        Parameters
        ----------
        path : str or path
            The file to write, in UTF-8.
        """
        ordinary = writing.is_ordinary(self, (), writing.WIDE_NAMES)
        writing.to_csv(self.to_frame(), path, with_note=not ordinary)

    def to_inp(self, path: str | os.PathLike[str]) -> None:
        """Write a MARK file that `read_broods` reads back unchanged, with no arguments.

        Each combination of labels gets a frequency column, and numeric covariates follow. The
        comment on the first line names them.

        Parameters
        ----------
        path : str or path
            The file to write.
        """
        writing.to_inp(self, {}, path)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the counts, a line for each brood, darker where more young were seen.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayes_cmr.plots.data import plot_broods

        return plot_broods(self.codes, self.counts, self.occasions, self.title(), ax)
