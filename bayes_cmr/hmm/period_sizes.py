"""The number of animals that are available in each primary period of a robust design.

Each context is a cohort, with an unknown number that were there unmarked and were not caught.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array, ratio
from bayes_cmr.errors import SpecError
from bayes_cmr.hmm.abundance import Abundance
from bayes_cmr.hmm.assembly import Assembly
from bayes_cmr.hmm.census import Census


def unsurveyed_periods(assembly: Assembly) -> Array:
    """(rows, periods): where every visit is a dot, though the animal had not been removed."""
    data = assembly.specification.data
    dots = np.logical_and.reduceat(data.codes < 0, data.first_visits, axis=1)
    return dots & ~(data.lost[:, None] & (data.first_visits > data.last_capture[:, None]))


class PeriodSizes(Abundance):
    """An `Abundance` whose tables hold each period's size at its first visit."""

    @cached_property
    def _first_visits(self) -> Array:
        return self._assembly.specification.data.first_visits

    @cached_property
    def _columns(self) -> dict[str, tuple[Array, pd.DataFrame]]:
        times = pd.DataFrame({"time": pd.Series(self._layout.occasions.levels, dtype=object)})
        return {str(self.population.size): (self._first_visits, times)}

    @cached_property
    def _reported(self) -> Array:
        """A period has no size for a group of which any part was not surveyed."""
        skipped = np.zeros((len(self._groups), len(self._first_visits)), dtype=bool)
        np.logical_or.at(
            skipped, self._group[self._layout.context], unsurveyed_periods(self._assembly)
        )
        return np.flatnonzero(~skipped)

    def _as_table(self, by_period: Array) -> Array:
        table = np.zeros((*by_period.shape[:-1], 2 * self._chain.slices.shape[1]))
        table[..., self._first_visits] = by_period
        return table

    @cached_property
    def _n_caught(self) -> Array:
        """(contexts, periods)."""
        data, n_caught = self._layout.data, np.zeros((len(self.caught), len(self._first_visits)))
        seen = np.add.reduceat(data.codes > 0, self._first_visits, axis=1) > 0
        np.add.at(n_caught, self._layout.context, seen * data.counts[:, None])
        return n_caught

    def _known(self) -> Array:
        return self._as_table(self._n_caught)

    @cached_property
    def _catch(self) -> Census:
        return Census(self._assembly, replace(self.population, present=self.population.caught))

    def _chance(self, betas: Array) -> Array:
        """(contexts, draws, periods): that an available animal is caught at least once."""
        last_visits = np.append(self._first_visits[1:], self._chain.slices.shape[1]) - 1
        caught, there = (x.shares(betas)[0][..., last_visits] for x in (self._catch, self._census))
        return ratio(caught, there)

    def expected(self, thetas: Array) -> Array:
        """The sum of 1 / P over the animals caught in each period, after Horvitz and Thompson."""
        betas = thetas.reshape(int(np.prod(thetas.shape[:-1])), -1)
        sizes = self._total(ratio(self._n_caught[:, None], self._chance(betas))).swapaxes(0, 1)
        return self._as_table(sizes.reshape(*thetas.shape[:-1], *sizes.shape[1:]))

    def sampling_variance(self, beta: Array) -> dict[str, Array]:
        chance = self._chance(beta[None])[:, 0]
        variance = ratio(self._n_caught * (1 - chance), chance**2)
        return self.split(self._as_table(self._total(variance)))

    def sampling_errors(self, beta: Array) -> dict[str, Array]:
        return {name: np.diag(np.sqrt(x)) for name, x in self.sampling_variance(beta).items()}

    def unmarked(self, beta: Array, rng: np.random.Generator) -> Array:
        """So many of each period's animals that, with the marked, it has its size on average."""
        rows, starts = super().unmarked(beta, rng), self._first_visits
        context = self._layout.context[rows]
        cohort = np.searchsorted(starts, self._layout.first[context])
        # (cohorts, periods): how many would be available, if each cohort were a whole population.
        available = np.zeros((len(starts), len(starts)))
        np.add.at(available, cohort, self._census.shares(beta[None])[0][:, 0, starts][context])
        sizes = np.bincount(cohort, minlength=len(starts))
        if not sizes.all() or (share := np.linalg.solve(available.T, sizes)).min() < 0:
            raise SpecError("N falls faster than the marked animals can die or leave. Raise it.")
        return rows[rng.random(len(rows)) < share[cohort] + 1e-9]
