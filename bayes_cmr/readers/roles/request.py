"""What the caller says of a table of histories, and the roles that its columns are given."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from bayes_cmr.data.names import FREQUENCY, HISTORY
from bayes_cmr.data.note import Note
from bayes_cmr.data.occasions import as_list
from bayes_cmr.errors import DataError
from bayes_cmr.readers.labels import split_name
from bayes_cmr.readers.tables.columns import Column
from bayes_cmr.readers.tables.grid import COLUMNS
from bayes_cmr.text import key, spell

#: What stands before the number in the name of an occasion's column.
STEMS = {
    *("y", "yr", "year", "x", "v", "t", "time", "o", "occ", "occasion", "s", "session", "ch"),
    *("h", "c", "cap", "capture", "d", "day", "week", "month", "visit", "survey", "period", "/"),
}
_YEAR = re.compile(r"(19[3-9]|20[0-9])[0-9]([-/_][0-9][0-9])?")
HEADED = re.compile(r"(H|S|RC|\$?COV):(.*)", re.IGNORECASE)


@dataclass(frozen=True)
class Request:
    """What the caller said about the layout."""

    broods: bool
    groups: dict[str, list[Any]]
    covariates: list[str] | None
    history: Any
    frequency: Any
    occasions: list[Any] | None
    #: How many occasions a history has, if that is known though their labels are not.
    n_columns: int | None = None

    @property
    def n_groups(self) -> int:
        """The number of frequency columns in a MARK file."""
        return len(next(iter(self.groups.values()), [None]))

    @property
    def n_fields(self) -> int:
        """How many fields a MARK record should have."""
        return 1 + self.n_groups + len(self.covariates or [])

    def score(self, cells: list[str]) -> int:
        """How much a row looks like the header; that of nests too, so that they are told."""
        keys = {key(cell) for cell in cells if len(cell) < 100}
        asked = [*names_of(self.history), *names_of(self.frequency)]
        named = {key(name) for name in asked if isinstance(name, str)} - {""}
        stems = [p[0] for cell in cells[:50] if (p := split_name(cell[:100])) and p[0]]
        worded = {key(label) for label in self.occasions or [] if isinstance(label, str)}
        numbers = [cell for cell in cells if cell[:1].isdigit()]
        years = len(set(numbers)) > 1 and all(map(_YEAR.fullmatch, numbers))
        return (
            4
            * bool(
                keys & {*HISTORY, *named, "lastchecked"}
                or any(HEADED.fullmatch(cell) for cell in cells)
            )
            + 3 * (years or any(stems.count(stem) > 1 for stem in STEMS.intersection(stems)))
            + 3 * (len(keys & worded) > 1 and not all(word.isdigit() for word in worded))
            + 2 * bool(keys & FREQUENCY)
            + ("id" in keys)
        )


@dataclass
class HistoryRoles:
    """The role of each column. `labels` are the occasions that the header names."""

    history: list[Column]
    labels: list[Any] | None = None
    frequencies: list[Column] = field(default_factory=list)
    groups: dict[str, list[Any]] = field(default_factory=dict)
    removed: Column | None = None
    id: Column | None = None
    covariates: dict[str, Column] = field(default_factory=dict)
    note: Note | None = None
    #: The columns with none of the roles but covariate, and whose role the caller did not state.
    spare: list[Column] = field(default_factory=list)
    #: Whether the history's columns were found by the reader, and not named to it.
    guessed: bool = False

    def by_role(self) -> dict[str, list[Column]]:
        return {
            "mark": [self.id] if self.id else [],
            "history": self.history,
            "frequency": self.frequencies,
            "removed": [self.removed] if self.removed else [],
            "covariates": list(self.covariates.values()),
        }


def names_of(names: Any) -> list[Any]:
    """An argument that names one column or several, as a list."""
    if names is None:
        return []
    return as_list(names, "columns", COLUMNS) if pd.api.types.is_list_like(names) else [names]


def check_groups(groups: Any) -> dict[str, list[Any]]:
    """The `groups` argument as each factor's value for each frequency column."""
    if groups is None:
        return {}
    given = groups if isinstance(groups, Mapping) else {"group": groups}
    factors = {str(name): as_list(values, "groups", COLUMNS) for name, values in given.items()}
    lengths = {len(values) for values in factors.values()}
    columns = list(zip(*(map(spell, values) for values in factors.values()), strict=False))
    if len(lengths) > 1 or 0 in lengths or len(set(columns)) < len(columns):
        raise DataError(
            "groups= must give each factor's value for every frequency column, and no two "
            'columns the same values: {"sex": ["M", "M", "F", "F"], "age": ["J", "A", "J", "A"]}.'
        )
    return factors
