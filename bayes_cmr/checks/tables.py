"""The tables of the overall check: observed counts beside their exact expectations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array, ratio
from bayes_cmr.checks.samples import NEW, OLD, YOUNG, Sample, Strata
from bayes_cmr.data.cohorts import FATES
from bayes_cmr.data.fates import ALIVE, DEAD
from bayes_cmr.engine.forecast import Forecaster, Sightings
from bayes_cmr.inference.surface import Surface
from bayes_cmr.text import short

_KINDS = {OLD: "previously marked animals", NEW: "newly marked animals", YOUNG: "young"}
#: A residual of this size is worth a mention in the advice.
_NOTABLE = 2.5


@dataclass(frozen=True)
class Cells:
    """Observed and expected counts, with a multinomial along the last axis."""

    observed: Array
    expected: Array

    @property
    def discrepancy(self) -> float:
        """That of Freeman and Tukey. Four times it is roughly a chi-square."""
        return float(((np.sqrt(self.observed) - np.sqrt(self.expected.clip(0))) ** 2).sum())

    @property
    def pearson(self) -> float:
        """Pearson's statistic, over the cells that expect an animal or more."""
        return float(
            ratio((self.observed - self.expected) ** 2, self.expected)[self.expected >= 1].sum()
        )

    @property
    def residuals(self) -> Array:
        """Those of Freeman and Tukey, roughly standard normal; NaN where nothing is expected."""
        values = np.sqrt(self.observed) + np.sqrt(self.observed + 1)
        values -= np.sqrt(4 * self.expected + 1)
        return np.where(self.observed + self.expected > 0, values, np.nan)


def _totals(values: Array, index: Array, size: int) -> Array:
    """Add up the rows of `values` that have the same `index`."""
    totals = np.zeros((size, *values.shape[1:]))
    np.add.at(totals, index, values)
    return totals


class Table:
    """One way to tabulate a model's data."""

    def __init__(self, strata: Strata) -> None:
        self.strata, self.forecaster = strata, Forecaster(strata.compiled.chain)

    def draw(self, beta: Array, rng: np.random.Generator, data: Sample) -> list[Any]:
        """The data and a replicate of them, as this table and its family's checks take them."""
        replicate = Sample(self.strata, *self.strata.compiled.replicate(beta, rng))
        worth_merging = len(replicate.counts) > max(4 * len(data.counts), 1_000)
        return [data, replicate.merged() if worth_merging else replicate]

    def cells(self, beta: Array, samples: Sequence[Any]) -> list[list[Cells]]:
        """For each sample of the model's own animals, one set of cells or more."""
        raise NotImplementedError

    def refitted(self, beta: Array, sample: Any) -> list[Cells]:
        """A sample's cells at its own maximum, which lies near `beta`."""
        compiled, own = self.strata.compiled, sample.merged()
        surface = Surface(compiled, compiled.likelihood_of(own.context, own.codes, own.counts))
        return self.cells(surface.peak_near(beta), [sample])[0]

    def residuals(self, data: Sample, cells: Cells) -> pd.DataFrame:
        """The map of residuals, from the data's first set of cells."""
        raise NotImplementedError

    def largest_gap(self, data: Sample, cells: Cells) -> str:
        """A sentence on a misfit that the map would hide, or nothing."""
        return ""


