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
from bayes_cmr.errors import DataError, listing
from bayes_cmr.hmm.events import Events
from bayes_cmr.hmm.occasions import Occasions, tidy, typed
from bayes_cmr.hmm.specification import Specification

#: The variables that depend on when an animal was marked.
MARKING_VARIABLES = ("age", "cohort")
#: The variables that a user's covariate of the same name hides. With the others, it is an error.
YIELDING = ("mixture", "seen_before", "was_away", "visit")


class Layout:
    """Rows of data that have the same probabilities share a *context*.

    Each row is followed from after its occasion `first` up to its occasion `end`. These are by
    default its first capture and the last occasion.

    Parameters
    ----------
    records : by default, the specification's data
    by : covariates that split the contexts, though no formula uses them
    explains_first : whether the chain takes a step to `first` too, and so explains what it shows
    start : for each row, which of the `Process.starts` it is in at `first`
    new : for each row, whether `first` is the occasion at which it was marked
    builtins : the variables that formulas may use beside covariates; by default all
    """

    def __init__(
        self,
        specification: Specification,
        *,
        records: Records | None = None,
        occasions: Occasions | None = None,
        events: Events | None = None,
        by: Sequence[str] = (),
        first: Array | None = None,
        end: Array | None = None,
        explains_first: bool = False,
        start: Array | int = 0,
        new: Array | bool = True,
        builtins: Sequence[str] | None = None,
    ) -> None:
        self.data = data = records or specification.data
        self.occasions = occasions or Occasions.of(data, specification.time_covariates)
        self.events = events or Events.captures(data)
        self.explains_first, own = explains_first, [*data.covariates, *data.varying]
        own += [
            *self.occasions.covariates,
            *(specification.grouped.names if specification.grouped else ()),
        ]
        builtins = (*self.occasions.variables, *MARKING_VARIABLES) if builtins is None else builtins
        self.builtins = [name for name in builtins if name not in YIELDING or name not in own]
        self.names = [*self.builtins, *own]

        n, width = data.codes.shape
        first = data.first_capture if first is None else first
        end = np.full(n, width - 1) if end is None else end
        # An animal that was not released stops early, though others of its context go on.
        stop = np.where(data.lost, last_true(data.codes > 0), end)
        begin, occasion = first + (not explains_first), np.arange(width)
        end = np.where(stop < begin, first, end)
        followed = (occasion >= begin[:, None]) & (occasion <= stop[:, None])
        if not followed.any():
            raise DataError("No animal was released before the last occasion: nothing to estimate.")
        start, new = np.broadcast_to(start, n).astype(int), np.broadcast_to(new, n)
        skipped = self._skipped(first, followed)
        keys = [first, end, start, new, *np.packbits(skipped, axis=1).view(np.int8).T]
        self._find_contexts(keys, [*by, *specification.variables], stop)

        self.first, self.end, self.start, self.new = (
            x[self.example] for x in (first, end, start, new)
        )
        #: (contexts, occasions): where somebody looked, and where the chain takes a step.
        self.surveyed = ~skipped[self.example]
        self.inside = (occasion >= begin[self.example, None]) & (occasion <= self.end[:, None])
        self._find_distinct_rows(followed, stop)

    def _skipped(self, first: Array, followed: Array) -> Array:
        """(rows, occasions): where nobody looked."""
        dots = self.data.codes == NOT_SURVEYED
        # After a removal, the animal's own dots say nothing: go by those of the others.
        for_all = (dots | ~followed).all(axis=0) & followed.any(axis=0)
        return np.where(followed, dots, for_all & (np.arange(len(for_all)) > first[:, None]))

    def _find_contexts(self, keys: list[Any], names: Sequence[str], stop: Array) -> None:
        """Number the rows that differ in `keys`, or in a covariate among `names`."""
        data, frame, (n, width) = self.data, self.data.covariates, self.data.codes.shape
        covariates = pd.DataFrame({x: typed(frame[x]) for x in names if x in frame}, index=range(n))
        varying = {x: self._carried(data.varying[x], stop) for x in names if x in data.varying}
        keys += [covariates[x] for x in covariates] + [t for x in varying.values() for t in x.T]
        #: The context of each row, and a row of each context.
        self.context, self.example = distinct(keys, n)
        limits.check(
            len(self.example) * width,
            limits.PATTERN_CELLS,
            "covariate patterns times occasions",
            "Round the continuous covariates, so that more animals share a value.",
        )
        self.covariates = covariates.iloc[self.example].reset_index(drop=True)
        self.varying = {name: values[self.example] for name, values in varying.items()}

    def _find_distinct_rows(self, followed: Array, stop: Array) -> None:
        data, after = self.data, np.arange(followed.shape[1]) > stop[:, None]
        #: Each row in the symbols of the steps; -1 where it was not watched.
        self.coded = np.where(after, -1, self.events.coded(data.codes)).astype(np.int8)
        shown = np.maximum(self.coded, 0) * followed
        #: For each row of data, its number among the distinct `rows`, which occur `counts` times.
        self.row, example = distinct([self.context, stop, *shown.T], len(stop))
        self.rows = Rows(self.context[example], shown[example], stop[example])
        self.counts = np.bincount(self.row, data.counts)
        #: For each row of the data, the occasion at which a simulated capture removes it.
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
        return np.round(self.occasions.times - self.occasions.times[self.first, None], 9)

    def is_timed(self, name: str) -> bool:
        """Whether a variable is a function of the occasion alone."""
        defined = name in self.occasions.variables and name in self.builtins
        return defined or name in self.occasions.covariates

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
            if name in self.occasions.covariates:
                raise DataError(
                    f"time_covariates has no value of {name} for occasion {where}. Its index "
                    f"must hold the occasion labels: {listing(self.occasions.levels)}."
                )
            when = f" at occasion {where}" if name in self.varying else ""
            raise DataError(
                f"{name} is missing or infinite for {self.data.row_name(row)}{when}. The model "
                "needs it wherever the animal may be alive: fill it in, or leave that animal out."
            )
        return frame

    def _column(self, name: str, contexts: Array, occasions: Array) -> Any:
        if name in self.covariates:
            return self.covariates[name].array[contexts]
        if name in self.varying:
            return typed(pd.Series(self.varying[name][contexts, occasions])).array
        if name in self.occasions.covariates:
            return self.occasions.covariates[name].array[occasions]
        own, times = self.occasions.variables, self.occasions.times
        if name == "age":
            return tidy(times[occasions] - times[self.first[contexts]])
        if name == "cohort":
            return own["time"].array[self.first[contexts]]
        values = own[name].array[occasions]
        return tidy(np.asarray(values)) if own[name].dtype.kind == "f" else values
