"""How a user says what a parameter depends on."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from types import MappingProxyType
from typing import Any

from bayes_cmr.data import query
from bayes_cmr.design.formula import Formula
from bayes_cmr.errors import SpecError, suggest

LINKS = ("logit", "probit", "cloglog", "log")
#: Groupings whose effects are integrated out, and not sampled.
INDIVIDUAL = (("animal",), ("brood",))


def probability(value: Any, where: str, rate: bool = False) -> float:
    """Check a value at which a parameter is fixed. A `rate` may be above 1."""
    if not isinstance(value, Real) or not 0 <= float(value) <= (1e6 if rate else 1):
        kind = "a number, at least 0" if rate else "a probability between 0 and 1"
        raise SpecError(f"{where} must be {kind}, not {value!r}.")
    return float(value)


@dataclass(frozen=True)
class Param:
    """A parameter's formula, with fixed cells, a link and priors.

    Parameters
    ----------
    formula : str
        Such as ``"~ time + sex"`` or ``"~ weight + (1 | time)"``.
    fix : dict, optional
        Maps a condition on the formula variables, such as ``"time == 1988"``, to a probability.
        Those cells are not estimated. To fix a rate such as `growth` above 1, give ``link="log"``.
    link : {"logit", "probit", "cloglog", "log"}
    prior : distribution or dict of distributions, optional
        ``pm.Normal.dist(0, 1)`` or the like, on the link scale and in the covariates' own units:
        for every fixed coefficient, or by term. The key ``"1 | time"`` stands for the standard
        deviation of that random effect. Terms left out keep the default, which is near uniform
        on the probability scale.
    nodes : int, optional
        Quadrature points for ``(1 | animal)`` or ``(1 | brood)``. By default 21 to 101, more for
        longer histories.

    Examples
    --------
    >>> Param("~ time", fix={"time == 1998": 1})
    Param('~ time', fix={'time == 1998': 1.0})
    """

    formula: str = "~ 1"
    _: KW_ONLY
    fix: Mapping[str, float] | None = None
    link: str = "logit"
    prior: Any = None
    nodes: int | None = None

    def __post_init__(self) -> None:
        Formula(self.formula)
        if self.link not in LINKS:
            raise SpecError(f"There is no link {self.link!r}. {suggest(self.link, LINKS)}")
        if not isinstance(self.fix, Mapping | None):
            raise SpecError('fix maps conditions to values, like fix={"time == 1988": 0}.')
        if self.nodes is not None and self.nodes not in range(9, 1002):
            raise SpecError(f"nodes must be a whole number from 9 to 1001, not {self.nodes!r}.")
        rate = self.link == "log"  # so far as can be told before its parameter is known
        fix = {key: probability(x, f"fix[{key!r}]", rate) for key, x in (self.fix or {}).items()}
        for condition in fix:
            query.variables(condition)
        object.__setattr__(self, "fix", MappingProxyType(fix))

    def keywords(self) -> dict[str, Any]:
        """The keywords that differ from their defaults."""
        given = {"fix": dict(self.fix or {}) or None, "prior": self.prior, "nodes": self.nodes}
        given["link"] = None if self.link == Param.link else self.link
        return {key: value for key, value in given.items() if value is not None}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "fix": dict(self.fix or {})}

    def __repr__(self) -> str:
        options = "".join(f", {key}={value!r}" for key, value in self.keywords().items())
        return f"Param({self.formula!r}{options})"


@dataclass(frozen=True)
class External:
    """Stands for a variable of the user's own PyMC model: a scalar, or a vector."""

    ndim: int


type Spec = Param | float | External


def as_spec(name: str, value: Any, rate: bool = False) -> Spec:
    """Interpret what was passed for a parameter, which is a probability or else a `rate`."""
    for condition, fixed in (value.fix or {}).items() if isinstance(value, Param) else ():
        probability(fixed, f"In {name}, fix[{condition!r}]", rate)
    if isinstance(value, Param | External):
        return value
    if isinstance(value, str):
        return Param(value)
    if isinstance(value, Real):
        return probability(value, name, rate)
    raise SpecError(
        f'{name} must be a formula such as "~ time", a number, a Param or a PyTensor variable, '
        f"not {type(value).__name__}."
    )


def occasions_named(spec: Param) -> list[Any]:
    """The constants that its formula and its conditions test `time` or `cohort` to be."""
    trees = [x.tree for x in Formula(spec.formula).predictors]
    trees += [query.parse(condition) for condition in spec.fix or {}]
    named = []
    for node in (node for tree in trees for node in tree.walk()):
        is_test = node.kind == "infix" and node.value in [("==",), ("!=",), ("in",), ("not in",)]
        if is_test and node.arguments[0].value in ("time", "cohort"):
            other = node.arguments[1]
            items = other.arguments if other.kind == "list" else [other]
            named += [item.value for item in items if item.kind == "constant"]
    return named


def variables_of(spec: Param | float) -> list[str]:
    """The variables on which a parameter depends."""
    if not isinstance(spec, Param):
        return []
    formula = Formula(spec.formula)
    groups = [name for group in formula.random if group not in INDIVIDUAL for name in group]
    fixed = [name for condition in spec.fix or {} for name in query.variables(condition)]
    return list(dict.fromkeys([*formula.variables, *groups, *fixed]))
