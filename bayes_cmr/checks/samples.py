"""Real or replicated data as the checks take them: counted histories, and their m-array."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bayes_cmr.arrays import Array, distinct, last_true
from bayes_cmr.data.fates import DEAD
from bayes_cmr.data.records import captures
from bayes_cmr.engine.forecast import Sightings
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.text import short

#: Recaptures later than this many occasions after a release share a cell.
_LONGEST_LAG = 60
#: The kinds of release: of an animal marked before, of a new one, and of a new one of age 0.
OLD, NEW, YOUNG = range(3)


class Strata:
    """How the checks sort a model's animals: into groups, and by the kind of their first release.

    The groups are those of the factors that the model uses, as many as its checklist allows.
    """

    def __init__(self, compiled: CompiledModel) -> None:
        self.compiled, layout = compiled, compiled.layout
        frame, checklist = layout.covariates, compiled.family.checklist
        factors: list[str] = []
        for name in sorted(frame, key=lambda name: name != "cohort"):
            is_factor = frame[name].dtype.kind not in "iuf" or frame[name].nunique() <= 2
            columns = (frame[x] for x in (*factors, name))
            if is_factor and len(distinct(columns, len(frame))[1]) <= checklist.most_groups:
                factors.append(name)
        #: The group of each context, and the name of each group.
        self.group, examples = distinct((frame[name] for name in factors), len(frame))
        self.names = [
            ", ".join(f"{name} {short(frame[name].iloc[k])}" for name in factors) for k in examples
        ]
        #: The kind of the first release in each context.
        self.kind = np.where(
            layout.start == checklist.young_start, YOUNG, np.where(layout.new, NEW, OLD)
        )
        self.n_symbols = int(compiled.chain.steps.symbol.max())
        self.n_lags = min(layout.coded.shape[1] - 1, _LONGEST_LAG)

    def releases(self, codes: Array) -> tuple[Array, ...]:
        """Each one's row and occasion, its recapture (the width: never), and if it is the first."""
        row, release, recapture, first = captures(codes)
        released = release < last_true(codes >= 0)[row]
        if death := self.compiled.family.checklist.death:
            released &= codes[row, release] != death
        return tuple(x[released] for x in (row, release, recapture, first))


@dataclass(frozen=True)
class ReleaseTable:
    """An m-array, with a row for each group, kind, occasion and state that has a release."""

    group: Array
    kind: Array
    occasion: Array
    state: Array
    #: (rows, lags * symbols + 1): releases by when and how they were next seen, and then never.
    observed: Array
    #: The releases that differ in their chances, and (rows, sightings): how many each row has.
    sightings: Sightings
    released: sparse.coo_array


@dataclass(frozen=True)
class Sample:
    """Coded histories, with the context of each and its number of individuals."""

    strata: Strata
    context: Array
    codes: Array
    counts: Array

    def merged(self) -> "Sample":
        """The same sample, with one row for each distinct history in a context."""
        number, examples = distinct([self.context, *self.codes.T], len(self.codes))
        counts = np.bincount(number, self.counts)
        return Sample(self.strata, self.context[examples], self.codes[examples], counts)

    @property
    def group(self) -> Array:
        return self.strata.group[self.context]

    @cached_property
    def marray(self) -> ReleaseTable:
        strata, width = self.strata, self.codes.shape[1]
        history, occasion, recapture, first = strata.releases(self.codes)
        context, counts = self.context[history], self.counts[history]
        state = self.codes[history, occasion].astype(np.int64)
        kind = np.where(first, strata.kind[context], OLD)

        lag = np.minimum(recapture - occasion, strata.n_lags)
        next_state = self.codes[history, np.minimum(recapture, width - 1)]
        never = strata.n_lags * strata.n_symbols
        cell = np.where(recapture < width, (lag - 1) * strata.n_symbols + next_state - 1, never)

        row, rows = _sorted_distinct(strata.group[context], kind, occasion, state)
        n_rows = len(rows[0])
        observed = np.bincount(row * (never + 1) + cell, counts, n_rows * (never + 1))
        sighting, alike = _sorted_distinct(context, occasion, state, first)
        contexts, occasions, states, firsts = alike
        return ReleaseTable(
            group=rows[0],
            kind=rows[1],
            occasion=rows[2],
            state=rows[3],
            observed=observed.reshape(n_rows, never + 1),
            sightings=Sightings(
                contexts, occasions, states, firsts, strata.compiled.layout.end[contexts]
            ),
            released=sparse.coo_array((counts, (row, sighting)), shape=(n_rows, len(contexts))),
        )

    @cached_property
    def living(self) -> "Sample":
        """The same, as if no death had been reported."""
        return replace(self, codes=self.codes * (self.codes != DEAD))

    @cached_property
    def dying(self) -> "Sample":
        """The same, as if no animal had been met alive after its marking."""
        later = np.cumsum(self.codes > 0, axis=1) > 1
        return replace(self, codes=np.maximum(self.codes, 0) * (~later | (self.codes == DEAD)))

    @cached_property
    def by_age(self) -> Array:
        """The codes from each history's first occasion on, padded with -1."""
        layout, width = self.strata.compiled.layout, self.codes.shape[1]
        ages = np.arange((layout.end - layout.first).max() + 1)
        occasions = np.minimum(layout.first[self.context, None] + ages, width)
        padded = np.column_stack([self.codes, np.full(len(self.codes), -1)])
        return np.take_along_axis(padded, occasions, axis=1)


def _sorted_distinct(*columns: Array) -> tuple[Array, tuple[Array, ...]]:
    """Number the distinct rows of whole numbers in sorted order, and give their columns."""
    shape = [int(column.max(initial=0)) + 1 for column in columns]
    keys, number = np.unique(np.ravel_multi_index(columns, shape), return_inverse=True)
    return number, np.unravel_index(keys, shape)
