"""Filling a chain's slots: from the cells of its parameters to the engine's distributions."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array, distinct
from bayes_cmr.engine import chain
from bayes_cmr.engine.chain import FIXED, Distributions
from bayes_cmr.errors import SpecError
from bayes_cmr.hmm import summary_rows
from bayes_cmr.hmm.arithmetic import Record, Values
from bayes_cmr.hmm.steps import Computed, Probability, Process
from bayes_cmr.hmm.submodel import Submodel

_LINKS = {"logit": chain.LOGIT, "probit": chain.PROBIT, "cloglog": chain.CLOGLOG}
_LINKS |= {"log": chain.LOG, "rate": chain.RATE}


@dataclass
class Slots:
    """The engine's values: first the constants, then each parameter's, then the computed ones."""

    inside: Array
    #: For each probability, its value at each context and occasion inside the chain.
    values: dict[Probability, Array]
    distributions: list[Distributions] = field(default_factory=list)

    @classmethod
    def of_constants(cls, process: Process, inside: Array) -> Self:
        """With the values that the structure fixes."""
        settled = {}
        for own in process.probabilities:
            # One that nothing observable depends on still needs a value. It gets 0, but for the
            # first outcome of a multinomial, which gets all.
            is_first = own.parameter in process.multinomials and np.all(own.member == 0)
            settled[own] = np.nan_to_num(own.known_in(inside)[inside], nan=float(is_first))
        levels = np.unique(np.concatenate([[0.0, 1.0], *map(pd.unique, settled.values())]))
        # Each value is followed by its complement.
        values = {x: 2 * np.searchsorted(levels, y).astype(np.int32) for x, y in settled.items()}
        return cls(inside, values, [Distributions.plain(np.full(len(levels), FIXED), levels)])

    def fill(self, submodel: Submodel, effect: int) -> None:
        """Point a parameter's uses at its distributions. `effect` is its individual one, or -1."""
        distributions, places = (_shares if submodel.multinomial else _single)(submodel, effect)
        before = sum(x.starts[-1] for x in self.distributions)
        for use, mask, place in zip(submodel.uses, submodel.touched, places, strict=True):
            self.values[use][mask[self.inside]] = before + place
        self.distributions.append(distributions)

    def _compute(self, own: Computed, record: Record) -> Array:
        inputs = np.zeros((len(own.inputs), *self.inside.shape), dtype=np.int32)
        inputs[:, self.inside] = [self.values[x] for x in own.inputs]
        result = own.function(*(Values(record, places.T) for places in inputs))
        if isinstance(result, Values):
            return result.places.T[self.inside]
        return np.column_stack([x.places for x in result])[self.inside]

    def finished(self) -> tuple[Distributions, Array, Array]:
        """The chain's distributions; each distinct set of values once; and where it applies."""
        record, values = Record(self.distributions), []
        for own, places in self.values.items():
            values.append(self._compute(own, record) if isinstance(own, Computed) else places)
            if isinstance(own, Computed) and any((x.scale < 0).any() for x in record.distributions):
                raise SpecError(f"The fixed values make {own.difference} negative. Change them.")
        number, first = distinct(values, len(values[0]))
        slices = np.full(self.inside.shape, -1, dtype=np.int32)
        slices[self.inside] = number
        distributions = Distributions.joined([*self.distributions, *record.distributions])
        return distributions, np.column_stack([slot[first] for slot in values]), slices


def _single(own: Submodel, effect: int) -> tuple[Distributions, list[Array]]:
    """The distributions, and the value in each touched place of each use."""
    cell, lengths = np.concatenate(own.cell_numbers), np.append(1.0, own.layout.data.intervals)
    power = np.concatenate(
        [
            lengths[np.nonzero(mask)[1] * use.per_time]
            for use, mask in zip(own.uses, own.touched, strict=True)
        ]
    )
    # Cells with the same row of the design, over intervals of the same length, are one.
    same = distinct([summary_rows.signature(own.matrix), own.fixed], len(own.cells))[0]
    number, first = distinct([same[cell], power], len(cell))
    fixed, power = own.fixed[cell[first]], power[first]
    free = np.isnan(fixed)
    distributions = Distributions(
        np.where(free, _LINKS[own.link], FIXED),
        np.where(free, power, fixed**power),
        np.where(free, effect, -1),
        np.arange(len(first) + 1),
        own.matrix[cell[first]],
        np.zeros(len(first)),
    )
    return distributions, np.split(2 * number, np.cumsum([len(x) for x in own.cell_numbers])[:-1])


def _shares(own: Submodel, effect: int) -> tuple[Distributions, list[Array]]:
    """A softmax for each run of cells with an estimated outcome; then the fixed ones."""
    fixed = own.fixed.reshape(-1, own.members).copy()
    reference = own.is_rest.reshape(fixed.shape)
    # (runs, outcomes). The estimated outcomes and the reference share the `mass` left to them.
    free, mass = np.isnan(fixed) & ~reference, np.maximum(1 - np.nansum(fixed, axis=1), 0)
    live = free.any(axis=1) & (mass > 1e-12)
    fixed[~live] = np.where(reference, mass[:, None], np.nan_to_num(fixed))[~live]
    free &= live[:, None]
    known = ~np.isnan(fixed)
    sizes = np.append(free.sum(axis=1)[live], np.ones(known.sum(), dtype=int))
    members = np.append(np.flatnonzero(free), np.flatnonzero(known))
    distributions = Distributions(
        np.repeat([chain.SOFTMAX, FIXED], [live.sum(), known.sum()]),
        np.append(mass[live], fixed[known]),
        np.repeat([effect, -1], [live.sum(), known.sum()]),
        np.append(0, np.cumsum(sizes)),
        own.matrix[members],
        own.cells["_offset"].to_numpy()[members],
    )
    # Each distribution has one more value than members: that is the reference outcome's.
    value = np.zeros(fixed.size, dtype=np.int64)
    value[members] = np.arange(len(members)) + np.repeat(np.arange(len(sizes)), sizes)
    value[(reference & ~known).ravel()] = distributions.starts[1 : live.sum() + 1] - 1
    places = []
    for use, mask, cell in zip(own.uses, own.touched, own.cell_numbers, strict=True):
        member = np.broadcast_to(use.member, mask.shape[1])[np.nonzero(mask)[1]]
        places.append(value[cell * own.members + member])
    return distributions, places
