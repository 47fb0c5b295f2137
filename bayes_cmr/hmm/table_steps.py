"""From a user's tables to the steps of a chain."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.errors import SpecError, listing
from bayes_cmr.hmm.layout import Layout
from bayes_cmr.hmm.steps import Computed, Multinomial, Probability, Process, Step
from bayes_cmr.hmm.tables import (
    REST,
    START,
    UNSEEN,
    Table,
    Tables,
    left_over,
    parameters_in,
    possible,
)

#: The state of an animal just before its first capture. Any text could be the name of a user's.
UNMARKED = None
_MOST_STEPS = 10_000


def _variables(table: Table, origin: str, outcome: str) -> dict[str, str]:
    """What a formula sees of an entry. At the start, `state` is the one that the animal is in."""
    state = outcome if table.name == START else origin
    return {"state": state, "to": outcome, "move": f"{origin}->{outcome}"}


def _outcomes(rows: Sequence[tuple[Table, str]], size: int) -> pd.DataFrame:
    """`size` outcomes for each row of a multinomial. Short rows are padded with the number 0."""
    records = []
    for table, origin in rows:
        entries = list(possible(table.rows[origin]).items())
        for outcome, entry in entries + [(entries[0][0], 0.0)] * (size - len(entries)):
            named = isinstance(entry, str)
            own = {"_parameter": entry if named else "", "_number": np.nan if named else entry}
            own |= {"_reference": entry == REST, "_offset": 0.0}
            records.append({"table": table.name, **_variables(table, origin, outcome), **own})
    frame = pd.DataFrame(records)
    return frame.astype(
        {x: pd.CategoricalDtype(frame[x].unique()) for x in ("table", "state", "to", "move")}
    )


def _expand(
    outcomes: pd.DataFrame, needs: list[str], size: int, cells: pd.DataFrame
) -> pd.DataFrame:
    """The outcomes of each cell's row, which the variables in `needs` pick out."""

    def keys(frame: pd.DataFrame) -> pd.Index:
        own = frame[needs].astype(str).assign(_all="")
        if "table" in needs and "state" in needs:
            own.loc[own["table"] == START, "state"] = ""
        return pd.MultiIndex.from_frame(own)

    rows = outcomes.iloc[::size]
    row = keys(rows).get_indexer(keys(cells))
    if (row < 0).any():
        known = listing((", ".join(map(str, x)) for x in rows[needs].to_numpy()), 20)
        raise SpecError(f"{' and '.join(needs)} must be one of: {known}.")
    cell, member = np.divmod(np.arange(len(cells) * size), size)
    own = outcomes.iloc[row[cell] * size + member].reset_index(drop=True)
    return (
        cells.iloc[cell]
        .reset_index(drop=True)
        .assign(**{x: own[x] for x in own if x not in cells or x in needs})
    )


def _multinomial(tables: Tables, group: list[str]) -> Multinomial:
    rows = tables.rows_with(group)
    size, origins = max(len(possible(table.rows[x])) for table, x in rows), [x for _, x in rows]
    at_start = [table is tables.start for table, _ in rows]
    needs = ["table"] * (len(set(origins)) < len(origins) or 0 < sum(at_start) < len(rows))
    needs += ["state"] * (not all(at_start))
    adds = [name for name in ("state", "to", "move") if name not in needs]
    expand = partial(_expand, _outcomes(rows, size), needs, size)
    return Multinomial(size, expand, adds, needs, ["to"], f"{group[0]}_rest", group[1:])


def _given_seen(*shares: Any) -> Any:
    """The first of these outcomes, given that it is one of the others."""
    return shares[0] / sum(shares[2:], shares[1])


def _then(first: Sequence[Step], second: Sequence[Step]) -> list[Step]:
    """The steps that take one of `first`, and then one of `second`."""
    onward: dict[Any, list[Step]] = {}
    for step in second:
        onward.setdefault(step.source, []).append(step)
    return [
        replace(
            b, source=a.source, factors=[*a.factors, *b.factors], constant=a.constant * b.constant
        )
        for a in first
        for b in onward[a.target]
    ]


def _n_paths(first: Sequence[Step], second: Sequence[Step]) -> int:
    onward = pd.Series([step.source for step in second]).value_counts()
    return int(onward[[step.target for step in first]].sum())


def start_is_certain(tables: Tables) -> bool:
    """Whether all animals start alike, so that their first capture says nothing."""
    return len(tables.starts) == len(tables.shown_first(tables.starts)) == 1


