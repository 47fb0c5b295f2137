"""Capture histories of individually marked animals."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array, distinct, last_true
from bayes_cmr.data import display, writing
from bayes_cmr.data.marray import MArray
from bayes_cmr.data.records import NOT_SURVEYED, Records, captures
from bayes_cmr.errors import DataError, DataWarning, listing, suggest, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Histories(Records):
    """Capture histories, from `read_histories` or `read_captures`.

    Attributes
    ----------
    states : tuple of str
        The label of each state: code ``k`` is ``states[k - 1]``. ``("1",)`` for plain histories.
    periods, period_labels : tuple
        For a robust design: the number of visits in each primary period, and its label. The
        `occasions` are then the visits, and the `intervals` within a period are 0.
    """

    states: tuple[str, ...] = ("1",)
    periods: tuple[int, ...] = ()
    period_labels: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        never = np.flatnonzero(~(self.codes > 0).any(axis=1))
        if never.size:
            raise DataError(
                f"The animal in {self.row_name(never[0])} was never caught ({never.size} such "
                "rows). A history needs at least one capture: drop the rows that are all zeros."
            )

    @property
    def last_capture(self) -> Array:
        """The occasion of each row's last capture."""
        return last_true(self.codes > 0)

    @property
    def first_visits(self) -> Array:
        """The occasion that begins each primary period. Without periods, all is one."""
        return np.cumsum([0, *self.periods[:-1]])

    def surveyed(self, rows: Array | slice = slice(None)) -> Array:
        """Which occasions were surveyed, for analyses that need one answer for all of `rows`."""
        skipped = self.codes == NOT_SURVEYED
        skipped &= ~(
            self.lost[:, None] & (np.arange(skipped.shape[1]) > self.last_capture[:, None])
        )
        partly = np.flatnonzero(skipped[rows].any(axis=0) & (self.codes[rows] > 0).any(axis=0))
        if partly.size:
            row = np.arange(len(skipped))[rows][skipped[rows][:, partly[0]].argmax()]
            raise DataError(
                f"Occasion {self.occasions[partly[0]]} was not surveyed for {self.row_name(row)}, "
                "but other animals were caught then. This analysis needs each occasion surveyed "
                "for all animals or for none: split the data with .query(), or fit cjs to the "
                "histories."
            )
        return ~skipped[rows].any(axis=0)

    def marray(self, by: str | Sequence[str] | None = None) -> MArray:
        """Summarise the histories by release and next recapture. States are pooled.

        Parameters
        ----------
        by : str or list of str, optional
            The covariates to keep apart. By default, all that are not numbers.

        Returns
        -------
        MArray
        """
        refuse_periods(self, "an m-array")
        frame = self.covariates
        if by is None:
            by = [name for name in frame if frame[name].dtype.kind not in "iuf"]
        by = [by] if isinstance(by, str) else list(by)
        for name in by:
            if name not in frame:
                raise DataError(f"There is no covariate {name!r}. {suggest(name, frame)}")
        if "marked" in by:
            raise DataError("An m-array has its own column 'marked'. Rename that covariate.")
        width = len(self.occasions)
        # A dot before the first capture says nothing that an m-array needs.
        codes = np.where(np.arange(width) < self.first_capture[:, None], 0, self.codes)
        surveyed = replace(self, codes=codes, varying={})
        row, release, recapture, new = captures(self.codes)
        released = (release < width - 1) & ((recapture < width) | ~self.lost[row])
        if not released.any():
            raise DataError("No animal was released before the last occasion: no m-array exists.")
        row, release, recapture = row[released], release[released], recapture[released]
        marked = (~new[released]).astype(np.int64)
        group = distinct((frame[name] for name in by), len(frame))[0][row]
        cell, first = distinct([group, marked, release, recapture], len(row))
        counts = np.bincount(cell, weights=self.counts[row]).astype(np.int64)
        order = np.lexsort((recapture[first], release[first], marked[first], group[first]))
        first = first[order]
        return MArray.from_cells(
            release[first],
            recapture[first],
            counts[order],
            surveyed.surveyed(),
            covariates=pd.DataFrame(frame[by].iloc[row[first]]).assign(marked=marked[first]),
            occasions=self.occasions,
            intervals=self.intervals,
            simulated=self.simulated,
        )

    def _describe(self) -> tuple[str, display.Facts]:
        by_state = [
            self.counts @ (self.codes == k + 1).sum(axis=1) for k in range(len(self.states))
        ]
        again = self.counts[self.last_capture > self.first_capture].sum()
        facts = [
            ("captures", f"{sum(by_state):,}; {display.counted(again, 'animal')} caught again"),
            ("losses", f"{self.counts[self.lost].sum():,} not released after the last capture"),
        ]
        if self.periods:
            sizes = zip(self.period_labels, self.periods, strict=True)
            facts.insert(
                0, ("periods", listing(f"{x} ({display.counted(n, 'visit')})" for x, n in sizes))
            )
        if self.states != ("1",):
            tally = (f"{state} ({n:,})" for state, n in zip(self.states, by_state, strict=True))
            facts.insert(1, ("by state", listing(tally)))
        return display.counted(self.n_animals, "animal"), facts

    def to_frame(self) -> pd.DataFrame:
        """The histories as a table that `read_histories` reads back unchanged.

        Returns
        -------
        DataFrame
            A column for each occasion (missing where not surveyed), ``freq`` (negative for
            losses), and the covariates.
        """
        return writing.wide_frame(self, writing.state_symbols(self.states, single=False))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `to_frame` as a CSV file that `read_histories` reads back unchanged.

        What the cells cannot say, such as intervals of your own, goes in a first line that starts
        with ``#``. Text that a spreadsheet would run as a formula gets an apostrophe in front.

        Parameters
        ----------
        path : str or path
            The file to write, in UTF-8.
        """
        ordinary = writing.is_ordinary(self, self.states, writing.WIDE_NAMES)
        writing.to_csv(self.to_frame(), path, with_note=not ordinary)

    def to_inp(self, path: str | os.PathLike[str]) -> None:
        """Write a MARK file that `read_histories` reads back unchanged, with no arguments.

        Each combination of labels gets a frequency column, and numeric covariates follow. The
        comment on the first line names them.

        Parameters
        ----------
        path : str or path
            The file to write.
        """
        writing.to_inp(self, writing.state_symbols(self.states, single=True), path)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the histories, a line for each animal, in order of first capture.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayes_cmr.plots.data import plot_histories

        names = ["caught"] if self.states == ("1",) else [f"in {x}" for x in self.states]
        return plot_histories(
            self.codes, self.counts, self.lost, self.occasions, names, self.title(), ax
        )


def refuse_periods(data: object, method: str) -> None:
    """Refuse a robust design, in a method that would take each visit for a period."""
    if isinstance(data, Histories) and data.periods:
        raise DataError(
            f"The visits of these histories fall into primary periods, and {method} has no such "
            "thing. Fit robust; or read one occasion for each period, or one period alone."
        )


def warn_of_pooled_states(data: object, method: str, remedy: str = "") -> None:
    """Say so when a method for one state is given histories with several."""
    if isinstance(data, Histories) and len(data.states) > 1:
        warn(
            f"The histories have the states {listing(data.states)}, and {method} counts each as "
            "a plain capture, as if they had the same survival and detection. "
            + (remedy or "To tell them apart, use multistate."),
            DataWarning,
        )
