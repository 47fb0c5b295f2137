"""The readers of tables that have a row for each history."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.arrays import Array
from bayes_cmr.data.broods import Broods, settle_hatched
from bayes_cmr.data.histories import Histories
from bayes_cmr.data.note import Note
from bayes_cmr.data.occasions import as_list, resolve_occasions
from bayes_cmr.data.periods import resolve_timing
from bayes_cmr.errors import DataError, DataWarning, warn
from bayes_cmr.readers import mark, plausibility, symbols
from bayes_cmr.readers.covariates import gather_varying, read_covariate, read_group, stack
from bayes_cmr.readers.roles import leftovers
from bayes_cmr.readers.roles.histories import decide
from bayes_cmr.readers.roles.request import HistoryRoles, Request, check_groups, names_of
from bayes_cmr.readers.tables.columns import warn_of_twins
from bayes_cmr.readers.tables.table import Table, load

#: The fields of the data that say when its occasions were.
type Timed = dict[str, Any]


@dataclass
class _Reading:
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


def _request(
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


def _timing(n: int, labels: Any, intervals: Any, note: Note | None, periods: Any = None) -> Timed:
    """That of `n` occasions: as the caller gave it, or else as the note of a written table has."""
    if periods is not None or not (note and note.periods and labels == note.occasions):
        return resolve_timing(n, labels, intervals, periods)
    timing = resolve_timing(n, note.periods[::2], intervals, note.periods[1::2])
    return timing | {"occasions": tuple(labels)}


def _plain_timing(n: int, labels: Any, intervals: Any, _: Note | None) -> Timed:
    return dict(
        zip(("occasions", "intervals"), resolve_occasions(n, labels, intervals), strict=True)
    )


def _read(
    source: Any,
    request: Request,
    intervals: Any,
    pad: bool,
    timing: Callable[..., Timed],
    **file: Any,
) -> _Reading:
    fields = 1 + request.n_groups + len(request.covariates or [])
    table = load(source, request.score, parse=partial(mark.parse, fields), **file)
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
    return _Reading(table, roles, cells, found, rows, frequency, rest)


def _refuse_never_caught(reading: _Reading, codes: Array) -> None:
    never = np.flatnonzero(~(codes > 0).any(axis=1))
    if not never.size:
        return
    columns = [column.name for column in reading.roles.history]
    code = f"frame[frame[{columns[0]!r}].astype(str).str.strip('0.') != '']"
    if len(columns) > 1:
        cells = f"frame.rename(columns=str)[{columns}].fillna(0)"
        code = f"frame[~{cells}.isin([0, '0', '.']).all(axis=1)]"
    remedy = f", or filter a DataFrame with {code}" if reading.table.headed else ""
    raise DataError(
        f"The animal in {reading.place(never[0])} was never caught, and a history needs at least "
        "one capture. If the rows are sites, these are occupancy data, which this package does not "
        f"model. {leftovers.stray_occasions(reading.table, reading.roles)} Drop the rows that "
        f"are all zeros ({never.size} here): delete them from the file{remedy}.".replace("  ", " ")
    )


def _doubt(reading: _Reading, codes: Array, undeclared: bool, broods: bool = False) -> None:
    """The checks that histories and brood counts share."""
    if undeclared and len(reading.roles.history) == 1 and reading.table.kind != "inp":
        symbols.refuse_rounded(reading.roles.history[0])
    leftovers.doubt_history_table(reading.table, reading.roles, codes > 0, broods)


def read_histories(
    source: Any,
    *,
    groups: Any = None,
    covariates: Any = None,
    history: Any = None,
    frequency: Any = None,
    occasions: Any = None,
    intervals: Any = None,
    periods: Any = None,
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
        A MARK ``.inp`` file, the headed format (``H: S: $COV:sex``), delimited text or a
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
    periods : list of int, optional
        For a robust design: the number of visits in each primary period, such as ``[3, 3, 4]``.
        `occasions` and `intervals` then describe the periods. MARK's intervals, with a 0 between
        the visits of a period, say the same.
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
    given = request.occasions
    if periods is not None:  # the labels are not those of the columns
        periods = as_list(periods, "periods")
        known = all(isinstance(size, Integral) for size in periods)
        request = replace(request, occasions=None, n_columns=sum(periods) if known else None)

    def timing(n: int, labels: Any, intervals: Any, note: Note | None) -> Timed:
        return _timing(n, labels if given is None else given, intervals, note, periods)

    reading = _read(source, request, intervals, pad, timing, sheet=sheet, encoding=encoding)
    roles, found = reading.roles, reading.symbols
    named = roles.note.states if roles.note else {}
    if named and set(found) <= {*named, "0", "."}:
        limits.check(len(named), limits.STATES, "states", "Pool some of them.")
        used, states = list(named), list(named.values())
    else:
        used = states = symbols.find_states(reading.cells, found, roles.history)
        warn_of_twins(states, "The history")
    codes = symbols.to_states(reading.cells, found, used)[reading.rows]
    lost = reading.frequency < 0
    if roles.removed:
        lost |= roles.removed.flags()[reading.rows]
    _refuse_never_caught(reading, codes)
    name, counts = reading.table.name, reading.fields["counts"]
    undeclared = roles.labels is None and occasions is None and periods is None
    if undeclared and intervals is None:
        plausibility.refuse_lookalikes(name, codes, counts, lost, states, reading.place)
    _doubt(reading, codes, undeclared and not (pad and intervals is not None))
    if not named:
        plausibility.warn_of_deaths(name, codes, counts * ~lost, states)
        plausibility.warn_if_never_missed(name, codes, counts)
    return Histories.from_codes(codes, lost=lost, states=tuple(states), **reading.fields)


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
    reading = _read(source, request, intervals, pad, _plain_timing, sheet=sheet, encoding=encoding)
    codes = symbols.to_counts(reading.cells, reading.symbols)[reading.rows]
    _doubt(reading, codes, reading.roles.labels is None and occasions is None, broods=True)
    codes = settle_hatched(codes, reading.fields["occasions"], reading.place, initial)
    return Broods.from_codes(codes, **reading.fields)
