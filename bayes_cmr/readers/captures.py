"""The reader of tables that have a row for each capture."""

from typing import Any, Literal, overload

import numpy as np

from bayes_cmr import limits
from bayes_cmr.arrays import Array
from bayes_cmr.data.broods import Broods, settle_hatched
from bayes_cmr.data.histories import Histories
from bayes_cmr.data.occasions import resolve_occasions
from bayes_cmr.data.records import NOT_SURVEYED
from bayes_cmr.errors import DataError, DataWarning, warn
from bayes_cmr.readers import plausibility
from bayes_cmr.readers.binning import assign, assign_visits
from bayes_cmr.readers.encounters import Encounters, covariates_of, header_score, losses, sort_rows
from bayes_cmr.readers.roles import leftovers
from bayes_cmr.readers.roles.captures import CaptureRoles, decide
from bayes_cmr.readers.tables.columns import Column, warn_of_twins
from bayes_cmr.readers.tables.dates import drop_clock, is_date
from bayes_cmr.readers.tables.table import load
from bayes_cmr.text import NO_LABEL


def _states(captures: Encounters, column: Column | None) -> tuple[Array, tuple[str, ...]]:
    """Each sorted row's code, and the states' labels."""
    if column is None:
        return np.ones(len(captures.rows), dtype=np.int8), ("1",)
    column.refuse([word in NO_LABEL for word in column.words], "is no state. Fill it in.")
    limits.check(len(column.words), limits.STATES, "states", "Pool some of them.")
    warn_of_twins(column.words, f"Column {column.name!r}")
    numeric = np.isfinite(column.values).all()
    order = np.argsort(column.values if numeric else np.array(column.words), kind="stable")
    codes = (order.argsort() + 1).astype(np.int8)[column.codes[captures.rows]]
    clash = np.flatnonzero(captures.repeat & (codes != np.roll(codes, 1)))
    if clash.size:
        k = clash[0]
        raise DataError(
            f"Animal {captures.name(k)} is in two states at occasion "
            f"{captures.occasions[captures.occasion[k]]}: see {captures.place(k - 1)} and "
            f"{captures.place(k)}. Keep one of the rows, or use shorter occasions."
        )
    return codes, tuple(column.words[k] for k in order)


def _when(roles: CaptureRoles, **given: Any) -> tuple[Array, Array, dict[str, Any]]:
    """Each row's occasion and place in time, and the fields of the data that describe those."""
    time = roles.time
    if is_date(time.words[0]):
        drop_clock(time)
    if period := roles.special.get("period"):
        visit, timing = assign_visits(period, time, **given)
        return visit, visit, timing
    bins = assign(time, broods="count" in roles.special, **given)
    if len(bins.labels) < 2:
        raise DataError(
            f"Every capture is on occasion {bins.labels[0]} of {time.name!r}, and survival needs "
            "two. Check time=, or divide the study with occasions=."
        )
    occasions, intervals = resolve_occasions(len(bins.labels), bins.labels, bins.intervals)
    timing = {"occasions": occasions, "intervals": intervals}
    return bins.occasion[time.codes], bins.moment[time.codes], timing


def _warn_of_repeats(captures: Encounters, outcome: str) -> None:
    if n := int(captures.repeat.sum()):
        k = int(captures.repeat.argmax())
        warn(
            f"{n:,} duplicate {'row repeats' if n == 1 else 'rows repeat'} an id within one "
            f"occasion, first {captures.name(k)} at {captures.occasions[captures.occasion[k]]} "
            f"({captures.place(k)}). {outcome}",
            DataWarning,
        )


def _brood_counts(captures: Encounters, column: Column, initial: str) -> Array:
    counts = column.whole("a count of young", blanks=True)[captures.rows]
    column.refuse(
        column.values > limits.BROOD_SIZE,
        f"is more than the limit of {limits.BROOD_SIZE} young in a brood. Check the count.",
    )
    codes = np.full(captures.shape, NOT_SURVEYED, dtype=np.int8)
    counts = np.nan_to_num(counts, nan=NOT_SURVEYED).astype(np.int8)
    np.maximum.at(codes, (captures.animal, captures.occasion), counts)

    def place(brood: int) -> str:
        k = int(np.searchsorted(captures.animal, brood))
        return f"{captures.name(k)} (first counted in {captures.place(k)})"

    return settle_hatched(codes, captures.occasions, place, initial)


