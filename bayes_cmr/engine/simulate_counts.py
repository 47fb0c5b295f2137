"""Drawing how many animals have each history, at a cost that hardly grows with their number.

Animals that have shown the same events so far are split among the next occasion's events by one
multinomial draw. Their hidden states are never drawn: they share a distribution over them.
"""

from dataclasses import dataclass

import numpy as np

from bayes_cmr.arrays import Array, ratio
from bayes_cmr.engine.chain import Chain
from bayes_cmr.engine.simulate import ANY
from bayes_cmr.engine.weights import Evaluator

_MOST_ENTRIES = 200_000


@dataclass(frozen=True)
class Cohorts:
    """Sets of like animals: their context, occasion of removal, number, and codes if never seen."""

    context: Array
    removal: Array
    counts: Array
    codes: Array


def suits(chain: Chain) -> bool:
    """Whether a chain has no individual effects, and few enough matrices."""
    entries = len(chain.slots) * (chain.steps.symbol.max() + 1) * chain.steps.n_states**2
    return bool(entries <= _MOST_ENTRIES) and not chain.quadrature.columns.size


class CountSimulator:
    """Draws the histories of `cohorts`. A conditioned chain gives only those with a sighting."""

    def __init__(self, chain: Chain, cohorts: Cohorts) -> None:
        self._chain, self._cohorts, self._values = chain, cohorts, Evaluator(chain)

    def _matrices(self, beta: Array) -> Array:
        """(slices, symbols, from, to) for a whole interval. A last slice, -1, changes nothing."""
        chain, steps, n = self._chain, self._chain.steps, self._chain.steps.n_states
        values = self._values.at(beta, 0)[0][
            chain.slots[:, steps.slot] + steps.complement * (steps.power > 0)
        ]
        weights = steps.constant * (values**steps.power).prod(axis=-1)
        phases = np.zeros((steps.n_phases, steps.symbol.max() + 1, n, n, len(chain.slots)))
        np.add.at(phases, (steps.phase, steps.symbol, steps.source, steps.target), weights.T)
        *hidden, whole = np.moveaxis(phases, -1, 1)
        for phase in reversed(hidden):
            whole = phase[:, :1] @ whole
        unchanged = np.zeros((1, *whole.shape[1:]))
        unchanged[0, 0] = np.eye(n)
        return np.concatenate([whole, unchanged])

    def _futures(self, matrices: Array) -> Array:
        """(occasions, contexts, 2, states): the weight of all later paths, and of those seen."""
        slices = self._chain.slices
        futures = np.zeros((slices.shape[1], len(slices), 2, self._chain.steps.n_states, 1))
        futures[-1, :, 0] = 1
        for t in range(slices.shape[1] - 1, 0, -1):
            step = matrices[slices[:, t]]
            seen = step[:, 1:].sum(axis=1) @ futures[t, :, 0]
            futures[t - 1] = step[:, :1] @ futures[t] + seen[:, None]
        return futures[..., 0]

    def draw(self, beta: Array, rng: np.random.Generator) -> tuple[Array, Array, Array] | None:
        """The context, codes and count of each history drawn. None if `beta` allows none."""
        chain, cohorts, matrices = self._chain, self._cohorts, self._matrices(beta)
        if np.isnan(matrices).any():
            return None
        futures = self._futures(matrices) if chain.conditioned else None
        cohort, counts, codes = np.arange(len(cohorts.counts)), cohorts.counts, cohorts.codes
        # Histories run along the last axis, where NumPy is quick.
        state = np.eye(chain.steps.n_states)[:, chain.start[cohorts.context]]
        matrices = np.ascontiguousarray(matrices.transpose(2, 1, 3, 0))  # from, symbol, to, slice
        unseen, followed = np.ones((2, len(cohort)), dtype=bool)
        for t in range(codes.shape[1]):
            context = cohorts.context[cohort]
            slices = np.where(followed, chain.slices[context, t], -1)
            after = np.einsum("fh,fsth->sth", state, matrices.take(slices, axis=-1))
            chance = after.sum(axis=1)
            if futures is not None:
                any_path, seen_later = futures[t].transpose(1, 2, 0).take(context, axis=-1)
                chance = (after * any_path).sum(axis=1)
                # An animal not yet seen must be seen later, if it is not now.
                chance[0, unseen] = (after[0] * seen_later).sum(axis=0)[unseen]
            drawn = rng.multinomial(counts, ratio(chance, chance.sum(axis=0)).T)
            parent, symbol = np.divmod(np.flatnonzero(drawn), len(chance))
            cohort, counts, codes = (
                cohort[parent],
                drawn[parent, symbol],
                codes.take(parent, axis=0),
            )
            place = symbol * len(drawn) + parent
            state = ratio(np.hstack(after).take(place, axis=1), chance.take(place))
            seen, removal = symbol > 0, cohorts.removal[cohort]
            removed = seen & ((removal == t) | (removal == ANY))
            codes[:, t] = np.where(seen, symbol, codes[:, t])
            codes[removed, t + 1 :] = -1
            unseen, followed = unseen[parent] & ~seen, followed[parent] & ~removed
        return cohorts.context[cohort], codes, counts
