"""Which columns of a table are the history, the frequencies and the covariates."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.data.columns import Column, key, spell
from bayes_cmr.data.grid import COLUMNS
from bayes_cmr.data.note import Note
from bayes_cmr.data.occasions import as_list, families, split_name
from bayes_cmr.data.table import Table
from bayes_cmr.errors import DataError, DataWarning, listing, warn

HISTORY = {"ch", "eh", "history", "histories", "hist", "caphist", "enchist"} | {
    f"{kind}histor{end}" for kind in ("capture", "encounter") for end in ("y", "ies")
}
FREQUENCY = {"freq", "freqs", "frequency"}
IDS = {"id"} | {
    stem + end
    for stem in ("animal", "individual", "ind", "bird", "band", "ring", "tag", "brood", "nest")
    for end in ("", "id", "no", "number")
}
_PERHAPS_FREQUENCY = {"n", "count", "counts", "number", "nanimals", "nbroods", "effectif"}
_STEMS = {
    "y",
    "yr",
    "year",
    "x",
    "v",
    "t",
    "time",
    "o",
    "occ",
    "occasion",
    "s",
    "session",
    "ch",
} | {*("h", "c", "cap", "capture", "d", "day", "week", "month", "visit", "survey", "period", "/")}
_HEADED = re.compile(r"(H|S|RC|\$?COV):(.*)", re.IGNORECASE)
_OTHER_TABLES = {
    ("firstfound", "lastpresent"): "nest-survival data, for which this package has no model",
    ("release", "released"): "an m-array: read it with read_marray",
    ("lastcaught",): "recaptures tallied by the occasion of last capture, which are not histories",
    ("m", "r"): "summary statistics: give the table to an estimator in bayes_cmr.classical",
    ("id", "year"): "a row for each capture: read it with read_captures",
    ("id", "date"): "a row for each capture: read it with read_captures",
}


@dataclass(frozen=True)
class Request:
    """What the caller said about the layout."""

    broods: bool
    groups: dict[str, list[Any]]
    covariates: list[str] | None
    history: Any
    frequency: Any
    occasions: list[Any] | None

    @property
    def n_groups(self) -> int:
        """The number of frequency columns in a MARK file."""
        return len(next(iter(self.groups.values()), [None]))

    def score(self, cells: list[str]) -> int:
        """How much a row looks like the header."""
        keys = {key(cell) for cell in cells if len(cell) < 100}
        asked = [*names_of(self.history), *names_of(self.frequency)]
        named = {key(name) for name in asked if isinstance(name, str)} - {""}
        stems = [p[0] for cell in cells[:50] if (p := split_name(cell[:100])) and p[0]]
        worded = {key(label) for label in self.occasions or [] if isinstance(label, str)}
        return (
            4 * bool(keys & (HISTORY | named) or any(_HEADED.fullmatch(cell) for cell in cells))
            + 3 * any(stems.count(stem) > 1 for stem in _STEMS.intersection(stems))
            + 3 * (len(keys & worded) > 1 and not all(word.isdigit() for word in worded))
            + 2 * bool(keys & FREQUENCY)
            + ("id" in keys)
        )


@dataclass
class Layout:
    """The part that each column plays. `labels` are the occasions that the header names."""

    history: list[Column]
    labels: list[Any] | None = None
    frequencies: list[Column] = field(default_factory=list)
    groups: dict[str, list[Any]] = field(default_factory=dict)
    removed: Column | None = None
    id: Column | None = None
    covariates: dict[str, Column] = field(default_factory=dict)
    note: Note | None = None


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


def _is_symbol(word: str, broods: bool) -> bool:
    return len(word) <= 1 + broods or bool(
        re.fullmatch(r"\d{1,2}[.,]0+|n/?a|nan|true|false|yes|no|\.\.", word, re.IGNORECASE)
    )


def _holds_symbols(column: Column, broods: bool) -> bool:
    return all(_is_symbol(word, broods) for word in column.words)


def _is_distinct(column: Column) -> bool:
    return len(column.words) == len(column.codes)


def _from_note(table: Table, note: Note, request: Request) -> Layout | None:
    """The layout of a table that this package wrote, unless its occasions were since changed."""
    if table.kind == "inp" and len(table.columns) == len(note.columns):
        table.rename(note.columns)
    added = [c for c in table.columns if c.name not in note.columns]
    needed = [*note.history, *(name for names in note.varying.values() for name in names)]
    stale = any(not (split_name(c.name) or ("?",))[0] for c in added)
    if stale or not note.history or not set(needed) <= set(table.names):
        if note.intervals or note.states:
            warn(
                f"{table.name} no longer has the occasions that it was written with, so its "
                "intervals and the names of its states are not restored.",
                DataWarning,
            )
        return None
    by_name = {column.name: column for column in table.columns}
    n_groups = len(next(iter(note.groups.values()), []))
    frequency = [by_name[note.frequency]] if note.frequency in by_name else []
    kept = [name for name in [*note.covariates, *(c.name for c in added)] if name in by_name]
    return Layout(
        [by_name[name] for name in note.history],
        note.occasions or None,
        table.columns[1 : 1 + n_groups] or frequency,
        note.groups,
        id=by_name.get(note.id) if note.id else None,
        covariates={name: by_name[name] for name in request.covariates or kept if name in by_name},
        note=note,
    )


def _undeclared(table: Table, request: Request, extra: int) -> DataError:
    declared = request.n_groups + len(request.covariates or [])
    example = 'covariates=["weight"]' if request.broods else (
        'groups={"sex": ["M", "F"]} for the frequency columns and covariates=["weight"] for '
        "those after them"
    )  # fmt: skip
    problem = (
        f"groups= and covariates= account for {declared}"
        if request.groups or request.covariates
        else "the file cannot say which are the frequencies of groups and which are covariates"
    )
    return DataError(
        f"{table.place(0)}: the history is followed by {extra} value{'s' * (extra != 1)}, and "
        f"{problem}. Declare them all, as in {example}."
        + ("" if table.kind == "inp" else " Or give the table a header row.")
    )


def _ends_in_frequency(table: Table, columns: list[Column]) -> bool:
    """Whether the last of a headerless file's columns holds what no occasion could."""
    *others, last = columns
    if len(others) < 2 or np.isnan(last.values).any():
        return False
    largest = max(np.nan_to_num(column.values).max() for column in others)
    beyond = last.values.min() < 0 or last.values.max() > 9 >= largest
    if beyond or (largest == 1 and last.values.min() > 0 and last.values.max() > 1):
        warn(
            f"{table.name} has no header, and its last column is read as the frequency of each "
            "history. Confirm that with frequency=-1, or name the column with covariates=.",
            DataWarning,
        )
        return True
    if last.values.min() > 0 and len(last.codes) >= 10:
        warn(
            f"The last column of {table.name} is read as an occasion on which every animal was "
            "caught. If it is the frequency of each history, pass frequency=-1.",
            DataWarning,
        )
    return False


