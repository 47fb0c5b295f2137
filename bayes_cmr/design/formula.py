"""Formulas, and their design matrices."""

import itertools
import math
from collections import Counter
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array, distinct
from bayes_cmr.data import operations
from bayes_cmr.data.expression import Pinned
from bayes_cmr.design import coding, terms, transforms
from bayes_cmr.design.terms import Predictor, Product, term_name
from bayes_cmr.design.transforms import Factor
from bayes_cmr.errors import SpecError, listing

LONGEST = 2_000
_EXAMPLES = 'Formulas look like "~ time + sex", "~ C(age > 0)" or "~ site * weight".'


def _explained(text: str, advice: str = "") -> AbstractContextManager[None]:
    return operations.explained(f"Cannot evaluate the formula {text!r}", advice)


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
        if not isinstance(text, str) or len(text) > LONGEST:
            raise SpecError(f'A formula must be a short text such as "~ time", not {text!r:.60}.')
        self.text = text
        with _explained(text, _EXAMPLES):
            self.terms = text.meaning if isinstance(text, Pinned) else terms.parse(text)
        self.variables, self.random = self.terms.variables, self.terms.random
        if not self.terms.fixed and not self.random:
            raise SpecError(f'The formula {text!r} has no terms. For a constant, write "~ 1".')

    @property
    def predictors(self) -> list[Predictor]:
        return list(dict.fromkeys(itertools.chain(*self.terms.fixed)))


class _Columns:
    """Turns one predictor into columns, with the levels and scaling of the fitted cells."""

    def __init__(
        self, predictor: Predictor, frame: pd.DataFrame, seen: dict[str, pd.Index]
    ) -> None:
        self._name, self._tree = predictor.name, predictor.tree
        calls = [node for node in self._tree.walk() if node.kind == "call"]
        own = {node: transforms.fresh().get(node.value) for node in calls}
        self._special = {node: function for node, function in own.items() if function}
        value = self._value(frame)
        #: The levels of a factor, or None for numbers.
        self.levels = value.levels(seen) if isinstance(value, Factor) else None
        if isinstance(value, Factor):
            self._contrast, self._width = value.contrast, len(self.levels or ())
        else:
            self._width = value.shape[1]

    def _value(self, frame: pd.DataFrame) -> Factor | Array:
        value = operations.evaluate(self._tree, frame, self._special)
        if isinstance(value, Factor):
            return value
        if not isinstance(value, pd.Series | np.ndarray) or len(value) != len(frame):
            raise SpecError(f"{self._name} does not give a value for each cell")
        if operations.is_factor(value) or value.dtype.kind not in "iufb":
            return Factor(value)
        return np.asarray(value, dtype=float).reshape(len(frame), -1)

    def width(self, full: bool) -> int:
        return self._width - (self.levels is not None and not full)

    def labels(self, full: bool) -> list[str]:
        if self.levels is not None:
            return [f"{self._name}[{x}]" for x in self._contrast.coding(self.levels, full)[1]]
        several = [f"{self._name}[{k}]" for k in range(self._width)]
        return [self._name] if self._width == 1 else several

    def read(self, frame: pd.DataFrame) -> Array:
        """(rows, columns) of numbers; or for a factor (rows, 1), the place of each row's level."""
        value = self._value(frame)
        if not isinstance(value, Factor) and self.levels is None:
            return value
        values = np.ravel(value.values if isinstance(value, Factor) else value)
        number, found = pd.factorize(values, use_na_sentinel=False)
        places = {level: place for place, level in enumerate(self.levels or ())}
        if unknown := [level for level in found if level not in places]:
            known = listing(places, 20)
            raise SpecError(f"it has no estimate for {self._name} = {unknown[0]}, only for {known}")
        return np.array([places[level] for level in found])[number, None]

    def coded(self, values: Array, full: bool) -> Array:
        """The columns for what `read` gave."""
        if self.levels is None:
            return values
        return self._contrast.coding(self.levels, full)[0][values[:, 0]]


