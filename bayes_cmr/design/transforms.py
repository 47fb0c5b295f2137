"""The calls that only a formula has: factors with their contrasts, scalings and bases."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.arrays import Array
from bayes_cmr.data.operations import Function, is_factor, numbers, plain, switch
from bayes_cmr.errors import SpecError, listing

#: FITPACK, which evaluates the splines, has fixed room for their order.
_HIGHEST_DEGREE = 15


@cache
def library() -> Any:
    """Import `formulae` without the log handler that it installs."""
    log = logging.getLogger("formulae")
    level, handlers = log.level, list(log.handlers)
    import formulae.contrasts

    log.setLevel(level)
    log.handlers[:] = handlers
    return formulae


@dataclass(frozen=True)
class Contrast:
    """How a factor is coded: "Treatment" or "Sum", and the level that has no column."""

    kind: str = "Treatment"
    level: Any = None

    def coding(self, levels: list[Any], full: bool) -> tuple[Array, list[str]]:
        """A row for each level, and the columns' labels. A `full` coding spans the intercept."""
        ignored = full and self.kind == "Treatment"
        if np.ndim(self.level) or not (self.level is None or ignored or self.level in levels):
            raise SpecError(f"the reference must be one of the levels {listing(levels, 20)}")
        coder = getattr(library().categorical, self.kind)(self.level)
        coded = (coder.code_with_intercept if full else coder.code_without_intercept)(levels)
        return coded.matrix, coded.labels


@dataclass(frozen=True)
class Factor:
    """Values that stand for classes."""

    values: Any
    contrast: Contrast = Contrast()
    order: list[Any] | None = None

    def levels(self, seen: Mapping[str, pd.Index]) -> list[Any]:
        """The levels in order. `seen` has those of the variables that were factors already."""
        if np.ndim(self.values) != 1 or pd.isna(self.values).any():
            raise SpecError("a factor must be one column, with a value in every cell")
        if is_factor(self.values):
            found = seen[self.values.name].tolist()
        else:
            found = list(np.unique(np.asarray(self.values)))
        if self.order is None:
            return found
        if len(self.order) != len(found) or set(self.order) != set(found):
            raise SpecError(f"levels must list each of {listing(found, 20)} once")
        return self.order


def _factor(data: Any, contrast: Any = None, levels: Any = None) -> Factor:
    if not isinstance(contrast, Contrast | None) or not isinstance(levels, list | None):
        raise SpecError("write a factor like C(site), C(site, Sum) or C(site, levels=['b', 'a'])")
    if isinstance(data, Factor):
        return Factor(data.values, contrast or data.contrast, levels or data.order)
    return Factor(data if is_factor(data) else plain(data), contrast or Contrast(), levels)


def _column(x: Any) -> Array:
    values = numbers(x)
    if values.ndim != 1:
        raise SpecError("center, scale, poly and bs take one column")
    return values


def _size(value: Any, name: str, n_rows: int) -> int:
    """A number of columns, checked before they are made."""
    if type(value) is not int or value < 1:
        raise SpecError(f"{name} must be a whole number from 1 up")
    require_small(value, n_rows)
    return value


def require_small(width: int, n_rows: int) -> None:
    remedy = "Simplify it, or round a covariate"
    limits.check(width, limits.COEFFICIENTS, "coefficients", remedy, SpecError)
    limits.check(width * n_rows, limits.DESIGN_ENTRIES, "design entries", remedy, SpecError)


def fresh() -> dict[str, Function]:
    """The calls by name. Scalings and bases keep what they learn from their first values."""
    stateful = library().transforms
    center, scale = stateful.Center(), stateful.Scale()
    polynomial, spline = stateful.Polynomial(), stateful.BSpline()

    def poly(x: Any, degree: Any = 1, raw: Any = False) -> Array:
        x = _column(x)
        return polynomial(x, _size(degree, "degree", len(x)), switch(raw, "raw"))

    def bs(
        x: Any,
        df: Any = None,
        knots: Any = None,
        degree: Any = 3,
        intercept: Any = None,
        lower_bound: Any = None,
        upper_bound: Any = None,
        center: Any = True,
    ) -> Array:
        x = _column(x)
        df = None if df is None else _size(df, "df", len(x))
        if type(degree) is not int or not 0 <= degree <= _HIGHEST_DEGREE:
            raise SpecError(f"degree must be a whole number from 0 to {_HIGHEST_DEGREE}")
        if not isinstance(knots, list | None):
            raise SpecError("knots must be a list, as in bs(mass, knots=[18, 22])")
        require_small(len(knots or ()), len(x))
        center = (
            switch(center, "center") if intercept is None else not switch(intercept, "intercept")
        )
        bounds = (
            None if end is None else numbers(end).item() for end in (lower_bound, upper_bound)
        )
        return spline(x, df, knots, degree, None, *bounds, center)

    return {
        "I": lambda x: x,
        "C": _factor,
        "T": lambda data, ref=None, levels=None: _factor(data, Contrast("Treatment", ref), levels),
        "S": lambda data, omit=None, levels=None: _factor(data, Contrast("Sum", omit), levels),
        "Treatment": lambda reference=None: Contrast("Treatment", reference),
        "Sum": lambda omit=None: Contrast("Sum", omit),
        "center": lambda x: center(_column(x)),
        "scale": lambda x: scale(_column(x)),
        "standardize": lambda x: scale(_column(x)),
        "poly": poly,
        "bs": bs,
    }
