"""Where each probability of a chain bears on something that can be observed.

Only there does its parameter get a cell. Arrays of states and steps have a row for each context.
"""

from collections.abc import Sequence

import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.engine.chain import Steps


def _not_ruled_out(table: Steps, steps: Array, known: Array) -> Array:
    """Which of `steps` have no factor of 0, given (contexts, slots) of known values or NaN."""
    result = np.ones((len(known), len(steps)), dtype=bool)
    for k in range(table.slot.shape[1]):
        # A probability is 0 where it is known to be 0, and its complement where it is 1.
        is_zero = known[:, table.slot[steps, k]] == table.complement[steps, k]
        result &= ~(is_zero & (table.power[steps, k] > 0))
    return result


def touched(
    table: Steps,
    known: Sequence[Array],
    inside: Array,
    start: Array,
    ends_when_seen: bool,
    any_path: bool = False,
) -> list[Array]:
    """For each slot, (contexts, occasions): whether it is unknown, and on a path to a sighting.

    With `any_path`, paths that lead to no sighting count too.
    """
    n, width = inside.shape
    stages = [(t, np.flatnonzero(table.phase == k)) for t, k in np.ndindex(width, table.n_phases)]
    # (steps, states) and (steps, slots) of 0 and 1: a matrix product is a fast "any".
    source = np.eye(table.n_states, dtype=np.float32)[table.source]
    target = np.eye(table.n_states, dtype=np.float32)[table.target]
    if ends_when_seen:
        target[table.symbol > 0] = 0
    uses = np.zeros((len(table.source), len(known)), dtype=np.float32)
    step, factor = np.nonzero(table.power)
    uses[step, table.slot[step, factor]] = 1

    def open_steps(t: int, steps: Array) -> Array:
        values = np.column_stack([slot[:, t] for slot in known])
        return inside[:, [t]] & _not_ruled_out(table, steps, values)

    reached = [np.eye(table.n_states, dtype=bool)[start]]  # the states before each stage
    for t, steps in stages:
        taken = open_steps(t, steps) & reached[-1][:, table.source[steps]]
        reached.append(np.where(inside[:, [t]], taken @ target[steps] > 0, reached[-1]))

    result = np.zeros((len(known), n, width), dtype=bool)
    may_be_seen = np.zeros((n, table.n_states), dtype=bool)  # later, from each state
    for (t, steps), here in zip(reversed(stages), reversed(reached[:-1]), strict=True):
        leads_to_sighting = may_be_seen[:, table.target[steps]] | (table.symbol[steps] > 0)
        useful = open_steps(t, steps) & (leads_to_sighting | any_path)
        taken = useful & here[:, table.source[steps]]
        result[:, :, t] |= (taken @ uses[steps] > 0).T
        may_be_seen = useful @ source[steps] > 0
    return [mask & np.isnan(values) for mask, values in zip(result, known, strict=True)]
