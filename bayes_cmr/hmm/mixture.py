"""Hidden classes that an animal keeps for life, which any family gets by naming `mixture`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.data import MArray
from bayes_cmr.data.expression import Pinned
from bayes_cmr.data.records import Records
from bayes_cmr.design import terms
from bayes_cmr.design.formula import Formula
from bayes_cmr.design.param import INDIVIDUAL, Param, variables_of
from bayes_cmr.errors import SpecError
from bayes_cmr.hmm.specification import Specification
from bayes_cmr.hmm.steps import Multinomial, Probability, Process, rewriter


def n_classes(value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 2:
        raise SpecError(f"classes must be a whole number, at least 2, not {value!r}.")
    remedy = "Data seldom support more than three; for a continuum, use (1 | animal)."
    limits.check(int(value), limits.CLASSES, "classes", remedy, SpecError)
    return int(value)


def is_wanted(formulas: Mapping[str, Param | float], data: Any, time_covariates: Any) -> bool:
    """Whether a formula other than that of `pi` names `mixture`, and no covariate hides it."""
    own = [*data.covariates, *data.varying] if isinstance(data, Records) else list(data)
    own += list(time_covariates) if isinstance(time_covariates, pd.DataFrame) else []
    named = any("mixture" in variables_of(x) for name, x in formulas.items() if name != "pi")
    return named and "mixture" not in own


def by_class(pi: Param | float, classes: int) -> Param | float:
    """The formula of the shares, with each of its terms apart for each class."""
    if not isinstance(pi, Param):
        return pi
    formula = Formula(pi.formula)
    if set(formula.random) & set(INDIVIDUAL):
        raise SpecError("An animal has one class, so pi cannot have an effect of the individual.")
    if classes == 2 or "mixture" in formula.variables:
        return pi
    own, text = formula.terms, Pinned(pi.formula)
    mixture = terms.parse("mixture").fixed[-1]
    fixed = [*own.fixed, *(mixture + term for term in own.fixed)]
    text.meaning = replace(own, fixed=fixed, variables=[*own.variables, "mixture"])
    return replace(pi, formula=text)


def _shares(classes: int, cells: pd.DataFrame) -> pd.DataFrame:
    """A row for each class of each of the cells. The last class is the reference."""
    row, place = np.divmod(np.arange(len(cells) * classes), classes)
    mixture = pd.Categorical.from_codes(place, pd.Index(range(1, classes + 1)))
    cells = cells.iloc[row].reset_index(drop=True)
    return cells.assign(mixture=mixture, _reference=place == classes - 1, _offset=0.0)


def with_classes(process: Process, specification: Specification) -> Process:
    """The process with each `State` in each class. An animal's first step also draws its class."""
    classes = specification.classes
    if not classes:
        return process
    if isinstance(specification.data, MArray):
        raise SpecError(
            "mixture needs whole histories: an m-array forgets which releases were of one animal."
        )
    users = process.users("mixture", specification.formulas)

    def in_class(mixture: int, own: Probability) -> Probability:
        if own.parameter not in users:
            return own
        return replace(own, variables={**own.variables, "mixture": mixture})

    steps = []
    for mixture in range(1, classes + 1):
        factors = rewriter(partial(in_class, mixture))
        pi = Probability("pi", "first", member=mixture - 1)
        for step in process.steps:
            source, target = (replace(x, mixture=mixture) for x in (step.source, step.target))
            steps.append(replace(step, source=source, target=target, factors=factors(step)))
            if step.source in process.starts and step.phase == 0:
                steps.append(replace(step, target=target, factors=[pi, *factors(step)]))
    shares = Multinomial(classes, partial(_shares, classes), ["mixture"], [], ["mixture"], None)
    multinomials = {**process.multinomials, "pi": shares}
    return replace(process, steps=steps, multinomials=multinomials, several_peaks=True)
