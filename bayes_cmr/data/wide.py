"""The readers of tables that have a row for each history."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.arrays import Array
from bayes_cmr.data import symbols
from bayes_cmr.data.broods import Broods, settle_hatched
from bayes_cmr.data.columns import warn_of_twins
from bayes_cmr.data.covariates import gather_varying, read_covariate, read_group, stack
from bayes_cmr.data.histories import Histories
from bayes_cmr.data.layout import Layout, Request, check_groups, names_of
from bayes_cmr.data.lookalikes import refuse_lookalikes, warn_of_deaths
from bayes_cmr.data.occasions import as_list, resolve_occasions
from bayes_cmr.data.roles import arrange
from bayes_cmr.data.table import Table, load
from bayes_cmr.errors import DataError, DataWarning, warn


@dataclass
class _Reading:
    """A table cut into its parts. Each of `rows` is a row of the table with one group's count."""

    table: Table
    layout: Layout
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


def _request(
    broods: bool, groups: Any, covariates: Any, history: Any, frequency: Any, occasions: Any
) -> Request:
    names = None if covariates is None else [str(name) for name in names_of(covariates)]
    if names and len(set(names)) < len(names):
        raise DataError(f"covariates= names a column twice: {names}.")
    labels = None if occasions is None else as_list(occasions, "occasions")
    return Request(broods, check_groups(groups), names, history, frequency, labels)


def _frequencies(table: Table, layout: Layout) -> tuple[Array, Array, Array]:
    """The row, the group and the signed count of every frequency that is not zero."""
    n = len(table.columns[0].codes)
    found = [column.whole("a frequency", signed=True) for column in layout.frequencies]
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
    if not sizes.all() and layout.covariates and not table.headed:
        warn(
            f"{table.place(int(sizes.argmin()))} has a frequency of 0 and adds no animal "
            f"({np.sum(sizes == 0):,} such rows). If the next column is the frequency of another "
            "group, and no covariate, declare it in groups=.",
            DataWarning,
        )
    return rows, group, matrix[rows, group].astype(np.int64)


def _read(source: Any, request: Request, intervals: Any, pad: bool, **file: Any) -> _Reading:
    fields = 1 + request.n_groups + len(request.covariates or [])
    table = load(source, request.score, fields=fields, **file)
    layout = arrange(table, request)
    note = layout.note
    rows, group, frequency = _frequencies(table, layout)
    labels = request.occasions if request.occasions is not None else layout.labels
    if len(layout.history) > 1:
        cells, found = symbols.from_columns(layout.history, request.broods)
    else:
        n = None if labels is None else len(labels)
        if n is None and pad and intervals is not None:
            n = np.size(intervals) + 1
        cells, found = symbols.from_strings(
            layout.history[0], request.broods, n, pad, table.kind == "inp"
        )
    if cells.shape[1] < 2:
        raise DataError(
            f"{table.place(0)}: the history has one occasion, and survival needs two. If column "
            f"{layout.history[0].name!r} is not the history, name the right one with history=."
        )
    if intervals is None and note and note.intervals:
        intervals = note.intervals
    occasions, intervals = resolve_occasions(cells.shape[1], labels, intervals)
    own = {name: read_covariate(column, note) for name, column in layout.covariates.items()}
    if note:
        varying = {
            name: stack([table.column(title, "covariates") for title in titles])
            for name, titles in note.varying.items()
            if len(titles) == len(occasions)
        }
    else:
        varying = gather_varying(own, layout.labels or occasions)
    covariates = {name: read_group(name, v, group, note) for name, v in layout.groups.items()}
    covariates |= {name: values.take(rows).reset_index(drop=True) for name, values in own.items()}
    if note and set(covariates) <= set(note.covariates):
        covariates = {name: covariates[name] for name in note.covariates if name in covariates}
    ids = layout.id.texts() if layout.id else table.ids
    rest = {
        "counts": np.abs(frequency),
        "covariates": pd.DataFrame(covariates, index=range(len(rows))),
        "occasions": occasions,
        "intervals": intervals,
        "varying": {name: values[rows] for name, values in varying.items()},
        "ids": None if ids is None else ids[rows],
        "simulated": bool(note and note.simulated),
    }
    return _Reading(table, layout, cells, found, rows, frequency, rest)


