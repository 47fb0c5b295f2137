"""A capture-recapture model without PyMC: data and formulas, assembled for the engine."""

import inspect
import sys
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from bayes_cmr.arrays import Array, distinct, last_true
from bayes_cmr.data.marray import MArray
from bayes_cmr.data.records import Records
from bayes_cmr.design import block
from bayes_cmr.design.param import External, Param, Spec
from bayes_cmr.design.priors import Piece
from bayes_cmr.design.values import Quantity, link
from bayes_cmr.engine.chain import FIXED, Chain, Quadrature, Rows, Units
from bayes_cmr.engine.likelihood import Likelihood
from bayes_cmr.engine.simulate import NEVER, Simulator
from bayes_cmr.errors import DataError, SpecError, listing, suggest
from bayes_cmr.models import steps as declare
from bayes_cmr.models.abundance import Abundance
from bayes_cmr.models.component import Component
from bayes_cmr.models.layout import Layout
from bayes_cmr.models.steps import Multinomial, Slot, Step

#: Every family by its name, so that a saved model can be built again.
FAMILIES: dict[str, type["Part"]] = {}
#: Quadrature covers this many standard deviations to each side.
_REACH = 5.5


def require(data: Any, *kinds: type) -> None:
    """Refuse data of the wrong kind."""
    if not isinstance(data, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise DataError(
            f"This model takes {wanted}, not {type(data).__name__}. Read the data with "
            "read_histories, read_captures, read_marray or read_broods."
        )


def names_in(value: Any) -> list[str]:
    """An argument that is one name, several, or None."""
    return [] if value is None else [str(x) for x in ([value] if np.isscalar(value) else value)]


class Part:
    """The base of every family, which says how to `lay_out` the data and `declare`s its steps."""

    family: ClassVar[str]
    #: What a row of the observed variable is.
    unit = "animal"
    #: Whether histories are conditional on being seen at all, and not on their first capture.
    conditioned = False
    #: For a parameter given as a PyTensor vector, the variable along which it runs, if not time.
    axes: ClassVar[Mapping[str, str]] = {}

    #: For a conditioned family, how to count the animals never caught.
    abundance: Abundance | None = None

    def __init_subclass__(cls) -> None:
        FAMILIES[cls.family] = cls

    def __init__(
        self,
        data: Any,
        specs: Mapping[str, Spec],
        time_covariates: pd.DataFrame | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.data, self.specs, self.options = data, dict(specs), dict(options or {})
        copied = isinstance(time_covariates, pd.DataFrame)
        self.time_covariates = time_covariates.copy() if copied else time_covariates  # type: ignore[union-attr]
        self.multinomials: dict[str, Multinomial] = {}
        self.formulas = {name: self._formula(name, spec) for name, spec in specs.items()}
        used = {name: block.variables(spec) for name, spec in self.formulas.items()}
        self.layout = self.lay_out(list(dict.fromkeys(x for names in used.values() for x in names)))
        steps, starts = self.declare()
        remember = [name for name in used if "seen_last" in used[name]]
        if "p_missed" in used and {"p", "p_missed"} & set(remember):
            raise SpecError("Give trap dependence once: as p_missed, or as seen_last in p.")
        if (remember or "p_missed" in used) and self.unit == "animal":
            steps = declare.with_memory(steps, remember, "p_missed" in used)
            starts = [(state, self.starts_seen(state)) for state in starts]
        self._assemble(steps, starts)

    @classmethod
    def arguments(
        cls, given: Mapping[str, Any], complete: bool = True
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Fill in the defaults of the family's factory, and split off its options."""
        factory = getattr(sys.modules[cls.__module__], cls.family)
        known = dict(list(inspect.signature(factory).parameters.items())[1:-2])
        for name in set(given) - set(known):
            raise SpecError(f"{cls.family} has no argument {name!r}. {suggest(name, known)}")
        values = {name: given.get(name, x.default) for name, x in known.items()}
        if complete and (lacking := [x for x in values if values[x] is inspect.Parameter.empty]):
            raise SpecError(f"{cls.family} needs {listing(lacking)}.")
        own = [name for name, x in known.items() if "Parameter" in str(x.annotation)]
        parameters = {x: values[x] for x in own if values.get(x) is not None}
        return parameters, {name: value for name, value in values.items() if name not in own}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.data, self.specs, self.time_covariates, self.options)

    def lay_out(self, names: Sequence[str]) -> Layout:
        """Check the data, and sort them into contexts that agree in the variables `names`."""
        raise NotImplementedError

    def declare(self) -> tuple[list[Step], list[Hashable]]:
        """The steps, and the state that each of the layout's `start` numbers stands for."""
        raise NotImplementedError

    def starts_seen(self, state: Hashable) -> bool:
        """Whether an animal that starts in this state counts as just caught."""
        return not self.conditioned

    def derive(self) -> list[Quantity]:
        """Functions of the parameters that are worth reporting."""
        return []

    def meaning(self, name: str) -> str:
        """In words, whatever makes a quantity differ from its namesake in another model."""
        if name.endswith("_sd"):
            return f"on the {self.components[name.removesuffix('_sd')].block.link} scale"
        return ""

    def implied(self, name: str, cells: pd.DataFrame) -> Array:
        """A quantity's value in those of `cells` where the model's structure sets it, else NaN."""
        return np.full(len(cells), np.nan)

    def _formula(self, name: str, spec: Spec) -> Param | float:
        if not isinstance(spec, External):
            return spec
        return Param(f"~ 0 + C({self.axes.get(name, 'time')})" if spec.ndim else "~ 1")

    def _assemble(self, steps: list[Step], starts: list[Hashable]) -> None:
        layout, inside = self.layout, self.layout.inside
        table, self.states, self.slots = declare.tabulate(steps)
        start = np.array([self.states.index(state) for state in starts])[layout.start]
        known = [np.broadcast_to(np.asarray(x.known, float), inside.shape) for x in self.slots]
        touched = declare.touched(table, known, inside, start, isinstance(self.records, MArray))
        self.components: dict[str, Component] = {}
        self.size = 0
        # Slots that nothing observable depends on still need a probability: 0, or 1 for staying.
        settled = [np.nan_to_num(x[inside], nan=0.0) for x in known]
        levels = np.unique(np.concatenate([[0.0, 1.0], *map(pd.unique, settled)]))
        columns = [(2 * np.searchsorted(levels, x)).astype(np.int32) for x in settled]
        nothing = sparse.csr_array((len(levels), 0))
        n = len(levels)
        pieces = [
            Units(np.full(n, FIXED), levels, np.full(n, -1), np.arange(n + 1), nothing, 0 * levels)
        ]
        effects: list[tuple[int, int]] = []
        for name, spec in self.formulas.items():
            own = [k for k, slot in enumerate(self.slots) if slot.parameter == name]
            if not any(touched[k].any() for k in own):
                continue
            if name in self.multinomials:  # outcomes that lead out of sight still take their share
                shared: dict[str, Array] = {}
                for k in own:
                    mask = shared.setdefault(str(self.slots[k].variables), touched[k])
                    touched[k] = np.logical_or(mask, touched[k], out=mask)
            slots, masks = [self.slots[k] for k in own], [touched[k] for k in own]
            component = Component(
                name, spec, layout, slots, masks, self.multinomials.get(name), self.size
            )
            self.components[name], self.size = component, component.columns.stop
            units, places = component.units(self._individual_effect(component, effects))
            for k, place in zip(own, places, strict=True):
                columns[k][touched[k][inside]] = place + sum(x.starts[-1] for x in pieces)
            pieces.append(units)
        if not self.components:
            raise DataError("No occasion after any release was surveyed: nothing to estimate.")
        number, first = distinct(columns, len(columns[0]))
        slices = np.full(inside.shape, -1, dtype=np.int32)
        slices[inside] = number
        values = np.column_stack([column[first] for column in columns])
        self.chain = Chain(
            _joined(pieces), table, _quadrature(effects), values, slices, start, self.conditioned
        )
        plain = self.family == "cjs" and len(self.slots) == 2
        self.likelihood = Likelihood(self.chain, layout.rows, layout.counts, two_state=plain)

    def _individual_effect(self, component: Component, effects: list[tuple[int, int]]) -> int:
        """Register the component's effect that is integrated out, if any, and give its number."""
        own = [effect for effect in component.block.effects if effect.levels is None]
        if not own:
            return -1
        if isinstance(self.records, MArray):
            raise SpecError(
                f"(1 | {own[0].name}) needs whole histories: an m-array forgets which releases "
                "were of the same animal."
            )
        if wrong := [effect.name for effect in own if effect.name != self.unit]:
            raise SpecError(f"In this model write (1 | {self.unit}), not (1 | {wrong[0]}).")
        if len(effects) == 2:
            raise SpecError(f"At most two parameters can have (1 | {self.unit}).")
        assert isinstance(component.block.spec, Param)
        # The more trials an individual has, the narrower the peak that the nodes must resolve.
        trials = (self.layout.surveyed & self.layout.inside).sum(axis=1)
        trials = (trials * (self.layout.start if self.unit == "brood" else 1)).max()
        enough = int(np.clip(8.5 * np.sqrt(1 + 0.56 * trials), 21, 101))
        effects.append(
            (component.columns.start + own[0].sd, int(component.block.spec.nodes or enough))
        )
        return len(effects) - 1

    def slot_of(self, parameter: str) -> Slot:
        """The first slot that a parameter fills."""
        return next(slot for slot in self.slots if slot.parameter == parameter)

    def with_data(self, data: Any) -> "Part":
        """The same model of other data."""
        return type(self)(data, self.specs, self.time_covariates, self.options)

    @property
    def external(self) -> bool:
        """Whether any parameter is a variable of the user's own model."""
        return any(isinstance(spec, External) for spec in self.specs.values())

    @property
    def records(self) -> Records:
        """The data as the likelihood sees them."""
        return self.layout.data

    @property
    def n(self) -> int:
        """The sample size for AICc: the number of releases before the last occasion."""
        data = self.records
        if isinstance(data, MArray):
            return data.n_releases
        removed = data.lost & (data.codes[:, -1] <= 0)
        return int(data.counts @ ((data.codes[:, :-1] > 0).sum(axis=1) - removed))

    @cached_property
    def quantities(self) -> list[Quantity]:
        """The parameters, and then what derives from them."""
        own = [x for component in self.components.values() for x in component.quantities]
        return [quantity for quantity in own + self.derive() if len(quantity.rows)]

    @cached_property
    def pieces(self) -> list[Piece]:
        """The prior: the coefficients are `shift` plus each piece's matrix times its variables."""
        identity, result = np.eye(self.size), []
        for name, component in self.components.items():
            for piece in () if isinstance(self.specs[name], External) else component.block.pieces:
                matrix = identity[:, component.columns] @ piece.matrix
                sd = piece.sd and f"{name}_{piece.sd}"
                result.append(Piece(f"{name}_{piece.name}", piece.dist, matrix, sd))
        return result

    @property
    def shift(self) -> Array:
        return np.concatenate([component.block.shift for component in self.components.values()])

    @cached_property
    def standard(self) -> tuple[Array, Array]:
        """A centre and a square basis, in which the default prior is roughly standard normal."""
        centres, bases = zip(*(x.block.standard for x in self.components.values()), strict=True)
        return np.concatenate(centres), linalg.block_diag(*bases)

    @cached_property
    def start(self) -> Array:
        """Coefficients at which every kind of history is likely: many animals outlive the study."""
        beta = self.standard[0].copy()
        for component in self.components.values():
            own = component.block
            if component.slots[0].per_time and own.labels:
                target = max(0.4 ** (1 / self.layout.times[-1]), 1e-3)
                design = own.design[:: 1 + own.design.shape[0] // 5_000].toarray()
                design, (centre, basis) = design[design.any(axis=1)], own.standard
                basis = basis[:, : min([x.sd for x in own.effects], default=len(centre))]
                gap = link(own.link, target) - design @ centre
                beta[component.columns] += basis @ np.linalg.lstsq(design @ basis, gap, 1e-6)[0]
        return beta

    def require_possible(self) -> None:
        """Refuse data that no value of the coefficients could have produced."""
        if np.isfinite(self.likelihood.total(self.start)[0]):
            return
        rows = np.flatnonzero(~np.isfinite(self.likelihood.by_row(self.start)[0][self.layout.row]))
        raise DataError(
            f"The model gives probability 0 to {listing(map(self.describe, rows[:4]), 3)} "
            f"({len(rows)} such in all). A value fixed at 0 or 1 contradicts the data: free it, "
            "or correct the data."
        )

    def describe(self, row: int) -> str:
        """A row of the records, for messages."""
        data, labels = self.records, ["0", *getattr(self.records, "states", range(1, 100)), "."]
        if isinstance(data, MArray):
            seen = [data.occasions[t] for t in np.flatnonzero(data.codes[row] > 0)]
            fate = f"next caught in {seen[1]}" if data.lost[row] else "never caught again"
            group = "".join(f"{x} {value}, " for x, value in data._covariates.iloc[row].items())
            return f"releases of {seen[0]} ({group}{fate})"
        gap = " " if self.unit == "brood" else ""
        return f"history {gap.join(str(labels[k]) for k in data.codes[row])} in {data._name(row)}"

    @cached_property
    def individuals(self) -> Array:
        """The row of the records for each row of the observed variable."""
        return np.repeat(np.arange(len(self.records.counts)), self.records.counts)

    def likelihood_of(self, contexts: Array, codes: Array) -> Likelihood:
        """The likelihood of other coded histories."""
        shown = (np.maximum(codes, 0) * self.layout.inside[contexts]).astype(np.int8)
        rows = Rows(contexts, shown, last_true(codes >= 0))
        return Likelihood(self.chain, rows, np.ones(len(codes)))

    @cached_property
    def _blank(self) -> Array:
        layout = self.layout
        unseen = np.where(layout.surveyed, 0, -1)[layout.context]
        return np.where(layout.inside[layout.context], unseen, layout.coded).astype(np.int8)

    @cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self.chain)

    def simulate(
        self, beta: Array, rng: np.random.Generator, rows: Array | None = None, losses: bool = True
    ) -> Array:
        """A new history, coded, for each of `rows` of the records: by default, each individual.

        Without `losses`, even an animal that was lost on capture is followed to the end.
        """
        rows = self.individuals if rows is None else rows
        out, layout = self._blank[rows], self.layout
        removal = layout.removal[rows] if losses else np.minimum(layout.removal[rows], NEVER)
        if not self._simulator.draw(beta, layout.context[rows], removal, rng, out):
            raise SpecError(
                "These coefficients allow no history: a log link gives a probability above 1, or "
                "no animal can be caught. Give a prior that keeps them in range."
            )
        return out


def _joined(pieces: Sequence[Units]) -> Units:
    joined = {
        name: np.concatenate([getattr(units, name) for units in pieces])
        for name in ("link", "scale", "effect", "offset")
    }
    bounds = np.append(0, np.cumsum(np.concatenate([np.diff(x.bounds) for x in pieces])))
    design = sparse.block_diag([units.design for units in pieces], format="csr")
    return replace(pieces[0], bounds=bounds, design=design, **joined)


def _quadrature(effects: Sequence[tuple[int, int]]) -> Quadrature:
    """Evenly spaced nodes, which beat Gauss-Hermite on the sharp integrands of long studies."""
    nodes = np.zeros((1, 0))
    for _, size in effects:
        grid = np.linspace(-_REACH, _REACH, size)
        nodes = np.column_stack([np.repeat(nodes, size, axis=0), np.tile(grid, len(nodes))])
    nodes = nodes[(nodes**2).sum(axis=1) <= _REACH**2 * 1.1]
    log_weights = -(nodes**2).sum(axis=1) / 2
    columns = np.array([column for column, _ in effects], dtype=int)
    return Quadrature(nodes, log_weights - np.logaddexp.reduce(log_weights), columns)
