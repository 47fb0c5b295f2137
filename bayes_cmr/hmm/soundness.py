"""Slips in a family's steps, any of which would otherwise give wrong numbers in silence."""

from collections import defaultdict
from collections.abc import Collection, Hashable

import numpy as np

from bayes_cmr.errors import SpecError, suggest
from bayes_cmr.hmm.family import Family
from bayes_cmr.hmm.specification import Specification
from bayes_cmr.hmm.steps import Computed, Probability, Process


def _totals(process: Process, waiting: Collection[Hashable]) -> dict[tuple[Hashable, int], float]:
    """By state and phase, the sum of the steps that leave it, at arbitrary probabilities."""
    rng = np.random.default_rng(0)
    drawn = defaultdict[Probability, float](lambda: rng.uniform(0.2, 0.8))
    of_origin = defaultdict[Hashable, float](float)
    for own in process.probabilities:
        of_origin[own.origin] += drawn[own]

    def chance(own: Probability) -> float:
        if isinstance(own, Computed):  # only a function of one occasion can be tried like this
            return own.function(*map(chance, own.inputs))
        return drawn[own] / (of_origin[own.origin] if own.parameter in process.multinomials else 1)

    totals = defaultdict[tuple[Hashable, int], float](float)
    for step in (step for step in process.steps if step.source not in waiting):
        weight = step.constant
        for factor in step.terms:
            value = chance(factor.probability)
            weight = weight * (1 - value if factor.complement else value) ** factor.power
        totals[step.source, step.phase] += weight
    return totals


def require_sound(family: Family, specification: Specification, process: Process) -> None:
    """Refuse steps that are not those of a Markov chain in the specification's parameters."""
    used = process.parameters
    given, where = set(specification.parameters), f"In the steps of {family.name},"
    for name in used - given:
        raise SpecError(f"{where} {name!r} is not a parameter. {suggest(name, sorted(given))}")
    # A user's tables may hold a parameter that only a first capture could have met.
    for name in () if family.parameters_of else given - used - {"p_missed", "pi"}:
        raise SpecError(f"{where} the parameter {name} is never used.")
    # Steps from the state of waiting may carry shares of all entries, and not chances.
    waiting = [family.population.waiting] if family.population else []
    totals, states = (
        _totals(process, waiting),
        [*process.starts, *(x.target for x in process.steps)],
    )
    for state in (state for state in dict.fromkeys(states) if state not in waiting):
        for phase in {step.phase for step in process.steps}:
            if (state, phase) not in totals:
                raise SpecError(
                    f"{where} none leaves the state {state!r}. Check its spelling; or if animals "
                    f"stay there, add Step({state!r}, {state!r})."
                )
            if abs(totals[state, phase] - 1) > 1e-9:
                raise SpecError(
                    f"{where} those from {state!r} do not add up to 1. Give each factor's "
                    "complement a step too, and make each Probability only once."
                )