def read_histories(
    source: Any,
    *,
    groups: Any = None,
    covariates: Any = None,
    history: Any = None,
    frequency: Any = None,
    occasions: Any = None,
    intervals: Any = None,
    pad: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Histories:
    """Read capture histories from a MARK file or a table.

    In a history, 0 is not caught, 1 (or a state: a digit or a letter) is caught, and ``.``, NA or
    an empty cell is not surveyed. A negative frequency means not released after the last capture.

    Parameters
    ----------
    source : path, open file, DataFrame, 2-D array or list of str
        A MARK ``.inp`` file, the headed format (``H: S: $COV:sex``), delimited text or an xlsx
        workbook. In a table the history is a column ``ch`` or ``history``, or a column for each
        occasion (``1981``, ``y1981``, ``year_1981``); ``freq`` counts the animals that share a
        row, ``id`` names them, ``removed`` marks losses, and other columns are covariates.
    groups : dict, optional
        The group of each frequency column, such as ``{"sex": ["M", "F"]}``.
    covariates : list of str, optional
        Without a header, names for the last columns. With one, the columns to keep.
    history : str, int or list, optional
        The history's column, or one for each occasion: by name, or by number from 1.
    frequency : str, int or list, optional
        The column of frequencies, or one for each group. -1 is the last column.
    occasions : sequence, optional
        A label for each occasion. By default those in the header, or 1, 2, ...
    intervals : sequence of float, optional
        The time from each occasion to the next. By default the differences of numeric labels.
    pad : bool
        Restore the leading zeros that a spreadsheet dropped, up to the number of `occasions` or
        else the length of the longest history.
    sheet : str, optional
        The sheet to read, where a workbook has several tables.
    encoding : str, optional
        The encoding of a file that is not in UTF-8, UTF-16 or Windows-1252.

    Returns
    -------
    Histories

    Raises
    ------
    DataError
        If the source is damaged, ambiguous or of another kind. The message gives the line.

    Examples
    --------
    >>> data = read_histories(["101 3 0;", "110 1 -2;"], groups={"sex": ["M", "F"]})
    >>> data.n_animals, data.query("sex == 'F'").n_animals
    (6, 2)
    """
    request = _request(False, groups, covariates, history, frequency, occasions)
    reading = _read(source, request, intervals, pad, sheet=sheet, encoding=encoding)
    layout, found = reading.layout, reading.symbols
    named = layout.note.states if layout.note else {}
    if named and set(found) <= {*named, "0", "."}:
        limits.check(len(named), limits.STATES, "states", "Pool some of them.")
        used, states = list(named), list(named.values())
    else:
        used = states = symbols.find_states(reading.cells, found, layout.history)
        warn_of_twins(states, "The history")
    codes = symbols.to_states(reading.cells, found, used)[reading.rows]
    lost = reading.frequency < 0
    if layout.removed:
        lost |= layout.removed.flags()[reading.rows]
    never = np.flatnonzero(~(codes > 0).any(axis=1))
    if never.size:
        raise DataError(
            f"The animal in {reading.place(never[0])} was never caught, and a history needs at "
            f"least one capture. Drop the rows that are all zeros ({never.size} here): delete "
            "them from the file, or filter a DataFrame with frame[frame.ch.str.strip('0.') != '']."
        )
    if layout.labels is None and occasions is None and intervals is None:
        refuse_lookalikes(reading.table.name, codes, reading.fields["counts"], lost, states)
    if not named:
        warn_of_deaths(reading.table.name, codes, reading.fields["counts"] * ~lost, states)
    return Histories._build(codes, lost=lost, states=tuple(states), **reading.fields)


def read_broods(
    source: Any,
    *,
    groups: Any = None,
    covariates: Any = None,
    history: Any = None,
    frequency: Any = None,
    occasions: Any = None,
    intervals: Any = None,
    initial: Literal["first", "max"] = "first",
    pad: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Broods:
    """Read counts of the young in broods.

    In a MARK file, and wherever the history is one string, each occasion has two digits and
    ``..`` is not sampled. The sign of a frequency means nothing.

    Parameters
    ----------
    source : path, open file, DataFrame, 2-D array or list of str
        A row for each brood, in any layout that `read_histories` takes. For a row for each
        count, use `read_captures` with ``count=``.
    groups, covariates, history, frequency, occasions, intervals, pad, sheet, encoding
        As in `read_histories`.
    initial : {"first", "max"}
        Whether the number hatched is a brood's first count, or its largest, as in MARK.

    Returns
    -------
    Broods

    Raises
    ------
    DataError
        If the source cannot be read, or a count is above the number hatched.

    Examples
    --------
    >>> broods = read_broods(["0302..01", "020203.."], initial="max")
    >>> broods.codes.tolist()
    [[3, 2, -1, 1], [3, 2, 3, -1]]
    """
    request = _request(True, groups, covariates, history, frequency, occasions)
    reading = _read(source, request, intervals, pad, sheet=sheet, encoding=encoding)
    codes = symbols.to_counts(reading.cells, reading.symbols)[reading.rows]
    codes = settle_hatched(codes, reading.fields["occasions"], reading.place, initial)
    return Broods._build(codes, **reading.fields)
