"""Tables and test statistics of coded histories, for real and replicated data alike."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_cmr.arrays import Array, distinct, last_true
from bayes_cmr.data import MArray
from bayes_cmr.design.values import short
from bayes_cmr.models.part import Part
from bayes_cmr.models.prebreeding import FATES

#: Recaptures later than this many occasions after a release share a cell.
_LONGEST_LAG = 60
OLD, NEW, YOUNG = range(3)


def strata(part: Part) -> tuple[Array, list[str]]:
    """Each context's group, by the factors that the model uses, and the groups' names."""
    frame = part.layout.covariates
    most = 1_000 if part.family == "prebreeding" else 24
    names: list[str] = []
    for name in sorted(frame, key=lambda name: name != "cohort"):
        factor = frame[name].dtype.kind not in "iuf" or frame[name].nunique() <= 2
        if factor and len(distinct((frame[x] for x in (*names, name)), len(frame))[1]) <= most:
            names.append(name)
    number, first = distinct((frame[name] for name in names), len(frame))
    return number, [", ".join(f"{x} {short(frame[x].iloc[k])}" for x in names) for k in first]


def releases(codes: Array) -> tuple[Array, ...]:
    """Each release's row and occasion, its recapture (the width: never), and if it is the first."""
    row, release = np.divmod(np.flatnonzero(codes > 0), codes.shape[1])
    again = np.append(row[1:] == row[:-1], False)
    recapture = np.where(again, np.roll(release, -1), codes.shape[1])
    released = release < last_true(codes >= 0)[row]
    return tuple(x[released] for x in (row, release, recapture, ~np.roll(again, 1)))


def _ratio(a: Any, b: Any) -> Array:
    return np.divide(a, b, out=np.zeros(np.broadcast(a, b).shape), where=np.asarray(b) > 0)


def _association(a: Array, b: Array, c: Array, d: Array) -> float:
    """The z of Mantel and Haenszel for tables [[a, b], [c, d]]: positive if a is in excess."""
    n = a + b + c + d
    variance = _ratio((a + b) * (c + d) * (a + c) * (b + d), n * n * (n - 1)).sum()
    return float(_ratio(_ratio(a * d - b * c, n).sum(), np.sqrt(variance)))


def _residuals(successes: Array, trials: Array, group: Array) -> tuple[Array, Array]:
    """Binomial residuals and variances, about the rate of each group in each column."""
    key = (group[:, None] * trials.shape[1] + np.arange(trials.shape[1])).ravel()
    rate = _ratio(*(np.bincount(key, x.ravel()) for x in (successes, trials)))[key]
    rate = rate.reshape(trials.shape)
    return successes - trials * rate, trials * rate * (1 - rate)


def _persistence(residual: Array, variance: Array) -> float:
    """The z of the covariance of a row's residuals, leaving out neighbouring occasions."""

    def pairs(x: Array) -> float:
        return float((x[:, 2:] * np.cumsum(x, axis=1)[:, :-2]).sum())

    return float(_ratio(pairs(residual), np.sqrt(pairs(variance))))


class Tally:
    """Counts coded histories of a part's individuals, in one or more copies laid end to end."""

    #: For the map of residuals: the names of its axes, and their labels.
    axes: tuple[str, str]
    labels: tuple[Sequence[Any], Sequence[Any]]

    def __init__(self, part: Part) -> None:
        self._part, self._context = part, part.layout.context[part.individuals]
        stratum, self._names = strata(part)
        self._stratum = stratum[self._context]

    def tables(self, codes: Array) -> list[Array]:
        """Tables whose last axis is a multinomial."""
        raise NotImplementedError

    def statistics(self, codes: Array) -> dict[str, float]:
        """Statistics of one copy, each aimed at one fault."""
        return {}

    def flatten(self, table: Array) -> Array:
        """The first of the `tables`, added up into the map."""
        return table


class Fates(Tally):
    """The four fates of each cohort."""

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self.axes, self.labels = ("", "fate"), (self._names, list(FATES))

    def tables(self, codes: Array) -> list[Array]:
        fate = np.where(codes[:, 1] > 0, 0, 2) + (codes[:, 2] <= 0)
        key = np.resize(self._stratum, len(codes)) * 4 + fate
        return [np.bincount(key, minlength=4 * len(self._names)).reshape(-1, 4)]


