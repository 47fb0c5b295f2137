"""The reader of nests, whose fate is known only between visits."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.arrays import Array
from bayes_cmr.data import names
from bayes_cmr.data.fates import ALIVE, DEAD, NESTS, Fates
from bayes_cmr.errors import DataError, DataWarning, listing, warn
from bayes_cmr.readers import mark
from bayes_cmr.readers.binning import holds_dates
from bayes_cmr.readers.covariates import read_covariate, read_group
from bayes_cmr.readers.roles import contents, outcomes
from bayes_cmr.readers.roles.request import check_groups, names_of
from bayes_cmr.readers.tables.columns import Column
from bayes_cmr.readers.tables.dates import drop_clock, read_dates
from bayes_cmr.readers.tables.grid import Score
from bayes_cmr.readers.tables.table import Table, delimited, load
from bayes_cmr.text import key

#: The day found, the last day alive, and the last day checked.
_DAYS = (
    {"firstfound", "found", "dayfound", "datefound", "founddate", "discovered", "firstseen"},
    {"lastpresent", "lastalive", "lastactive", "lastseenalive", "lastdayalive", "lastseen"},
    {"lastchecked", "lastcheck", "lastvisit", "lastvisited", "lastdaychecked", "checked"},
)

type Roles = dict[str, list[Column]]


def _parse(text: str, name: str, kind: str, score: Score) -> Table:
    bare, comments = mark.uncommented(text, name)
    bare, groups = mark.take_groups(bare, mark.NESTS)
    if not (groups or mark.is_inp(bare, name)):
        return delimited(text, name, kind, score)
    grid = mark.records_of(bare, name)
    if not len(grid):
        raise DataError(f"{name} holds no data: it has no records.")
    table = mark.as_table(grid, name, comments)
    table.stated["group"] = mark.groups_of(grid, groups)
    return table


def _by_position(table: Table, covariates: list[str]) -> Roles:
    """MARK's order: three days, the fate, the frequency, and the covariates."""
    columns, n_own = table.columns, len(table.columns) - len(covariates)
    if n_own != 5 and (n_own != 4 or table.kind == "inp"):
        raise DataError(
            f"{table.place(0)} has {len(columns)} values, and covariates= names {len(covariates)}. "
            "A nest has five: the day found, the last day alive, the last day checked, its fate "
            "and a frequency. Name any that follow with covariates=[...]. For live and dead pairs, "
            "use read_fates."
        )
    own = ["found", "last alive", "last checked", "fate", "frequency"]
    table.rename(own[:n_own] + covariates)
    return {
        "days": columns[:3],
        "fate": columns[3:4],
        "frequency": columns[4:n_own],
        "covariates": columns[n_own:],
    }


def _day_columns(table: Table, declared: Any) -> list[Column]:
    """Those that the caller named, or that their names or else their contents give away."""
    if declared is not None or (table.note and table.note.form == NESTS):
        columns = [table.column(x, "days") for x in (names_of(declared) or table.note.history[:3])]  # type: ignore[union-attr]
        if len(columns) != 3:
            raise DataError("days= takes three columns: found, last seen alive, and last checked.")
        return columns
    named = [table.find(own, "days") for own in _DAYS]
    if all(named):
        return [column for column in named if column]
    dated = [column for column in table.columns if holds_dates(column)]
    whole = [
        x for x in table.columns if contents.holds_whole_numbers(x, 0, 2_000) and len(x.words) > 2
    ]
    likely = [x.name for x in dated or whole if not contents.numbers_the_rows(x)][:3]
    example = f"as in days={likely}" if len(likely) == 3 else "with days="
    raise DataError(
        f"Say which columns of {table.name} hold the day found, the last day alive and the last "
        f"day checked, {example}. Its columns are {listing(map(repr, table.names))}. For a row for "
        "each visit, use read_fates."
    )


