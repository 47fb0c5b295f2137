"""The words in which a family lists its checks, and says what to try when one fails."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Remedy:
    """What to try, in a model that `has` these parameters, each with this variable or any."""

    text: str
    has: Mapping[str, str | None] = field(default_factory=dict)


#: By fault, as `checks.advice.SYMPTOMS` names them. The first remedy that suits a model is given.
type Remedies = Mapping[str, Sequence[Remedy]]

LOOK = "where .plot() shows large residuals"
OTHER_SHAPE = "look for a group or covariate that the model lacks"
AGE = [
    Remedy("let the age term in phi vary, as in C(age > 0) * time", {"phi": "age"}),
    Remedy("add the age term C(age > 0) to phi"),
]
SEEN_LAST = [
    Remedy("let it vary, as in seen_last * time in p", {"p": "seen_last"}),
    Remedy("add seen_last to p"),
]
#: For any family of marked animals with survival `phi` and detection `p`.
USUAL_REMEDIES: Remedies = {
    "overall": [
        Remedy(f"phi and p depend on time already, so {OTHER_SHAPE}", {"phi": "time", "p": "time"}),
        Remedy(f"let phi or p depend on time, or on a group, {LOOK}"),
    ],
    "few_return": AGE,
    "many_return": AGE,
    "trap_happy": SEEN_LAST,
    "trap_shy": SEEN_LAST,
    "animals_differ": [Remedy(OTHER_SHAPE, {"p": "animal"}), Remedy("add (1 | animal) to p")],
}
_RESPONSE = [
    Remedy("let the response vary, as in seen_before * time in p", {"p": "seen_before"}),
    Remedy("add seen_before to p"),
]
#: For captures in a population that is closed, at least within each period.
WITHIN_PERIODS = {
    "recaptured_more": _RESPONSE,
    "recaptured_less": _RESPONSE,
    "animals_differ": [
        Remedy(OTHER_SHAPE, {"p": "animal"}),
        Remedy(f"try more classes or (1 | animal) in p, or {OTHER_SHAPE}", {"p": "mixture"}),
        Remedy("add a covariate, mixture or (1 | animal) to p, since otherwise N is too low"),
    ],
}
USUAL_CHECKS = ("transience", "trap_dependence", "catchability")


@dataclass(frozen=True)
class Checklist:
    """All that goodness of fit needs to know of a family."""

    #: The name of the overall check's table in `checks.gof.TABLES`.
    table: str = "recaptures"
    #: Names in `checks.aimed.CHECKS`.
    checks: Sequence[str] = USUAL_CHECKS
    #: These take the place of `USUAL_REMEDIES`; and if the data are an m-array, these of those.
    remedies: Remedies = field(default_factory=dict)
    marray_remedies: Remedies = field(default_factory=dict)
    #: Factors split the tables into at most so many groups.
    most_groups: int = 24
    #: The layout's `start` number of the animals that were marked at age 0.
    young_start: int | None = None
    #: The symbol of a death, after which nothing is released.
    death: int | None = None