class Recaptures(Table):
    """The m-array given the releases; and first captures, if the model explains them."""

    def cells(self, beta: Array, samples: Sequence[Sample]) -> list[list[Cells]]:
        tables = [[self._marray(beta, sample)] for sample in samples]
        if self.strata.compiled.layout.explains_first:
            shares = self._first_capture_shares(beta)
            for own, sample in zip(tables, samples, strict=True):
                own.append(self._first_captures(shares, sample))
        return tables

    def _marray(self, beta: Array, sample: Sample) -> Cells:
        marray = sample.marray
        joint = self.forecaster.chances(beta, marray.sightings, self.strata.n_lags)
        of_release = np.einsum("ij->i", joint)  # much faster than sum, for short rows
        return Cells(marray.observed, marray.released @ ratio(joint, of_release[:, None]))

    def _first_capture_shares(self, beta: Array) -> Array:
        """(contexts, occasions x symbols): when and how an animal is first caught."""
        layout, n_symbols = self.strata.compiled.layout, self.strata.n_symbols
        possible = layout.inside
        if not self.strata.compiled.chain.conditioned:  # the occasion is given
            possible = np.arange(possible.shape[1]) == layout.first[:, None]
        chance = np.zeros((*possible.shape, n_symbols))
        context, occasion, symbol = np.nonzero(chance + possible[..., None])
        captures = Sightings(context, occasion, symbol + 1, np.ones_like(symbol), until=occasion)
        chance[context, occasion, symbol] = self.forecaster.chances(beta, captures, 1)[:, -1]
        chance = chance.reshape(len(chance), -1)
        return ratio(chance, chance.sum(axis=1, keepdims=True))

    def _first_captures(self, shares: Array, sample: Sample) -> Cells:
        n_groups, width = len(self.strata.names), shares.shape[1]
        first = (sample.codes > 0).argmax(axis=1)
        symbol = sample.codes[np.arange(len(first)), first]
        cell = sample.group * width + first * self.strata.n_symbols + symbol - 1
        observed = np.bincount(cell, sample.counts, n_groups * width).reshape(n_groups, width)
        caught = np.bincount(sample.context, sample.counts, len(shares))
        return Cells(observed, _totals(caught[:, None] * shares, self.strata.group, n_groups))

    def _by_lag(self, counts: Array, index: Array, size: int) -> Array:
        """(size, lags + 1): the m-array, summed over states and over the rows of each `index`."""
        totals = _totals(counts, index, size)
        seen = totals[:, :-1].reshape(size, self.strata.n_lags, -1).sum(axis=2)
        return np.column_stack([seen, totals[:, -1]])

    def _by_occasion(self, data: Sample, counts: Array) -> Array:
        """The m-array as it is printed: by release, and by next capture or never."""
        n = data.codes.shape[1] - 1
        by_lag = self._by_lag(counts, data.marray.occasion, n)
        result = np.zeros((n, n + 1))
        for release in range(n):
            n_lags = min(self.strata.n_lags, n - release)
            result[release, release : release + n_lags] = by_lag[release, :n_lags]
        result[:, -1] = by_lag[:, -1]
        return result

    def residuals(self, data: Sample, cells: Cells) -> pd.DataFrame:
        occasions = self.strata.compiled.records.occasions
        pooled = Cells(*(self._by_occasion(data, x) for x in (cells.observed, cells.expected)))
        return pd.DataFrame(
            pooled.residuals,
            pd.Index(list(occasions[:-1]), name="released"),
            pd.Index([*occasions[1:], "never"], name="next caught"),
        )

    def largest_gap(self, data: Sample, cells: Cells) -> str:
        """The worst cell by kind of release and time to the next capture, over all occasions."""
        kinds, n_lags = data.marray.kind, self.strata.n_lags
        pooled = Cells(*(self._by_lag(x, kinds, 3) for x in (cells.observed, cells.expected)))
        sizes = np.nan_to_num(np.abs(pooled.residuals))
        kind, lag = divmod(int(sizes.argmax()), n_lags + 1)
        if sizes[kind, lag] < _NOTABLE:
            return ""
        # An m-array without the column 'marked' does not say which releases were first ones.
        who = _KINDS[kind] if kind != OLD or (kinds == NEW).any() else "animals"
        when = "on the next occasion" if lag == 0 else f"{lag + 1} occasions later"
        fate = "never caught again" if lag == n_lags else f"next caught {when}"
        return (
            f"Of the releases of {who}, {pooled.observed[kind, lag]:.0f} were {fate}, against "
            f"{pooled.expected[kind, lag]:.1f} expected."
        )


class FourFates(Recaptures):
    """The m-array of three occasions, shown as the four fates of each cohort."""

    def residuals(self, data: Sample, cells: Cells) -> pd.DataFrame:
        n_groups, marray = len(self.strata.names), data.marray

        def releases_at(occasion: int, counts: Array) -> Array:
            rows = marray.occasion == occasion
            return _totals(counts[rows], marray.group[rows], n_groups)

        def fates(counts: Array) -> Array:
            m, z, never = releases_at(0, counts).T
            again, _, not_again = releases_at(1, counts).T
            # Those removed at the first age are shared out as the ones released there.
            r = m * ratio(again, again + not_again)
            return np.column_stack([r, m - r, z, never])

        return pd.DataFrame(
            Cells(fates(cells.observed), fates(cells.expected)).residuals,
            pd.Index(self.strata.names, name=""),
            pd.Index(list(FATES), name="fate"),
        )

    def largest_gap(self, data: Sample, cells: Cells) -> str:
        return ""


