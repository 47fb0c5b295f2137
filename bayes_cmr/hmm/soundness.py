"""Slips in a family's steps, any of which would otherwise give wrong numbers in silence."""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from bayes_cmr.errors import SpecError, suggest
from bayes_cmr.hmm.family import Family
from bayes_cmr.hmm.specification import Specification
from bayes_cmr.hmm.steps import Probability, Process


def _totals(process: Process) -> dict[tuple[Hashable, int], float]:
    """By state and phase, the sum of the steps that leave it, at arbitrary probabilities."""
    rng = np.random.default_rng(0)
    drawn = defaultdict[Probability, float](lambda: rng.uniform(0.2, 0.8))
    shares = {name: rng.dirichlet(np.ones(x.size)) for name, x in process.multinomials.items()}
    totals = defaultdict[tuple[Hashable, int], float](float)
    for step in process.steps:
        weight = step.constant
        for factor in step.terms:
            own = factor.probability
            value = shares[own.parameter][own.member] if own.parameter in shares else drawn[own]
            weight = weight * (1 - value if factor.complement else value) ** factor.power
        totals[step.source, step.phase] += np.max(weight)
    return totals


def require_sound(family: Family, specification: Specification, process: Process) -> None:
    """Refuse steps that are not those of a Markov chain in the specification's parameters."""
    used = {x.probability.parameter for step in process.steps for x in step.terms} - {None}
    given, where = set(specification.parameters), f"In the steps of {family.name},"
    for name in used - given:
        raise SpecError(f"{where} {name!r} is not a parameter. {suggest(name, sorted(given))}")
    for name in given - used - {"p_missed"}:
        raise SpecError(f"{where} the parameter {name} is never used.")
    totals = _totals(process)
    for state in dict.fromkeys([*process.starts, *(step.target for step in process.steps)]):
        if family.population and state == family.population.waiting:
            continue  # its steps carry shares of all entries, and not chances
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
