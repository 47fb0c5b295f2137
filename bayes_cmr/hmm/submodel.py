"""One parameter: its cells, their design, and its rows in summaries."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_cmr.arrays import Array, distinct, distinct_rows
from bayes_cmr.data import query
from bayes_cmr.design.coefficients import Design
from bayes_cmr.design.formula import Formula
from bayes_cmr.design.param import Param, variables_of
from bayes_cmr.design.values import Quantity, Values
from bayes_cmr.errors import SpecError, listing, suggest
from bayes_cmr.hmm import summary_rows
from bayes_cmr.hmm.cells import check_marray, find_cells, given_by_steps, places
from bayes_cmr.hmm.layout import Layout
from bayes_cmr.hmm.occasions import typed
from bayes_cmr.hmm.specification import Specification
from bayes_cmr.hmm.steps import Multinomial, Probability
from bayes_cmr.hmm.years import OverYears

#: For each random effect with levels that the data lack: the coefficient that is its SD, and the
#: new level of each cell (-1: not new).
type Unseen = list[tuple[int, Array]]


class Submodel:
    """A parameter, with a *cell* for each combination of its variables that the chain meets.

    Each of its `uses` is `touched` at some (contexts, occasions). Its coefficients start at `at`.
    Parameters that share a multinomial have the same uses and cells, and are each other's `rivals`.
    """

    def __init__(
        self,
        name: str,
        specification: Specification,
        layout: Layout,
        touched: dict[Probability, Array],
        multinomial: Multinomial | None,
        at: int,
    ) -> None:
        self.name, self.layout, self.multinomial = name, layout, multinomial
        self.uses, self.touched = list(touched), list(touched.values())
        self.members = multinomial.size if multinomial else 1
        self._table = specification.grouped
        self.variables = self._variables(specification)
        #: The time covariates that are looked up by group, once a cell's other variables are known.
        self.grouped = [x for x in self.variables if self._table and x in self._table.names]
        #: The variables but for those, and for those that name a multinomial's outcomes.
        later = [*self.grouped, *(multinomial.adds if multinomial else ())]
        self.outer = [name for name in self.variables if name not in later]
        check_marray(name, self.outer, layout, np.any(self.touched, axis=0))
        frame, self.cell_numbers = find_cells(layout, self.outer, self.uses, self.touched)
        self.cells = self._expand(frame)
        spec, others = specification.formulas[name], self._others(self.cells)
        if self._table and isinstance(spec, Param):
            estimated = np.ones(len(self.cells), dtype=bool) if others is None else ~others
            for condition in spec.fix or {}:
                estimated &= ~query.select(condition, self.cells)
            self._table.require(self.cells, self._grouped_in(spec), estimated)
        self.design = Design(name, spec, self.cells, others, name in specification.rates)
        self.link, self.columns = self.design.link, slice(at, at + len(self.design.labels))
        self.join([self])

    def join(self, rivals: Sequence["Submodel"]) -> None:
        """Say which parameters, this one among them, share its multinomial."""
        self.rivals = rivals
        #: For each cell: its fixed value or NaN, and its design in all the rivals' coefficients.
        self.fixed = self._fixed(self.cells, [x.design.fixed for x in rivals])
        self.matrix = sparse.hstack([x.design.matrix for x in rivals], format="csr")
        totals = np.nansum(self.fixed.reshape(-1, self.members), axis=1)
        if self.multinomial and (totals > 1 + 1e-12).any():
            names = listing(x.name for x in rivals)
            raise SpecError(f"The fixed values of {names} add up to more than 1. Lower them.")

    def _variables(self, specification: Specification) -> list[str]:
        layout, multinomial = self.layout, self.multinomial
        added = [x for x in (multinomial.adds if multinomial else ()) if x not in layout.names]
        given = [x for x in given_by_steps(layout, self.uses[0]) if x not in added]
        known, names = [*layout.names, *given, *added], list[str]()
        for parameter in [self.uses[0].parameter, *(multinomial.rivals if multinomial else ())]:
            for name in variables_of(specification.formulas[str(parameter)]):
                _require_one(str(parameter), name, known)
                names.append(name)
        if self._table and (used := [x for x in names if x in self._table.names]):
            for key in (x for x in self._table.keys if x not in known):
                raise SpecError(f"{used[0]} differs by {key}, and {self.name} has no {key}.")
            names = ["time", *self._table.keys, *names]
        if any(map(layout.is_timed, names)) and "time" in layout.builtins:
            names = ["time", *names]
        extra = [*multinomial.needs, *multinomial.labels] if multinomial else []
        return list(dict.fromkeys([*extra, *names]))

    def _expand(self, cells: pd.DataFrame) -> pd.DataFrame:
        cells = self.multinomial.expand(cells) if self.multinomial else cells
        return self._table.added(cells, self.grouped) if self._table else cells

    def _grouped_in(self, spec: Param | float) -> list[str]:
        return [name for name in variables_of(spec) if name in self.grouped]

    def _others(self, cells: pd.DataFrame) -> Array | None:
        """Which outcomes of a multinomial are not this parameter's own."""
        if "_parameter" in cells:
            return (cells["_parameter"] != self.name).to_numpy()
        return cells["_reference"].to_numpy() if self.multinomial else None

    @staticmethod
    def _fixed(cells: pd.DataFrame, by_rival: list[Array]) -> Array:
        numbers = [cells["_number"].to_numpy()] if "_number" in cells else []
        return np.fmax.reduce(numbers + by_rival)

    def shown(self, cells: pd.DataFrame) -> Array:
        """Which of these cells are reported under the parameter's name."""
        others = self._others(cells)
        if others is None or (self.multinomial and self.multinomial.rest is None):
            return np.ones(len(cells), dtype=bool)
        return ~others

    @property
    def is_rest(self) -> Array:
        """Which cells are a multinomial's reference outcome, and so get what the others leave."""
        if self.multinomial:
            return self.cells["_reference"].to_numpy()
        return np.zeros(len(self.cells), dtype=bool)

    def at(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, Values, Unseen]:
        """The cells at other values of the `outer` variables, and their probabilities."""
        cells = self._expand(frame.reset_index(drop=True))
        fixed, matrices, unseen, arbitrary = [], [], [], np.zeros(len(cells), dtype=bool)
        for own in self.rivals:
            others = own._others(cells)
            fixed.append(own.design.fixed_at(cells, others))
            free = np.isnan(fixed[-1]) & (True if others is None else ~others)
            if self._table:
                self._table.require(cells, self._grouped_in(own.design.spec), free)
            matrix, new = own.design.matrix_at(cells, free)
            matrices.append(matrix)
            unseen += [(own.columns.start + effect.sd, levels) for effect, levels in new]
            if own.design.aliased:
                arbitrary |= ~own.design.estimable_at(cells, free)
        values = self._values(cells, sparse.hstack(matrices), self._fixed(cells, fixed))
        values = replace(values, arbitrary=arbitrary)
        years = [x for x in unseen if x[0] in self.year_effects and "time" not in cells]
        if years:
            sds, takes = np.array([sd for sd, _ in years]), years[0][1] >= 0
            values = OverYears(**vars(values), sds=sds, takes=takes)
        return cells, values, [x for x in unseen if not years or x[0] not in self.year_effects]

    @cached_property
    def year_effects(self) -> list[int]:
        """The SDs of the effects of time, if each moves all the outcomes of a cell alike."""
        effects = [x for x in self.design.effects if x.is_of_time]
        outcomes = set(self.multinomial.adds if self.multinomial else ())
        if len(self.rivals) > 1 or any(outcomes & set(x.group) for x in effects):
            return []
        return [self.columns.start + effect.sd for effect in effects]

    def elsewhere(self, touched: Sequence[Array]) -> Self:
        """The same formula at other places of its uses. It refuses any that the fit leaves open."""
        other = copy(self)
        frame, other.cell_numbers = find_cells(self.layout, self.outer, self.uses, touched)
        other.cells, values, unseen = self.at(frame)
        if unseen or values.undetermined.any():
            raise SpecError(f"The data do not determine {self.name} there.")
        other.touched, other.fixed = list(touched), values.fixed
        other.matrix = sparse.csr_array(values.design)
        return other

    def settings(self, variables: set[str]) -> pd.DataFrame:
        """The times, ages and cohorts at which this parameter applies, so far as in `variables`."""
        layout = self.layout
        if not layout.builtins:  # each row of the data is then a cohort, with its own time
            frame = layout.data.covariates.apply(typed)
            frame = frame[[x for x in frame if x in variables and x not in self.averaged]]
            return frame.iloc[distinct_rows(frame)[1]]
        shared_out = self.multinomial.adds if self.multinomial else ()
        names = [x for x in layout.builtins if x in variables and x not in shared_out]
        frames = []
        for use, mask in zip(self.uses, self.touched, strict=True):
            contexts, occasions = places(layout, use, mask)
            first = distinct([layout.first[contexts], occasions], len(contexts))[1]
            frames.append(layout.frame(names, contexts[first], occasions[first]))
        frame = pd.concat(frames, ignore_index=True)
        return frame.iloc[distinct_rows(frame)[1]]

    @property
    def dated(self) -> bool:
        """Whether animals that start on different occasions can differ at the same age."""
        return any(self.layout.is_timed(name) or name == "cohort" for name in self.outer)

    def kinds(self, contexts: Array) -> tuple[pd.DataFrame, Array]:
        """The kinds of animal among `contexts` whose whole lives differ, and a context of each.

        There are none if a covariate of the individual changes with time.
        """
        layout = self.layout
        if any(name in layout.varying and name not in self.averaged for name in self.outer):
            contexts = contexts[:0]
        names = [x for x in self.outer if x in layout.covariates] + ["cohort"] * self.dated
        kinds = layout.frame(names, contexts, contexts * 0).assign(_context=contexts)
        kinds = kinds.assign(**{x: y for x, y in self.averaged.items() if x in kinds})
        if "mixture" in self.outer and "mixture" not in kinds:
            kinds = kinds.merge(self.cells[["mixture"]].drop_duplicates(), how="cross")
        contexts = kinds.pop("_context").to_numpy()
        first = distinct_rows(kinds)[1]
        first = first[summary_rows.in_order(kinds.iloc[first])]
        return kinds.iloc[first].reset_index(drop=True), contexts[first]

    def along(self, contexts: Array, occasions: Array, kinds: pd.DataFrame) -> Values:
        """The probabilities at pairs of context and occasion, for these `kinds` of animal."""
        given = given_by_steps(self.layout, self.uses[0])
        frame = self.layout.frame([x for x in self.outer if x not in given], contexts, occasions)
        # These are of an animal that is marked, and then missed.
        own: dict[str, Any] = {x: x == "seen_before" for x in given}
        own |= self.averaged | {x: kinds[x].to_numpy() for x in kinds if x != "cohort"}
        return self.at(frame.assign(**own))[1]

    def _values(self, cells: pd.DataFrame, design: sparse.csr_array, fixed: Array) -> Values:
        columns = slice(self.rivals[0].columns.start, self.rivals[-1].columns.stop)
        offset = cells["_offset"].to_numpy() if self.multinomial else np.zeros(len(cells))
        pick = np.arange(len(cells))
        return Values(self.link, columns, design.toarray(), offset, fixed, self.members, pick)

    @cached_property
    def averaged(self) -> dict[str, float]:
        """The individual covariates with too many values to report, and their means."""
        cells = self.cells[self.outer].iloc[:: self.members]
        return summary_rows.means(cells, self.layout, self.members)

    @cached_property
    def quantities(self) -> list[Quantity]:
        """What summaries say of this parameter."""
        if self.averaged:
            frame = self.cells[self.outer].assign(**self.averaged)
            cells, values, _ = self.at(frame.iloc[distinct_rows(frame)[1]])
        else:
            cells, values = self.cells, self._values(self.cells, self.matrix, self.fixed)
        table, shown = cells[self.variables], self.shown(cells)
        own = [summary_rows.merged(self.name, table[shown], values.take(shown))]
        if self.multinomial and self.multinomial.rest and self is self.rivals[0]:
            rest, name = cells["_reference"].to_numpy(), self.multinomial.rest
            columns = self.variables if "_parameter" in cells else self.outer
            own.append(summary_rows.merged(name, table[columns][rest], values.take(rest)))
        return [*own, *self._deviations(), *self._over_years()]

    def _over_years(self) -> list[Quantity]:
        """The mean and SD of the years' values. Numbers that follow the time are at their means."""
        spec = self.design.spec
        if not self.year_effects or not isinstance(spec, Param):
            return []
        if "time" in (fixed_part := Formula(spec.formula).variables):
            return []
        frame = self.cells.iloc[:: self.members][[*self.outer, *self.grouped]]
        timed = [x for x in frame if self.layout.is_timed(x) or x in self.grouped]
        numbers = [x for x in timed if x in fixed_part and frame[x].dtype.kind in "iuf"]
        means = {x: float(f"{frame[x].mean():.6g}") for x in numbers}
        frame = frame.drop(
            columns=[x for x in frame if x == "time" or x in set(timed) - set(fixed_part)]
        )
        frame = frame.assign(**means | self.averaged)
        cells, values, _ = self.at(frame.iloc[distinct_rows(frame)[1]])
        shown = self.shown(cells) & ~values.constant
        table = cells[[x for x in self.variables if x in cells]][shown]
        if not isinstance(values, OverYears) or not shown.any():
            return []
        both = {"mean": values, "process_sd": replace(values, spread=True)}
        return [
            summary_rows.merged(f"{self.name}_{x}", table, y.take(shown)) for x, y in both.items()
        ]

    def _deviations(self) -> list[Quantity]:
        if not self.design.effects:
            return []
        columns = np.array([self.columns.start + effect.sd for effect in self.design.effects])
        rows = pd.DataFrame({"effect": [effect.name for effect in self.design.effects]})
        fixed = np.zeros(len(rows), dtype=bool)
        quantity = Quantity(f"{self.name}_sd", rows, lambda b, xp=None: abs(b[..., columns]), fixed)
        return [replace(quantity, probability=False)]


def _require_one(parameter: str, name: str, known: list[str]) -> None:
    if name not in known:
        raise SpecError(
            f"{parameter} depends on {name!r}, which is not a variable of this model. "
            f"{suggest(name, known)}"
        )
    if known.count(name) > 1:
        raise SpecError(
            f"{parameter} depends on {name!r}, which is ambiguous: a covariate has the "
            "same name as another, or as a variable that the model defines. Rename it."
        )