class Recaptures(Tally):
    """The m-array by group and state; for an open population, first captures too."""

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        layout, occasions = part.layout, part.records.occasions
        self._kind = np.where(layout.new, NEW, OLD)[self._context]
        if part.family == "recruitment":
            self._kind[layout.start[self._context] == 1] = YOUNG
        self._states, self._lags = int(layout.coded.max()), min(len(occasions) - 1, _LONGEST_LAG)
        self.axes = ("released", "next caught")
        self.labels = (occasions[:-1], [*occasions[1:], "never"])

    def _marray(self, codes: Array) -> Array:
        """(groups, kinds, releases, states, lags + never, states)."""
        width, n = codes.shape[1], len(self._context)
        row, release, recapture, first = releases(codes)
        lag = np.where(
            recapture < width, np.minimum(recapture - release, self._lags) - 1, self._lags
        )
        origin = target = np.zeros(1, dtype=int)
        if self._states > 1:
            origin = codes[row, release] - 1
            target = (codes[row, np.minimum(recapture, width - 1)] - 1) * (recapture < width)
        shape = (len(self._names), 3, width - 1, self._states, self._lags + 1, self._states)
        row %= n
        index = (self._stratum[row], self._kind[row] * first, release, origin, lag, target)
        return np.bincount(np.ravel_multi_index(index, shape), minlength=np.prod(shape)).reshape(
            shape
        )

    def tables(self, codes: Array) -> list[Array]:
        m = self._marray(codes)
        m = np.stack([m[:, OLD] + m[:, NEW], m[:, YOUNG]], axis=1)
        tables = [m.reshape(*m.shape[:-2], -1)]
        if self._part.conditioned:
            width = codes.shape[1]
            key = np.resize(self._stratum, len(codes)) * width + (codes > 0).argmax(axis=1)
            tables.append(np.bincount(key, minlength=len(self._names) * width).reshape(-1, width))
        return tables

    def statistics(self, codes: Array) -> dict[str, float]:
        m = self._marray(codes).sum(axis=-1).astype(float)
        never, again = m[..., -1], m[..., :-1].sum(axis=-1)
        result = {
            "transience": _association(never[:, NEW], again[:, NEW], never[:, OLD], again[:, OLD])
        }
        # Of the adults known to be alive at an occasion and the next: caught then, or missed.
        m = m[:, :YOUNG].sum(axis=(1, 3))[..., :-1]
        missed = np.zeros(m.shape)
        for t in range(1, m.shape[1]):
            missed[:, t, :-1] = missed[:, t - 1, 1:] + m[:, t - 1, 1:]
        result["trap_dependence"] = _association(
            m[..., 0], m[..., 1:].sum(axis=-1), missed[..., 0], missed[..., 1:].sum(axis=-1)
        )
        if not isinstance(self._part.records, MArray):
            seen = codes > 0
            so_far = np.cumsum(seen, axis=1, dtype=np.int16)
            begun = so_far - seen > (self._kind == YOUNG)[:, None]
            alive = begun & (so_far < so_far[:, -1:]) & (codes >= 0)
            some = alive.sum(axis=1) > 0
            residuals = _residuals((seen & alive)[some], alive[some], self._stratum[some])
            result["catchability"] = _persistence(*residuals) if some.any() else 0.0
        return result

    def flatten(self, table: Array) -> Array:
        by_lag = table.reshape(*table.shape[:-1], -1, self._states).sum(axis=(0, 1, 3, 5))
        result = np.zeros((len(by_lag), len(by_lag) + 1))
        for t, counts in enumerate(by_lag):
            result[t, t : t + self._lags][: len(by_lag) - t] = counts[:-1][: len(by_lag) - t]
        result[:, -1] = by_lag[:, -1]
        return result


class Counts(Tally):
    """Brood counts by age, and their changes since the last count."""

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        layout = part.layout
        first, self._hatched = layout.first[self._context], layout.start[self._context]
        span = int((layout.end - layout.first).max()) + 1
        self._columns = first[:, None] + np.arange(span)
        self._size = int(self._hatched.max()) + 1
        even = len(set(part.records.intervals)) == 1
        self.axes = ("age" if even else "occasions since hatching", "young counted")
        ages = np.arange(1, span) * (part.records.intervals[0] if even else 1)
        self.labels = (list(map(short, ages.tolist())), range(self._size))

    def _by_age(self, codes: Array) -> Array:
        padded = np.column_stack([codes, np.full(len(codes), -1)])
        columns = np.resize(
            np.minimum(self._columns, codes.shape[1]), (len(codes), self._columns.shape[1])
        )
        return np.take_along_axis(padded, columns, axis=1)

    def tables(self, codes: Array) -> list[Array]:
        counts = self._by_age(codes)
        row, age = np.nonzero(counts >= 0)
        count, later = counts[row, age], age > 0
        change = count - np.roll(count, 1) + self._size - 1
        key = (self._stratum[row % len(self._stratum)] * (counts.shape[1] - 1) + age - 1)[later]
        shape = (len(self._names), counts.shape[1] - 1)
        return [
            np.bincount(key * size + x[later], minlength=shape[0] * shape[1] * size).reshape(
                *shape, -1
            )
            for x, size in ((count, self._size), (change, 2 * self._size - 1))
        ]

    def statistics(self, codes: Array) -> dict[str, float]:
        counts = self._by_age(codes)[:, 1:]
        sampled = counts >= 0
        known = np.maximum.accumulate(np.maximum(counts, 0)[:, ::-1], axis=1)[:, ::-1]
        hatched, later = self._hatched[:, None] * sampled, np.roll(known, -1, axis=1) * sampled
        later[:, -1] = 0
        fate = _residuals(known * sampled, hatched, self._stratum)
        # Those known from later counts to be alive: how many of them could today's count be?
        sight = _residuals(np.minimum(np.maximum(counts, 0), later), later, self._stratum)

        def dispersion(residual: Array, variance: Array, trials: Array) -> float:
            return float(_ratio((residual**2)[trials > 1].sum(), variance[trials > 1].sum()))

        return {
            "brood_mates": dispersion(*fate, hatched),
            "seen_together": dispersion(*sight, later),
            "catchability": _persistence(*sight),
        }

    def flatten(self, table: Array) -> Array:
        return table.sum(axis=0)


def tally_for(part: Part) -> Tally:
    """The tally that suits a part's data."""
    if part.family == "prebreeding":
        return Fates(part)
    return Counts(part) if part.unit == "brood" else Recaptures(part)