class Recoveries(Recaptures):
    """The m-array of live encounters and deaths, each shown in columns of its own."""

    def _by_fate(self, data: Sample, counts: Array, symbol: int) -> Array:
        own = counts * np.append(np.arange(counts.shape[1] - 1) % 2 + 1 == symbol, True)
        return self._by_occasion(data, own)

    def residuals(self, data: Sample, cells: Cells) -> pd.DataFrame:
        def table(counts: Array) -> Array:
            alive, dead = (self._by_fate(data, counts, symbol) for symbol in (ALIVE, DEAD))
            return np.hstack([alive[:, :-1], dead])

        occasions = self.strata.compiled.records.occasions
        columns = [*(f"alive {x}" for x in occasions[1:]), *(f"dead {x}" for x in occasions[:-1])]
        return pd.DataFrame(
            Cells(table(cells.observed), table(cells.expected)).residuals,
            pd.Index(list(occasions[:-1]), name="released"),
            pd.Index([*columns, "never"], name="next found"),
        ).dropna(axis=1, how="all")

    def largest_gap(self, data: Sample, cells: Cells) -> str:
        return super().largest_gap(data, cells).replace("caught", "found")


class Counts(Table):
    """Counts of young by group and age, and their changes since the last count."""

    def __init__(self, strata: Strata) -> None:
        super().__init__(strata)
        layout = strata.compiled.layout
        self._n_ages, self._size = int((layout.end - layout.first).max()), strata.n_symbols + 1
        at_hatching = np.arange(layout.inside.shape[1]) == layout.first[:, None]
        context, occasion = np.nonzero(at_hatching | (layout.inside & layout.surveyed))
        # Each visit but a brood's last, with each count that it could have given.
        hatched, counts = layout.start[context, None], np.arange(self._size)
        possible = np.where(
            at_hatching[context, occasion, None], counts == hatched, counts <= hatched
        )
        revisited = np.append(context[1:] == context[:-1], False)
        visit, count = np.nonzero(possible & revisited[:, None])
        self._visits = Sightings(
            context[visit], occasion[visit], count, np.zeros_like(count), until=occasion[visit + 1]
        )
        self._broods = np.bincount(layout.context, strata.compiled.records.counts)[context[visit]]

    def cells(self, beta: Array, samples: Sequence[Sample]) -> list[list[Cells]]:
        visits = self._visits
        # The chance of no further sighting, in the last column, is that of a count of 0.
        joint = np.roll(self.forecaster.chances(beta, visits, 1), 1, axis=1)
        age = visits.until - self.strata.compiled.layout.first[visits.context]
        expected = self._tabulate(
            self.strata.group[visits.context, None],
            age[:, None],
            visits.symbol[:, None],
            np.arange(self._size),
            self._broods[:, None] * joint,
        )
        return [list(map(Cells, self._observed(sample), expected)) for sample in samples]

    def _observed(self, sample: Sample) -> list[Array]:
        history, age = np.nonzero(sample.by_age >= 0)
        count, later = sample.by_age[history, age], age > 0
        history, before = history[later], np.roll(count, 1)[later]
        group, broods = sample.group[history], sample.counts[history]
        return self._tabulate(group, age[later], before, count[later], broods)

    def _tabulate(
        self, group: Array, age: Array, before: Array, count: Array, broods: Array
    ) -> list[Array]:
        """(groups, ages, counts) and (groups, ages, changes), from pairs of successive counts."""
        shape, row = (len(self.strata.names), self._n_ages), group * self._n_ages + age - 1
        change = count - before + self._size - 1
        tables = []
        for column, width in [(count, self._size), (change, 2 * self._size - 1)]:
            cell = (row * width + column).ravel()
            totals = np.bincount(cell, broods.ravel(), shape[0] * shape[1] * width)
            tables.append(totals.reshape(*shape, width))
        return tables

    def residuals(self, data: Sample, cells: Cells) -> pd.DataFrame:
        intervals = self.strata.compiled.records.intervals
        even = len(set(intervals)) == 1
        ages = np.arange(1, self._n_ages + 1) * (intervals[0] if even else 1)
        axis = "age" if even else "occasions since hatching"
        return pd.DataFrame(
            Cells(cells.observed.sum(axis=0), cells.expected.sum(axis=0)).residuals,
            pd.Index([short(age) for age in ages.tolist()], name=axis),
            pd.Index(list(range(self._size)), name="young counted"),
        )
