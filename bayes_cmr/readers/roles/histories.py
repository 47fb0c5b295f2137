"""The roles of the columns in a table that has a row for each history."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.data import names
from bayes_cmr.data.note import Note
from bayes_cmr.errors import DataError, DataWarning, listing, warn
from bayes_cmr.readers.labels import families, split_name
from bayes_cmr.readers.roles.contents import holds_symbols, is_distinct, numbers_the_rows
from bayes_cmr.readers.roles.positions import by_position
from bayes_cmr.readers.roles.request import HEADED, STEMS, HistoryRoles, Request, names_of
from bayes_cmr.readers.tables.columns import Column
from bayes_cmr.readers.tables.table import Table
from bayes_cmr.text import key, spell

_OTHER_TABLES = {
    ("firstfound", "lastpresent"): "nest-survival data: read it with read_nests",
    ("id", "year", "dead"): "a row for each encounter, with deaths: read it with read_fates",
    ("id", "date", "dead"): "a row for each encounter, with deaths: read it with read_fates",
    ("release", "released"): "an m-array: read it with read_marray",
    ("lastcaught",): "recaptures tallied by the occasion of last capture, which are not histories",
    ("m", "r"): "summary statistics: give the table to an estimator in bayes_cmr.classical",
    ("id", "year"): "a row for each capture: read it with read_captures",
    ("id", "date"): "a row for each capture: read it with read_captures",
}


def _from_note(table: Table, note: Note, request: Request) -> HistoryRoles | None:
    """The layout of a table that this package wrote, unless its occasions were since changed."""
    if table.kind == "inp" and len(table.columns) == len(note.columns):
        table.rename(note.columns)
    added = [c for c in table.columns if c.name not in note.columns]
    needed = [
        *note.history,
        note.frequency,
        *(name for own in note.varying.values() for name in own),
    ]
    stale = any(not (split_name(c.name) or ("?",))[0] for c in added)
    if stale or not note.history or not set(needed) <= set(table.names):
        if note.intervals or note.states:
            warn(
                f"{table.name} no longer has the columns that it was written with, so its "
                "intervals and the names of its states are not restored.",
                DataWarning,
            )
        return None
    by_name = {column.name: column for column in table.columns}
    n_groups = len(next(iter(note.groups.values()), []))
    kept = [name for name in [*note.covariates, *(c.name for c in added)] if name in by_name]
    return HistoryRoles(
        [by_name[name] for name in note.history],
        note.occasions or None,
        table.columns[1 : 1 + n_groups] or [by_name[note.frequency]],
        note.groups,
        id=by_name.get(note.id) if note.id else None,
        covariates={name: by_name[name] for name in request.covariates or kept if name in by_name},
        note=note,
    )


def _from_headed(table: Table, request: Request) -> HistoryRoles:
    """The format of E-SURGE and U-CARE, whose header gives each column's role."""
    roles: dict[str, list[Column]] = {"H": [], "S": [], "RC": [], "COV": []}
    for column in table.columns:
        found = HEADED.fullmatch(column.name)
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
    return HistoryRoles(
        roles["H"],
        [parts[1] for parts in named if parts] if len(named) > 1 and all(named) else None,
        roles["S"],
        groups,
        removed=next(iter(roles["RC"]), None),
        covariates={column.name: column for column in roles["COV"]},
    )


def _refuse_other_table(table: Table) -> None:
    keys = {"id" if key(name) in names.MARK else key(name) for name in table.names}
    for needed, kind in _OTHER_TABLES.items():
        if keys.issuperset(needed):
            raise DataError(f"{table.name} has no history, and appears to hold {kind}.")