def _by_position(table: Table, request: Request) -> Layout:
    """Without a header: the history, a frequency for each group, then the covariates."""
    names = request.covariates or []
    frequencies = [table.column(name, "frequency") for name in names_of(request.frequency)]
    history = [table.column(name, "history") for name in names_of(request.history)]
    rest = [column for column in table.columns if column not in history + frequencies]
    layout = Layout(history, None, frequencies, request.groups)
    if not history and len(rest) > 1 and table.kind != "inp":
        first = rest[0]
        counting = len(first.words) > 3 and (np.diff(first.values) == 1).all()
        if _is_distinct(first) and counting and first.values[0] in (0, 1):
            layout.id = rest.pop(0)
    if history and not names:
        layout.covariates = {column.name: column for column in rest}
        return layout
    if not history:
        if not rest:
            raise DataError(f"{table.name} has no column left for the history. Check frequency=.")
        narrow = [_is_symbol(word, request.broods) for word in rest[0].words]
        wide = table.kind != "inp" and len(rest) > 1 and sum(narrow) > len(narrow) / 2
        width = 1
        if wide:
            width = (
                len(rest)
                - len(names)
                - (request.n_groups if request.groups and not frequencies else 0)
            )
            guess = table.kind == "file" and not (request.broods or request.groups or frequencies)
            if guess and request.occasions:
                width -= width == len(request.occasions) + 1
            elif guess and width > 0:
                width -= _ends_in_frequency(table, rest[:width])
        layout.history, rest = rest[: max(width, 1)], rest[max(width, 1) :]
    spare = len(rest) - len(names)
    allowed = {0} if frequencies else {request.n_groups} if request.groups else {0, 1}
    if table.kind == "inp" and names and not frequencies:
        allowed = {request.n_groups}
    if spare not in allowed or any(np.isnan(c.values).all() for c in rest[:spare]):
        raise _undeclared(table, request, len(rest))
    layout.frequencies = frequencies or rest[:spare]
    for column in layout.frequencies:
        column.name = "frequency"
    for name, column in zip(names, rest[spare:], strict=True):
        column.name = name
        layout.covariates[name] = column
    return layout


