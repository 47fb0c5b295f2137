"""What every data object is: rows of codes by occasion, each with a count and covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.arrays import Array
from bayes_cmr.data.query import select
from bayes_cmr.errors import DataError

NOT_SURVEYED = -1


def _frozen(values: Any, dtype: Any) -> Array:
    array = np.array(values, dtype=dtype)
    array.flags.writeable = False
    return array


def resolve_occasions(
    n: int, occasions: Sequence[Any] | None, intervals: Sequence[float] | None
) -> tuple[tuple[Any, ...], tuple[float, ...]]:
    """Check the labels and intervals of `n` occasions, and fill in their defaults."""
    limits.check(n, limits.OCCASIONS, "occasions", "Group the captures into fewer occasions.")
    given = range(1, n + 1) if occasions is None else occasions
    labels = tuple(x.item() if isinstance(x, np.generic) else x for x in given)
    if len(labels) != n:
        raise DataError(f"The data have {n} occasions, but {len(labels)} labels were given.")
    if len(set(labels)) != n:
        raise DataError(f"Occasion labels must differ from each other, and these do not: {labels}.")
    if intervals is None:
        numeric = all(isinstance(x, int | float) for x in labels)
        gaps = np.diff(np.array(labels, dtype=float)) if numeric else np.ones(max(n - 1, 0))
        if not (gaps > 0).all():
            raise DataError(f"Occasions {labels} are out of order. Put them in order of time.")
    else:
        try:
            gaps = np.array(intervals, dtype=float).ravel()
        except (TypeError, ValueError):
            raise DataError(f"Intervals must be numbers, not {intervals!r}.") from None
    if len(gaps) != n - 1:
        raise DataError(f"{n} occasions need {n - 1} intervals, but {len(gaps)} were given.")
    bad = np.flatnonzero(~(np.isfinite(gaps) & (gaps > 0)))
    if bad.size:
        raise DataError(
            f"Intervals must be positive, and interval {bad[0] + 1}, after occasion "
            f"{labels[bad[0]]}, is {gaps[bad[0]]:g}."
        )
    return labels, tuple(gaps.tolist())


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Records:
    """Immutable rows of observations. The readers build these.

    Attributes
    ----------
    codes : ndarray, shape (rows, occasions)
        0 where nothing was seen, -1 where nobody looked, else the state or count seen.
    counts : ndarray, shape (rows,)
        How many animals share each row.
    lost : ndarray, shape (rows,)
        Whether they were not released after their last capture.
    occasions, intervals : tuple
        The label of each occasion, and the time from each to the next.
    varying : mapping of str to ndarray, shape (rows, occasions)
        Individual covariates that change with time; NaN where unknown.
    ids : ndarray or None
        The name of each row, for messages.
    simulated : bool
        Whether the data came from a simulation. Tables and plots then say so.
    """

    codes: Array
    counts: Array
    lost: Array
    occasions: tuple[Any, ...]
    intervals: tuple[float, ...]
    _covariates: pd.DataFrame
    varying: Mapping[str, Array] = field(default_factory=dict)
    ids: Array | None = None
    simulated: bool = False

    def __post_init__(self) -> None:
        if not len(self.codes):
            raise DataError("The data hold no animals.")
        total = np.sum(self.counts, dtype=float)
        limits.check(total, limits.ANIMALS, "animals", "Check the frequency column.")
        limits.check(
            total * len(self.occasions),
            limits.CELLS,
            "animals times occasions",
            "Group the captures into fewer occasions, or split the study.",
        )
        varying = {name: _frozen(values, None) for name, values in self.varying.items()}
        for name, value in {
            "codes": _frozen(self.codes, np.int8),
            "counts": _frozen(self.counts, np.int64),
            "lost": _frozen(self.lost, bool),
            "_covariates": self._covariates.reset_index(drop=True).reindex(range(len(self.codes))),
            "varying": MappingProxyType(varying),
            "ids": None if self.ids is None else _frozen(self.ids, object),
        }.items():
            object.__setattr__(self, name, value)

    @classmethod
    def _build(
        cls,
        codes: Any,
        *,
        counts: Any = None,
        lost: Any = None,
        covariates: pd.DataFrame | None = None,
        occasions: Sequence[Any] | None = None,
        intervals: Sequence[float] | None = None,
        **rest: Any,
    ) -> Self:
        """Make an object from codes, with a default for everything else."""
        n, width = np.shape(codes)
        labels, gaps = resolve_occasions(width, occasions, intervals)
        return cls(
            codes=codes,
            counts=np.ones(n, dtype=np.int64) if counts is None else counts,
            lost=np.zeros(n, dtype=bool) if lost is None else lost,
            occasions=labels,
            intervals=gaps,
            _covariates=pd.DataFrame(index=range(n)) if covariates is None else covariates,
            **rest,
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "varying": dict(self.varying)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()

    @property
    def covariates(self) -> pd.DataFrame:
        """The covariates that do not change with time, a row for each row of `codes`."""
        return self._covariates.copy()

    @property
    def n_animals(self) -> int:
        """The number of animals."""
        return int(self.counts.sum())

    @property
    def _first(self) -> Array:
        """The occasion at which each row enters the study."""
        return (self.codes > 0).argmax(axis=1)

    def _name(self, row: int) -> str:
        """What to call a row in a message."""
        return f"row {row + 1}" if self.ids is None else f"{str(self.ids[row])!r} (row {row + 1})"

    def _take(self, rows: Array, counts: Array | None = None) -> Self:
        """Keep some rows, optionally with other counts."""
        return replace(
            self,
            codes=self.codes[rows],
            counts=self.counts[rows] if counts is None else counts,
            lost=self.lost[rows],
            _covariates=self._covariates.iloc[rows],
            varying={name: values[rows] for name, values in self.varying.items()},
            ids=None if self.ids is None else self.ids[rows],
        )

    def query(self, expr: str) -> Self:
        """Keep the rows whose covariates meet a condition.

        Parameters
        ----------
        expr : str
            A pandas query, such as ``"sex == 'F' and weight > 20"``.
        """
        rows = np.flatnonzero(select(expr, self._covariates))
        if not rows.size:
            raise DataError(f"No row matches {expr!r}. Compare it with the values in .covariates.")
        return self._take(rows)

    def _frame(self, symbols: Sequence[str]) -> pd.DataFrame:
        """A table with a column per occasion, in which code ``k`` is ``symbols[k]``."""
        cells = np.array([*symbols, "."], dtype=object)[self.codes]
        frame = pd.DataFrame(cells, columns=[str(label) for label in self.occasions])
        frame["freq"] = np.where(self.lost, -self.counts, self.counts)
        return pd.concat([frame, self._covariates], axis=1)
