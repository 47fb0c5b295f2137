"""One parameter: its cells, its distributions for the engine, and its rows in summaries."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_cmr.arrays import Array, distinct, distinct_rows
from bayes_cmr.data.marray import MArray
from bayes_cmr.design.coefficients import Design, Effect
from bayes_cmr.design.param import Param, variables_of
from bayes_cmr.design.values import Quantity, Values
from bayes_cmr.engine import chain
from bayes_cmr.engine.chain import Distributions
from bayes_cmr.errors import SpecError, listing, suggest
from bayes_cmr.hmm import summary_rows
from bayes_cmr.hmm.layout import MARKING_VARIABLES, Layout
from bayes_cmr.hmm.occasions import typed
from bayes_cmr.hmm.steps import Multinomial, Probability

_LINKS = {"logit": chain.LOGIT, "probit": chain.PROBIT, "cloglog": chain.CLOGLOG, "log": chain.LOG}


class Submodel:
    """A parameter, with a *cell* for each combination of its variables that the chain meets.

    Each of its `uses` is `touched` at some (contexts, occasions). Its coefficients start at `at`.
    """

    def __init__(
        self,
        name: str,
        spec: Param | float,
        layout: Layout,
        uses: Sequence[Probability],
        touched: Sequence[Array],
        multinomial: Multinomial | None,
        at: int,
    ) -> None:
        self.name, self.layout, self.multinomial = name, layout, multinomial
        self.uses, self.touched = uses, touched
        self.members = multinomial.size if multinomial else 1
        self.variables = self._variables(spec)
        #: The variables but for those that name a multinomial's outcomes.
        self.outer = [x for x in self.variables if not multinomial or x not in multinomial.adds]
        cells, self._cell = self._find_cells()
        self.cells = self._expand(cells)
        self.design = Design(name, spec, self.cells, self._reference(self.cells))
        self.columns = slice(at, at + len(self.design.labels))
        over = np.nansum(self.design.fixed.reshape(-1, self.members), axis=1) > 1 + 1e-12
        if over.any():
            raise SpecError(f"The fixed values of {name} add up to more than 1. Lower them.")

    def _variables(self, spec: Param | float) -> list[str]:
        layout, multinomial = self.layout, self.multinomial
        added = [x for x in (multinomial.adds if multinomial else ()) if x not in layout.names]
        known = [*layout.names, *self.uses[0].variables, *added]
        names = variables_of(spec)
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

    def _places(self, use: Probability, touched: Array) -> tuple[Array, Array]:
        """The context of each touched place, and the occasion at which it reads its variables."""
        contexts, occasions = np.nonzero(touched)
        if use.at != "end":
            occasions = occasions - 1 if use.at == "start" else self.layout.first[contexts]
        return contexts, occasions

    def _find_cells(self) -> tuple[pd.DataFrame, list[Array]]:
        """The distinct values of the variables, and which each touched place of a use has."""
        layout, numbers = self.layout, []
        frames: list[tuple[Array, Array]] = []
        names = [name for name in self.outer if name not in self.uses[0].variables]
        for use, mask in zip(self.uses, self.touched, strict=True):
            contexts, occasions = self._places(use, mask)
            self._check_marray(names, contexts)
            number, first = distinct(layout.keys(names, contexts, occasions), len(contexts))
            numbers.append(number + sum(len(x[0]) for x in frames))
            frames.append((contexts[first], occasions[first]))
        frame = layout.frame(names, *(np.concatenate(x) for x in zip(*frames, strict=True)))
        sizes = [len(contexts) for contexts, _ in frames]
        for name in set(self.outer) - set(names):
            values = [use.variables[name] for use in self.uses]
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

    @property
    def is_rest(self) -> Array:
        """Which cells are a multinomial's reference outcome, and so get what the others leave."""
        rest = self._reference(self.cells)
        return np.zeros(len(self.cells), dtype=bool) if rest is None else rest

    def _offset(self, cells: pd.DataFrame) -> Array:
        return cells["_offset"].to_numpy() if self.multinomial else np.zeros(len(cells))

    def distributions(self, effect: int) -> tuple[Distributions, list[Array]]:
        """The engine's distributions, and the value in each touched place of each use."""
        if self.multinomial:
            return self._shares(effect)
        cell, lengths = np.concatenate(self._cell), np.append(1.0, self.layout.data.intervals)
        power = np.concatenate(
            [
                lengths[np.nonzero(mask)[1] * use.per_time]
                for use, mask in zip(self.uses, self.touched, strict=True)
            ]
        )
        # Cells with the same row of the design, over intervals of the same length, are one.
        same = distinct(
            [summary_rows.signature(self.design.matrix), self.design.fixed], len(self.cells)
        )[0]
        number, first = distinct([same[cell], power], len(cell))
        fixed, power = self.design.fixed[cell[first]], power[first]
        free = np.isnan(fixed)
        distributions = Distributions(
            np.where(free, _LINKS[self.design.link], chain.FIXED),
            np.where(free, power, fixed**power),
            np.where(free, effect, -1),
            np.arange(len(first) + 1),
            self.design.matrix[cell[first]],
            np.zeros(len(first)),
        )
        return distributions, np.split(2 * number, np.cumsum([len(x) for x in self._cell])[:-1])

    def _shares(self, effect: int) -> tuple[Distributions, list[Array]]:
        """A softmax for each run of cells with an estimated outcome; then the fixed ones."""
        fixed = self.design.fixed.reshape(-1, self.members).copy()
        reference = self.cells["_reference"].to_numpy().reshape(fixed.shape)
        # (runs, outcomes). The estimated outcomes and the reference share the `mass` left to them.
        free, mass = np.isnan(fixed) & ~reference, np.maximum(1 - np.nansum(fixed, axis=1), 0)
        live = free.any(axis=1) & (mass > 1e-12)
        fixed[~live] = np.where(reference, mass[:, None], np.nan_to_num(fixed))[~live]
        free &= live[:, None]
        known = ~np.isnan(fixed)
        sizes = np.append(free.sum(axis=1)[live], np.ones(known.sum(), dtype=int))
        members = np.append(np.flatnonzero(free), np.flatnonzero(known))
        distributions = Distributions(
            np.repeat([chain.SOFTMAX, chain.FIXED], [live.sum(), known.sum()]),
            np.append(mass[live], fixed[known]),
            np.repeat([effect, -1], [live.sum(), known.sum()]),
            np.append(0, np.cumsum(sizes)),
            self.design.matrix[members],
            self._offset(self.cells)[members],
        )
        # Each distribution has one more value than members: that is the reference outcome's.
        value = np.zeros(fixed.size, dtype=np.int64)
        value[members] = np.arange(len(members)) + np.repeat(np.arange(len(sizes)), sizes)
        value[(reference & ~known).ravel()] = distributions.starts[1 : live.sum() + 1] - 1
        places = []
        for use, mask, cell in zip(self.uses, self.touched, self._cell, strict=True):
            member = np.broadcast_to(use.member, mask.shape[1])[np.nonzero(mask)[1]]
            places.append(value[cell * self.members + member])
        return distributions, places

    def at(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, Values, list[tuple[Effect, Array]]]:
        """The cells at other values of the `outer` variables, and their probabilities.

        Also numbers the levels of each random effect that the data lack (-1: not new).
        """
        cells = self._expand(frame.reset_index(drop=True))
        reference = self._reference(cells)
        fixed = self.design.fixed_at(cells, reference)
        free = np.isnan(fixed) & (True if reference is None else ~reference)
        design, unseen = self.design.matrix_at(cells, free)
        arbitrary = ~self.design.estimable_at(cells, free) if self.design.aliased else False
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
        for use, mask in zip(self.uses, self.touched, strict=True):
            contexts, occasions = self._places(use, mask)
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
        first = first[summary_rows.in_order(kinds.iloc[first])]
        return kinds.iloc[first].reset_index(drop=True), contexts[first]

    def along(self, contexts: Array, occasions: Array, own: pd.DataFrame | None = None) -> Values:
        """The probabilities at pairs of context and occasion, with covariates from `own`."""
        frame = self.layout.frame([x for x in self.outer if x != "seen_last"], contexts, occasions)
        replaced = {} if own is None else {x: own[x].to_numpy() for x in own if x != "cohort"}
        return self.at(frame.assign(seen_last=False, **replaced | self.averaged))[1]

    def _values(self, cells: pd.DataFrame, design: sparse.csr_array, fixed: Array) -> Values:
        return Values(
            self.design.link,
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
        return summary_rows.means(cells, self.layout, self.members)

    @cached_property
    def quantities(self) -> list[Quantity]:
        """What summaries say of this parameter."""
        if self.averaged:
            frame = self.cells[self.outer].assign(**self.averaged)
            cells, values, _ = self.at(frame.iloc[distinct_rows(frame)[1]])
        else:
            cells, values = (
                self.cells,
                self._values(self.cells, self.design.matrix, self.design.fixed),
            )
        table = cells[self.variables]
        if not self.multinomial:
            return [summary_rows.merged(self.name, table, values), *self._deviations()]
        rest = cells["_reference"].to_numpy()
        others = summary_rows.merged(self.name, table[~rest], values.take(~rest))
        remainder = summary_rows.merged(
            self.multinomial.rest, table[self.outer][rest], values.take(rest)
        )
        return [others, remainder, *self._deviations()]

    def _deviations(self) -> list[Quantity]:
        if not self.design.effects:
            return []
        columns = np.array([self.columns.start + effect.sd for effect in self.design.effects])
        rows = pd.DataFrame({"effect": [effect.name for effect in self.design.effects]})
        fixed = np.zeros(len(rows), dtype=bool)
        quantity = Quantity(f"{self.name}_sd", rows, lambda b, xp=None: abs(b[..., columns]), fixed)
        return [replace(quantity, probability=False)]
