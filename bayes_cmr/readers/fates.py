"""The reader of live encounters and deaths."""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.data import names
from bayes_cmr.data.fates import (
    ALIVE,
    DEAD,
    ENCOUNTERS,
    NESTS,
    PAIRS,
    Fates,
    check_fates,
    resolve_intervals,
)
from bayes_cmr.data.records import NOT_SURVEYED
from bayes_cmr.errors import DataError, DataWarning, listing, warn
from bayes_cmr.readers import summaries, symbols
from bayes_cmr.readers.encounters import Encounters, covariates_of, header_score, losses, sort_rows
from bayes_cmr.readers.fate_times import assign_fates
from bayes_cmr.readers.roles import captures, leftovers, outcomes
from bayes_cmr.readers.roles.request import Request
from bayes_cmr.readers.rows import Reading, Timed, read_rows, request_of
from bayes_cmr.readers.tables.table import Table, load
from bayes_cmr.text import key

_REVERSED = " If the column is coded the other way, say which value is a death in dead_if=."


def _digits(reading: Reading) -> Array:
    """(rows, 2 x occasions) of 0, 1 and -1 for a dot."""
    for symbol in set(reading.symbols) - {"0", "1", "."}:
        row = int((reading.cells == reading.symbols.index(symbol)).any(axis=1).argmax())
        raise DataError(
            f"{reading.table.place(row)}: the history holds {symbol!r}, and live and dead pairs "
            "have only 0 and 1. For states, use read_histories."
        )
    digits = symbols.to_states(reading.cells, reading.symbols, ["1"])[reading.rows]
    if (dotted := (digits[:, 1::2] < 0).any(axis=1)).any():
        warn(
            f"A dot for a death, as in {reading.place(int(dotted.argmax()))}, is read as 0. If "
            "nobody collected recoveries in an interval, fix its r at 0.",
            DataWarning,
        )
    return digits


def _doubt_rounding(reading: Reading) -> None:
    """A spreadsheet keeps 15 digits. Zeros after the sixteenth could be its doing."""
    column = reading.roles.history[0]
    if reading.table.kind != "inp" and len(column.words[0]) > 16:
        try:
            symbols.refuse_rounded(column)
        except DataError as error:
            warn(f"{error} If the histories are right, ignore this.", DataWarning)


