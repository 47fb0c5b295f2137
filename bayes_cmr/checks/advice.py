"""Which checks suit each family, and the words in which to report and mend each fault."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from bayes_cmr.checks.tables import Counts, Fates, Recaptures, Table
from bayes_cmr.checks.tallies import Strata
from bayes_cmr.data import MArray
from bayes_cmr.design import block
from bayes_cmr.models.part import Part

SYMPTOMS = {
    "overall": "the model fits poorly overall",
    "few_return": "too few newly marked animals are seen again, as with transients",
    "many_return": "too many newly marked animals are seen again, as when survival falls with age",
    "trap_happy": "animals just caught are more likely to be caught next (trap dependence)",
    "trap_shy": "animals just caught are less likely to be caught next (trap dependence)",
    "animals_differ": "some animals are easier to find",
    "memory": "movement has memory, since where an animal goes depends on where it was before",
    "shared_fate": "brood mates tend to share their fate",
    "seen_together": "brood mates are seen or missed together, which makes intervals too narrow",
    "broods_differ": "some broods are easier to find",
}


@dataclass(frozen=True)
class Remedy:
    """What to try, in a model that `has` these parameters, each with this variable or any."""

    text: str
    has: Mapping[str, str | None] = field(default_factory=dict)

    def suits(self, part: Part) -> bool:
        return all(_uses(part, name, variable) for name, variable in self.has.items())


#: By fault, the remedies in order. The first that suits the model is given.
type Remedies = Mapping[str, Sequence[Remedy]]


@dataclass(frozen=True)
class Checklist:
    """All that goodness of fit needs to know of a family."""

    table: type[Table]
    #: Names in `aimed.CHECKS`.
    checks: Sequence[str]
    remedies: Remedies
    #: For `Strata`.
    most_groups: int = 24
    young_start: int | None = None

    def strata(self, part: Part) -> Strata:
        return Strata(part, self.most_groups, self.young_start)


_LOOK = "where .plot() shows large residuals"
_OTHER_SHAPE = "look for a group or covariate that the model lacks"
_VARY_TAU = Remedy('let tau vary, as in tau="~ time"', {"tau": None})
_AGE = [
    Remedy("let the age term in phi vary, as in C(age > 0) * time", {"phi": "age"}),
    Remedy("add the age term C(age > 0) to phi"),
]
_SEEN_LAST = [
    Remedy("let it vary, as in seen_last * time in p", {"p": "seen_last"}),
    Remedy("add seen_last to p"),
]
_P_MISSED = [
    Remedy('let p_missed vary, as in p_missed="~ time"', {"p_missed": None}),
    _SEEN_LAST[0],
    Remedy('add p_missed="~ 1"'),
]
_ANIMALS: Remedies = {
    "overall": [
        Remedy(
            f"phi and p depend on time already, so {_OTHER_SHAPE}", {"phi": "time", "p": "time"}
        ),
        Remedy(f"let phi or p depend on time, or on a group, {_LOOK}"),
    ],
    "few_return": _AGE,
    "many_return": _AGE,
    "trap_happy": _SEEN_LAST,
    "trap_shy": _SEEN_LAST,
    "animals_differ": [Remedy(_OTHER_SHAPE, {"p": "animal"}), Remedy("add (1 | animal) to p")],
}
_CJS: Remedies = {
    **_ANIMALS,
    "few_return": [
        _VARY_TAU,
        _AGE[0],
        Remedy('add tau="~ 1" or, if they die rather than leave, the age term C(age > 0) to phi'),
    ],
    "trap_happy": _P_MISSED,
    "trap_shy": _P_MISSED,
}
_JOLLY_SEBER: Remedies = {
    **_ANIMALS,
    "overall": [
        Remedy(_OTHER_SHAPE, {"phi": "time", "p": "time", "entry": "time"}),
        Remedy(f"let phi, p or entry depend on time, or on a group, {_LOOK}"),
    ],
    "few_return": [Remedy('this model cannot allow for them, so fit cjs with tau="~ 1"')],
    "many_return": [
        Remedy("this model has no age, so fit cjs with the age term C(age > 0) in phi")
    ],
}
_MULTISTATE: Remedies = {
    **_ANIMALS,
    "overall": [
        Remedy(_OTHER_SHAPE, {"phi": "time", "p": "time", "psi": "time"}),
        Remedy(f"let phi, p or psi depend on time, on the state or on a group, {_LOOK}"),
    ],
    "memory": [
        Remedy(
            "if animals differ in their habits, add a covariate such as the home site, or "
            "(1 | animal), to psi. Memory itself is beyond this model, whose psi is then an "
            "average over animals with different pasts"
        )
    ],
}
_BROOD: Remedies = {
    "overall": [Remedy(f"let phi or p depend on age or time, or on a group, {_LOOK}")],
    "shared_fate": [Remedy(_OTHER_SHAPE, {"phi": "brood"}), Remedy("add (1 | brood) to phi")],
    "seen_together": [
        Remedy("add a covariate of the visit to p, or take intervals from bootstrap"),
    ],
    "broods_differ": [Remedy(_OTHER_SHAPE, {"p": "brood"}), Remedy("add (1 | brood) to p")],
}
_PREBREEDING: Remedies = {
    "overall": [Remedy(f"let phi or p depend on cohort, or on a group, {_LOOK}")],
}
#: These replace a family's own for an m-array, which has no `age`.
_M_ARRAY: Remedies = {
    "few_return": [_VARY_TAU, Remedy('add tau="~ 1"')],
    "many_return": [
        Remedy(
            "an m-array has no age, so fit the histories with the age term C(age > 0) in phi, or "
            "leave out the first releases of adults (marked == 0) with .query"
        )
    ],
}

_RECAPTURE_CHECKS = ("transience", "trap_dependence", "catchability")
CHECKLISTS = {
    "cjs": Checklist(Recaptures, _RECAPTURE_CHECKS, _CJS),
    "recruitment": Checklist(Recaptures, _RECAPTURE_CHECKS, _CJS, young_start=1),
    "jolly_seber": Checklist(Recaptures, _RECAPTURE_CHECKS, _JOLLY_SEBER),
    "multistate": Checklist(Recaptures, (*_RECAPTURE_CHECKS, "memory"), _MULTISTATE),
    "prebreeding": Checklist(Fates, (), _PREBREEDING, most_groups=1_000),
    "brood": Checklist(Counts, ("brood_mates", "seen_together", "brood_catchability"), _BROOD),
}


def _uses(part: Part, parameter: str, variable: str | None) -> bool:
    if parameter not in part.components:
        return False
    effects = [effect.name for effect in part.components[parameter].block.effects]
    return variable in [None, *block.variables(part.formulas[parameter]), *effects]


def advise(part: Part, faults: Sequence[str], largest_gap: str) -> str:
    """A sentence for each fault, which come with the likeliest first."""
    if not faults:
        return "No check finds fault with this model."
    remedies = dict(CHECKLISTS[part.family].remedies)
    if isinstance(part.records, MArray):
        remedies.update(_M_ARRAY)
    sentences = []
    for fault in faults:
        remedy = next(x for x in remedies[fault] if x.suits(part))
        detail = f" {largest_gap}" if fault == "overall" and largest_gap else ""
        sentences.append(f"{SYMPTOMS[fault]}: {remedy.text}.{detail}")
    first, *others = sentences
    advice = first[0].upper() + first[1:]
    if others:
        advice += " One fault can trip several checks, so mend that first."
    return advice + "".join(f" Also, {sentence}" for sentence in others)