class Translation:
    """Makes each entry's `Probability` once, and the steps that use them."""

    def __init__(self, tables: Tables, per_time: Sequence[str], layout: Layout) -> None:
        self._tables, self._per_time, self._layout = tables, per_time, layout
        self._leader = {name: group[0] for group in tables.parameters for name in group}
        shared = [group for group in tables.parameters if not tables.is_alone(group[0])]
        self._multinomials = {group[0]: _multinomial(tables, group) for group in shared}
        self._made: dict[tuple[str, str], list[Step]] = {}

    def _row(self, table: Table, origin: str) -> list[Step]:
        """A step from the origin to each outcome."""
        if (table.name, origin) not in self._made:
            self._made[table.name, origin] = self._new_row(table, origin)
        return self._made[table.name, origin]

    def _new_row(self, table: Table, origin: str) -> list[Step]:
        row, at = possible(table.row(origin)), "start" if table in self._tables.steps else "end"
        if not (names := parameters_in(row)):
            numbers = {x: left_over(row) if entry == REST else entry for x, entry in row.items()}
            return [Step(origin, x, constant=float(number)) for x, number in numbers.items()]
        name = self._leader[names[0]]
        if name in self._multinomials:
            seen = {"table": table.name, "state": origin}
            shares = [Probability(name, at, variables=seen, member=k) for k in range(len(row))]
            return [Step(origin, x, [share]) for x, share in zip(row, shares, strict=True)]
        outcome, rest = sorted(row, key=lambda x: row[x] == REST)
        own = Probability(
            name, at, name in self._per_time, variables=_variables(table, origin, outcome)
        )
        return [Step(origin, outcome, [own]), Step(origin, rest, [~own])]

    def _table(self, table: Table, origins: Sequence[Any]) -> list[Step]:
        return [step for origin in dict.fromkeys(origins) for step in self._row(table, origin)]

    def _written(self, steps: list[Step]) -> list[Step]:
        """Carry on from the first table of events to the characters of the histories."""
        for table in self._tables.events[1:]:
            later = self._table(table, [step.target for step in steps])
            remedy = "Use fewer tables of events."
            limits.check(_n_paths(steps, later), _MOST_STEPS, "ways to be seen", remedy, SpecError)
            steps = _then(steps, later)
        symbol = {label: k for k, label in enumerate(self._layout.events.labels)}
        return [replace(x, target=x.source, symbol=symbol[str(x.target)]) for x in steps]

    def _events(self) -> list[Step]:
        states, layout = self._tables.states, self._layout
        steps = self._written(self._table(self._tables.events[0], states))
        if layout.surveyed.all():
            return steps
        looked = Probability(known=layout.surveyed)
        steps = [replace(step, factors=[looked, *step.factors]) for step in steps]
        return steps + [Step(state, state, [~looked]) for state in states]

    def _first_event(self, state: str) -> list[Step]:
        """The first table of events, given that it does not show 0."""
        outcomes = self._tables.first_outcomes(state)
        if len(outcomes) == 1:
            return [Step(state, outcomes[0])]
        row = self._row(self._tables.events[0], state)
        seen = [step for step in row if step.target != UNSEEN]
        if len(seen) == len(row) or not seen[0].factors:
            total = sum(step.constant for step in seen) if not seen[0].factors else 1
            return [replace(step, constant=step.constant / total) for step in seen]
        shares = [step.terms[0].probability for step in seen]
        given = [Computed(function=_given_seen, inputs=[own, *shares]) for own in shares]
        return [replace(step, factors=[own]) for step, own in zip(seen, given, strict=True)]

    def process(self) -> Process:
        tables = self._tables
        phases = [self._table(tables.steps[0], tables.states)]
        for later in [*(self._table(x, tables.states) for x in tables.steps[1:]), self._events()]:
            # Two tables are multiplied out wherever that makes no more steps than they have.
            if _n_paths(phases[-1], later) <= len(phases[-1]) + len(later):
                phases[-1] = _then(phases[-1], later)
            else:
                phases.append(later)
        starts: list[Any] = tables.starts
        if self._layout.explains_first:
            first = self._written([x for state in starts for x in self._first_event(state)])
            entries = [replace(x, source=UNMARKED) for x in self._row(tables.start, START)]
            for phase in phases[:-1]:
                phase.append(Step(UNMARKED, UNMARKED))
            phases[-1], starts = phases[-1] + _then(entries, first), [UNMARKED]
        steps = [replace(step, phase=k) for k, phase in enumerate(phases) for step in phase]
        if not any(step.factors for step in steps):
            raise SpecError("The tables have no parameter that bears on a history. Name one.")
        return Process(steps, starts, self._multinomials, [UNMARKED], several_peaks=self._is_open())

    def _is_open(self) -> bool:
        """Whether some character leaves the state in doubt, or some state is live but unseen."""
        tables = self._tables
        shown = {x: set(tables.shown([x])) - {UNSEEN} for x in tables.states}
        hidden = [x for table in tables.steps for x in table.outcomes(table.rows) if not shown[x]]
        moves = any(len(table.row(x)) > 1 for table in tables.steps for x in hidden)
        return moves or sum(map(len, shown.values())) > len(tables.characters)
