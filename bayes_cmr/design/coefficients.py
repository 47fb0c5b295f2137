"""One parameter's coefficients: which cells are fixed, the design of the rest, and the prior."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from bayes_cmr import limits
from bayes_cmr.arrays import Array, distinct_rows
from bayes_cmr.data import query
from bayes_cmr.data.expression import spell
from bayes_cmr.data.operations import has_own_order
from bayes_cmr.design import priors
from bayes_cmr.design.formula import Formula, Matrix, Term
from bayes_cmr.design.param import INDIVIDUAL, Param
from bayes_cmr.design.priors import PriorTerm
from bayes_cmr.design.values import inverse_link, link
from bayes_cmr.errors import DataWarning, SpecError, listing, suggest, warn
from bayes_cmr.text import short


@dataclass(frozen=True)
class Effect:
    """A random intercept: the column of its standard deviation, and those of its levels."""

    group: tuple[str, ...]
    sd: int
    levels: pd.MultiIndex | None
    columns: Array

    @property
    def name(self) -> str:
        return ":".join(self.group)

    @property
    def is_of_time(self) -> bool:
        return "time" in self.group


class Design:
    """The coefficients of a parameter whose cells are the rows of `cells`.

    In a multinomial, the cells marked as `reference` have no coefficient. A `rate` may be above 1.
    """

    def __init__(
        self,
        name: str,
        spec: Param | float,
        cells: pd.DataFrame,
        reference: Array | None = None,
        rate: bool = False,
    ) -> None:
        self.name, self.spec, self._cells = name, spec, cells
        self.link = spec.link if isinstance(spec, Param) else "logit"
        if reference is not None and self.link != "logit":
            raise SpecError(f"{name} is a multinomial logit, and cannot take the link {self.link}.")
        if rate and self.link not in ("logit", "log"):  # the first is only Param's default
            raise SpecError(f"{name} is a rate with a log link, and cannot take {self.link}.")
        self.link = "rate" if rate else self.link if reference is None else "multinomial"
        self.labels: list[str] = []
        self.aliased: list[str] = []
        #: The variables that enter as numbers, and not as factors.
        self.continuous: frozenset[str] = frozenset()
        self.effects: list[Effect] = []
        self.priors: list[PriorTerm] = []
        self.shift = np.zeros(0)
        #: A centre and a square basis, in which the default prior is roughly standard normal.
        self.standard = np.zeros(0), np.zeros((0, 0))
        self._coder: Matrix | None = None
        #: The factors whose order a condition must know, even where new cells give plain text.
        self._orders = {x: cells[x].dtype for x in cells if has_own_order(cells[x])}
        self.fixed = self.fixed_at(cells, reference, strict=True)
        free = np.isnan(self.fixed) & (True if reference is None else ~reference)
        values = np.zeros((free.sum(), 0))
        if isinstance(spec, Param) and free.any():
            values = self._fit(spec, cells[free])
        self.matrix = self._assemble(cells, free, values)[0]
        if isinstance(spec, Param):
            self._warn_of_unreached(spec, cells[free & (np.diff(self.matrix.indptr) == 0)])

    def _warn_of_unreached(self, spec: Param, cells: pd.DataFrame) -> None:
        """A free cell whose design row is all zero would pass for an estimate with no error."""
        if not len(cells):
            return
        names = Formula(spec.formula).variables
        places = cells[names].drop_duplicates().sort_values(names).to_dict("records")
        spelled = (" and ".join(f"{x} = {short(y)}" for x, y in row.items()) for row in places)
        where = f"where {listing(spelled, 5)}" if names else "anywhere"
        if self.link == "multinomial":
            held = "at a logit of 0 against the reference outcome"
        else:
            held = f"at {inverse_link(self.link, 0.0):.3g}"
        warn(
            f"In {self.name} {spec.formula}, no coefficient reaches {self.name} {where}, so it is "
            f"pinned there {held} and not estimated. Keep the intercept, or write classes as a "
            "factor, like C(age > 0). If you mean it, state the value with Param(..., fix=).",
            DataWarning,
        )

    def _fit(self, spec: Param, cells: pd.DataFrame) -> Array:
        """Work out the coefficients and their prior. Gives (cells, fixed-effect coefficients)."""
        formula = Formula(spec.formula)
        self._coder = matrix = Matrix(formula, cells)
        r = priors.triangular(matrix.values)
        terms = self._drop_aliased(spec, matrix, r)
        values = matrix.values if self._kept.all() else matrix.values[:, self._kept]
        custom = self._custom(spec.prior, matrix.terms, formula)
        del matrix.values  # these are as long as the cells, and no longer needed
        matrix.terms.clear()
        self.continuous = frozenset().union(*(term.numeric for term in terms))
        for group in formula.random:
            self._add_effect(group, cells)
        self._set_priors(values, r[:, self._kept], terms, custom)
        return values

    def _drop_aliased(self, spec: Param, matrix: Matrix, r: Array) -> list[Term]:
        """Keep the columns that simpler terms do not span. Gives the terms that have any."""
        order = sorted(matrix.terms, key=lambda term: (len(term.numeric), len(term.components)))
        self._kept = priors.independent_columns(r, [j for term in order for j in term.columns])
        self.labels = [x for x, kept in zip(matrix.labels, self._kept, strict=True) if kept]
        self.aliased = [x for x in matrix.labels if x not in self.labels]
        # In the fitted cells, the aliased columns are the kept ones times `_aliases`.
        self._sizes = np.linalg.norm(r, axis=0)
        sizes = self._sizes[self._kept]
        self._aliases = np.linalg.lstsq(r[:, self._kept] / sizes, r[:, ~self._kept])[0]
        self._aliases /= sizes[:, None]
        place, terms = np.cumsum(self._kept) - 1, []
        for term in matrix.terms:
            if self._kept[term.columns].any():
                terms.append(replace(term, columns=place[term.columns[self._kept[term.columns]]]))
            elif term.columns.size:
                warn(
                    f"In {self.name} {spec.formula}, the term {term.name} adds nothing to the "
                    "other terms in these data, so it has no coefficient.",
                    DataWarning,
                )
        return terms

    def _set_priors(self, values: Array, r: Array, terms: list[Term], custom: Mapping) -> None:
        link = self.link if terms else "logit"
        fixed, shift = priors.fixed_terms(values, r, terms, link, custom)
        default = priors.fixed_terms(values, r, terms, link, {}) if custom else (fixed, shift)
        centre, basis = priors.standardised(*default)
        identity = np.eye(len(self.labels))
        self.priors = [replace(x, matrix=identity[:, : len(shift)] @ x.matrix) for x in fixed]
        self.shift = identity[:, : len(shift)] @ shift
        centre = identity[:, : len(shift)] @ centre
        centre[[effect.sd for effect in self.effects]] = 0.5
        self.standard = centre, linalg.block_diag(basis, np.eye(len(centre) - len(shift)) / 2)
        for effect in self.effects:
            label, dist = "_".join(effect.group), custom.get(f"1|{effect.name}", "HalfNormal")
            given = f"1 | {effect.name}" if f"1|{effect.name}" in custom else None
            words = f"half-normal with a scale of 1 for the SD of the effect of {effect.name}"
            self.priors.append(
                PriorTerm(f"{label}_sd", dist, identity[:, [effect.sd]], given=given, words=words)
            )
            if effect.levels is not None:
                own = identity[:, effect.columns]
                self.priors.append(PriorTerm(f"{label}_raw", "Normal", own, sd=f"{label}_sd"))

    def _custom(self, prior: Any, terms: list[Term], formula: Formula) -> dict[str, Any]:
        """The user's priors, by the name of the term."""
        if not isinstance(prior, Mapping):
            return {} if prior is None else {term.name: prior for term in terms}
        names = [term.name for term in terms] + [f"1|{':'.join(x)}" for x in formula.random]
        known = {name.replace(" ", ""): name for name in names}
        custom = {}
        for key, dist in prior.items():
            bare = str(key).replace(" ", "")
            bare = bare[1:-1] if bare.startswith("(1|") else bare
            for predictor in formula.predictors:  # a label may leave out parentheses
                written, label = spell(predictor.tree), predictor.name
                bare = bare.replace(written.replace(" ", ""), label.replace(" ", ""))
            if key not in names and bare not in known:
                raise SpecError(
                    f"The prior of {self.name} names {key!r}, which is not a term of "
                    f"{formula.text!r}. {suggest(key, names)}"
                )
            custom[key if key in names else known[bare]] = dist
        return custom

    def _add_effect(self, group: tuple[str, ...], cells: pd.DataFrame) -> None:
        name, sd, levels = ":".join(group), len(self.labels), None
        if self.link == "log":
            raise SpecError(f"(1 | {name}) could take {self.name} above 1. Use another link.")
        self.labels.append(f"sd(1 | {name})")
        if group not in INDIVIDUAL:
            frame = cells[list(group)]
            frame = frame.iloc[distinct_rows(frame)[1]].sort_values(list(group))
            remedy = f"For an effect of each individual, write (1 | animal), not (1 | {name})."
            limits.check(len(frame), limits.COEFFICIENTS, "random effects", remedy, SpecError)
            levels = pd.MultiIndex.from_frame(frame.astype(object))
            self.labels += [f"1 | {name}[{':'.join(map(str, level))}]" for level in levels]
        self.effects.append(Effect(group, sd, levels, np.arange(sd + 1, len(self.labels))))

    def nearest_to(self, probability: float) -> Array:
        """The prior's centre, with its fixed effects moved to give about this in every cell."""
        centre, basis = self.standard
        basis = basis[:, : min([x.sd for x in self.effects], default=len(centre))]
        rows = self.matrix[:: 1 + self.matrix.shape[0] // 5_000].toarray()
        rows = rows[rows.any(axis=1)]
        gap = link(self.link, probability) - rows @ centre
        return centre + basis @ np.linalg.lstsq(rows @ basis, gap, 1e-6)[0]

    def fixed_at(self, cells: pd.DataFrame, reference: Array | None, strict: bool = False) -> Array:
        """Each cell's fixed value, or NaN. If `strict`, every condition must apply somewhere."""
        open_ = np.ones(len(cells), dtype=bool) if reference is None else ~reference
        if not isinstance(self.spec, Param):
            return np.where(open_, self.spec, np.nan)
        fixed, cells = np.full(len(cells), np.nan), self._in_order(cells)
        for condition, value in (self.spec.fix or {}).items():
            chosen = self._meets(condition, cells) & open_
            if strict and not chosen.any():
                ranges = "; ".join(
                    f"{name} takes {listing(map(repr, cells[name][open_].unique().tolist()), 20)}"
                    for name in query.variables(condition)
                )
                raise SpecError(
                    f"No cell of {self.name} meets the condition {condition!r}: {ranges}. "
                    "Survival carries the time that starts an interval, detection the occasion."
                )
            if (chosen & ~np.isnan(fixed) & (fixed != value)).any():
                raise SpecError(
                    f"{condition!r} fixes a cell of {self.name} that an earlier condition fixes "
                    "at another value. Make the conditions exclusive."
                )
            fixed[chosen] = value
        return fixed

    def _meets(self, condition: str, cells: pd.DataFrame) -> Array:
        """Which cells meet a condition, whatever the value of any variable that they lack."""
        lacking = self._cells[[x for x in query.variables(condition) if x not in cells]]
        meets = np.ones(len(cells), dtype=bool)
        for row in distinct_rows(lacking)[1]:
            filled = lacking.iloc[np.full(len(cells), row)].set_axis(cells.index)
            meets &= query.select(condition, cells.join(filled))
            if not meets.any():
                break
        return meets

    def _in_order(self, cells: pd.DataFrame) -> pd.DataFrame:
        cells = cells.copy(deep=False)
        for name in set(self._orders) & set(cells):
            dtype = self._orders[name]
            if cells[name].isin(dtype.categories).all():
                cells[name] = cells[name].astype(dtype)
        return cells

    def _assemble(
        self, cells: pd.DataFrame, free: Array, values: Array
    ) -> tuple[sparse.csr_array, list[tuple[Effect, Array]]]:
        where = np.flatnonzero(free)
        row, column = np.nonzero(values)
        rows, columns, entries, unseen = [where[row]], [column], [values[row, column]], []
        for effect in self.effects:
            if effect.levels is None:
                continue
            if effect.is_of_time and "time" not in cells:  # any year
                unseen.append((effect, np.where(free, 0, -1)))
                continue
            frame = cells.iloc[where][list(effect.group)].astype(object)
            level = effect.levels.get_indexer(pd.MultiIndex.from_frame(frame))
            rows.append(where[level >= 0])
            columns.append(effect.columns[level[level >= 0]])
            entries.append(np.ones((level >= 0).sum()))
            if (level < 0).any():
                new = np.full(len(cells), -1)
                new[where[level < 0]] = distinct_rows(frame[level < 0])[0]
                unseen.append((effect, new))
        places = (np.concatenate(rows), np.concatenate(columns))
        shape = (len(cells), len(self.labels))
        return sparse.csr_array((np.concatenate(entries), places), shape=shape), unseen

    def matrix_at(
        self, cells: pd.DataFrame, free: Array
    ) -> tuple[sparse.csr_array, list[tuple[Effect, Array]]]:
        """The design of other cells, and a number for each level of an effect that is new."""
        if not free.any():
            return sparse.csr_array((len(cells), len(self.labels))), []
        if self._coder is None:
            raise SpecError(f"{self.name} was fixed wherever the data touch it, but not here.")
        return self._assemble(cells, free, self._coder.at(cells[free])[:, self._kept])

    def estimable_at(self, cells: pd.DataFrame, free: Array) -> Array:
        """Whether the fitted cells determine each of these. Those not `free` count as determined.

        They do where the whole design row is a combination of fitted rows, which is where its
        aliased columns follow from the kept ones just as they did in the fit.
        """
        estimable = np.ones(len(cells), dtype=bool)
        if not free.any():
            return estimable
        if self._coder is None:
            return ~free
        rows = self._coder.at(cells[free])
        kept, aliased = rows[:, self._kept], rows[:, ~self._kept]
        gap = np.abs(aliased - kept @ self._aliases)
        # Both sides are in the units of the aliased column, so no covariate's units matter.
        size = self._sizes[~self._kept] + np.abs(kept) @ np.abs(self._aliases)
        estimable[free] = (gap <= 1e-8 * size).all(axis=1)
        return estimable