def _from_headed(table: Table, request: Request) -> Layout:
    """The format of E-SURGE and U-CARE, whose header gives each column's role."""
    roles: dict[str, list[Column]] = {"H": [], "S": [], "RC": [], "COV": []}
    for column in table.columns:
        found = _HEADED.fullmatch(column.name)
        if not found or (found[1].upper().endswith("COV") and not found[2].strip()):
            raise DataError(
                f"{table.name}: the header has {column.name!r} where the headed format has H:, "
                "S:, RC:, COV:name or $COV:name, with no space after the colon."
            )
        roles[found[1].upper().lstrip("$")].append(column)
        column.name = found[2].strip() or column.name
        if found[1].startswith("$"):
            column.content = pd.Series(column.texts(), dtype="str")
    if len(roles["RC"]) > 1:
        raise DataError(f"{table.name} has several columns RC:. Keep one.")
    named = [split_name(column.name) for column in roles["H"]]
    groups = request.groups
    if len(roles["S"]) > 1 and not groups:
        titles = [column.name for column in roles["S"]]
        groups = {
            "group": titles if len(set(titles)) == len(titles) else [*range(1, len(titles) + 1)]
        }
    return Layout(
        roles["H"],
        [parts[1] for parts in named if parts] if len(named) > 1 and all(named) else None,
        roles["S"],
        groups,
        removed=next(iter(roles["RC"]), None),
        covariates={column.name: column for column in roles["COV"]},
    )


def _refuse_other_table(table: Table) -> None:
    keys = {"id" if key(name) in IDS else key(name) for name in table.names}
    for names, kind in _OTHER_TABLES.items():
        if keys.issuperset(names):
            raise DataError(f"{table.name} has no history, and appears to hold {kind}.")


def _occasion_columns(table: Table, free: list[Column], request: Request) -> dict[Any, Column]:
    """The columns, one for each occasion, that hold the history."""
    by_key = {key(column.name): column for column in free}
    labels = request.occasions or []
    if len(labels) > 1 and all(isinstance(x, str) and key(x) in by_key for x in labels):
        return {label: by_key[key(label)] for label in labels}
    ranked: dict[tuple[int, int], list[dict[Any, Column]]] = {}
    for stem, family in families(free).items():
        symbols = sum(_holds_symbols(column, request.broods) for column in family.values())
        if len(family) > 1 and (symbols > len(family) / 2 or stem in _STEMS or not stem):
            rank = (symbols > len(family) / 2, 2 if not stem else stem in _STEMS)
            ranked.setdefault(rank, []).append(family)
    if not ranked or {"released", "lastcaught"} & set(by_key):
        _refuse_other_table(table)
    if not ranked:
        raise DataError(
            f"{table.name} has no history: no column 'ch' or 'history', and no columns such as "
            f"1981, y1981 or year_1981. Its columns are {listing(map(repr, table.names))}. Name "
            "the history's column, or a list with a column for each occasion, in history=."
        )
    best, *rivals = ranked[max(ranked)]
    if rivals:
        a, b = ([column.name for column in family.values()] for family in (best, rivals[0]))
        raise DataError(
            f"{table.name}: the occasions could be {listing(a, 3)} or {listing(b, 3)}. List the "
            "right columns in history=."
        )
    _refuse_strays(table, free, best, request)
    return best