def _by_name(table: Table, days: Any, fate: Any, covariates: list[str] | None) -> Roles:
    roles = {"days": _day_columns(table, days)}
    written = table.note.history[3] if table.note and table.note.form == NESTS else None
    roles["fate"] = [outcomes.find_outcome(table, written if fate is None else fate, "fate")]
    free = [x for x in table.columns if x.name and x not in roles["days"] + roles["fate"]]
    others = [
        x
        for x in free
        if x.name not in (covariates or (table.note and table.note.covariates) or ())
    ]
    roles["frequency"] = [x for x in others if key(x.name) in names.FREQUENCY][:1]
    roles["mark"] = [x for x in others if key(x.name) in names.MARK][:1]
    free = [column for column in free if column not in roles["frequency"] + roles["mark"]]
    for column in (x for x in others if key(x.name) in names.COUNT and not roles["frequency"]):
        warn(
            f"Each row is read as one nest. If {column.name!r} counts the nests that share a row, "
            "name it 'freq'; if not, list it in covariates=.",
            DataWarning,
        )
    roles["covariates"] = (
        free if covariates is None else [table.column(x, "covariates") for x in covariates]
    )
    return roles


def _days(columns: list[Column], dayfirst: bool | None) -> Array:
    """(3, rows) of day numbers or of dates."""
    for column in columns:
        column.refuse(
            column.blank, "gives no day. Fill it in; if the nest lived, with its last day."
        )
    if not any(map(holds_dates, columns)):
        return (
            np.array([x.whole("a day", signed=True) for x in columns])
            .clip(-1e9, 1e9)
            .astype(np.int64)
        )
    # All three together settle whether the day or the month comes first.
    n = len(columns[0].codes)
    codes, words = pd.factorize(np.concatenate([column.texts() for column in columns]))
    joined = Column(
        listing(x.name for x in columns), lambda k: columns[0].place(k % n), (codes, list(words))
    )
    drop_clock(joined)
    return read_dates(joined, dayfirst)[joined.codes].reshape(3, n)


def _failures(fate: Column, dead_if: Any) -> Array:
    failed = outcomes.deaths(fate, dead_if)
    if dead_if is None and outcomes.is_guessed(fate):
        warn(
            f"In column {fate.name!r}, 1 or yes is read as a failure. Confirm that with "
            "dead_if=1; and if it is a success, with dead_if=0.",
            DataWarning,
        )
    return failed


