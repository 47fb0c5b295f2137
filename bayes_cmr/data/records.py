"""What every data object is: rows of codes by occasion, each with a count and covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.arrays import Array
from bayes_cmr.data import display
from bayes_cmr.data.assigning import lined_up
from bayes_cmr.data.occasions import resolve_occasions
from bayes_cmr.data.query import select
from bayes_cmr.errors import DataError

NOT_SURVEYED = -1


def _frozen(values: Any, dtype: Any) -> Array:
    sealed = isinstance(values, np.ndarray) and values.flags.owndata and not values.flags.writeable
    array = np.array(values, dtype=dtype, copy=None if sealed else True)
    array.flags.writeable = False
    return array


def captures(codes: Array) -> tuple[Array, Array, Array, Array]:
    """Each capture's row and occasion, the next one's (the width: never), and if it is a first."""
    row, occasion = np.divmod(np.flatnonzero(codes > 0), codes.shape[1])
    again = np.append(row[1:] == row[:-1], False)
    return row, occasion, np.where(again, np.roll(occasion, -1), codes.shape[1]), ~np.roll(again, 1)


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
    roles : mapping of str to tuple
        The columns of the source that had each role; and under ``"left out"``, what had none.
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
    roles: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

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
    def from_codes(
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
        labels, gaps = resolve_occasions(width, occasions, intervals, bool(rest.get("periods")))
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
    def first_capture(self) -> Array:
        """The occasion at which each row enters the study."""
        return (self.codes > 0).argmax(axis=1)

    @property
    def times(self) -> Array:
        """The time of each occasion since the first."""
        return np.append(0, np.cumsum(self.intervals))

    def row_name(self, row: int) -> str:
        """What to call a row in a message."""
        return f"row {row + 1}" if self.ids is None else f"{str(self.ids[row])!r} (row {row + 1})"

    def take(self, rows: Array, counts: Array | None = None) -> Self:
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
        return self.take(rows)

    def assign(self, /, **columns: Any) -> Self:
        """The same data with further covariates, or with new values for some.

        Parameters
        ----------
        **columns
            Each is one value; a list with a value for each row of `covariates`; a dict or Series by
            mark, or by row number; an array (rows, occasions) of numbers that change with time; or
            a function that takes `covariates` and returns one of those.

        Examples
        --------
        >>> import bayes_cmr as cmr
        >>> data = cmr.read_histories(["101", "110"])
        >>> data.assign(mass=[18, 22], big=lambda x: x.mass > 20).covariates["big"].tolist()
        [False, True]
        """
        frame, varying = self.covariates, dict(self.varying)
        for name, given in columns.items():
            values = given(frame.copy()) if callable(given) else given
            own = lined_up(name, values, self.ids, self.codes.shape)
            if isinstance(own, pd.Series):
                frame[name] = own
                varying.pop(name, None)
            else:
                frame, varying[name] = frame.drop(columns=name, errors="ignore"), own
        return replace(self, _covariates=frame, varying=varying)

    def plot(self, ax: Any = None) -> Any:
        """Draw the data."""
        raise NotImplementedError

    def _describe(self) -> tuple[str, display.Facts]:
        """The size of the data, and the facts that only this kind of data has."""
        return display.counted(self.n_animals, "animal"), []

    def title(self) -> str:
        """The kind and size of the data, in a line."""
        size = f"{self._describe()[0]}, {display.counted(len(self.occasions), 'occasion')}"
        return f"{type(self).__name__}{' (simulated)' * bool(self.simulated)}: {size}"

    def facts(self) -> display.Facts:
        """What is printed of the data, as pairs of a label and a text."""
        return [
            *display.timing(self.occasions, self.intervals, self.codes),
            *self._describe()[1],
            *display.covariates(self._covariates, self.varying, self.counts),
            *display.sources(self.roles),
        ]

    def __repr__(self) -> str:
        return display.as_text(self.title(), self.facts())

    def _repr_html_(self) -> str:
        return display.as_html(self.title(), self.facts())