class Matrix:
    """The design matrix of a formula's fixed part, on the rows of `frame`."""

    def __init__(self, formula: Formula, frame: pd.DataFrame) -> None:
        self._formula = formula
        frame = frame[formula.variables].reset_index(drop=True)
        #: The levels that occur, of each variable that is a factor.
        self._seen: dict[str, pd.Index] = {}
        for name in formula.variables:
            if operations.is_factor(frame[name]):
                frame[name] = frame[name].cat.as_ordered()
                self._seen[name] = frame[name].cat.remove_unused_categories().cat.categories
        self._dtypes = frame.dtypes
        with _explained(formula.text):
            self._plan(frame)
            read = self._read(frame)
            self.labels: list[str] = []
            self.terms = [
                self._describe(term, full, read, len(frame)) for term, full in self._coded
            ]
        if repeated := [label for label, n in Counter(self.labels).items() if n > 1]:
            raise SpecError(
                f"In {formula.text!r}, two coefficients would be named {repeated[0]!r}. "
                "Rename the covariate or its levels."
            )
        self.values = self._build(frame, read)

    def _plan(self, frame: pd.DataFrame) -> None:
        """Choose each term's coding, and refuse a design too large before it is built."""
        self._columns: dict[Predictor, _Columns] = {}
        for predictor in self._formula.predictors:
            self._columns[predictor] = _Columns(predictor, frame, self._seen)
            transforms.require_small(
                sum(x.width(False) for x in self._columns.values()), len(frame)
            )
        factors = {x.name for x, columns in self._columns.items() if columns.levels is not None}
        coder = self._formula.terms.coder or coding.coded
        self._coded = coder(self._formula.terms.fixed, factors)
        widths = (
            math.prod(self._columns[x].width(full.get(x.name, False)) for x in term)
            for term, full in self._coded
        )
        transforms.require_small(sum(widths), len(frame))

    def _read(self, frame: pd.DataFrame) -> dict[Predictor, Array]:
        return {predictor: columns.read(frame) for predictor, columns in self._columns.items()}

    def _describe(
        self, term: Product, full: coding.Coding, read: dict[Predictor, Array], n_rows: int
    ) -> Term:
        """Add a term's labels, and say what the priors need to know of it."""
        own = [self._columns[x].labels(full.get(x.name, False)) for x in term]
        labels = [":".join(parts) or "Intercept" for parts in itertools.product(*own)]
        columns = len(self.labels) + np.arange(len(labels))
        self.labels += labels
        levels, numeric = [], set[str]()
        for predictor in term:
            number, first = distinct(read[predictor].T, n_rows)
            if self._columns[predictor].levels is not None or len(first) <= 2:
                levels.append(number)
            else:
                numeric.update(predictor.tree.columns)
        names = frozenset(predictor.name for predictor in term)
        level = None if numeric else distinct(levels, n_rows)[0]
        return Term(term_name(term), columns, names, frozenset(numeric), level)

    def _build(self, frame: pd.DataFrame, read: dict[Predictor, Array]) -> Array:
        values, start = np.empty((len(frame), len(self.labels))), 0
        for term, full in self._coded:
            if not all(self._columns[x].width(full.get(x.name, False)) for x in term):
                continue  # a factor with one level, which is its reference
            product = np.ones((len(frame), 1))
            for x in term:
                columns = self._columns[x].coded(read[x], full.get(x.name, False))
                with np.errstate(all="ignore"):
                    product = (product[:, :, None] * columns[:, None, :]).reshape(len(frame), -1)
            values[:, start : start + product.shape[1]] = product
            start += product.shape[1]
        # Beyond this bound, the squares that the priors and the rank need would overflow.
        bad = np.flatnonzero(~((values > -1e150) & (values < 1e150)).all(axis=1))
        if bad.size:
            where = listing(f"{name} = {frame[name].iloc[bad[0]]}" for name in frame)
            raise SpecError(
                f"The formula {self._formula.text!r} is not a finite number at {where}. "
                "Change the transformation."
            )
        return values

    def _like_fitted(self, column: pd.Series) -> pd.Series | pd.Categorical:
        """A new column, as the kind of variable that was fitted."""
        name = str(column.name)
        if name not in self._seen:
            was_number = self._dtypes[name].kind in "iufb"
            return pd.to_numeric(operations.plain(column)) if was_number else column
        values, seen = np.asarray(column, dtype=object), self._seen[name]
        places = seen.get_indexer(pd.Index(values))
        if (places < 0).any():
            raise SpecError(
                f"it has no estimate for {name} = {values[places < 0][0]!r}, "
                f"only for {listing(seen, 20)}"
            )
        return pd.Categorical(seen[places], dtype=self._dtypes[name])

    def at(self, frame: pd.DataFrame) -> Array:
        """The design matrix on other rows."""
        frame = frame[self._formula.variables].reset_index(drop=True)
        with _explained(self._formula.text):
            for name in self._formula.variables:
                frame[name] = self._like_fitted(frame[name])
            read = self._read(frame)
        return self._build(frame, read)