def _doubt_days(days: Array) -> None:
    if days.dtype.kind == "M":
        if np.diff(np.unique(days), prepend=days.min()).max() > np.timedelta64(150, "D"):
            warn(
                "The dates span several seasons, and time and trend run on through them all. For a "
                "trend within the season give day numbers, and the year as a covariate.",
                DataWarning,
            )
    elif days.min() > 300 and np.isin(days % 100, range(1, 32)).all() and np.ptp(days // 100):
        warn(
            f"The days are read as numbers, from {days.min()} to {days.max()}. If they are a month "
            "and a day, write whole dates.",
            DataWarning,
        )


def _check(table: Table, days: Array, failed: Array, ids: Array | None) -> None:
    found, alive, checked = days
    faults = {
        "was last seen alive on {1}, before it was found on {0}": alive < found,
        "was last seen alive on {1}, after it was found to have failed on {2}": failed
        & (checked < alive),
        "was last seen alive on {1}, after it was last checked on {2}": checked < alive,
        "has failed, but was alive at its last check on {2}. Or see dead_if=": failed
        & (checked == alive),
    }
    for fault, rows in faults.items():
        if rows.any():
            row = int(rows.argmax())
            nest = "the nest" if ids is None else f"nest {ids[row]!r}"
            raise DataError(
                f"{table.place(row)}: {nest} {fault.format(*days[:, row])}. Correct the record "
                f"({rows.sum()} such in all)."
            )


def _codes(days: Array, failed: Array) -> tuple[Array, list[Any]]:
    """The codes, with a column for every day; and those days."""
    first, last = days.min(), np.where(failed, days[2], days[1]).max()
    found, alive, checked = (days - first).astype(np.int64)
    n_days = int((last - first).astype(np.int64)) + 1
    remedy = "For several years, give days of the season, and the year as a covariate."
    limits.check(n_days, limits.OCCASIONS, "days", remedy)
    limits.check(n_days * len(found), limits.CELLS, "nests times days", remedy)
    day = np.arange(n_days)
    codes = (ALIVE * ((day >= found[:, None]) & (day <= alive[:, None]))).astype(np.int8)
    codes[failed, checked[failed]] = DEAD
    labels = first + day
    return codes, list(map(str, labels)) if labels.dtype.kind == "M" else labels.tolist()


def _groups(table: Table, groups: Any) -> dict[str, pd.Series]:
    """The blocks of a MARK file, as covariates."""
    group, factors = table.stated.get("group", np.ones(1, dtype=int)), check_groups(groups)
    numbers, place = np.unique(group, return_inverse=True)
    if not factors and len(numbers) > 1:
        factors = {"group": list(map(str, numbers))}
    if any(
        len(labels) != len(numbers) or "group" not in table.stated for labels in factors.values()
    ):
        raise DataError(
            f"{table.name} has {len(numbers)} of MARK's groups. Give groups= a label for each."
        )
    return {name: read_group(name, labels, place, None) for name, labels in factors.items()}


def read_nests(
    source: Any,
    *,
    covariates: Any = None,
    groups: Any = None,
    days: Any = None,
    fate: str | int | None = None,
    dead_if: Any = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Fates:
    """Read nests, or radio-tagged animals that are checked on uneven days, for `known_fate`.

    Every day is an occasion, so survival is daily. `age` counts from the day found.

    Parameters
    ----------
    source : path, open file, DataFrame or list of str
        A row for each nest: the day found, the last day alive, the last day checked, and its fate
        (1 is failed). In MARK's format a frequency follows, and then the covariates. A table has
        day numbers or dates, in columns such as ``FirstFound, LastPresent, LastChecked, Fate``.
    covariates : list of str, optional
        Without a header, names for the last columns. With one, the columns to keep.
    groups : dict, optional
        Labels for the groups of a MARK file, such as ``{"habitat": ["grass", "wetland"]}``.
    days : list of str, optional
        The three columns of days, where their names do not tell.
    fate : str, optional
        The column of fates.
    dead_if : value or list, optional
        The values in it that mean a failure. All others then mean that the nest lived.
    dayfirst, sheet, encoding
        As in `read_captures`.

    Returns
    -------
    Fates

    Raises
    ------
    DataError
        If a record cannot be read, or its days are out of order.

    Examples
    --------
    >>> read_nests(["1 3 3 0 1;", "2 2 4 1 1;"]).codes.tolist()
    [[1, 1, 1, 0], [0, 1, 0, 2]]
    """
    asked = {key(name) for name in names_of(days) + names_of(fate) if isinstance(name, str)}

    def score(cells: list[str]) -> int:
        keys = {key(cell) for cell in cells if len(cell) < 100}
        return 2 * sum(bool(keys & own) for own in (*_DAYS, asked)) + any(
            map(outcomes.is_outcome, keys)
        )

    table = load(source, score, parse=_parse, sheet=sheet, encoding=encoding)
    kept = None if covariates is None else [str(name) for name in names_of(covariates)]
    roles = _by_name(table, days, fate, kept) if table.headed else _by_position(table, kept or [])
    ids = roles["mark"][0].texts() if roles.get("mark") else table.ids
    if ids is not None and table.headed and (again := pd.Index(ids).duplicated()).any():
        place = table.place(int(again.argmax()))
        warn(
            f"{place} repeats the nest {ids[again.argmax()]!r}. Each row is read as another nest.",
            DataWarning,
        )
    visits, failed = _days(roles["days"], dayfirst), _failures(roles["fate"][0], dead_if)
    _check(table, visits, failed, ids)
    _doubt_days(visits)
    codes, occasions = _codes(visits, failed)
    counts = (
        roles["frequency"][0].whole("a frequency") if roles["frequency"] else np.ones(len(codes))
    )
    limits.check(counts.sum(), limits.ANIMALS, "nests", "Check the frequencies.")
    own = _groups(table, groups) | {
        x.name: read_covariate(x, table.note) for x in roles["covariates"]
    }
    data = Fates.from_codes(
        codes,
        counts=counts,
        covariates=pd.DataFrame(own, index=range(len(codes))),
        occasions=occasions,
        intervals=np.ones(len(occasions) - 1).tolist(),
        ids=ids,
        form=NESTS,
        simulated=bool(table.note and table.note.simulated),
        roles=table.account(roles),
    )
    return data.take(np.flatnonzero(counts))
