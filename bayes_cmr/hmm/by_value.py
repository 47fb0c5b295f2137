"""A model in terms of its parameters' values, and not of their coefficients.

`pm.do(model, {"phi": ...})` sets one value for each row of the summary. No coefficients need give
those values, as in an additive design, so the model's own design must then be set aside.
"""

from collections.abc import Collection, Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_cmr.arrays import Array, distinct_rows
from bayes_cmr.design.param import Param, Spec, probability
from bayes_cmr.design.values import NUMPY, Quantity, Values
from bayes_cmr.errors import SpecError, kept_warnings
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.hmm.submodel import Submodel


@dataclass(frozen=True)
class Sources:
    """By parameter: its values; and coefficients of the model, of which only its own are set."""

    values: dict[str, Any]
    coefficients: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class _Lookup(Values):
    """Takes `Sources`, and reads the `rows` of a parameter's values if those have all its cells."""

    parameter: str
    rows: Array | None

    def __call__(self, sources: Any, xp: Any = NUMPY, shift: Any = 0.0) -> Any:
        if self.rows is None:
            return super().__call__(sources.coefficients[self.parameter], xp)
        return sources.values[self.parameter][self.rows]


def _rows(quantity: Quantity, cells: pd.DataFrame) -> Array:
    """The row of a quantity that holds each of the cells, or -1."""
    assert quantity.cells is not None
    known = quantity.cells.drop(columns="_row")
    both = pd.concat([known, cells[known.columns]], ignore_index=True)
    number = distinct_rows(both)[0]
    row = np.full(len(both), -1)
    row[number[: len(known)]] = quantity.cells["_row"]
    return row[number[len(known) :]]


def _values_say_all(submodel: Submodel) -> bool:
    """Whether its reported values are free probabilities, which with one rest make up all."""
    individual = any(effect.levels is None for effect in submodel.design.effects)
    one_rest = (submodel.shown(submodel.cells) != submodel.is_rest).all()
    return bool(one_rest) and not (individual or submodel.averaged or submodel.link == "rate")


