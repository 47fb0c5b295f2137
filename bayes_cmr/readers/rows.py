"""Cutting a table with a row for each history into its parts, whatever the histories mean."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.arrays import Array
from bayes_cmr.data.occasions import as_list
from bayes_cmr.errors import DataError, DataWarning, warn
from bayes_cmr.readers import mark, symbols
from bayes_cmr.readers.covariates import gather_varying, read_covariate, read_group, stack
from bayes_cmr.readers.roles.histories import decide
from bayes_cmr.readers.roles.request import HistoryRoles, Request, check_groups, names_of
from bayes_cmr.readers.tables.table import Table, load

#: The fields of the data that say when its occasions were.
type Timed = dict[str, Any]


@dataclass
class Reading:
    """A table cut into its parts. Each of `rows` is a row of the table with one group's count."""

    table: Table
    roles: HistoryRoles
    cells: Array
    symbols: list[str]
    rows: Array
    frequency: Array
    fields: dict[str, Any]

    def place(self, row: int) -> str:
        """Where one of `rows` stands in the source."""
        at = int(self.rows[row])
        place, ids = self.table.place(at), self.fields["ids"]
        if self.table.kind in ("file", "inp") and not place.endswith(f" {at + 1}"):
            place += f" (row {at + 1} of the data)"
        place = place.replace("Row", "row", 1) if place.startswith("Row") else place
        return place if ids is None else f"{ids[row]!r}, {place}"


def request_of(
    broods: bool, groups: Any, covariates: Any, history: Any, frequency: Any, occasions: Any
) -> Request:
    names = None if covariates is None else [str(name) for name in names_of(covariates)]
    if names and len(set(names)) < len(names):
        raise DataError(f"covariates= names a column twice: {names}.")
    labels = None if occasions is None else as_list(occasions, "occasions")
    return Request(broods, check_groups(groups), names, history, frequency, labels)


def _frequencies(table: Table, roles: HistoryRoles) -> tuple[Array, Array, Array]:
    """The row, the group and the signed count of every frequency that is not zero."""
    n = len(table.columns[0].codes)
    found = [column.whole("a frequency", signed=True) for column in roles.frequencies]
    matrix = np.column_stack(found or [np.ones(n)])
    sizes = np.abs(matrix).clip(max=1e200).sum(axis=1)
    limits.check(
        sizes.sum(),
        limits.ANIMALS,
        "animals",
        f"Check the frequencies: the largest is at {table.place(int(sizes.argmax()))}.",
    )
    rows, group = np.nonzero(matrix)
    if not rows.size:
        raise DataError(f"{table.name} holds no animals: every frequency is 0.")
    if not sizes.all() and roles.covariates and not table.headed:
        warn(
            f"{table.place(int(sizes.argmin()))} has a frequency of 0 and adds no animal "
            f"({np.sum(sizes == 0):,} such rows). If the next column is the frequency of another "
            "group, and no covariate, declare it in groups=.",
            DataWarning,
        )
    return rows, group, matrix[rows, group].astype(np.int64)


def load_rows(source: Any, request: Request, **file: Any) -> Table:
    """A source whose text may be MARK's records."""
    return load(source, request.score, parse=partial(mark.parse, request.n_fields), **file)


def read_rows(
    table: Table, request: Request, intervals: Any, pad: bool, timing: Callable[..., Timed]
) -> Reading:
    """`timing` takes the number of columns in a history, their labels, intervals and the note."""
    request = replace(request, groups=request.groups or check_groups(table.stated.get("groups")))
    roles = decide(table, request)
    note = roles.note
    rows, group, frequency = _frequencies(table, roles)
    labels = request.occasions if request.occasions is not None else roles.labels
    if len(roles.history) > 1:
        cells, found = symbols.from_columns(roles.history, request.broods)
    else:
        n = request.n_columns if labels is None else len(labels)
        if n is None and pad and intervals is not None:
            n = np.size(intervals) + 1
        cells, found = symbols.from_strings(
            roles.history[0], request.broods, n, pad, table.kind == "inp"
        )
    if cells.shape[1] < 2:
        raise DataError(
            f"{table.place(0)}: the history has one occasion, and survival needs two. If column "
            f"{roles.history[0].name!r} is not the history, name the right one with history=."
        )
    if intervals is None:
        intervals = (note and note.intervals) or table.stated.get("intervals")
    timed = timing(cells.shape[1], labels, intervals, note)
    occasions = timed["occasions"]
    own = {name: read_covariate(column, note) for name, column in roles.covariates.items()}
    if note:
        varying = {
            name: stack([table.column(title, "covariates") for title in titles])
            for name, titles in note.varying.items()
            if len(titles) == len(occasions)
        }
    else:
        varying = gather_varying(own, roles.labels or occasions)
    covariates = {name: read_group(name, v, group, note) for name, v in roles.groups.items()}
    covariates |= {name: values.take(rows).reset_index(drop=True) for name, values in own.items()}
    if note and set(covariates) <= set(note.covariates):
        covariates = {name: covariates[name] for name in note.covariates if name in covariates}
    changing = [x for titles in (note.varying.values() if note else ()) for x in titles]
    kept = [*roles.covariates.values(), *(x for x in table.columns if x.name in changing)]
    ids = roles.id.texts() if roles.id else table.ids
    rest = {
        "counts": np.abs(frequency),
        "covariates": pd.DataFrame(covariates, index=range(len(rows))),
        **timed,
        "varying": {name: values[rows] for name, values in varying.items()},
        "ids": None if ids is None else ids[rows],
        "simulated": bool(note and note.simulated),
        "roles": table.account(roles.by_role() | {"covariates": kept}),
    }
    return Reading(table, roles, cells, found, rows, frequency, rest)
