"""The words in which to report each fault, and the choice of its remedy."""

from collections.abc import Sequence

from bayes_cmr.data import MArray
from bayes_cmr.design.param import variables_of
from bayes_cmr.hmm.advice import USUAL_REMEDIES, Remedy
from bayes_cmr.hmm.compiled import CompiledModel

SYMPTOMS = {
    "overall": "the model fits poorly overall",
    "few_return": "too few newly marked animals are seen again, as with transients",
    "many_return": "too many newly marked animals are seen again, as when survival falls with age",
    "trap_happy": "animals just caught are more likely to be caught next (trap dependence)",
    "trap_shy": "animals just caught are less likely to be caught next (trap dependence)",
    "animals_differ": "some animals are easier to find",
    "not_closed": "an animal's captures lie too close together, as in an open population",
    "recaptured_more": "animals are easier to catch after their first capture, or some came late",
    "recaptured_less": "animals are harder to catch after their first capture, or some left early",
    "recovered_early": "too many are found dead in their first interval, as when young die more",
    "recovered_late": "too few are found dead in their first interval",
    "old_die_more": "deaths become more frequent with the time since marking",
    "old_die_less": "deaths become rarer with the time since marking",
    "later_die_more": "deaths become more frequent as the study goes on",
    "later_die_less": "deaths become rarer as the study goes on",
    "memory": "movement has memory, since where an animal goes depends on where it was before",
    "shared_fate": "brood mates tend to share their fate",
    "seen_together": "brood mates are seen or missed together, which makes intervals too narrow",
    "broods_differ": "some broods are easier to find",
}


def _uses(compiled: CompiledModel, parameter: str, variable: str | None) -> bool:
    if parameter not in compiled.submodels:
        return False
    effects = [effect.name for effect in compiled.submodels[parameter].design.effects]
    return variable in [None, *variables_of(compiled.specification.formulas[parameter]), *effects]


def _suits(remedy: Remedy, compiled: CompiledModel) -> bool:
    return all(_uses(compiled, name, variable) for name, variable in remedy.has.items())


def advise(compiled: CompiledModel, faults: Sequence[str], largest_gap: str) -> str:
    """A sentence for each fault, which come with the likeliest first."""
    if not faults:
        return "No check finds fault with this model."
    checklist = compiled.family.checklist
    remedies = {**USUAL_REMEDIES, **checklist.remedies}
    if isinstance(compiled.records, MArray):
        remedies.update(checklist.marray_remedies)
    sentences = []
    for fault in faults:
        remedy = next(x for x in remedies[fault] if _suits(x, compiled))
        detail = f" {largest_gap}" if fault == "overall" and largest_gap else ""
        sentences.append(f"{SYMPTOMS[fault]}: {remedy.text}.{detail}")
    first, *others = sentences
    advice = first[0].upper() + first[1:]
    if others:
        advice += " One fault can trip several checks, so mend that first."
    return advice + "".join(f" Also, {sentence}" for sentence in others)