def _refuse_strays(
    table: Table, free: list[Column], best: dict[Any, Column], request: Request
) -> None:
    """Refuse a column that looks like one more occasion, but is named unlike the others."""
    numbers = [label for label in best if not isinstance(label, str)]
    positions = [free.index(column) for column in best.values()]
    for at, column in enumerate(free):
        found = re.search(r"\d{1,9}", column.name)
        if not found or not numbers or at in positions or column.name in (request.covariates or []):
            continue
        number, between = int(found[0]), min(positions) < at < max(positions)
        near = numbers[0] - 1 <= number <= numbers[-1] + 1 and number not in numbers
        if near and (between or number > 1800) and _holds_symbols(column, request.broods):
            raise DataError(
                f"{table.name}: column {column.name!r} looks like an occasion, but is not named "
                f"like {best[numbers[0]].name!r}. Rename it, or list the occasions in history=."
            )


def _by_name(table: Table, request: Request) -> Layout:
    frequencies = [table.column(name, "frequency") for name in names_of(request.frequency)]
    groups = {n: v for n, v in request.groups.items() if not table.find({key(n)}, "groups")}
    if len(frequencies) > 1 and not groups:
        groups = {"group": [column.name for column in frequencies]}
    elif groups and not frequencies:
        frequencies = [table.column(spell(v), "groups") for v in next(iter(groups.values()))]
    elif not frequencies and (found := table.find(FREQUENCY, "frequency")):
        frequencies = [found]
    free = [column for column in table.columns if column not in frequencies]
    layout = Layout(
        [table.column(n, "history") for n in names_of(request.history)], None, frequencies, groups
    )
    if layout.history:
        named = [split_name(column.name) for column in layout.history]
        family = families(layout.history).get(named[0][0], {}) if named[0] else {}
        if len(family) == len(named) > 1:
            label = {column: label for label, column in family.items()}
            layout.labels = [label[column] for column in layout.history]
        elif len(named) > 1:
            layout.labels = [column.name for column in layout.history]
    elif found := table.find(HISTORY, "history"):
        layout.history = [found]
    elif len(table.columns) == 1:
        layout.history = free
    else:
        by_label = _occasion_columns(table, free, request)
        layout.history, layout.labels = list(by_label.values()), list(by_label)
    free = [column for column in free if column not in layout.history]
    ids = [c for c in free if (key(c.name) in IDS or not c.name) and _is_distinct(c)]
    named_id = [column for column in free if key(column.name) == "id"]
    layout.id = next(iter(named_id or [c for c in ids if c.name] or ids), None)
    if layout.id and not _is_distinct(layout.id):
        row = int(pd.Series(layout.id.codes).duplicated().argmax())
        warn(
            f"{table.place(row)} repeats the id {layout.id.texts()[row]!r}. Each row is read as a "
            "different animal; for a row per capture, use read_captures.",
            DataWarning,
        )
    if not request.broods:
        layout.removed = next((column for column in free if key(column.name) == "removed"), None)
    if request.covariates is not None:
        layout.covariates = {name: table.column(name, "covariates") for name in request.covariates}
        return layout
    for column in free:
        if column not in (layout.id, layout.removed) and column not in [
            c for c in ids if not c.name
        ]:
            layout.covariates[column.name or "column_1"] = column
        if key(column.name) in _PERHAPS_FREQUENCY and not frequencies:
            warn(
                f"Column {column.name!r} is read as a covariate. If it counts the animals that "
                f"share a row, pass frequency={column.name!r}; if not, list it in covariates=.",
                DataWarning,
            )
    return layout


def arrange(table: Table, request: Request) -> Layout:
    """Give each column of a table its part."""
    layout = None
    declared = request.history is not None or request.frequency is not None
    if table.note and not declared and not (table.kind == "inp" and request.groups):
        layout = _from_note(table, table.note, request)
    if layout is None:
        if not table.headed:
            layout = _by_position(table, request)
        elif any(name.upper().startswith("H:") for name in table.names):
            layout = _from_headed(table, request)
        else:
            layout = _by_name(table, request)
    sizes = {len(values) for values in layout.groups.values()}
    if sizes and sizes != {len(layout.frequencies)}:
        raise DataError(
            f"{table.name} has {len(layout.frequencies)} frequency columns, and groups= names "
            f"{max(sizes)}. Give one value for each column."
        )
    if not layout.history:
        raise DataError(f"{table.name} has no column left for the history. Check frequency=.")
    names = [*layout.groups, *layout.covariates]
    if len(set(names)) < len(names):
        raise DataError(f"A group and a covariate have the same name, among {listing(names)}.")
    return layout
