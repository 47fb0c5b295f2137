"""Who is present on each occasion, worked out from a chain's states and steps alone.

Tables have 2 x occasions columns: those present on each occasion, those who enter in each
interval, and all who ever enter.
"""

from collections.abc import Collection, Hashable
from dataclasses import dataclass

import numpy as np

from bayes_cmr.arrays import Array, last_true, ratio
from bayes_cmr.engine.weights import Evaluator, possible
from bayes_cmr.hmm.assembly import Assembly

#: Draws times contexts times occasions that are worked on at once.
_CHUNK = 500_000


@dataclass(frozen=True)
class Population:
    """Which states count towards abundance. The family needs the option `by`; and without the
    option `conditional`, its likelihood always is.

    Its layout `explains_first`, so that each animal enters by a step from the state `waiting`.
    Its process has one phase.
    """

    waiting: Hashable
    present: Collection[Hashable]
    #: What summaries call each kind of column. None leaves it out.
    size: str | None = "N"
    entries: str | None = "B"
    total: str | None = "N_super"
    #: Whether the full likelihood divides by the orderings of each occasion's first captures, as
    #: MARK's does for open populations and not for closed ones.
    unordered: bool = True
    #: If the data have primary periods: the states of an animal that was caught in the present one.
    caught: Collection[Hashable] = ()

    @property
    def names(self) -> list[str]:
        return [name for name in (self.size, self.entries, self.total) if name]


class Census:
    """The tables of each context."""

    def __init__(self, assembly: Assembly, population: Population) -> None:
        self._chain, self._layout, steps = assembly.chain, assembly.layout, assembly.chain.steps
        self._values, self._possible = Evaluator(self._chain), possible(self._chain)
        self._present = np.array([state.name in population.present for state in assembly.states])
        waiting = np.array([state.name == population.waiting for state in assembly.states])
        #: For each step.
        self.ends_present, self.enters = self._present[steps.target], waiting[steps.source]
        # Steps into a state from which nobody comes back, such as death, count towards nothing.
        returns = np.isin(steps.target, steps.source[self.ends_present])
        self._steps = np.flatnonzero(self.ends_present | returns).tolist()
        data = self._layout.data
        self._removed = np.zeros(self._chain.slices.shape)
        place = self._layout.context, last_true(data.codes > 0)
        np.add.at(self._removed, place, data.counts * data.lost)

    def _weight(self, values: Array, step: int, t: int) -> Array:
        """(contexts, draws): a step's probability, from the engine's (values, draws)."""
        steps, slots = self._chain.steps, self._chain.slots[self._chain.slices[:, t]]
        weight = steps.constant[step]
        for k in np.flatnonzero(steps.power[step]):
            factor = values[slots[:, steps.slot[step, k]] + steps.complement[step, k]]
            weight = weight * factor ** steps.power[step, k]
        return weight

    def _project(self, values: Array) -> Array:
        """(2, contexts, draws, 2 x occasions): the table for one animal; and for those removed."""
        steps, (n, width) = self._chain.steps, self._chain.slices.shape
        tables = np.zeros((2, 2 * width, n, values.shape[1]))
        # (states, the animal and the removed, contexts, draws)
        now = np.zeros((steps.n_states, 2, n, values.shape[1]))
        now[self._chain.start, 0, np.arange(n)] = 1
        for t in range(width):
            before, now, caught = now, np.zeros(now.shape), np.zeros(now[:, 0].shape)
            for step in self._steps:
                flow = before[steps.source[step]] * self._weight(values, step, t)
                now[steps.target[step]] += flow
                if steps.symbol[step]:
                    caught[steps.target[step]] += flow[0]
                if t and self.enters[step] and self.ends_present[step]:
                    tables[0, width + t - 1] += flow[0]
            tables[:, t] = now[self._present].sum(axis=0)
            if (outside := self._chain.slices[:, t] < 0).any():
                now[:, :, outside], tables[:, t, outside] = before[:, :, outside], 0
            # Had they been released, the removed would go on from the states of those caught.
            now[:, 1] += self._removed[:, [t]] * ratio(caught, caught.sum(axis=0))
        tables[0, -1] = 1
        return np.moveaxis(tables, 1, -1)

    def shares(self, betas: Array) -> Array:
        """`_project` for each row of coefficients, averaged over individual effects."""
        weights = np.exp(self._chain.quadrature.log_weights)
        n_nodes = max(_CHUNK // (len(betas) * self._chain.slices.size), 1)
        total = np.zeros(())
        for nodes in np.array_split(range(len(weights)), -(-len(weights) // n_nodes)):
            values = np.concatenate([self._values.at(betas, node) for node in nodes.tolist()])
            tables = self._project(values.T)  # for which each node is a further draw
            tables = tables.reshape(*tables.shape[:2], len(nodes), len(betas), -1)
            total = total + np.einsum("n,kcndt->kcdt", weights[nodes], tables)
        return total

    def open_to_change(self) -> Array:
        """(contexts, 2 x occasions): 0 for an interval in which nobody can enter, and else 1."""
        can_enter = self._possible[:, self.enters & self.ends_present].any(axis=1)
        n, width = self._chain.slices.shape
        return np.hstack(
            [np.ones((n, width)), can_enter[self._chain.slices[:, 1:]], np.ones((n, 1))]
        )

    def known(self) -> Array:
        """(contexts, 2 x occasions): the animals that are present on every path of their history.

        That is from their first capture to their last, and further where a value is fixed.
        """
        rows, chain, steps = self._layout.rows, self._chain, self._chain.steps
        width, states = chain.slices.shape[1], np.eye(steps.n_states, dtype=bool)

        def open_steps(t: int) -> Array:
            fits = steps.symbol == rows.symbols[:, [t]]
            return fits & self._possible[chain.slices[rows.context, t]]

        reached = [states[chain.start[rows.context]]]  # (rows, states), before each occasion
        for t in range(width):
            reached.append((open_steps(t) & reached[-1][:, steps.source]) @ states[steps.target])
        table, fits_later = np.zeros((len(chain.slices), 2 * width)), reached[-1]
        for t in reversed(range(width)):
            may_be = reached[t + 1] & (fits_later | (rows.stop <= t)[:, None])
            certain = may_be.any(axis=1) & ~may_be[:, ~self._present].any(axis=1) & (t <= rows.stop)
            np.add.at(table[:, t], rows.context, certain * self._layout.counts)
            fits_later = (open_steps(t) & may_be[:, steps.target]) @ states[steps.source]
        np.add.at(table[:, -1], rows.context, self._layout.counts)
        return table