def _from_pairs(table: Table, request: Request, intervals: Any, pad: bool) -> Fates:
    given = request.occasions

    def timing(n: int, labels: Any, intervals: Any, note: Any) -> Timed:
        if n % 2:
            raise DataError(
                f"The histories in {table.name} have {n} digits, and need two for each occasion: "
                "alive, then dead. For live captures alone, use read_histories."
            )
        own = resolve_intervals(n // 2, given or (labels if note else None), intervals)
        return dict(zip(("occasions", "intervals"), own, strict=True))

    request = replace(request, occasions=None, n_columns=2 * len(given) if given else None)
    reading = read_rows(table, request, intervals, pad, timing)
    roles, digits = reading.roles, _digits(reading)
    check_fates(digits[:, ::2] > 0, digits[:, 1::2] > 0, reading.fields["occasions"], reading.place)
    _doubt_rounding(reading)
    leftovers.doubt_history_table(table, roles, digits > 0, False)
    codes = np.column_stack([digits[:, ::2], np.zeros(len(digits), dtype=np.int8)])
    codes[:, 1:][digits[:, 1::2] > 0] = DEAD
    lost = (reading.frequency < 0) | (
        roles.removed.flags()[reading.rows] if roles.removed else False
    )
    form = ENCOUNTERS if roles.note and roles.note.form == ENCOUNTERS else PAIRS
    return Fates.from_codes(codes, lost=lost, form=form, **reading.fields)


def _check_deaths(rows: Encounters, dead: Array) -> None:
    """Refuse a death that is not its animal's last row, or is its only one."""
    n_animals, deaths = len(rows.ids), np.flatnonzero(dead)
    for a, b in pairwise(deaths.tolist()):
        if rows.animal[a] == rows.animal[b]:
            raise DataError(
                f"Animal {rows.name(a)} dies twice: in {rows.place(a)} and in {rows.place(b)}. "
                "Delete one row; a mark that was used again needs a new id." + _REVERSED
            )
    death = np.full(n_animals, -1)
    death[rows.animal[deaths]] = deaths
    own = death[rows.animal]
    for k in np.flatnonzero((own >= 0) & (rows.moment > rows.moment[own])).tolist():
        raise DataError(
            f"Animal {rows.name(k)} is dead in {rows.place(own[k])}, but seen alive later in "
            f"{rows.place(k)}. Correct one of the two; a mark that was used again needs a new id."
            + _REVERSED
        )
    for k in deaths[np.bincount(rows.animal, ~dead, n_animals)[rows.animal[deaths]] == 0]:
        raise DataError(
            f"Animal {rows.name(k)} is dead in {rows.place(k)}, and has no row in which it was "
            "marked alive. Add that row; or if each row has two times, name them in time= and end=."
        )


def _mark_unsurveyed(codes: Array, labels: Any) -> None:
    """Where animals are met alive again, an occasion without any live row was not surveyed."""
    empty = np.flatnonzero(~(codes[:, :-1] == ALIVE).any(axis=0))
    if empty.size and ((codes == ALIVE).sum(axis=1) > 1).any():
        codes[:, empty] = np.where(codes[:, empty] == DEAD, DEAD, NOT_SURVEYED)
        warn(
            f"No animal was met alive at {listing(labels[t] for t in empty)}, which is taken as no "
            "survey of the living. If there was one, list every occasion in occasions=.",
            DataWarning,
        )


def _row_for_each_end(table: Table, named: dict[str, Any], end: Any) -> Table:
    """From a row for each animal, to one for its marking and one for its `end`, if it has one."""
    last, outcome = table.column(end, "end"), None
    if named["time"] is None:
        raise DataError("With end=, name the column of the time of marking too, in time=.")
    if named["dead"] is not None or any(map(outcomes.is_outcome, set(table.names) - {last.name})):
        outcome = outcomes.find_outcome(table, named["dead"], "dead")
    has_end = ~last.blank[last.codes]
    dead = has_end if outcome is None else outcomes.deaths(outcome, named["dead_if"])
    for row in np.flatnonzero(dead & ~has_end).tolist():
        raise DataError(
            f"{table.place(row)}: the animal died, and {last.name!r} is empty. Fill it in."
        )
    source = np.append(np.arange(len(dead)), np.flatnonzero(has_end))
    time = table.column(named["time"], "time")
    columns = {
        x.name: x.texts()[source] for x in table.columns if x.name and x not in (last, outcome)
    }
    columns[time.name] = np.append(time.texts(), last.texts()[has_end])
    columns["dead"] = np.append(0 * dead, dead[has_end])
    longer = load(pd.DataFrame(columns), lambda _: 0)
    longer.name, longer.place = table.name, lambda row: table.place(int(source[row]))
    for column in longer.columns:
        column.place, column.separator = longer.place, time.separator
    return longer


def _from_encounters(table: Table, named: dict[str, Any], keep: Any, **timing: Any) -> Fates:
    outcome = outcomes.find_outcome(table, named["dead"], "dead")
    roles = captures.decide(table, named["id"], named["time"], {"dead": outcome.name}, keep)
    dead = outcomes.deaths(outcome, named["dead_if"])
    for column in (x for x in roles.spare if key(x.name) in names.COUNT):
        warn(
            f"Each row is read as one animal, and {column.name!r} as a covariate. If it counts "
            "animals, give a recovery matrix instead; if not, list it in covariates=.",
            DataWarning,
        )
    if dead.all():
        raise DataError(f"Every row of {table.name} is a death. Add a row for each marking.")
    bins = assign_fates(roles.time, dead, **timing)
    labels, intervals = resolve_intervals(len(bins.labels), bins.labels, bins.intervals)
    rows = sort_rows(table, roles.mark, bins.occasion, bins.moment, labels)
    dead = dead[rows.rows]
    _check_deaths(rows, dead)
    live = leftovers.Sightings(rows.rows[~dead], rows.animal[~dead], rows.occasion[~dead])
    leftovers.doubt_capture_table(roles.spare, live)
    codes = np.zeros(rows.shape, dtype=np.int8)
    codes[rows.animal, rows.occasion + dead] = np.where(dead, DEAD, ALIVE)
    if isinstance(timing["occasions"], str | None):
        _mark_unsurveyed(codes, labels)
    fields: dict[str, Any] = {
        "occasions": labels,
        "intervals": intervals,
        "ids": rows.ids,
        "form": ENCOUNTERS,
    }
    fields |= {"lost": losses(rows, roles.special.get("removed"))}
    fields |= {"roles": table.account(roles.by_role()), **covariates_of(rows, roles.covariates)}
    return Fates.from_codes(codes, **fields)


def read_fates(
    source: Any,
    *,
    groups: Any = None,
    covariates: Any = None,
    occasions: Any = None,
    intervals: Any = None,
    history: Any = None,
    frequency: Any = None,
    id: str | int | None = None,
    time: Any = None,
    end: str | int | None = None,
    dead: str | int | None = None,
    dead_if: Any = None,
    dayfirst: bool | None = None,
    pad: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Fates:
    """Read marked animals with their live encounters and their deaths.

    Parameters
    ----------
    source : path, open file, DataFrame or list of str
        One of three. MARK's LDLD histories, with two digits for each occasion: met alive on it,
        and reported dead in the interval after it. A recovery matrix, as MARK writes it or with
        the columns ``year``, ``ringed`` and one for each year. Or a table with a row for each
        encounter: a mark, a year or date, and a column for death.
    groups, covariates, history, frequency, pad, sheet, encoding
        As in `read_histories`. The groups of a recovery matrix are its blocks.
    occasions : optional
        A label for each occasion. For a table of encounters, as in `read_captures`.
    intervals : sequence of float, optional
        The length of the interval after each occasion, the last included.
    id, time, dayfirst
        For a table of encounters, as in `read_captures`.
    end : str, optional
        For a table with a row for each animal: the column of the time at which it was found dead
        or last known alive. `time` is then that of marking. Without a column of fates, every end
        is a death.
    dead : str, optional
        Its column that is 1, yes or ``dead`` where the animal was found dead. By default the one
        called ``dead``, ``fate``, ``status`` or the like.
    dead_if : value or list, optional
        The values in that column that mean a death. All others then mean alive.

    Returns
    -------
    Fates

    Raises
    ------
    DataError
        If a record cannot be read, or has two deaths, or a sighting after its death.

    Examples
    --------
    >>> read_fates(["100100 3;", "101000 5;"]).codes.tolist()
    [[1, 0, 2, 0], [1, 1, 0, 0]]
    """
    named = {"id": id, "time": time, "dead": dead, "dead_if": dead_if}
    request, of_encounters = (
        request_of(False, groups, covariates, history, frequency, None),
        header_score(id, time, {"dead": dead}),
    )

    def score(cells: list[str]) -> int:
        ringed = 3 * any(key(cell[:100]) in summaries.RINGED for cell in cells)
        return request.score(cells) + of_encounters(cells) + ringed

    table = load(
        source,
        score,
        parse=partial(summaries.parse, request.n_fields),
        sheet=sheet,
        encoding=encoding,
    )
    if end is not None:
        table, named = (
            _row_for_each_end(table, named, end),
            named | {"dead": "dead", "dead_if": None},
        )
    keys = {key(name) for name in table.names}
    if "lastchecked" in keys or (table.note and table.note.form == NESTS):
        raise DataError(f"{table.name} appears to hold nests. Read it with read_nests.")
    has_history = history is not None or table.note or keys & names.HISTORY or not table.headed
    is_matrix = not has_history and not keys & names.MARK and summaries.is_matrix(table)
    is_named = any(x is not None for x in named.values())
    if is_named or not (has_history or is_matrix or len(keys) == 1):
        if not (is_named or keys & names.MARK):
            summaries.refuse_unnamed_matrix(table)
        if (
            groups is not None
            or frequency is not None
            or keys & names.FREQUENCY - set(map(key, covariates or ()))
        ):
            raise DataError(
                f"Each row of {table.name} is read as one encounter of one animal, so it can have "
                "no frequencies. For a transmitter's frequency, list the column in covariates=."
            )
        timing = {"occasions": occasions, "intervals": intervals, "dayfirst": dayfirst}
        return _from_encounters(table, named, covariates, **timing)
    request = request_of(False, groups, covariates, history, frequency, occasions)
    if not is_matrix:
        return _from_pairs(table, request, intervals, pad)
    table, years, roles = summaries.from_matrix(table)
    request = replace(request, occasions=request.occasions or years)
    return replace(_from_pairs(table, request, intervals, pad), roles=roles)
