"""A model as its user writes it: tables of starts, steps and events, and their mistakes."""

import difflib
import keyword
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NoReturn

from bayes_cmr import limits
from bayes_cmr.errors import SpecError, listing, suggest

REST, UNSEEN = "rest", "0"
#: The one row of the table `start`.
START = "start"
#: These mean something else to the factory or to `simulate`, or among a model's variables.
_TAKEN = re.compile(
    r"data|start|steps|events|per_time|time_covariates|name|y|family|seed|rng|releases|occasions"
    r"|intervals|covariates|chain|draw|animal|occasion|_.*|.*_(sd|mean|coef|raw|rest)"
)

#: From each outcome to a parameter's name, a number, or `REST`.
type Row = dict[str, str | float]


def _is_parameter(entry: str | float) -> bool:
    return isinstance(entry, str) and entry != REST


def parameters_in(row: Row) -> list[str]:
    return [str(entry) for entry in row.values() if _is_parameter(entry)]


def left_over(row: Row) -> float:
    """What a row's numbers leave to its parameters and its rest."""
    left = 1 - sum(entry for entry in row.values() if not isinstance(entry, str))
    return left if abs(left) > 1e-9 else 0.0


def possible(row: Row) -> Row:
    """A row without the outcomes that its numbers rule out."""
    free = left_over(row) > 0
    return {x: entry for x, entry in row.items() if (free if isinstance(entry, str) else entry)}


@dataclass(frozen=True)
class Table:
    """`name` is as the user would write it, such as ``steps[0]``."""

    name: str
    rows: dict[str, Row]
    #: The outcome of an origin that has no row, unless it stays as it is.
    otherwise: str | None = None

    def row(self, origin: str) -> Row:
        return self.rows.get(origin) or {self.otherwise or origin: 1.0}

    def outcomes(self, origins: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(x for origin in origins for x in possible(self.row(origin))))

    def refuse(self, origin: str, problem: str) -> NoReturn:
        where = self.name if self.name == START else f"{self.name}, row {origin!r}"
        raise SpecError(f"In {where}: {problem}")


def _labelled(values: Any, where: str, example: str) -> dict[str, Any]:
    """A dict with its keys as text."""
    if not isinstance(values, Mapping) or not values:
        raise SpecError(f"{where} must be a dict such as {example}, not {values!r:.60}.")
    remedy = "Merge states that have the same future, or split the model."
    limits.check(len(values), 4 * limits.HIDDEN_STATES, f"entries in {where}", remedy, SpecError)
    for label in values:
        if not isinstance(label, str | Integral) or not str(label).strip():
            raise SpecError(f"In {where}, {label!r} is no name. Write states and events as text.")
    labelled = {str(label): value for label, value in values.items()}
    if len(labelled) < len(values):
        raise SpecError(f"In {where}, a label stands both as a number and as text. Keep one.")
    return labelled


def _checked(table: Table, origin: str, given: Any) -> Row:
    where = table.name if table.name == START else f"{table.name}, row {origin!r},"
    row = _labelled(given, where, '{"alive": "phi", "dead": "rest"}')
    for outcome, entry in row.items():
        if isinstance(entry, Real) and not isinstance(entry, bool):
            row[outcome] = float(entry)
            if not 0 <= row[outcome] <= 1:
                table.refuse(origin, f"{entry} is above 1 or below 0. Write a probability.")
        elif not isinstance(entry, str) or not entry.isidentifier() or keyword.iskeyword(entry):
            table.refuse(
                origin,
                f"{entry!r} is neither a parameter's name, a number nor 'rest'. For a complement "
                "write 'rest', and for a product use two tables.",
            )
        elif _TAKEN.fullmatch(entry):
            table.refuse(origin, f"the name {entry!r} has another use. Rename that parameter.")
    left, n_rests = left_over(row), list(row.values()).count(REST)
    if left < 0:
        table.refuse(origin, f"the numbers add up to {1 - left:g}, which is above 1. Lower them.")
    if n_rests > 1:
        table.refuse(origin, "there is more than one 'rest'. Give all but one a parameter.")
    if not n_rests and (left or parameters_in(row)):
        table.refuse(origin, "there is no 'rest'. Give it to the outcome that gets what is left.")
    if not left and parameters_in(row):
        table.refuse(origin, f"the numbers leave nothing to {parameters_in(row)[0]}. Lower them.")
    return row


