"""Responses to capture, which any family gets by remembering what an animal has shown."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from functools import partial

from bayes_cmr.design.param import Param
from bayes_cmr.errors import SpecError
from bayes_cmr.hmm.layout import Layout
from bayes_cmr.hmm.steps import Probability, Process, rewriter

type Formulas = Mapping[str, Param | float]


def _remembering(
    process: Process,
    flag: str,
    users: set[str],
    unseen: Collection[Hashable],
    p_missed: bool = False,
) -> Process:
    """The process with each state twice: with its `flag` true, and false, as in `unseen` starts."""

    def recall(value: bool, own: Probability) -> Probability:
        if p_missed and own.parameter == "p" and not value:
            own = replace(own, parameter="p_missed")
        if own.parameter in users:
            own = replace(own, variables={**own.variables, flag: value})
        return own

    factors = {value: rewriter(partial(recall, value)) for value in (True, False)}
    last_phase, steps = max(step.phase for step in process.steps), []
    for step in process.steps:
        forgets = flag == "seen_last" and step.phase == last_phase
        for value in (True, False):
            source = replace(step.source, **{flag: value})
            target = replace(step.target, **{flag: step.symbol > 0 or (value and not forgets)})
            steps.append(replace(step, source=source, target=target, factors=factors[value](step)))
    starts = [replace(state, **{flag: state.name not in unseen}) for state in process.starts]
    return replace(process, steps=steps, starts=starts)


def with_memory(process: Process, formulas: Formulas, layout: Layout) -> Process:
    """The process with what the formulas ask it to remember. Its states must be `State`s.

    Formulas may use `seen_last` and `seen_before`; or `p_missed` stands in for `p` after a miss.
    """
    if process.group_sizes is not None:
        return process
    users = process.users("seen_last", formulas)
    p_missed = "p_missed" in formulas and "p_missed" not in process.parameters
    if p_missed and {"p", "p_missed"} & users:
        raise SpecError("Give trap dependence once: as p_missed, or as seen_last in p.")
    if users or p_missed:
        process = _remembering(process, "seen_last", users, process.unseen_starts, p_missed)
    if "seen_before" not in layout.names and (users := process.users("seen_before", formulas)):
        unmarked = [state.name for state in process.starts if layout.explains_first]
        process = _remembering(process, "seen_before", users, unmarked)
    return process
