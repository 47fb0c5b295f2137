"""The roles in a table without a header, which only the order of its columns can tell."""

import numpy as np

from bayes_cmr.errors import DataError, DataWarning, warn
from bayes_cmr.readers.roles.contents import is_symbol, numbers_the_rows
from bayes_cmr.readers.roles.request import HistoryRoles, Request, names_of
from bayes_cmr.readers.tables.columns import Column
from bayes_cmr.readers.tables.table import Table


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


def by_position(table: Table, request: Request) -> HistoryRoles:
    """Without a header: the history, a frequency for each group, then the covariates."""
    names = request.covariates or []
    frequencies = [table.column(name, "frequency") for name in names_of(request.frequency)]
    history = [table.column(name, "history") for name in names_of(request.history)]
    rest = [column for column in table.columns if column not in history + frequencies]
    roles = HistoryRoles(history, None, frequencies, request.groups)
    may_have_ids = not history and len(rest) > 1 and table.kind != "inp"
    if may_have_ids and len(rest[0].words) > 3 and numbers_the_rows(rest[0]):
        roles.id = rest.pop(0)
    if history and not names:
        roles.covariates = {column.name: column for column in rest}
        return roles
    if not history:
        if not rest:
            raise DataError(f"{table.name} has no column left for the history. Check frequency=.")
        narrow = [is_symbol(word, request.broods) for word in rest[0].words]
        numbers = rest[0].typed is not None and rest[0].typed.dtype.kind in "iuf"
        wide = table.kind != "inp" and len(rest) > 1 and (numbers or np.mean(narrow) > 0.5)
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
        roles.history, rest = rest[: max(width, 1)], rest[max(width, 1) :]
    spare = len(rest) - len(names)
    allowed = {0} if frequencies else {request.n_groups} if request.groups else {0, 1}
    if table.kind == "inp" and names and not frequencies:
        allowed = {request.n_groups}
    if spare not in allowed or any(np.isnan(c.values).all() for c in rest[:spare]):
        raise _undeclared(table, request, len(rest))
    roles.frequencies = frequencies or rest[:spare]
    for column in roles.frequencies:
        column.name = "frequency"
    for name, column in zip(names, rest[spare:], strict=True):
        column.name = name
        roles.covariates[name] = column
    return roles
