"""Data sorted into contexts and distinct rows, and the variables that formulas see."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.arrays import Array, distinct, last_true
from bayes_cmr.data.marray import MArray
from bayes_cmr.data.records import NOT_SURVEYED, Records
from bayes_cmr.engine.chain import Rows
from bayes_cmr.engine.simulate import ANY, NEVER
from bayes_cmr.errors import DataError, SpecError, listing

TIME_VARIABLES = ("time", "trend")
MARKING_VARIABLES = ("age", "cohort")


def typed(column: pd.Series) -> pd.Series:
    """A covariate as numbers, truth values, or a factor."""
    column = column.infer_objects()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if column.dtype.kind in "iufb":
        plain = float if column.hasnans else getattr(column.dtype, "numpy_dtype", column.dtype)
        return column.astype(plain)
    return column.astype(str).where(column.notna()).astype("category")


def tidy(times: Array) -> Array:
    """Times free of rounding error, and whole numbers if they all are."""
    times = np.round(times, 9)
    return times.astype(np.int64) if (times == np.floor(times)).all() else times


def by_occasion(frame: Any, occasions: Sequence[Any]) -> pd.DataFrame:
    """Line the user's `time_covariates` up with the occasions. Those left out get NaN."""
    if frame is None:
        return pd.DataFrame(index=range(len(occasions)))
    if not isinstance(frame, pd.DataFrame):
        raise SpecError(
            "time_covariates must be a DataFrame indexed by occasion label, like "
            f"pd.DataFrame({{'rain': [...]}}, index=[{listing(occasions, 3)}])."
        )
    if frame.index.has_duplicates or frame.columns.has_duplicates:
        raise DataError("time_covariates has two rows for an occasion, or two columns of a name.")
    if frame.index.equals(pd.RangeIndex(len(frame))) and occasions[0] != 0:
        raise DataError(
            "time_covariates is indexed from 0, but its index must hold the occasion labels: "
            f"{listing(occasions)}."
        )
    labels = [x.date().isoformat() if isinstance(x, pd.Timestamp) else x for x in frame.index]
    place = {str(x): row for row, x in enumerate(labels)} | {x: k for k, x in enumerate(labels)}
    rows = [place.get(x, place.get(str(x), -1)) for x in occasions]
    frame = frame.reset_index(drop=True).reindex(rows).reset_index(drop=True)
    return pd.DataFrame({str(name): typed(frame[name]) for name in frame}, index=frame.index)


