"""Giving each column of a table its part, by its name wherever it has one."""

import re
from typing import Any

import pandas as pd

from bayes_cmr.data.columns import Column, key, spell
from bayes_cmr.data.layout import (
    FREQUENCY,
    HEADED,
    HISTORY,
    IDS,
    STEMS,
    Layout,
    Request,
    holds_symbols,
    is_distinct,
    names_of,
)
from bayes_cmr.data.note import Note
from bayes_cmr.data.occasions import families, split_name
from bayes_cmr.data.positions import by_position
from bayes_cmr.data.table import Table
from bayes_cmr.errors import DataError, DataWarning, listing, warn

_PERHAPS_FREQUENCY = {"n", "count", "counts", "number", "nanimals", "nbroods", "effectif"}
_OTHER_TABLES = {
    ("firstfound", "lastpresent"): "nest-survival data, for which this package has no model",
    ("release", "released"): "an m-array: read it with read_marray",
    ("lastcaught",): "recaptures tallied by the occasion of last capture, which are not histories",
    ("m", "r"): "summary statistics: give the table to an estimator in bayes_cmr.classical",
    ("id", "year"): "a row for each capture: read it with read_captures",
    ("id", "date"): "a row for each capture: read it with read_captures",
}


def _from_note(table: Table, note: Note, request: Request) -> Layout | None:
    """The layout of a table that this package wrote, unless its occasions were since changed."""
    if table.kind == "inp" and len(table.columns) == len(note.columns):
        table.rename(note.columns)
    added = [c for c in table.columns if c.name not in note.columns]
    needed = [
        *note.history,
        note.frequency,
        *(name for names in note.varying.values() for name in names),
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
    return Layout(
        [by_name[name] for name in note.history],
        note.occasions or None,
        table.columns[1 : 1 + n_groups] or [by_name[note.frequency]],
        note.groups,
        id=by_name.get(note.id) if note.id else None,
        covariates={name: by_name[name] for name in request.covariates or kept if name in by_name},
        note=note,
    )


def _from_headed(table: Table, request: Request) -> Layout:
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
        symbols = sum(holds_symbols(column, request.broods) for column in family.values())
        if len(family) > 1 and (symbols > len(family) / 2 or stem in STEMS or not stem):
            rank = (symbols > len(family) / 2, 2 if not stem else stem in STEMS)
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
        if near and (between or number > 1800) and holds_symbols(column, request.broods):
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
    ids = [c for c in free if (key(c.name) in IDS or not c.name) and is_distinct(c)]
    named_id = [column for column in free if key(column.name) == "id"]
    layout.id = next(iter(named_id or [c for c in ids if c.name] or ids), None)
    if layout.id and not is_distinct(layout.id):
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
            layout = by_position(table, request)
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
