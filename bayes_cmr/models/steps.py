"""The words in which a family declares its hidden chain: parameters, slots and steps."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.engine.chain import Steps


@dataclass(frozen=True)
class Multinomial:
    """The outcomes among which a parameter shares a probability out."""

    size: int
    #: From a table of cells to one with `size` rows for each, and two more columns: whether the
    #: outcome is the `_reference`, and the `_offset` of its logit.
    expand: Callable[[pd.DataFrame], pd.DataFrame]
    #: The variables that `expand` adds, and those that it needs.
    adds: Sequence[str]
    needs: Sequence[str]
    #: The variables that name an outcome, and what summaries call the reference outcome.
    labels: Sequence[str]
    rest: str


@dataclass(frozen=True, eq=False)
class Slot:
    """A probability that a step uses in each context and interval."""

    parameter: str | None = None
    #: The occasion whose variables it sees: the interval's "start" or "end", or the "first".
    at: str = "end"
    #: Whether it is per unit time, and so is raised to the length of the interval.
    per_time: bool = False
    #: Where the structure of the model settles it, else NaN: (contexts, occasions) or less.
    known: Any = np.nan
    variables: Mapping[str, Any] = field(default_factory=dict)
    #: For a multinomial: which outcome, for all occasions or for each.
    member: Any = 0

    def __invert__(self) -> "Factor":
        return Factor(self, complement=True)

    def __pow__(self, power: int) -> "Factor":
        return Factor(self, power=power)


@dataclass(frozen=True)
class Factor:
    """A slot or its complement, `~slot`, to a power."""

    slot: Slot
    complement: bool = False
    power: int = 1

    def __pow__(self, power: int) -> "Factor":
        return replace(self, power=power)


@dataclass(frozen=True)
class Step:
    """A move between states, whose probability is `constant` times the `factors`.

    An interval passes through each `phase`, and the last one's step shows `symbol` (0: nothing).
    """

    source: Hashable
    target: Hashable
    factors: Sequence[Slot | Factor] = ()
    symbol: int = 0
    constant: float = 1.0
    phase: int = 0

    @property
    def terms(self) -> list[Factor]:
        return [x if isinstance(x, Factor) else Factor(x) for x in self.factors]


def sighting(
    source: Hashable, target: Hashable, factors: Iterable[Slot | Factor], p: Slot, symbol: int = 1
) -> list[Step]:
    """A move, followed by detection with probability `p` or by none."""
    factors = list(factors)
    return [Step(source, target, [*factors, p], symbol), Step(source, target, [*factors, ~p])]


def with_memory(steps: Sequence[Step], remember: Iterable[str], p_missed: bool) -> list[Step]:
    """Double the states into (state, whether the animal has just been caught).

    The parameters in `remember` get the variable `seen_last`. With `p_missed`, that parameter
    stands in for `p` after a miss.
    """
    remember, copies = set(remember), {}

    def recall(slot: Slot, last: bool) -> Slot:
        if (slot, last) not in copies:
            copy = slot
            if p_missed and slot.parameter == "p" and not last:
                copy = replace(copy, parameter="p_missed")
            if copy.parameter in remember:
                copy = replace(copy, variables={**copy.variables, "seen_last": last})
            copies[slot, last] = copy
        return copies[slot, last]

    return [
        replace(
            step,
            source=(step.source, last),
            target=(step.target, step.symbol > 0),
            factors=[replace(x, slot=recall(x.slot, last)) for x in step.terms],
        )
        for step in steps
        for last in (True, False)
    ]


def tabulate(steps: Sequence[Step]) -> tuple[Steps, list[Hashable], list[Slot]]:
    """The steps in arrays, with the states and slots in the order of their numbers."""
    states = dict.fromkeys(x for step in steps for x in (step.source, step.target))
    state = {name: number for number, name in enumerate(states)}
    slots: dict[Slot, int] = {}
    factors = np.zeros((3, len(steps), max(len(step.factors) for step in steps)), dtype=np.int64)
    for i, step in enumerate(steps):
        for j, x in enumerate(step.terms):
            factors[:, i, j] = slots.setdefault(x.slot, len(slots)), x.complement, x.power
    table = Steps(
        np.array([step.phase for step in steps]),
        np.array([state[step.source] for step in steps]),
        np.array([state[step.target] for step in steps]),
        np.array([step.symbol for step in steps]),
        np.array([step.constant for step in steps], dtype=float),
        *factors,
    )
    return table, list(state), list(slots)


def touched(
    table: Steps, known: Sequence[Array], inside: Array, start: Array, ends_when_seen: bool
) -> list[Array]:
    """For each slot, the contexts and occasions at which it bears on what can be observed."""
    n, width = inside.shape
    stages = [(t, np.flatnonzero(table.phase == k)) for t, k in np.ndindex(width, table.n_phases)]
    source = np.eye(table.n_states, dtype=np.float32)[table.source]
    target = np.eye(table.n_states, dtype=np.float32)[table.target]
    onward = target * ((table.symbol == 0) | (not ends_when_seen))[:, None]
    uses = np.zeros((len(table.source), len(known)), dtype=np.float32)
    step, factor = np.nonzero(table.power)
    uses[step, table.slot[step, factor]] = 1

    def possible(t: int, steps: Array) -> Array:
        values = np.column_stack([slot[:, t] for slot in known])
        result = np.repeat(inside[:, [t]], len(steps), axis=1)
        for slot, flip, power in zip(
            table.slot[steps].T, table.complement[steps].T, table.power[steps].T, strict=True
        ):
            result &= (values[:, slot] != flip) | (power == 0)
        return result

    reached = [np.eye(table.n_states, dtype=bool)[start]]
    for t, steps in stages:
        live = possible(t, steps) & reached[-1][:, table.source[steps]]
        reached.append(np.where(inside[:, [t]], live @ onward[steps] > 0, reached[-1]))
    result = np.zeros((len(known), n, width), dtype=bool)
    ahead = np.zeros((n, table.n_states), dtype=bool)
    for (t, steps), here in zip(reversed(stages), reversed(reached[:-1]), strict=True):
        useful = possible(t, steps) & (ahead[:, table.target[steps]] | (table.symbol[steps] > 0))
        result[:, :, t] |= ((useful & here[:, table.source[steps]]) @ uses[steps] > 0).T
        ahead = useful @ source[steps] > 0
    return [mask & np.isnan(values) for mask, values in zip(result, known, strict=True)]