def _occasion_columns(table: Table, free: list[Column], request: Request) -> dict[Any, Column]:
    """The columns, one for each occasion, that hold the history."""
    by_key = {key(column.name): column for column in free}
    labels = request.occasions or []
    if len(labels) > 1 and all(isinstance(x, str) and key(x) in by_key for x in labels):
        return {label: by_key[key(label)] for label in labels}
    ranked: dict[tuple[int, int], list[dict[Any, Column]]] = {}
    for stem, family in families(free).items():
        symbols = sum(holds_symbols(column, request.broods) for column in family.values())
        if len(family) > 1 and (symbols > len(family) / 2 or stem in STEMS or not stem):
            rank = (symbols > len(family) / 2, 2 if not stem else stem in STEMS)
            ranked.setdefault(rank, []).append(family)
    if not ranked or {"released", "lastcaught"} & set(by_key):
        _refuse_other_table(table)
    if not ranked:
        likely = [column.name for column in free if holds_symbols(column, request.broods)]
        raise DataError(
            f"{table.name} has no history: no column 'ch' or 'history', and no columns such as "
            f"1981, y1981 or year_1981. Its columns are {listing(map(repr, table.names))}. Name "
            "the history's column, or a list with a column for each occasion, in history="
            + (f"{likely}, if those are they." if len(likely) > 1 else ".")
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
        if near and (between or number > 1800) and holds_symbols(column, request.broods):
            raise DataError(
                f"{table.name}: column {column.name!r} looks like an occasion, but is not named "
                f"like {best[numbers[0]].name!r}. Rename it, or list the occasions in history=."
            )


def _counts_animals(table: Table, column: Column, request: Request) -> bool:
    """Whether a column called frequency is that of histories, and not that of a transmitter."""
    values = np.abs(column.values)
    others = [x for x in table.columns if x is not column and key(x.name) not in names.HISTORY]
    marks = [x for x in others if is_distinct(x) and (key(x.name) in names.MARK or x.is_text)]
    if len(values) < 2 or not (values > 1).all():
        return True
    narrow = is_distinct(column) and values.min() >= 20 and values.max() < 1.25 * values.min()
    # Our own files have the exact name freq, behind a column for each occasion.
    ours = column.name == "freq" and not table.find(names.HISTORY, "history")
    counts = ours or not (marks and (narrow or (values % 1 > 0).any()))
    named = [x for x in marks if key(x.name) in names.MARK and not numbers_the_rows(x)]
    if column.name in (request.covariates or []):
        return counts and not (narrow or named)
    if not counts or named or (narrow and len(values) > 4):
        reading, remedy = "the number of animals that share a row", "list it in covariates="
        if not counts:
            reading, remedy = "a measurement of one animal", f"pass frequency={column.name!r}"
        warn(f"Column {column.name!r} is read as {reading}. If it is not, {remedy}.", DataWarning)
    return counts


def _frequencies(table: Table, request: Request) -> tuple[list[Column], dict[str, list[Any]]]:
    """The columns of frequencies, and the groups that they stand for."""
    columns = [table.column(name, "frequency") for name in names_of(request.frequency)]
    groups = {n: v for n, v in request.groups.items() if not table.find({key(n)}, "groups")}
    if len(columns) > 1 and not groups:
        groups = {"group": [column.name for column in columns]}
    elif groups and not columns:
        columns = [table.column(spell(v), "groups") for v in next(iter(groups.values()))]
    elif not columns and (found := table.find(names.FREQUENCY, "frequency")):
        columns = [found] if _counts_animals(table, found, request) else []
    return columns, groups


def _history(table: Table, free: list[Column], request: Request) -> tuple[list[Column], Any]:
    """The columns of the history, and the occasions that their names give."""
    if columns := [table.column(name, "history") for name in names_of(request.history)]:
        family = next(iter(families(columns).values()), {})
        label = {column: label for label, column in family.items()}
        if len(family) < len(columns):
            label = {column: column.name for column in columns}
        return columns, [label[column] for column in columns] if len(columns) > 1 else None
    if found := table.find(names.HISTORY, "history"):
        return [found], None
    if len(table.columns) == 1:
        return free, None
    by_label = _occasion_columns(table, free, request)
    return list(by_label.values()), list(by_label)


def _mark(table: Table, free: list[Column]) -> Column | None:
    """The column called id; or else one whose name suggests a mark, and whose rows all differ."""
    marks = [x for x in free if (key(x.name) in names.MARK or not x.name) and is_distinct(x)]
    called_id = [column for column in free if key(column.name) == "id"]
    mark = next(iter(called_id or [column for column in marks if column.name] or marks), None)
    if mark and not is_distinct(mark):
        row = int(pd.Series(mark.codes).duplicated().argmax())
        warn(
            f"{table.place(row)} repeats the id {mark.texts()[row]!r}. Each row is read as a "
            "different animal; for a row per capture, use read_captures.",
            DataWarning,
        )
    return mark


def _by_name(table: Table, request: Request) -> HistoryRoles:
    frequencies, groups = _frequencies(table, request)
    free = [column for column in table.columns if column not in frequencies]
    roles = HistoryRoles(*_history(table, free, request), frequencies, groups)
    free = [column for column in free if column not in roles.history]
    roles.id, roles.guessed = _mark(table, free), request.history is None
    if not request.broods:
        roles.removed = next((column for column in free if key(column.name) == "removed"), None)
    row_names = [column for column in free if not column.name and is_distinct(column)]
    free = [column for column in free if column not in (roles.id, roles.removed, *row_names)]
    if request.covariates is None:
        roles.covariates = {column.name or "column_1": column for column in free}
    else:
        roles.covariates = {name: table.column(name, "covariates") for name in request.covariates}
    roles.spare = [x for x in free if not request.covariates or x not in roles.covariates.values()]
    return roles


def decide(table: Table, request: Request) -> HistoryRoles:
    """Give each column of a table its role."""
    roles = None
    declared = request.history is not None or request.frequency is not None
    if table.note and not declared and not (table.kind == "inp" and request.groups):
        roles = _from_note(table, table.note, request)
    if roles is None:
        if not table.headed:
            roles = by_position(table, request)
        elif any(name.upper().startswith("H:") for name in table.names):
            roles = _from_headed(table, request)
        else:
            roles = _by_name(table, request)
    sizes = {len(values) for values in roles.groups.values()}
    if sizes and sizes != {len(roles.frequencies)}:
        raise DataError(
            f"{table.name} has {len(roles.frequencies)} frequency columns, and groups= names "
            f"{max(sizes)}. Give one value for each column."
        )
    if not roles.history:
        raise DataError(f"{table.name} has no column left for the history. Check frequency=.")
    if twice := roles.groups.keys() & roles.covariates.keys():
        raise DataError(f"A group and a covariate have the same name: {listing(twice)}.")
    return roles
