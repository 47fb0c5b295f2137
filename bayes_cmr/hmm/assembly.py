"""Joining a layout, a hidden process and the formulas into one chain for the engine."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_cmr.arrays import Array, distinct
from bayes_cmr.data import MArray
from bayes_cmr.design.param import Param
from bayes_cmr.engine.chain import FIXED, Chain, Distributions, Quadrature, Steps
from bayes_cmr.errors import DataError, SpecError
from bayes_cmr.hmm.layout import Layout
from bayes_cmr.hmm.memory import with_memory
from bayes_cmr.hmm.reach import touched
from bayes_cmr.hmm.specification import Specification
from bayes_cmr.hmm.steps import Probability, Process, Step
from bayes_cmr.hmm.submodel import Submodel

#: Quadrature covers this many standard deviations to each side.
_REACH = 5.5


@dataclass(frozen=True)
class Assembly:
    """A model's chain, and what its numbers stand for."""

    specification: Specification
    layout: Layout
    #: The family's name for each state of the chain. With trap dependence, each occurs twice.
    states: Sequence[Hashable]
    #: The probability in each slot of the chain.
    probabilities: Sequence[Probability]
    #: The parameters that bear on the data. Their coefficients stand in this order.
    submodels: Mapping[str, Submodel]
    chain: Chain


def assemble(
    specification: Specification, layout: Layout, plain: Process, individual: str, conditioned: bool
) -> Assembly:
    """`individual` is what a row of the data is. If `conditioned`, it is seen at least once."""
    process = with_memory(plain, specification.formulas)
    steps, states, probabilities = _tabulate(process.steps)
    start = np.array([states.index(state) for state in process.starts])[layout.start]
    known = [
        np.broadcast_to(np.asarray(x.known, float), layout.inside.shape) for x in probabilities
    ]
    masks = touched(steps, known, layout.inside, start, isinstance(layout.data, MArray))
    submodels = _submodels(
        specification, layout, process, dict(zip(probabilities, masks, strict=True))
    )
    effects = _individual_effects(submodels, layout, process, individual)

    # The engine's values: first the constants, and then those of each parameter in turn.
    constants, values = _constants([x[layout.inside] for x in known])
    distributions = [constants]
    for name, submodel in submodels.items():
        effect = list(effects).index(name) if name in effects else -1
        distributions.append(fill(values, probabilities, submodel, effect, distributions))
    slots, slices = sliced(values, layout.inside)
    quadrature = _quadrature(list(effects.values()))
    chain = Chain(
        Distributions.joined(distributions), steps, quadrature, slots, slices, start, conditioned
    )
    names = states if process is plain else [state for state, _ in states]
    return Assembly(specification, layout, names, probabilities, submodels, chain)


def _tabulate(steps: Sequence[Step]) -> tuple[Steps, list[Any], list[Probability]]:
    """The steps in arrays, with the states in order, and the probability that fills each slot."""
    states = dict.fromkeys(x for step in steps for x in (step.source, step.target))
    state = {name: number for number, name in enumerate(states)}
    slots: dict[Probability, int] = {}
    factors = np.zeros((3, len(steps), max(len(step.factors) for step in steps)), dtype=np.int64)
    for i, step in enumerate(steps):
        for j, x in enumerate(step.terms):
            factors[:, i, j] = slots.setdefault(x.probability, len(slots)), x.complement, x.power
    table = Steps(
        np.array([step.phase for step in steps]),
        np.array([state[step.source] for step in steps]),
        np.array([state[step.target] for step in steps]),
        np.array([step.symbol for step in steps]),
        np.array([step.constant for step in steps], dtype=float),
        *factors,
    )
    return table, list(state), list(slots)


def _submodels(
    specification: Specification, layout: Layout, process: Process, masks: dict[Probability, Array]
) -> dict[str, Submodel]:
    """One for each parameter that is touched somewhere. `masks` are (contexts, occasions)."""
    submodels, n_coefficients = {}, 0
    for name, formula in specification.formulas.items():
        uses = [x for x in masks if x.parameter == name]
        own, multinomial = [masks[x] for x in uses], process.multinomials.get(name)
        if not any(mask.any() for mask in own):
            continue
        if multinomial:  # outcomes that lead out of sight still take their share
            origins: dict[str, Array] = {}
            for x in uses:
                origins[str(x.variables)] = origins.get(str(x.variables), False) | masks[x]
            own = [origins[str(x.variables)] for x in uses]
        submodels[name] = Submodel(name, formula, layout, uses, own, multinomial, n_coefficients)
        n_coefficients = submodels[name].columns.stop
    if not submodels:
        raise DataError("No occasion after any release was surveyed: nothing to estimate.")
    return submodels


