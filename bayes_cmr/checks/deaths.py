"""Checks for known fates: the deaths among those at risk.

When an animal that died would have been censored is unknown, so no replicate could follow it
further. A replicate therefore keeps the numbers at risk, and draws the deaths among them anew.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from bayes_cmr.arrays import Array, distinct, last_true, ratio
from bayes_cmr.checks.closure import mantel
from bayes_cmr.checks.samples import Sample, Strata
from bayes_cmr.checks.tables import Cells, Table
from bayes_cmr.data.fates import DEAD
from bayes_cmr.hmm.census import Census, Population
from bayes_cmr.inference.optimise import Problem
from bayes_cmr.text import short

#: Times and ages are each pooled into at most so many classes.
_CLASSES = 12


@dataclass(frozen=True)
class Exposure:
    """By context and interval: who was at risk, how many of them died, and how many should have."""

    context: Array
    group: Array
    interval: Array
    age: Array
    at_risk: Array
    deaths: Array
    expected: Array


def _trend(own: Exposure, score: Array, strata: list[Array]) -> float:
    stratum = np.tile(distinct(strata, len(score))[0], 2)
    counts = np.append(own.deaths, own.at_risk - own.deaths)
    excess, variance = mantel(stratum, np.tile(score, 2), np.repeat([1, 0], len(score)), counts)
    return float(excess / np.sqrt(variance)) if variance > 1e-9 else 0.0


def by_age(own: Exposure) -> float:
    """Positive if, in the same interval, those that were marked longer ago die more."""
    return _trend(own, np.sqrt(own.age), [own.group, own.interval])


def by_time(own: Exposure) -> float:
    """Positive if more die in later intervals: at the same age, where entry is staggered."""
    staggered = bool(np.ptp(own.interval - own.age) > 0) if len(own.age) else False
    return _trend(own, 1.0 * own.interval, [own.group, *[np.log2(1 + own.age).round()] * staggered])


class Deaths(Table):
    """Deaths and survivals for each group, by time and by age."""

    def __init__(self, strata: Strata) -> None:
        self.strata, layout = strata, strata.compiled.layout
        self._census = Census(strata.compiled.assembly, Population(None, ["alive"]))
        self._step = -(-(layout.inside.shape[1] - 1) // _CLASSES)
        self._linear: Array | None = None

    def _alive(self, beta: Array) -> Array:
        """(contexts, occasions): the chance of being alive."""
        inside = self.strata.compiled.layout.inside
        return np.where(inside, self._census.shares(beta[None])[0][:, 0, : inside.shape[1]], 1)

    def draw(self, beta: Array, rng: np.random.Generator, data: Sample) -> list[Exposure]:
        """A death between two checks is first given its interval, as the model would have it."""
        layout, alive = self.strata.compiled.layout, self._alive(beta)
        dying = np.maximum(-np.diff(alive, prepend=1), 0) * layout.inside
        occasion, died = np.arange(alive.shape[1]), (data.codes == DEAD).any(axis=1)
        last_alive = last_true((data.codes > 0) & (data.codes != DEAD))
        chance = dying[data.context] * (occasion > last_alive[:, None]) + 1e-300 * (
            data.codes == DEAD
        )
        deaths, survivals = np.zeros((2, *alive.shape))
        counts, chance = data.counts.astype(np.int64), chance[died]
        np.add.at(
            deaths,
            data.context[died],
            rng.multinomial(counts[died], chance / chance.sum(axis=1, keepdims=True)),
        )
        np.add.at(survivals, data.context[~died], counts[~died, None])
        at_risk = survivals + np.cumsum(deaths[:, ::-1], axis=1)[:, ::-1]

        context, end = np.nonzero((dying > 0) & (at_risk > 0))
        n, hazard = at_risk[context, end], ratio(dying, alive + dying)[context, end]
        age = 1.0 * (end - 1 - layout.first[context])
        fields = context, self.strata.group[context], end - 1, age, n
        replicated = rng.binomial(n.astype(np.int64), hazard)
        return [Exposure(*fields, x, n * hazard) for x in (deaths[context, end], replicated)]

    def _logits(self, beta: Array) -> Array:
        """(contexts, intervals): the log odds of dying, for one that is at risk."""
        alive = self._alive(beta)
        return special.logit(np.clip(1 - ratio(alive[:, 1:], alive[:, :-1]), 1e-14, 1 - 1e-14))

    def refitted(self, beta: Array, sample: Exposure) -> list[Cells]:
        """By logistic regression, in which the log odds are linear in the coefficients."""
        if self._linear is None:
            logits, basis = self._logits(beta), self.strata.compiled.standard[1]
            slopes = [(self._logits(beta + 1e-3 * x) - logits) / 1e-3 for x in basis.T]
            self._linear = np.stack([logits, *slopes], axis=-1)
        own = self._linear[sample.context, sample.interval]
        offset, design = own[:, 0], own[:, 1:]

        def likelihood(steps: Array) -> tuple[Array, Array]:
            logits = offset + steps @ design.T
            value = logits @ sample.deaths - np.logaddexp(0, logits) @ sample.at_risk
            return value, (sample.deaths - sample.at_risk * special.expit(logits)) @ design

        step = Problem(likelihood).climb(np.zeros(design.shape[1]), 1e-6, 1e-6)[0]
        expected = sample.at_risk * special.expit(offset + design @ step)
        return self.cells(beta, [replace(sample, expected=expected)])[0]

    def _table(self, own: Exposure, classes: Array) -> Cells:
        shape = (
            len(self.strata.names),
            -(-(self.strata.compiled.layout.inside.shape[1] - 1) // self._step),
        )
        cell = own.group * shape[1] + classes.astype(int)
        at_risk, deaths, expected = (
            np.bincount(cell, x, shape[0] * shape[1]).reshape(shape)
            for x in (own.at_risk, own.deaths, own.expected)
        )
        return Cells(
            *(np.stack([x, np.maximum(at_risk - x, 0)], axis=-1) for x in (deaths, expected))
        )

    def cells(self, beta: Array, samples: Sequence[Exposure]) -> list[list[Cells]]:
        return [
            [self._table(x, x.interval // self._step), self._table(x, x.age // self._step)]
            for x in samples
        ]

    def residuals(self, data: Sample, cells: Cells) -> pd.DataFrame:
        starts = self.strata.compiled.records.occasions[: -1 : self._step]
        return pd.DataFrame(
            cells.residuals[..., 0],
            pd.Index([name or "all" for name in self.strata.names], name=""),
            pd.Index([short(x) for x in starts], name="deaths, from"),
        )
