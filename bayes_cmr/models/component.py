"""One parameter of a model: its cells, its units for the engine, and its rows in summaries."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_cmr.arrays import Array, distinct, distinct_rows
from bayes_cmr.data.marray import MArray
from bayes_cmr.design import block
from bayes_cmr.design.block import Block, Effect
from bayes_cmr.design.param import Param
from bayes_cmr.design.values import Quantity, Values
from bayes_cmr.engine import chain
from bayes_cmr.engine.chain import Units
from bayes_cmr.errors import SpecError, listing, suggest
from bayes_cmr.models import report
from bayes_cmr.models.layout import MARKING_VARIABLES, Layout, typed
from bayes_cmr.models.steps import Multinomial, Slot

_LINKS = {"logit": chain.LOGIT, "probit": chain.PROBIT, "cloglog": chain.CLOGLOG, "log": chain.LOG}


class Component:
    """A parameter that fills `slots` where they are `touched`. Its columns start at `at`."""

    def __init__(
        self,
        name: str,
        spec: Param | float,
        layout: Layout,
        slots: Sequence[Slot],
        touched: Sequence[Array],
        multinomial: Multinomial | None,
        at: int,
    ) -> None:
        self.name, self.layout, self.multinomial = name, layout, multinomial
        self.slots, self.touched = slots, touched
        self.members = multinomial.size if multinomial else 1
        self.variables = self._variables(spec)
        self.outer = [x for x in self.variables if not multinomial or x not in multinomial.adds]
        cells, self._cell = self._find_cells()
        self.cells = self._expand(cells)
        self.block = Block(name, spec, self.cells, self._reference(self.cells))
        self.columns = slice(at, at + len(self.block.labels))
        over = np.nansum(self.block.fixed.reshape(-1, self.members), axis=1) > 1 + 1e-12
        if over.any():
            raise SpecError(f"The fixed values of {name} add up to more than 1. Lower them.")

    def _variables(self, spec: Param | float) -> list[str]:
        layout, multinomial = self.layout, self.multinomial
        added = [x for x in (multinomial.adds if multinomial else ()) if x not in layout.names]
        known = [*layout.names, *self.slots[0].variables, *added]
        names = block.variables(spec)
        for name in names:
            if name not in known:
                raise SpecError(
                    f"{self.name} depends on {name!r}, which is not a variable of this model. "
                    f"{suggest(name, known)}"
                )
            if known.count(name) > 1:
                raise SpecError(
                    f"{self.name} depends on {name!r}, which is ambiguous: a covariate has the "
                    "same name as another, or as a variable that the model defines. Rename it."
                )
        if any(map(layout.is_timed, names)) and "time" in layout.builtins:
            names = ["time", *names]
        extra = [*multinomial.needs, *multinomial.labels] if multinomial else []
        return list(dict.fromkeys([*extra, *names]))

    def _places(self, slot: Slot, touched: Array) -> tuple[Array, Array]:
        """The context of each touched place, and the occasion at which it reads its variables."""
        contexts, occasions = np.nonzero(touched)
        if slot.at != "end":
            occasions = occasions - 1 if slot.at == "start" else self.layout.first[contexts]
        return contexts, occasions

    def _find_cells(self) -> tuple[pd.DataFrame, list[Array]]:
        """The distinct values of the variables, and which each touched place of a slot has."""
        layout, numbers = self.layout, []
        frames: list[tuple[Array, Array]] = []
        names = [name for name in self.outer if name not in self.slots[0].variables]
        for slot, mask in zip(self.slots, self.touched, strict=True):
            contexts, occasions = self._places(slot, mask)
            self._check_marray(names, contexts)
            number, first = distinct(layout.keys(names, contexts, occasions), len(contexts))
            numbers.append(number + sum(len(x[0]) for x in frames))
            frames.append((contexts[first], occasions[first]))
        frame = layout.frame(names, *(np.concatenate(x) for x in zip(*frames, strict=True)))
        sizes = [len(contexts) for contexts, _ in frames]
        for name in set(self.outer) - set(names):
            values = [slot.variables[name] for slot in self.slots]
            column = np.repeat(values, sizes)
            levels = list(dict.fromkeys(values))
            frame[name] = column if column.dtype == bool else pd.Categorical(column, levels)
        number, first = distinct_rows(frame)
        return frame[self.outer].iloc[first].reset_index(drop=True), [number[x] for x in numbers]

    def _check_marray(self, names: Sequence[str], contexts: Array) -> None:
        if not isinstance(self.layout.data, MArray):
            return
        forgotten = [name for name in names if name in MARKING_VARIABLES]
        if forgotten and not self.layout.new[contexts].all():
            raise SpecError(
                f"{self.name} depends on {listing(forgotten)}, but an m-array forgets when a "
                "recaptured animal was marked. Fit the histories instead; or, for low survival "
                "just after marking, use tau."
            )
        if "marked" in names:
            raise SpecError(
                f"{self.name} depends on marked, which in an m-array describes a release and "
                "would last until the next capture. For an effect of first capture, use tau."
            )

    def _expand(self, cells: pd.DataFrame) -> pd.DataFrame:
        return self.multinomial.expand(cells) if self.multinomial else cells

    def _reference(self, cells: pd.DataFrame) -> Array | None:
        return cells["_reference"].to_numpy() if self.multinomial else None

    def _offset(self, cells: pd.DataFrame) -> Array:
        return cells["_offset"].to_numpy() if self.multinomial else np.zeros(len(cells))

    def units(self, effect: int) -> tuple[Units, list[Array]]:
        """The engine's units, and the value in each touched place of each slot."""
        if self.multinomial:
            return self._shares(effect)
        cell, lengths = np.concatenate(self._cell), np.append(1.0, self.layout.data.intervals)
        power = np.concatenate(
            [
                lengths[np.nonzero(mask)[1] * slot.per_time]
                for slot, mask in zip(self.slots, self.touched, strict=True)
            ]
        )
        same = distinct([report.signature(self.block.design), self.block.fixed], len(self.cells))[0]
        unit, first = distinct([same[cell], power], len(cell))
        fixed, power = self.block.fixed[cell[first]], power[first]
        free = np.isnan(fixed)
        units = Units(
            np.where(free, _LINKS[self.block.link], chain.FIXED),
            np.where(free, power, fixed**power),
            np.where(free, effect, -1),
            np.arange(len(first) + 1),
            self.block.design[cell[first]],
            np.zeros(len(first)),
        )
        return units, np.split(2 * unit, np.cumsum([len(x) for x in self._cell])[:-1])

    def _shares(self, effect: int) -> tuple[Units, list[Array]]:
        """A softmax unit for each run of cells with an estimated outcome; then the fixed ones."""
        fixed = self.block.fixed.reshape(-1, self.members).copy()
        reference = self.cells["_reference"].to_numpy().reshape(fixed.shape)
        free, mass = np.isnan(fixed) & ~reference, np.maximum(1 - np.nansum(fixed, axis=1), 0)
        live = free.any(axis=1) & (mass > 1e-12)
        fixed[~live] = np.where(reference, mass[:, None], np.nan_to_num(fixed))[~live]
        free &= live[:, None]
        known = ~np.isnan(fixed)
        sizes = np.append(free.sum(axis=1)[live], np.ones(known.sum(), dtype=int))
        members = np.append(np.flatnonzero(free), np.flatnonzero(known))
        units = Units(
            np.repeat([chain.SOFTMAX, chain.FIXED], [live.sum(), known.sum()]),
            np.append(mass[live], fixed[known]),
            np.repeat([effect, -1], [live.sum(), known.sum()]),
            np.append(0, np.cumsum(sizes)),
            self.block.design[members],
            self._offset(self.cells)[members],
        )
        value = np.zeros(fixed.size, dtype=np.int64)
        value[members] = np.arange(len(members)) + np.repeat(np.arange(len(sizes)), sizes)
        value[(reference & ~known).ravel()] = units.starts[1 : live.sum() + 1] - 1
        places = []
        for slot, mask, cell in zip(self.slots, self.touched, self._cell, strict=True):
            member = np.broadcast_to(slot.member, mask.shape[1])[np.nonzero(mask)[1]]
            places.append(value[cell * self.members + member])
        return units, places

    def at(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, Values, list[tuple[Effect, Array]]]:
        """The cells at other values of the `outer` variables, and their probabilities.

        Also numbers the levels of each random effect that the data lack (-1: not new).
        """
        cells = self._expand(frame.reset_index(drop=True))
        reference = self._reference(cells)
        fixed = self.block.fixed_at(cells, reference)
        free = np.isnan(fixed) & (True if reference is None else ~reference)
        design, unseen = self.block.design_at(cells, free)
        arbitrary = ~self.block.estimable_at(cells, free) if self.block.aliased else False
        return cells, replace(self._values(cells, design, fixed), arbitrary=arbitrary), unseen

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
        for slot, mask in zip(self.slots, self.touched, strict=True):
            contexts, occasions = self._places(slot, mask)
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
        kinds = layout.frame(names, contexts, contexts * 0)
        kinds = kinds.assign(**{x: y for x, y in self.averaged.items() if x in kinds})
        first = distinct_rows(kinds)[1]
        first = first[report.in_order(kinds.iloc[first])]
        return kinds.iloc[first].reset_index(drop=True), contexts[first]

    def along(self, contexts: Array, occasions: Array, own: pd.DataFrame | None = None) -> Values:
        """The probabilities at pairs of context and occasion, with covariates from `own`."""
        frame = self.layout.frame([x for x in self.outer if x != "seen_last"], contexts, occasions)
        replaced = {} if own is None else {x: own[x].to_numpy() for x in own if x != "cohort"}
        return self.at(frame.assign(seen_last=False, **replaced | self.averaged))[1]

    def _values(self, cells: pd.DataFrame, design: sparse.csr_array, fixed: Array) -> Values:
        return Values(
            self.block.link,
            self.columns,
            design.toarray(),
            self._offset(cells),
            fixed,
            self.members,
            np.arange(len(cells)),
        )

    @cached_property
    def averaged(self) -> dict[str, float]:
        """The individual covariates with too many values to report, and their means."""
        cells = self.cells[self.outer].iloc[:: self.members]
        return report.means(cells, self.layout, self.members)

    @cached_property
    def quantities(self) -> list[Quantity]:
        """What summaries say of this parameter."""
        if self.averaged:
            frame = self.cells[self.outer].assign(**self.averaged)
            cells, values, _ = self.at(frame.iloc[distinct_rows(frame)[1]])
        else:
            cells, values = (
                self.cells,
                self._values(self.cells, self.block.design, self.block.fixed),
            )
        table = cells[self.variables]
        if not self.multinomial:
            return [report.merged(self.name, table, values), *self._deviations()]
        rest = cells["_reference"].to_numpy()
        others = report.merged(self.name, table[~rest], values.take(~rest))
        remainder = report.merged(self.multinomial.rest, table[self.outer][rest], values.take(rest))
        return [others, remainder, *self._deviations()]

    def _deviations(self) -> list[Quantity]:
        if not self.block.effects:
            return []
        columns = np.array([self.columns.start + effect.sd for effect in self.block.effects])
        rows = pd.DataFrame({"effect": [effect.name for effect in self.block.effects]})
        fixed = np.zeros(len(rows), dtype=bool)
        quantity = Quantity(f"{self.name}_sd", rows, lambda b, xp=None: abs(b[..., columns]), fixed)
        return [replace(quantity, probability=False)]
