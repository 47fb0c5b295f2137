"""Trap dependence, which any family gets by remembering whether an animal was just caught."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache

from bayes_cmr.design.param import Param, variables_of
from bayes_cmr.errors import SpecError
from bayes_cmr.hmm.steps import Probability, Process


def with_memory(process: Process, formulas: Mapping[str, Param | float]) -> Process:
    """The process with states (state, whether just caught), if the formulas ask for that.

    Formulas may then use `seen_last`; or the parameter `p_missed` stands in for `p` after a miss.
    """
    remember = {name for name, own in formulas.items() if "seen_last" in variables_of(own)}
    p_missed = "p_missed" in formulas
    if p_missed and {"p", "p_missed"} & remember:
        raise SpecError("Give trap dependence once: as p_missed, or as seen_last in p.")
    if not (remember or p_missed) or process.group_sizes is not None:
        return process

    @cache  # so that steps which shared a probability still do
    def recall(own: Probability, last: bool) -> Probability:
        if p_missed and own.parameter == "p" and not last:
            own = replace(own, parameter="p_missed")
        if own.parameter in remember:
            own = replace(own, variables={**own.variables, "seen_last": last})
        return own

    steps = [
        replace(
            step,
            source=(step.source, last),
            target=(step.target, step.symbol > 0),
            factors=[replace(x, probability=recall(x.probability, last)) for x in step.terms],
        )
        for step in process.steps
        for last in (True, False)
    ]
    starts = [(state, state not in process.unseen_starts) for state in process.starts]
    return replace(process, steps=steps, starts=starts)