class Layout:
    """Rows of `data` that agree in `names`, and in all else that sets their probabilities.

    Those rows share a context. Each is followed from after its occasion `first` (-1: from the
    start of the study), in the hidden state numbered `start`, up to its occasion `end`.
    """

    def __init__(
        self,
        data: Records,
        names: Sequence[str],
        time_covariates: pd.DataFrame | None,
        *,
        first: Array | None = None,
        end: Array | None = None,
        start: Array | int = 0,
        new: Array | bool = True,
        symbols: Array | None = None,
        builtins: Sequence[str] = (*TIME_VARIABLES, *MARKING_VARIABLES),
    ) -> None:
        self.data, self.builtins = data, builtins
        n, width = data.codes.shape
        self.times = tidy(np.append(0, np.cumsum(data.intervals)))
        self.time_covariates = by_occasion(time_covariates, data.occasions)
        self.names = [*builtins, *data._covariates, *data.varying, *self.time_covariates]
        first = data._first if first is None else first
        end = np.full(n, width - 1) if end is None else end
        stop = np.where(data.lost, last_true(data.codes > 0), end)
        end = np.where(stop <= first, first, end)
        occasion = np.arange(width)
        followed = (occasion > first[:, None]) & (occasion <= stop[:, None])
        if not followed.any():
            raise DataError("No animal was released before the last occasion: nothing to estimate.")
        skipped = data.codes == NOT_SURVEYED
        # After a removal, the animal's own dots say nothing: go by those of the others.
        nobody = (skipped | ~followed).all(axis=0) & followed.any(axis=0)
        skipped = np.where(followed, skipped, nobody & (occasion > first[:, None]))
        start, new = np.broadcast_to(start, n).astype(int), np.broadcast_to(new, n)

        used = [name for name in names if name in data._covariates]
        covariates = pd.DataFrame({x: typed(data._covariates[x]) for x in used}, index=range(n))
        varying = {x: self._carried(data.varying[x], stop) for x in names if x in data.varying}
        keys = [first, end, start, new, *np.packbits(skipped, axis=1).view(np.int8).T]
        keys += [covariates[x] for x in used] + [t for x in varying.values() for t in x.T]
        self.context, self.example = distinct(keys, n)
        limits.check(
            len(self.example) * width,
            limits.PATTERN_CELLS,
            "covariate patterns times occasions",
            "Round the continuous covariates, so that more animals share a value.",
        )
        self.first, self.end, self.start = (x[self.example] for x in (first, end, start))
        self.surveyed = ~skipped[self.example]
        self.inside = (occasion > self.first[:, None]) & (occasion <= self.end[:, None])
        self.covariates = covariates.iloc[self.example].reset_index(drop=True)
        self.varying = {name: values[self.example] for name, values in varying.items()}
        #: Whether each context's first occasion is the one at which its animals were marked.
        self.new = new[self.example]

        symbols = np.minimum(data.codes, 1) if symbols is None else symbols
        #: Each row in the symbols of the steps; -1 where it was not watched.
        self.coded = np.where(occasion > stop[:, None], -1, symbols).astype(np.int8)
        shown = np.maximum(self.coded, 0) * followed
        self.row, example = distinct([self.context, stop, *shown.T], n)
        self.rows = Rows(self.context[example], shown[example], stop[example])
        self.counts = np.bincount(self.row, data.counts)
        self.removal = np.where(data.lost, stop, NEVER)
        if isinstance(data, MArray):
            self.removal[:] = ANY

    @staticmethod
    def _carried(values: Array, stop: Array) -> Array:
        """Hold a covariate at its last known value after removal, where only simulations look."""
        after = np.arange(values.shape[1]) >= stop[:, None]
        last = last_true(~pd.isna(values) & (np.arange(values.shape[1]) <= stop[:, None]))
        held = values[np.arange(len(values)), last][:, None]
        after[np.arange(len(values)), stop] = False
        return np.where(after, held, values)

    @property
    def p_known(self) -> Array:
        """Detection is 0 where nobody looked."""
        return np.where(self.surveyed, np.nan, 0.0)

    @property
    def ages(self) -> Array:
        """(contexts, occasions): the time since the first occasion."""
        return np.round(self.times - self.times[self.first, None], 9)

    def is_timed(self, name: str) -> bool:
        """Whether a variable is a function of the occasion alone."""
        return name in self.time_covariates or (name in TIME_VARIABLES and name in self.builtins)

    def keys(self, names: Sequence[str], contexts: Array, occasions: Array) -> list[Array]:
        """Columns that tell apart whichever (context, occasion) pairs `frame` would."""
        own: list[Any] = [self.covariates[name] for name in names if name in self.covariates]
        if set(names) & set(MARKING_VARIABLES) & set(self.builtins):
            own.append(self.first)
        keys = [distinct(own, len(self.first))[0][contexts]]
        if any(name not in self.covariates for name in names):
            keys.append(occasions)
        return keys + [self.varying[x][contexts, occasions] for x in names if x in self.varying]

    def frame(self, names: Sequence[str], contexts: Array, occasions: Array) -> pd.DataFrame:
        """The variables at pairs of context and occasion. A missing value is an error."""
        columns = {name: self._column(name, contexts, occasions) for name in names}
        frame = pd.DataFrame(columns, index=range(len(contexts)))
        for name in names:
            bad = frame[name].isna() | frame[name].isin([np.inf, -np.inf])
            if not bad.any():
                continue
            k = int(bad.argmax())
            where, row = self.data.occasions[occasions[k]], self.example[contexts[k]]
            if name in self.time_covariates:
                raise DataError(
                    f"time_covariates has no value of {name} for occasion {where}. Its index "
                    f"must hold the occasion labels: {listing(self.data.occasions)}."
                )
            when = f" at occasion {where}" if name in self.varying else ""
            raise DataError(
                f"{name} is missing or infinite for {self.data._name(row)}{when}. The model needs "
                "it wherever the animal may be alive: fill it in, or leave that animal out."
            )
        return frame

    def _column(self, name: str, contexts: Array, occasions: Array) -> Any:
        if name in self.covariates:
            return self.covariates[name].array[contexts]
        if name in self.varying:
            return typed(pd.Series(self.varying[name][contexts, occasions])).array
        if name in self.time_covariates:
            return self.time_covariates[name].array[occasions]
        if name in ("time", "cohort"):
            codes = occasions if name == "time" else self.first[contexts]
            return pd.Categorical.from_codes(codes, pd.Index(self.data.occasions), ordered=True)
        since = self.times[self.first[contexts]] if name == "age" else 0
        return tidy(self.times[occasions] - since)
