"""Joining a layout, a hidden process and the formulas into one chain for the engine."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.data import MArray
from bayes_cmr.design.param import Param
from bayes_cmr.engine.chain import Chain, Distributions, Quadrature, Steps
from bayes_cmr.errors import DataError, SpecError
from bayes_cmr.hmm import reach
from bayes_cmr.hmm.layout import Layout
from bayes_cmr.hmm.memory import with_memory
from bayes_cmr.hmm.mixture import with_classes
from bayes_cmr.hmm.slots import Slots
from bayes_cmr.hmm.specification import Specification
from bayes_cmr.hmm.steps import Computed, Probability, Process, State
from bayes_cmr.hmm.submodel import Submodel

#: Quadrature covers this many standard deviations to each side.
_REACH = 5.5


#: For each probability, (contexts, occasions): where it needs a value.
type Touched = dict[Probability, Array]


@dataclass(frozen=True)
class Assembly:
    """A model's chain, and what its numbers stand for."""

    specification: Specification
    layout: Layout
    #: The family's, with any classes and memory. Its probabilities fill the chain's slots.
    process: Process
    #: Those of the chain, in order.
    states: Sequence[State]
    touched: Touched
    #: The parameters that bear on the data. Their coefficients stand in this order.
    submodels: Mapping[str, Submodel]
    #: Those of the chain, but for the computed ones.
    distributions: Sequence[Distributions]
    chain: Chain

    def refilled(self, submodels: Sequence[Submodel], effects: Sequence[int]) -> Chain:
        """The chain in which each of these fills its places anew, from further coefficients."""
        chain, probabilities = self.chain, self.process.probabilities
        places = chain.slots[chain.slices[self.layout.inside]].T
        slots = Slots(self.layout.inside, dict(zip(probabilities, places, strict=True)))
        slots.distributions += self.distributions
        for submodel, effect in zip(submodels, effects, strict=True):
            slots.fill(submodel, effect)
        distributions, table, slices = slots.finished()
        return replace(chain, distributions=distributions, slots=table, slices=slices)


def assemble(
    specification: Specification, layout: Layout, plain: Process, individual: str, conditioned: bool
) -> Assembly:
    """`individual` is what a row of the data is. If `conditioned`, it is seen at least once."""
    steps = [replace(x, source=State(x.source), target=State(x.target)) for x in plain.steps]
    process = replace(plain, steps=steps, starts=[State(name) for name in plain.starts])
    process = with_memory(with_classes(process, specification), specification.formulas, layout)
    table, states = _tabulate(process)
    start = np.array([states.index(state) for state in process.starts])[layout.start]
    touched = where_needed(process, table, layout, start)
    submodels = _submodels(specification, layout, process, touched)
    effects = _individual_effects(submodels, layout, process, individual)

    slots = Slots.of_constants(process, layout.inside)
    for name, submodel in submodels.items():
        if submodel is submodel.rivals[0]:
            slots.fill(submodel, list(effects).index(name) if name in effects else -1)
    distributions, values, slices = slots.finished()
    quadrature = _quadrature(list(effects.values()))
    chain = Chain(distributions, table, quadrature, values, slices, start, conditioned)
    return Assembly(
        specification, layout, process, states, touched, submodels, slots.distributions, chain
    )


def _tabulate(process: Process) -> tuple[Steps, list[Any]]:
    """The steps in arrays, and the states in order."""
    steps, slot = process.steps, {x: k for k, x in enumerate(process.probabilities)}
    states = dict.fromkeys(x for step in steps for x in (step.source, step.target))
    state = {name: number for number, name in enumerate(states)}
    factors = np.zeros((3, len(steps), max(len(step.factors) for step in steps)), dtype=np.int64)
    for i, step in enumerate(steps):
        for j, x in enumerate(step.terms):
            factors[:, i, j] = slot[x.probability], x.complement, x.power
    table = Steps(
        np.array([step.phase for step in steps]),
        np.array([state[step.source] for step in steps]),
        np.array([state[step.target] for step in steps]),
        np.array([step.symbol for step in steps]),
        np.array([step.constant for step in steps], dtype=float),
        *factors,
    )
    return table, list(state)


def where_needed(
    process: Process, table: Steps, layout: Layout, start: Array, any_path: bool = False
) -> Touched:
    """Where each probability is on a path to a sighting; or on `any_path`."""
    known = {x: x.known_in(layout.inside) for x in process.probabilities}
    is_marray = isinstance(layout.data, MArray)
    masks = reach.touched(table, list(known.values()), layout.inside, start, is_marray, any_path)
    touched = dict(zip(known, masks, strict=True))
    for computed in (x for x in known if isinstance(x, Computed)):
        for own in computed.inputs:
            touched[own] = touched[own] | (touched[computed] & np.isnan(known[own]))
    # The outcomes of a multinomial that lead out of sight still take their share.
    outcomes = [x for x in known if x.parameter in process.multinomials]
    origins: dict[Hashable, Array] = {}
    for own in outcomes:
        origins[own.origin] = origins.get(own.origin, False) | touched[own]
    return touched | {own: origins[own.origin] for own in outcomes}


def _submodels(
    specification: Specification, layout: Layout, process: Process, touched: Touched
) -> dict[str, Submodel]:
    """One for each parameter that is touched somewhere."""
    submodels, n_coefficients = {}, 0
    for name in specification.formulas:
        own = {use: mask for use, mask in touched.items() if use.parameter == name}
        if not any(mask.any() for mask in own.values()):
            continue
        multinomial = process.multinomials.get(name)
        names = [name, *(multinomial.rivals if multinomial else ())]
        for each in names:
            submodels[each] = Submodel(
                each, specification, layout, own, multinomial, n_coefficients
            )
            n_coefficients = submodels[each].columns.stop
        for each in names if len(names) > 1 else ():
            submodels[each].join([submodels[x] for x in names])
    if not submodels:
        raise DataError("No occasion after any release was surveyed: nothing to estimate.")
    return submodels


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
            if len(submodel.rivals) > 1:
                raise SpecError(
                    f"{name} shares a row with another parameter, so it cannot have an effect of "
                    "the individual. Give that row one parameter, with `to` in its formula."
                )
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
