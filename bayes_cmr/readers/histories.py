"""The readers of tables that have a row for each history."""

from dataclasses import replace
from numbers import Integral
from typing import Any, Literal

import numpy as np

from bayes_cmr import limits
from bayes_cmr.arrays import Array
from bayes_cmr.data.broods import Broods, settle_hatched
from bayes_cmr.data.histories import Histories
from bayes_cmr.data.note import Note
from bayes_cmr.data.occasions import as_list, resolve_occasions
from bayes_cmr.data.periods import resolve_timing
from bayes_cmr.errors import DataError
from bayes_cmr.readers import plausibility, summaries, symbols
from bayes_cmr.readers.roles import leftovers
from bayes_cmr.readers.rows import Reading, Timed, load_rows, read_rows, request_of
from bayes_cmr.readers.tables.columns import warn_of_twins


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


def _refuse_never_caught(reading: Reading, codes: Array) -> None:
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


def _doubt(reading: Reading, codes: Array, undeclared: bool, broods: bool = False) -> None:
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
    request = request_of(False, groups, covariates, history, frequency, occasions)
    given = request.occasions
    if periods is not None:  # the labels are not those of the columns
        periods = as_list(periods, "periods")
        known = all(isinstance(size, Integral) for size in periods)
        request = replace(request, occasions=None, n_columns=sum(periods) if known else None)

    def timing(n: int, labels: Any, intervals: Any, note: Note | None) -> Timed:
        return _timing(n, labels if given is None else given, intervals, note, periods)

    table = load_rows(source, request, sheet=sheet, encoding=encoding)
    if history is None:
        summaries.refuse_matrix(table)
    reading = read_rows(table, request, intervals, pad, timing)
    roles, found = reading.roles, reading.symbols
    if roles.note and roles.note.form:
        raise DataError(f"{table.name} holds fates. Read it with read_fates, or read_nests.")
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
    request = request_of(True, groups, covariates, history, frequency, occasions)
    table = load_rows(source, request, sheet=sheet, encoding=encoding)
    reading = read_rows(table, request, intervals, pad, _plain_timing)
    codes = symbols.to_counts(reading.cells, reading.symbols)[reading.rows]
    _doubt(reading, codes, reading.roles.labels is None and occasions is None, broods=True)
    codes = settle_hatched(codes, reading.fields["occasions"], reading.place, initial)
    return Broods.from_codes(codes, **reading.fields)
