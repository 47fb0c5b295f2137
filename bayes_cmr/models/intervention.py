"""A part in terms of its parameters' values, and not of their coefficients.

`pm.do(model, {"phi": ...})` sets one value for each row of the summary. No coefficients need give
those values, as in an additive design, so the part's own design must then be set aside.
"""

from collections.abc import Collection, Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_cmr.arrays import Array, distinct, distinct_rows
from bayes_cmr.design.param import Param, Spec, probability
from bayes_cmr.design.values import NUMPY, Quantity, Values
from bayes_cmr.engine.likelihood import Likelihood
from bayes_cmr.errors import SpecError, kept_warnings
from bayes_cmr.models import abundance
from bayes_cmr.models.component import Component
from bayes_cmr.models.part import Part, _joined


@dataclass(frozen=True)
class Sources:
    """By parameter: its values; and coefficients of the part, of which only its own are set."""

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


def _is_rest(component: Component) -> Array:
    """Which cells are a multinomial's reference outcome, and so get what the others leave."""
    if component.multinomial:
        return component.cells["_reference"].to_numpy()
    return np.zeros(len(component.cells), dtype=bool)


def _altered(part: Part, **changes: Any) -> Part:
    """A part with some attributes replaced, and nothing cached."""
    kind, altered = type(part), object.__new__(type(part))
    for name, value in vars(part).items():
        if not isinstance(getattr(kind, name, None), cached_property):
            setattr(altered, name, value)
    vars(altered).update(changes)
    return altered


