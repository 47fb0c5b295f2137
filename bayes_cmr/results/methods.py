"""A model and its priors in words, as for the methods section of a paper."""

from typing import Any

from bayes_cmr.backend.distributions import distribution_in_words
from bayes_cmr.design.formula import Formula
from bayes_cmr.design.param import External, Param
from bayes_cmr.design.terms import term_name
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.hmm.submodel import Submodel
from bayes_cmr.text import short

#: The package's own variables.
_WORDS = {
    "time": "time (a value for each occasion)",
    "trend": "a linear trend in time",
    "age": "age (the time since entering the study)",
    "C(age)": "age (a value for each time since entering the study)",
    "C(age > 0)": "whether it had just entered the study",
    "cohort": "cohort (the occasion of entering the study)",
    "seen_last": "capture on the previous occasion",
    "seen_before": "any earlier capture",
    "was_away": "having been away in the previous period",
    "mixture": "a hidden class that is kept for life",
    "move": "the move (origin and destination)",
}
_SCALES = {"rate": "log", "multinomial": "multinomial logit", "cloglog": "complementary log-log"}


def _and(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _subject(compiled: CompiledModel, submodel: Submodel) -> str:
    unit = " per unit time" * any(use.per_time for use in submodel.uses)
    return f"{compiled.family.labels[submodel.name]}{unit} ({submodel.name})"


def _dependence(spec: Param, submodel: Submodel) -> str:
    formula, layout = Formula(spec.formula), submodel.layout
    words = {x: y for x, y in _WORDS.items() if x not in layout.names or x in layout.builtins}
    terms = []
    for term in filter(None, formula.terms.fixed):
        names = [predictor.name for predictor in term]
        single = words.get(names[0], term_name(term))
        terms.append(single if len(names) == 1 else f"the interaction of {_and(names)}")
    terms += [f"a normal random effect of {' by '.join(group)}" for group in formula.random]
    scale = _SCALES.get(submodel.link, submodel.link)
    text = f"depended on {_and(terms)}, on the {scale} scale" if terms else "was constant"
    fixed = [f"at {value:g} where {condition}" for condition, value in (spec.fix or {}).items()]
    if fixed and not submodel.design.labels:
        return f"was fixed {_and(fixed)}"
    return f"{text}, but was fixed {_and(fixed)}" if fixed else text


def _option(value: Any) -> str:
    return ", ".join(value) if isinstance(value, list) else short(value)


def model_in_words(compiled: CompiledModel, is_full: bool) -> str:
    """`is_full` says that the number never caught was maximised over, with the coefficients."""
    family, specification = compiled.family, compiled.specification
    likelihood = f"that of {family.likelihood_of(compiled.layout)}"
    if is_full:
        likelihood = f"the full one: {likelihood}, times the chance of catching so many"
    sentences = [f"We fitted {family.description}. The likelihood was {likelihood}."]
    for name, submodel in compiled.submodels.items():
        spec = specification.parameters[name]
        if isinstance(spec, Param):
            text = _dependence(spec, submodel)
        else:
            text = (
                "came from the analyst's own model"
                if isinstance(spec, External)
                else f"was fixed at {spec:g}"
            )
        sentences.append(f"{_subject(compiled, submodel)} {text}.")
    settings = [
        f"{name} = {_option(value)}"
        for name, value in specification.options.items()
        if value and name not in ("start", "steps", "events", "conditional")
    ]
    return " ".join(sentences + ([f"Further settings were {_and(settings)}."] if settings else []))


def priors_in_words(compiled: CompiledModel) -> str:
    sharing: dict[str, list[str]] = {}  # the parameters, by their prior
    for name, submodel in compiled.submodels.items():
        words = [
            f"{distribution_in_words(x.dist)} for {_target(x.given)}" if x.given else x.words
            for x in submodel.design.priors
            if x.given or x.words
        ]
        if words and name not in compiled.specification.external:
            sharing.setdefault("; and ".join(words), []).append(name)
    sentences = [
        f"The prior of {'each of ' * (len(names) > 1)}{_and(names)} was {prior}."
        for prior, names in sharing.items()
    ]
    if compiled.differences:
        sentences.append(f"The prior excluded negative values of {_and(compiled.differences)}.")
    if abundance := compiled.abundance:
        whose = "each period's unmarked animals" if abundance.population.caught else "each stratum"
        sentences.append(f"The size N of {whose} had the prior 1/N, with no upper bound.")
    return " ".join(sentences)


def _target(term: str) -> str:
    if term.startswith("1 | "):
        return f"the SD of the effect of {term.removeprefix('1 | ')}"
    return f"the coefficient of {term}, on the link scale"