class ByValue:
    """Which parameters can be set by their values, and all that follows if they are."""

    def __init__(self, compiled: CompiledModel) -> None:
        self.compiled = compiled
        #: For each parameter that can be set: the row of its values for each cell but the rests.
        self.rows: dict[str, Array] = {}
        for name, submodel in compiled.submodels.items():
            cells = submodel.cells[~submodel.is_rest]
            if len(cells) and _values_say_all(submodel):
                self.rows[name] = _rows(submodel.quantities[0], cells)
        self._incomplete: set[str] = set()
        #: The family's derived quantities, whose `compute` takes `Sources`.
        self.derived = self._derive()
        self.rows = {name: x for name, x in self.rows.items() if name not in self._incomplete}
        self._variants: dict[frozenset[str], CompiledModel] = {frozenset(): compiled}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.compiled,)

    def _derive(self) -> list[Quantity]:
        derive, assembly = self.compiled.family.derive, self.compiled.assembly
        if derive is None:
            return []
        readers = {name: self._reader(x) for name, x in assembly.submodels.items()}
        return [x for x in derive(replace(assembly, submodels=readers)) if len(x.rows)]

    def _reader(self, submodel: Submodel) -> Submodel:
        """A copy of a component whose probabilities are looked up in `Sources`."""
        name, quantity = submodel.name, submodel.quantities[0]

        def lookup(values: Any, rows: Array | None) -> _Lookup:
            if rows is not None and (rows < 0).any():  # as for an age that a group never reached
                self._incomplete.add(name)
                rows = None
            return _Lookup(**vars(values), parameter=name, rows=rows)

        def at(frame: pd.DataFrame) -> tuple[Any, ...]:
            cells, values, unseen = submodel.at(frame)
            rows = _rows(quantity, cells) if name in self.rows else None
            return cells, lookup(values, rows), unseen

        whole = lookup(quantity.compute, np.arange(len(quantity.rows)))
        reader = copy(submodel)
        vars(reader).update(at=at, quantities=[replace(quantity, compute=whole)])
        return reader

    def cells(self, name: str, values: Any) -> tuple[Any, Any]:
        """Each cell's probability, and what is left in its run. For NumPy and for PyTensor.

        A run is the outcomes of a multinomial, or else one cell. The rest of a run counts as 0.
        """
        submodel = self.compiled.submodels[name]
        shown = ~submodel.is_rest
        rows = np.zeros(len(shown), dtype=int)
        rows[shown] = self.rows[name]
        runs = (values[rows] * shown).reshape((-1, submodel.members))
        return runs, 1 - runs.sum(axis=1)

    def rest(self, name: str, values: Any) -> Any:
        """The rows of what a multinomial leaves, such as `stay`."""
        submodel = self.compiled.submodels[name]
        row = _rows(submodel.quantities[1], submodel.cells[submodel.is_rest])
        return self.cells(name, values)[1][np.unique(row, return_index=True)[1]]

    def variant(self, names: Collection[str]) -> CompiledModel:
        """The model with more coefficients: a logit for each cell of each of `names`, in order.

        Only its likelihood and its simulator are of use. They ignore the old coefficients of those.
        """
        key = frozenset(names)
        if key not in self._variants:
            self._variants[key] = self._with_free_cells(key)
        return self._variants[key]

    def _with_free_cells(self, names: Collection[str]) -> CompiledModel:
        assembly = self.compiled.assembly
        free = [_free_cells(own) for name, own in assembly.submodels.items() if name in names]
        chain = assembly.refilled(free, [-1] * len(free))
        # A tuned likelihood clamps its logits, and a value set to 0 must stay 0.
        return CompiledModel(self.compiled.family, replace(assembly, chain=chain), tuned=False)

    def fixed(self, values: Mapping[str, Array]) -> CompiledModel:
        """The model that the factory makes when it is told to fix these parameters' values."""
        specs = {name: self._fixing(name, np.atleast_1d(x)) for name, x in values.items()}
        with kept_warnings():  # they were given when the model was made
            return self.compiled.changed(**specs)

    def _fixing(self, name: str, values: Array) -> Spec:
        numbers = [probability(x, f"The value set for {name}") for x in values.tolist()]
        if len(set(numbers)) == 1:
            return numbers[0]
        submodel, formula = (
            self.compiled.submodels[name],
            self.compiled.specification.formulas[name],
        )
        cells = submodel.cells.loc[~submodel.is_rest, submodel.variables]
        fix = {
            " and ".join(f"`{variable}` == {level!r}" for variable, level in cell.items()): (
                numbers[row]
            )
            for cell, row in zip(cells.to_dict("records"), self.rows[name], strict=True)
        }
        return Param(formula.formula if isinstance(formula, Param) else "~ 1", fix=fix)


def _free_cells(submodel: Submodel) -> Submodel:
    """A copy of a component in which each cell has a logit of its own."""
    n, free = len(submodel.cells), copy(submodel)
    free.cells, free.link = submodel.cells.assign(_offset=0.0), "logit"
    free.matrix, free.fixed = sparse.eye_array(n, format="csr"), np.full(n, np.nan)
    return free


def refusal(compiled: CompiledModel, prefix: str, name: str) -> SpecError:
    """Why a reported variable cannot be set with `pm.do`, and what to do instead."""
    if name not in compiled.submodels:
        return SpecError(
            f"{prefix}{name} is computed from the parameters, and the histories do not depend on "
            "it, so it cannot be set. Set the parameter that it follows from."
        )
    return SpecError(
        f"{prefix}{name} cannot be set, as it does not hold all that parameter's values: it leaves "
        "out individual effects, a covariate's other values, or cells that the data lack; or it "
        "is a rate, or tied to other shares. Give the "
        f"factory a number or Param(fix=...) for {name}, or set {prefix}{name}_coef."
    )