class ByValue:
    """Which of a part's parameters can be set by their values, and all that follows if they are."""

    def __init__(self, part: Part) -> None:
        self.part = part
        #: For each parameter that can be set: the row of its values for each cell but the rests.
        self.rows: dict[str, Array] = {}
        for name, component in part.components.items():
            individual = any(effect.levels is None for effect in component.block.effects)
            cells = component.cells[~_is_rest(component)]
            if len(cells) and not component.averaged and not individual:
                self.rows[name] = _rows(component.quantities[0], cells)
        self._incomplete: set[str] = set()
        #: The family's derived quantities, whose `compute` takes `Sources`.
        self.derived = self._derive()
        self.rows = {name: x for name, x in self.rows.items() if name not in self._incomplete}
        self._variants: dict[frozenset[str], Part] = {frozenset(): part}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.part,)

    def _derive(self) -> list[Quantity]:
        own = {x.name for component in self.part.components.values() for x in component.quantities}
        names = {x.name for x in self.part.quantities} - own - set(abundance.NAMES)
        if not names:
            return []
        readers = {name: self._reader(x) for name, x in self.part.components.items()}
        return [x for x in _altered(self.part, components=readers).derive() if x.name in names]

    def _reader(self, component: Component) -> Component:
        """A copy of a component whose probabilities are looked up in `Sources`."""
        name, quantity = component.name, component.quantities[0]

        def lookup(values: Any, rows: Array | None) -> _Lookup:
            if rows is not None and (rows < 0).any():  # as for an age that a group never reached
                self._incomplete.add(name)
                rows = None
            return _Lookup(**vars(values), parameter=name, rows=rows)

        def at(frame: pd.DataFrame) -> tuple[Any, ...]:
            cells, values, unseen = component.at(frame)
            rows = _rows(quantity, cells) if name in self.rows else None
            return cells, lookup(values, rows), unseen

        whole = lookup(quantity.compute, np.arange(len(quantity.rows)))
        reader = copy(component)
        vars(reader).update(at=at, quantities=[replace(quantity, compute=whole)])
        return reader

    def cells(self, name: str, values: Any) -> tuple[Any, Any]:
        """Each cell's probability, and what is left in its run. For NumPy and for PyTensor.

        A run is the outcomes of a multinomial, or else one cell. The rest of a run counts as 0.
        """
        component = self.part.components[name]
        shown = ~_is_rest(component)
        rows = np.zeros(len(shown), dtype=int)
        rows[shown] = self.rows[name]
        runs = (values[rows] * shown).reshape((-1, component.members))
        return runs, 1 - runs.sum(axis=1)

    def rest(self, name: str, values: Any) -> Any:
        """The rows of what a multinomial leaves, such as `stay`."""
        component = self.part.components[name]
        row = _rows(component.quantities[1], component.cells[_is_rest(component)])
        return self.cells(name, values)[1][np.unique(row, return_index=True)[1]]

    def variant(self, names: Collection[str]) -> Part:
        """The part with more coefficients: a logit for each cell of each of `names`, in order.

        Only its likelihood and its simulator are of use. They ignore the old coefficients of those.
        """
        key = frozenset(names)
        if key not in self._variants:
            self._variants[key] = self._with_free_cells(key)
        return self._variants[key]

    def _with_free_cells(self, names: Collection[str]) -> Part:
        part, inside = self.part, self.part.layout.inside
        units = [part.chain.units]
        filled = part.chain.slots[part.chain.slices[inside]]  # (places, slots): the value in each
        for component in (x for name, x in part.components.items() if name in names):
            new, places = _free_cells(component).units(-1)
            before = sum(x.starts[-1] for x in units)
            for slot, mask, place in zip(component.slots, component.touched, places, strict=True):
                filled[mask[inside], part.slots.index(slot)] = before + place
            units.append(new)
        number, first = distinct(filled.T, len(filled))
        slices = part.chain.slices.copy()
        slices[inside] = number
        chain = replace(part.chain, units=_joined(units), slots=filled[first], slices=slices)
        likelihood = Likelihood(chain, part.layout.rows, part.layout.counts)
        size = chain.units.design.shape[1]
        return _altered(part, chain=chain, likelihood=likelihood, size=size)

    def fixed(self, values: Mapping[str, Array]) -> Part:
        """The part that the factory makes when it is told to fix these parameters' values."""
        part = self.part
        specs = {name: self._fixing(name, np.atleast_1d(x)) for name, x in values.items()}
        with kept_warnings():  # they were given when the model was made
            return type(part)(part.data, part.specs | specs, part.time_covariates, part.options)

    def _fixing(self, name: str, values: Array) -> Spec:
        numbers = [probability(x, f"The value set for {name}") for x in values.tolist()]
        if len(set(numbers)) == 1:
            return numbers[0]
        component, formula = self.part.components[name], self.part.formulas[name]
        cells = component.cells.loc[~_is_rest(component), component.variables]
        fix = {
            " and ".join(f"`{variable}` == {level!r}" for variable, level in cell.items()): (
                numbers[row]
            )
            for cell, row in zip(cells.to_dict("records"), self.rows[name], strict=True)
        }
        return Param(formula.formula if isinstance(formula, Param) else "~ 1", fix=fix)


def _free_cells(component: Component) -> Component:
    """A copy of a component in which each cell has a logit of its own."""
    n, free = len(component.cells), copy(component)
    free.cells, free.block = component.cells.assign(_offset=0.0), copy(component.block)
    free.block.design, free.block.fixed = sparse.eye_array(n, format="csr"), np.full(n, np.nan)
    free.block.link = "logit"
    return free


def refusal(part: Part, prefix: str, name: str) -> SpecError:
    """Why a reported variable cannot be set with `pm.do`, and what to do instead."""
    if name not in part.components:
        return SpecError(
            f"{prefix}{name} is computed from the parameters, and the histories do not depend on "
            "it, so it cannot be set. Set the parameter that it follows from."
        )
    return SpecError(
        f"{prefix}{name} cannot be set, as it does not hold all that parameter's values: it leaves "
        "out individual effects, a covariate's other values, or cells that the data lack. Give the "
        f"factory a number or Param(fix=...) for {name}, or set {prefix}{name}_coef."
    )
