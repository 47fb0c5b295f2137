"""Marked animals, or nests, whose deaths may be recorded."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array, last_true
from bayes_cmr.data import display, writing
from bayes_cmr.data.occasions import as_list, resolve_occasions
from bayes_cmr.data.records import Records
from bayes_cmr.errors import DataError, DataWarning, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ALIVE, DEAD = 1, 2
#: How the data came: as MARK's pairs of digits, as a table of encounters, or as visits to nests.
PAIRS, ENCOUNTERS, NESTS = FORMS = "pairs", "encounters", "nests"


def resolve_intervals(
    n: int, occasions: Any, intervals: Any
) -> tuple[tuple[Any, ...], tuple[float, ...]]:
    """The labels and lengths of `n` intervals, with one more label for the end of the last."""
    labels = None if occasions is None else as_list(occasions, "occasions")
    if labels is not None and len(labels) == n + 1:
        return resolve_occasions(n + 1, labels, intervals)
    given = None if intervals is None else as_list(np.atleast_1d(intervals), "intervals")
    if given is not None and len(given) not in (n - 1, n):
        raise DataError(
            f"Each of the {n} occasions starts an interval, but {len(given)} were given."
        )
    starts, lengths = resolve_occasions(n, labels, None if given is None else given[: n - 1])
    last = given[-1] if given else (1.0, *lengths)[-1]
    if len(given or ()) < n and len(set(lengths)) > 1:
        warn(
            f"The interval after {starts[-1]} is taken to be as long as the one before, {last:g}. "
            f"For another length, give all {n} in intervals=.",
            DataWarning,
        )
    end: Any = f"after {starts[-1]}"
    if not any(isinstance(label, str) for label in starts):
        end = starts[-1] + (starts[-1] - starts[-2] if n > 1 else 1)
    return resolve_occasions(n + 1, [*starts, end], [*lengths, last])


def check_fates(
    alive: Array, dead: Array, occasions: Sequence[Any], name: Callable[[int], str]
) -> None:
    """Refuse impossible fates. Both are (rows, occasions), with a death at its interval's start."""
    death, marked = dead.argmax(axis=1), alive.argmax(axis=1)
    faults = {
        "was never marked alive": ~alive.any(axis=1),
        "dies twice, first after {}": dead.sum(axis=1) > 1,
        "dies after {}, before it is marked": dead.any(axis=1) & (death < marked),
        "dies after {}, and is seen alive later": dead.any(axis=1) & (death < last_true(alive)),
    }
    common = np.any(list(faults.values()), axis=0).mean() > 0.2 and len(alive) > 9
    for fault, rows in faults.items():
        if rows.any():
            row = int(rows.argmax())
            raise DataError(
                f"The animal in {name(row)} {fault.format(occasions[death[row]])} ({rows.sum()} "
                "such in all). Correct the record, or drop it."
                + " If these are live captures alone, use read_histories."
                * bool(common)
            )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fates(Records):
    """Live encounters and deaths, from `read_fates` or `read_nests`.

    In `codes`, 1 is alive on an occasion, and 2 is reported dead in the interval that ends there.
    So but for nests, the last of the `occasions` only marks the end of the study.

    Attributes
    ----------
    form : {"pairs", "encounters", "nests"}
        What the data were read from, which tells `known_fate` when an animal was at risk.
    """

    form: str = PAIRS

    def __post_init__(self) -> None:
        super().__post_init__()
        dead = np.roll(self.codes == DEAD, -1, axis=1)
        check_fates(self.codes == ALIVE, dead, self.occasions, self.row_name)
        if (both := self.lost & self.died).any():
            raise DataError(
                f"The animal in {self.row_name(int(both.argmax()))} was not released, and yet was "
                "found dead later. Make its frequency positive, or delete the death."
            )

    @property
    def died(self) -> Array:
        """Whether each row's death was recorded."""
        return (self.codes == DEAD).any(axis=1)

    def _describe(self) -> tuple[str, display.Facts]:
        deaths = f"{self.counts[self.died].sum():,}"
        if self.form == NESTS:
            return display.counted(self.n_animals, "nest"), [("failed", deaths)]
        again = self.counts[(self.codes[:, :-1] == ALIVE).sum(axis=1) > 1].sum()
        facts = [("found dead", deaths), ("seen alive again", f"{again:,}")]
        facts += [("losses", f"{self.counts[self.lost].sum():,} not released")] * bool(
            self.lost.any()
        )
        return display.counted(self.n_animals, "animal"), facts

    def _nest_columns(self) -> dict[str, Any]:
        days, alive = np.array(self.occasions), last_true(self.codes == ALIVE)
        visits = self.first_capture, alive, last_true(self.codes > 0)
        names = "first_found", "last_present", "last_checked"
        return {x: days[own] for x, own in zip(names, visits, strict=True)} | {
            "fate": 1 * self.died
        }

    def to_frame(self) -> pd.DataFrame:
        """The fates as a table that their reader reads back unchanged.

        Returns
        -------
        DataFrame
            ``ch``, with a live and a dead digit for each occasion; or for nests, three days and
            the ``fate``. Then ``freq``, and the covariates.
        """
        if self.form == NESTS:
            return writing.wide_frame(self, {}, self._nest_columns())
        live = np.array(list("010."))[self.codes[:, :-1]]
        dead = np.where(self.codes[:, 1:] == DEAD, "1", "0")
        pairs = np.ascontiguousarray(np.char.add(live, dead))
        return writing.wide_frame(self, {}, {"ch": pairs.view(f"<U{2 * pairs.shape[1]}")[:, 0]})

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `to_frame` as a CSV file, with a first line that keeps the occasions.

        Parameters
        ----------
        path : str or path
            The file to write, in UTF-8.
        """
        writing.to_csv(self.to_frame(), path, with_note=True)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the fates, a line for each animal or nest, in order of entry.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayes_cmr.plots.data import plot_histories

        names = ["known alive", "found dead"]
        return plot_histories(
            self.codes, self.counts, self.lost, self.occasions, names, self.title(), ax, "not seen"
        )