@overload
def read_captures(source: Any, *, count: None = None, **options: Any) -> Histories: ...
@overload
def read_captures(source: Any, *, count: str | int, **options: Any) -> Broods: ...
def read_captures(  # type: ignore[misc]
    source: Any,
    *,
    id: str | int | None = None,
    time: str | int | list[Any] | None = None,
    occasions: Any = None,
    intervals: Any = None,
    period: str | int | None = None,
    state: str | int | None = None,
    removed: str | int | None = None,
    covariates: Any = None,
    count: str | int | None = None,
    initial: Literal["first", "max"] = "first",
    dayfirst: bool | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Histories | Broods:
    """Read a table with a row for each capture, or for each count of a brood.

    Captures of one animal within one occasion count once, with a warning. A column that is the
    same wherever an animal has it becomes a covariate. A numeric column that changes, such as
    ``mass``, goes to ``.varying``, and its first value to the covariate ``first_mass``.

    Parameters
    ----------
    source : path, open file or DataFrame
        Delimited text, a workbook or a table.
    id : str, optional
        The column that names the animal. By default the one called ``id``, ``band``, ``ring``,
        ``tag`` or the like. Columns of a table without a header are numbered from 1.
    time : str or list, optional
        The column of years, dates or labels; or the three of a year, a month and a day.
        By default ``time``, ``year``, ``date`` or the like.
    occasions : sequence, dict or {"year", "month", "day"}, optional
        The years or labels that were surveyed; the date on which each occasion starts; each
        occasion's first and last day, as in ``{2001: ("2001-10-01", "2002-03-31"), ...}``; or a
        unit of the calendar. By default each time that has a capture. No capture may fall outside.
    intervals : sequence of float, optional
        The time from each occasion to the next. By default the differences of numeric labels.
        Between dates it is in years, or in days if some are under half a year apart.
    period : str, optional
        For a robust design: the column of primary periods, which `occasions` and `intervals` then
        describe. Each `time` that has a capture in a period is one of its visits.
    state : str, optional
        The column of sites or stages, for `multistate`.
    removed : str, optional
        The column that is true (1, yes) where the animal was not released. By default the one
        called ``removed``, if there is one.
    covariates : list of str, optional
        The other columns to keep. By default all of them.
    count : str, optional
        The column with the number of young seen. The result is then brood counts, in which a
        brood with no row for an occasion was not sampled.
    initial : {"first", "max"}
        With `count`, whether the number hatched is a brood's first count or its largest.
    dayfirst : bool, optional
        Whether 01/02/2001 is the first of February. Needed only if no date settles it.
    sheet, encoding : str, optional
        As in `read_histories`.

    Returns
    -------
    Histories or Broods

    Raises
    ------
    DataError
        If a row cannot be read or placed, or an animal is caught after its removal.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"band": ["A", "B", "A"], "year": [2001, 2002, 2003]})
    >>> read_captures(table, id="band", time="year").codes.tolist()
    [[1, 0, 1], [0, 1, 0]]
    """
    if count is not None and any(x is not None for x in (state, removed, period)):
        raise DataError("Brood counts have no states, removals or periods. Leave those out.")
    special = {"period": period, "state": state, "removed": removed, "count": count}
    table = load(source, header_score(id, time, special), sheet=sheet, encoding=encoding)
    roles = decide(table, id, time, special, covariates)
    role, others = roles.special, roles.covariates
    occasion, moment, timing = _when(
        roles, occasions=occasions, intervals=intervals, dayfirst=dayfirst
    )
    captures = sort_rows(table, roles.mark, occasion, moment, timing["occasions"])
    rest = {**timing, "ids": captures.ids}
    rest["roles"] = table.account(roles.by_role())
    if count is not None:
        codes = _brood_counts(captures, role["count"], initial)
        _warn_of_repeats(captures, "The largest count is kept.")
        return Broods.from_codes(codes, **covariates_of(captures, others), **rest)
    sightings = leftovers.Sightings(captures.rows, captures.animal, captures.occasion)
    leftovers.doubt_capture_table(roles.spare, sightings)
    lost = losses(captures, role.get("removed"))
    seen, states = _states(captures, role.get("state"))
    rest |= covariates_of(captures, others)
    _warn_of_repeats(captures, "They count as one capture, and a removal among them is kept.")
    codes = np.zeros(captures.shape, dtype=np.int8)
    codes[captures.animal, captures.occasion] = seen
    if id is None and len(captures.ids) == len(captures.rows) >= 10:
        warn(
            f"No value of {roles.mark.name!r} occurs twice, so no animal was caught again. If it "
            "names the rows, give the animals' mark with id=.",
            DataWarning,
        )
    plausibility.warn_if_never_missed(table.name, codes, np.ones(len(codes)))
    return Histories.from_codes(codes, lost=lost, states=states, **rest)