def _constants(known: Sequence[Array]) -> tuple[Distributions, list[Array]]:
    """The values that the structure fixes; and for each slot, which of them it holds where."""
    # A probability that nothing observable depends on still needs a value, and gets 0.
    settled = [np.nan_to_num(x, nan=0.0) for x in known]
    levels = np.unique(np.concatenate([[0.0, 1.0], *map(pd.unique, settled)]))
    n, no_design = len(levels), sparse.csr_array((len(levels), 0))
    link, effect = np.full(n, FIXED), np.full(n, -1)
    constants = Distributions(link, levels, effect, np.arange(n + 1), no_design, np.zeros(n))
    # Each is followed by its complement.
    return constants, [(2 * np.searchsorted(levels, x)).astype(np.int32) for x in settled]


def fill(
    values: Sequence[Array],
    probabilities: Sequence[Probability],
    submodel: Submodel,
    effect: int,
    earlier: Sequence[Distributions],
) -> Distributions:
    """A parameter's distributions, to follow the `earlier` ones. Points its slots at them.

    For each slot, `values` has an entry for each context and occasion inside the chain.
    """
    distributions, places = submodel.distributions(effect)
    before = sum(x.starts[-1] for x in earlier)
    for use, mask, place in zip(submodel.uses, submodel.touched, places, strict=True):
        values[probabilities.index(use)][mask[submodel.layout.inside]] = before + place
    return distributions


def sliced(values: Sequence[Array], inside: Array) -> tuple[Array, Array]:
    """`Chain.slots` and `Chain.slices`: each distinct set of values once, and where it applies."""
    number, first = distinct(values, len(values[0]))
    slices = np.full(inside.shape, -1, dtype=np.int32)
    slices[inside] = number
    return np.column_stack([slot[first] for slot in values]), slices


def _individual_effects(
    submodels: Mapping[str, Submodel], layout: Layout, process: Process, individual: str
) -> dict[str, tuple[int, int]]:
    """By parameter with an effect to integrate out: the column of its SD, and how many nodes."""
    # The more trials an individual has, the narrower the peak that the nodes must resolve.
    trials = (layout.surveyed & layout.inside).sum(axis=1)
    trials = trials * (1 if process.group_sizes is None else process.group_sizes)
    enough = int(np.clip(8.5 * np.sqrt(1 + 0.56 * trials.max()), 21, 101))
    effects = {}
    for name, submodel in submodels.items():
        for effect in (x for x in submodel.design.effects if x.levels is None):
            if isinstance(layout.data, MArray):
                raise SpecError(
                    f"(1 | {effect.name}) needs whole histories: an m-array forgets which releases "
                    "were of the same animal."
                )
            if effect.name != individual:
                raise SpecError(f"In this model write (1 | {individual}), not (1 | {effect.name}).")
            assert isinstance(submodel.design.spec, Param)
            nodes = int(submodel.design.spec.nodes or enough)
            effects[name] = submodel.columns.start + effect.sd, nodes
    if len(effects) > 2:
        raise SpecError(f"At most two parameters can have (1 | {individual}).")
    return effects


def _quadrature(effects: Sequence[tuple[int, int]]) -> Quadrature:
    """Evenly spaced nodes, which beat Gauss-Hermite on the sharp integrands of long studies."""
    nodes = np.zeros((1, 0))
    for _, size in effects:
        grid = np.linspace(-_REACH, _REACH, size)
        nodes = np.column_stack([np.repeat(nodes, size, axis=0), np.tile(grid, len(nodes))])
    nodes = nodes[(nodes**2).sum(axis=1) <= _REACH**2 * 1.1]
    log_weights = -(nodes**2).sum(axis=1) / 2
    columns = np.array([column for column, _ in effects], dtype=int)
    return Quadrature(nodes, log_weights - np.logaddexp.reduce(log_weights), columns)
