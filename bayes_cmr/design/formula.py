"""Formulas: what they may contain, and their design matrices.

Formulas are also read from saved files, so every name in one is checked before `formulae`
evaluates it.
"""

import contextlib
import io
import itertools
import logging
import math
import re
import threading
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.arrays import Array, distinct
from bayes_cmr.errors import SpecError, listing

_MATHS = {
    name: getattr(np, name)
    for name in (
        *("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "floor", "ceil"),
        *("minimum", "maximum", "clip", "where", "isin", "logical_and", "logical_or"),
    )
}
_FACTORS = ("C", "S", "T")
_BASES = ("poly", "bs")
_CALLS = {*_FACTORS, *_BASES, "I", "center", "scale", "standardize", "Treatment", "Sum"}
_CALLS |= {*_MATHS, *(f"np.{name}" for name in _MATHS)}
_NAME = r"(?:`[^`]+`|[^\W\d][\w.]*)"
_RANDOM = re.compile(rf"(?:^|\+)\s*\(\s*1\s*\|\s*({_NAME}(?:\s*:\s*{_NAME})*)\s*\)\s*(?=[+-]|$)")
_LONGEST = 2_000
#: Silencing prints and warnings acts on the whole process, so threads must take turns.
_ALONE = threading.RLock()


@cache
def _formulae() -> Any:
    """Import the library without the log handler that it installs."""
    log = logging.getLogger("formulae")
    level, handlers = log.level, list(log.handlers)
    import formulae.scanner

    log.setLevel(level)
    log.handlers[:] = handlers
    return formulae


@contextlib.contextmanager
def _explained(text: str) -> Iterator[None]:
    """Turn the library's assorted exceptions, and its prints, into one error."""
    try:
        quiet = warnings.catch_warnings(action="ignore")
        with _ALONE, contextlib.redirect_stdout(io.StringIO()), np.errstate(all="ignore"), quiet:
            yield
    except SpecError:
        raise
    except Exception as error:
        raise SpecError(
            f"Cannot evaluate the formula {text!r}: {error}. Formulas look like "
            '"~ time + sex", "~ I(age > 0)" or "~ C(site) * weight".'
        ) from None


@dataclass(frozen=True)
class Term:
    """Some columns of a design matrix."""

    name: str
    columns: Array
    #: The names of its components, and of the variables in those that are not factors.
    components: frozenset[str]
    numeric: frozenset[str]
    #: For a term of factors alone, the level of each row.
    levels: Array | None


class Formula:
    """A parsed formula: `variables` of its fixed part, and the groupings of `random` effects."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str) or len(text) > _LONGEST:
            raise SpecError(f'A formula must be a short text such as "~ time", not {text!r:.60}.')
        self.text = text
        body = text.strip().removeprefix("~").strip()
        if "~" in re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "", body) or not body:
            raise SpecError(f'Write only the right-hand side, like "~ time", and not {text!r}.')
        groups = (re.findall(_NAME, match) for match in _RANDOM.findall(body))
        self.random = list(dict.fromkeys(tuple(x.strip("`") for x in names) for names in groups))
        self._fixed = _RANDOM.sub("", body).strip().removeprefix("+").strip() or "1"
        with _explained(text):
            self.variables = self._names()
            self._description = _formulae().model_description(self._fixed)
        if not self._description.common_terms and not self.random:
            raise SpecError(f'The formula {text!r} has no terms. For a constant, write "~ 1".')

    def _names(self) -> list[str]:
        tokens = _formulae().scanner.Scanner(self._fixed).scan()
        names = []
        for token, after in itertools.pairwise(tokens):
            if token.kind == "PIPE":
                raise SpecError(
                    f"In {self.text!r}: a random effect is a term of its own, and only an "
                    'intercept can vary, as in "~ weight + (1 | time)".'
                )
            if token.kind not in ("IDENTIFIER", "BQNAME") or after.kind == "EQUAL":
                continue
            if after.kind == "LEFT_PAREN" and token.lexeme not in _CALLS:
                raise SpecError(
                    f"The formula {self.text!r} calls {token.lexeme}, which is not allowed. Use "
                    f"{listing(sorted(x for x in _CALLS if '.' not in x), 40)}, or add a column "
                    "to the data."
                )
            if after.kind != "LEFT_PAREN" and token.lexeme not in ("Treatment", "Sum"):
                names.append(token.lexeme.strip("`"))
        if re.search(r"\*\*[^+]*\*\*|\*\*\s*\(?\d{3}", re.sub(r"\)\s*[:*]\s*I", "+", self._fixed)):
            raise SpecError(f"The powers in {self.text!r} are too large. Simplify the formula.")
        return list(dict.fromkeys(names))

    def width(self, frame: pd.DataFrame) -> int:
        """An upper bound on the number of columns, found without building them."""

        def size(component: Any) -> int:
            name, used = str(component.name), [x for x in component.var_names if x in frame]
            call = name.partition("(")[0] if name not in frame else ""
            if call in _BASES:
                return max(map(int, re.findall(r"\b\d+\b(?!\.)", name)), default=1) + 3
            if call in _FACTORS or (not call and frame[name].dtype.kind not in "iufb"):
                plain = re.fullmatch(rf"{_NAME}(\({_NAME}(,.*)?\))?", name) or name in frame
                levels = len(distinct((frame[x] for x in used), len(frame))[1])
                return levels if plain else min(levels, 100)
            return 1

        terms = self._description.common_terms
        return sum(math.prod(map(size, getattr(term, "components", []))) for term in terms)


class Matrix:
    """The design matrix of a formula's fixed part, on the rows of `frame`."""

    def __init__(self, formula: Formula, frame: pd.DataFrame) -> None:
        self._formula = formula
        frame = frame[formula.variables].reset_index(drop=True)
        for name in frame:
            if isinstance(frame[name].dtype, pd.CategoricalDtype):
                frame[name] = frame[name].cat.remove_unused_categories().cat.as_ordered()
        self._dtypes = frame.dtypes
        width, remedy = formula.width(frame), f"Simplify {formula.text!r}, or round a covariate."
        limits.check(width, limits.COEFFICIENTS, "coefficients", remedy, SpecError)
        limits.check(width * len(frame), limits.DESIGN_ENTRIES, "design entries", remedy, SpecError)
        self.labels: list[str] = []
        self.terms: list[Term] = []
        self.values = np.zeros((len(frame), 0))
        self._common: Any = None
        if not formula._description.common_terms:
            return
        with _explained(formula.text):
            self._common = (
                _formulae()
                .design_matrices(
                    formula._fixed,
                    frame if formula.variables else frame.assign(one=1),
                    na_action="error",
                    extra_namespace={**_MATHS, "np": SimpleNamespace(**_MATHS)},
                )
                .common
            )
        self.values = self._checked(self._common.design_matrix, frame)
        # New data are evaluated below a row of each level, or C() would not know the levels.
        anchors = [np.zeros(1, dtype=int)]
        for name, term in self._common.terms.items():
            levels, numeric = [], set()
            components = getattr(term, "components", [])
            for component in components:
                columns = np.asarray(component.value).reshape(len(frame), -1).T
                number, first = distinct(columns, len(frame))
                if component.kind == "categoric" or len(first) <= 2:
                    levels.append(number)
                    anchors.append(first)
                else:
                    numeric |= component.var_names & set(frame)
            self.terms.append(
                Term(
                    name,
                    len(self.labels) + np.arange(len(term.labels)),
                    frozenset(str(component.name) for component in components),
                    frozenset(numeric),
                    None if numeric else distinct(levels, len(frame))[0],
                )
            )
            self.labels += term.labels
        self._anchors = frame.iloc[np.unique(np.concatenate(anchors))]

    def _checked(self, values: Any, frame: pd.DataFrame) -> Array:
        values = np.asarray(values, dtype=float).reshape(len(frame), -1)
        bad = np.flatnonzero(~np.isfinite(values).all(axis=1))
        if bad.size:
            where = listing(f"{name} = {frame[name].iloc[bad[0]]}" for name in frame)
            raise SpecError(
                f"The formula {self._formula.text!r} is not a finite number at {where}. "
                "Change the transformation."
            )
        return values

    def at(self, frame: pd.DataFrame) -> Array:
        """The design matrix on other rows."""
        if self._common is None or not self._formula.variables:
            return np.ones((len(frame), len(self.labels)))
        frame = frame[self._formula.variables].reset_index(drop=True)
        for name, dtype in self._dtypes.items():
            if isinstance(dtype, pd.CategoricalDtype):
                values = np.asarray(frame[name], dtype=object)
                codes = dtype.categories.get_indexer(pd.Index(values))
                if (codes < 0).any():
                    raise SpecError(
                        f"{self._formula.text!r} has no estimate for {name} = "
                        f"{values[codes < 0][0]!r}, only for {listing(dtype.categories, 20)}."
                    )
                frame[name] = pd.Categorical.from_codes(codes, dtype=dtype)
        with _explained(self._formula.text):
            stacked = pd.concat([self._anchors, frame], ignore_index=True)
            values = self._common.evaluate_new_data(stacked).design_matrix
        return self._checked(values[len(self._anchors) :], frame)