def _table(name: str, rows: Any, otherwise: str | None = None) -> Table:
    table = Table(name, {}, otherwise)
    for origin, row in _labelled(rows, name, '{"alive": {"alive": "phi", "dead": "rest"}}').items():
        table.rows[origin] = _checked(table, origin, row)
    return table


def _several(name: str, tables: Any, otherwise: str | None = None) -> list[Table]:
    tables = [tables] if isinstance(tables, Mapping) else tables
    if not isinstance(tables, list | tuple) or not tables:
        raise SpecError(f"{name} must be a list of one table or more, each a dict of rows.")
    limits.check(len(tables), limits.TABLES, f"tables in {name}", "Merge some.", SpecError)
    return [_table(f"{name}[{k}]", x, None if k else otherwise) for k, x in enumerate(tables)]


def plain_start(start: Any) -> Row:
    return _table(START, {START: start}).rows[START]


def plain_tables(name: str, tables: Any) -> list[dict[str, Row]]:
    return [table.rows for table in _several(name, tables)]


def _lookalike(name: str, others: Sequence[str]) -> str | None:
    """One of the others that this may be a slip for. "site 1" and "site 2" are not alike."""

    def stem(label: str) -> str:
        return re.sub(r"\d+|[\W_]+\w$", "", label)

    for other in others:
        similar = difflib.SequenceMatcher(None, name.lower(), other.lower()).ratio() >= 0.75
        short, long = sorted([name, other], key=len)
        extended = short in long and len(long) > len(short) + 1  # as in "nonbreeder"
        same = name.lower().strip() == other.lower().strip()
        if other != name and (same or (similar and stem(name) != stem(other) and not extended)):
            return other
    return None


class Tables:
    """The checked tables of one model. The arguments are those of `multievent`."""

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        self.start = _table(START, {START: arguments["start"]})
        self.steps = _several("steps", arguments["steps"])
        self.events = _several("events", arguments["events"], UNSEEN)
        self.every = [self.start, *self.steps, *self.events]
        named = [x for table in self.steps for x, row in table.rows.items() for x in (x, *row)]
        self.states = list(dict.fromkeys([*self.start.rows[START], *named]))
        remedy = "Merge states that have the same future, or split the model."
        limits.check(len(self.states), limits.HIDDEN_STATES, "states", remedy, SpecError)
        #: What histories can hold, but for 0.
        self.characters = [x for x in self.shown(self.states) if x != UNSEEN]
        self.characters += [x for x in self.shown_first(self.states) if x not in self.characters]
        self._check_states()
        self._check_events()

    @property
    def starts(self) -> list[str]:
        return self.start.outcomes([START])

    @property
    def occupied(self) -> list[str]:
        """The states that an animal can be in on an occasion, and not only between two steps."""
        reached = self._arrivals()[self.events[0].name]
        return [state for state in self.states if state in reached]

    def shown(self, origins: Iterable[str], after: int = 0) -> list[str]:
        """The characters to which some states lead; or some outcomes of table `after - 1`."""
        for table in self.events[after:]:
            origins = table.outcomes(origins)
        return list(origins)

    def first_outcomes(self, state: str) -> list[str]:
        """Those of the first table of events, given that the animal is seen."""
        row = self.events[0].row(state)
        seen = [x for x in row if x != UNSEEN]
        return seen if len(seen) == 1 else [x for x in possible(row) if x != UNSEEN]

    def shown_first(self, states: Iterable[str]) -> list[str]:
        """The characters that some states can show at first capture."""
        return self.shown([x for state in states for x in self.first_outcomes(state)], 1)

    def _arrivals(self) -> dict[str, set[str]]:
        """By table of steps, and for the first of events: the states that can come to it."""
        arrivals = {table.name: set[str]() for table in self.every}
        at_occasion = set(self.starts)
        for _ in self.states:
            now = at_occasion
            for table in self.steps:
                arrivals[table.name] |= now
                now = set(table.outcomes(now))
            at_occasion = at_occasion | now
        return arrivals | {self.events[0].name: at_occasion}

    def _check_states(self) -> None:
        tables, arrivals = [*self.steps, self.events[0]], self._arrivals()
        with_rows = {origin for table in tables for origin in table.rows}
        for table in [self.start, *self.steps]:
            for origin, row in table.rows.items():
                for outcome in (x for x in row if x not in {*with_rows, "dead"}):
                    if other := _lookalike(outcome, self.states):
                        table.refuse(
                            origin,
                            f"the state {outcome!r} has no row in any table. Did you mean "
                            f"{other!r}? If not, give it a row: {{{outcome!r}: 'rest'}}.",
                        )
        for table in tables:
            for origin in (x for x in table.rows if x not in arrivals[table.name]):
                table.refuse(
                    origin,
                    f"that state cannot be reached. Correct its name, or lead to it from start or "
                    f"from a step. {suggest(origin, sorted(arrivals[table.name]))}",
                )
        for state in (x for x in self.starts if not self.first_outcomes(x)):
            self.start.refuse(
                START,
                f"{state!r} is never seen, so no animal can be first caught in it. Take it out, or "
                f"give it a row in events[0]. {suggest(state, self.events[0].rows)}",
            )

    def _check_events(self) -> None:
        outcomes = [UNSEEN, *(x for row in self.events[0].rows.values() for x in row)]
        for table in self.events[1:]:
            for origin in (x for x in table.rows if x not in outcomes):
                table.refuse(
                    origin,
                    "no earlier table of events gives that outcome. Correct its name. "
                    + suggest(origin, dict.fromkeys(outcomes)),
                )
            outcomes = list(dict.fromkeys(x for origin in outcomes for x in table.row(origin)))
        last = {x for row in self.events[-1].rows.values() for x in row}
        for table in self.events[:-1]:
            for origin, row in table.rows.items():
                for x in (x for x in row if x in outcomes and x not in last and len(x) > 1):
                    table.refuse(
                        origin,
                        f"no later table says how {x!r} is written in a history. Correct its name, "
                        f"or give it a row. {suggest(x, self.events[-1].rows)}",
                    )
        limits.check(len(self.characters), limits.STATES, "events", "Merge some.", SpecError)
        for state in (x for x in self.starts if UNSEEN in self.shown_first([x])):
            self.events[0].refuse(
                state,
                "a later table turns a sighting into '0', so a first capture could show nothing. "
                "Put every way of being missed in this first table.",
            )

    @property
    def parameters(self) -> list[list[str]]:
        """Their names, in groups: those that share a row are together."""
        groups: list[list[str]] = []
        for table in [*self.steps, *self.events, self.start]:
            for names in filter(None, map(parameters_in, table.rows.values())):
                met = [group for group in groups if set(group) & set(names)]
                place = groups.index(met[0]) if met else len(groups)
                groups = [group for group in groups if group not in met]
                groups.insert(place, list(dict.fromkeys([*(x for y in met for x in y), *names])))
        return groups

    def rows_with(self, names: Iterable[str]) -> list[tuple[Table, str]]:
        """The table and origin of each row that holds one of these parameters."""
        return [
            (table, origin)
            for table in self.every
            for origin, row in table.rows.items()
            if set(parameters_in(row)) & set(names)
        ]

    def is_alone(self, name: str) -> bool:
        """Whether a parameter shares each of its rows with the rest, and with nothing else."""
        return all(len(possible(table.rows[x])) == 2 for table, x in self.rows_with([name]))

    def check_per_time(self, names: Sequence[str]) -> None:
        known = [name for group in self.parameters for name in group]
        for name in names:
            if name not in known:
                raise SpecError(
                    f"per_time names {name!r}, which is in no table. {suggest(name, known)}"
                )
            for table, origin in self.rows_with([name]):
                if table not in self.steps:
                    table.refuse(origin, f"{name} is in per_time, which is for steps. Take it out.")
                if len(row := possible(table.rows[origin])) > 2:
                    table.refuse(
                        origin,
                        f"{name} is in per_time, so it must be alone with the rest, and here are "
                        f"{listing(row)}. Give it a table of its own.",
                    )
