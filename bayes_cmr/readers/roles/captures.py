"""The roles of the columns in a table that has a row for each capture."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_cmr.arrays import distinct
from bayes_cmr.data import names
from bayes_cmr.errors import DataError, DataWarning, listing, warn
from bayes_cmr.readers.roles import contents
from bayes_cmr.readers.roles.request import names_of
from bayes_cmr.readers.tables.columns import Column
from bayes_cmr.readers.tables.table import Table
from bayes_cmr.text import key, spell


@dataclass(frozen=True)
class CaptureRoles:
    """The role of each column. `time` is made of the `time_columns`."""

    mark: Column
    time: Column
    time_columns: list[Column]
    #: Those that the table has of "period", "state", "removed" and "count".
    special: dict[str, Column]
    covariates: dict[str, Column]
    #: The columns with none of the roles above, and whose role the caller did not state.
    spare: list[Column]

    def by_role(self) -> dict[str, list[Column]]:
        special = {role: [column] for role, column in self.special.items()}
        covariates = list(self.covariates.values())
        return {"mark": [self.mark], "time": self.time_columns, **special, "covariates": covariates}


def _ask(table: Table, argument: str, what: str, likely: list[Column]) -> DataError:
    columns = f"Its columns are {listing(map(repr, table.names))}."
    if not table.headed:
        columns = "It has no header, so give the column's number, from 1."
    example = f"as in {argument}={likely[0].name!r}" if likely else f"with {argument}="
    return DataError(f"Say which column of {table.name} holds {what}, {example}. {columns}")


def _time_columns(table: Table, time: Any, period: Column | None) -> list[Column]:
    """One column; or those of the year, the month and the day, in any order."""
    if time is not None:
        return [table.column(name, "time") for name in names_of(time)]
    named = {key(column.name): column for column in table.columns}
    if {"day", "month", "year"} <= set(named) and "date" not in named:
        return [named["year"], named["month"], named["day"]]
    found = [column for column in table.columns if key(column.name) in names.TIME]
    found = [column for column in found if column is not period]
    if len(found) == 1:
        return found
    years = [column for column in found or table.columns if contents.holds_years(column)]
    raise _ask(table, "time", "the year or date", years + found)


def _as_dates(columns: list[Column]) -> Column:
    """Join the columns of a date. The month is the one in the middle, unless it cannot be."""
    if len(columns) != 3:
        raise DataError("time= takes one column, or three: the year, the month and the day.")
    year, month, day = columns[::-1] if contents.holds_years(columns[2]) else columns
    if contents.holds_whole_numbers(day, 1, 12) and np.nanmax([0, *month.values]) > 12:
        month, day = day, month
    codes, first = distinct([column.codes for column in columns], len(year.codes))
    parts = zip(*(column.texts()[first] for column in (year, month, day)), strict=True)
    return Column(listing(x.name for x in columns), year.place, (codes, list(map("-".join, parts))))


def _mark(table: Table, declared: Any, time: Column, others: list[Column]) -> Column:
    """The column that names the animals. One whose every row differs may only number the rows."""
    named = [column for column in others if key(column.name) in names.MARK]
    if declared is not None:
        mark = table.column(declared, "id")
    elif ids := [column for column in named if len(named) == 1 or key(column.name) == "id"]:
        mark = ids[0]
    else:
        likely = [column for column in named or others if contents.could_be_marks(column, time)]
        raise _ask(table, "id", "the animal's mark", likely + named)
    if len(mark.words) < 0.98 * len(mark.codes):
        return mark
    rivals = [x for x in others if x is not mark and contents.could_be_marks(x, time)]
    rivals.sort(key=lambda column: (column not in named, -len(column.words)))
    symptom = f"Hardly any value of {mark.name!r} occurs twice in {table.name}"
    if declared is None and contents.is_distinct(mark) and rivals:
        raise DataError(
            f"{symptom}, so it appears to name the rows and not the animals. Say which column "
            f"holds the mark: id={rivals[0].name!r}; or id={mark.name!r} if none was caught again."
        )
    if rivals:
        advice = f"If it names the rows, give the animals' mark, as in id={rivals[0].name!r}."
        warn(f"{symptom}. {advice}", DataWarning)
    return mark


def _doubt_the_time(roles: CaptureRoles, declared: bool) -> None:
    """Doubt days or sessions that start again each year: different years would be merged."""
    time, mark = roles.time, roles.mark
    for years in filter(contents.holds_years, roles.spare):
        sizes = [len(distinct([years.codes, x.codes], len(x.codes))[1]) for x in (time, mark)]
        recurs, changes = sizes[0] > len(time.words), sizes[1] > len(mark.words)
        if contents.holds_whole_numbers(time, 0, 366) and changes and (recurs or not declared):
            warn(
                f"Column {time.name!r} is taken as the time, but {years.name!r} holds years. If "
                f"{time.name!r} starts again each year, pass time={years.name!r}; or for dates, "
                "the columns of the year, month and day as a list.",
                DataWarning,
            )


def decide(table: Table, id: Any, time: Any, special: dict[str, Any], keep: Any) -> CaptureRoles:
    """Give each column its role. `special` and `keep` are what the caller said of the others."""
    own = {role: table.column(name, role) for role, name in special.items() if name is not None}
    if not {"removed", "count"} & set(own) and (removed := table.find({"removed"}, "removed")):
        own["removed"] = removed
    if id is None and not any(key(name) in names.MARK for name in table.names):
        raise _ask(table, "id", "the animal's mark", [])
    time_columns = _time_columns(table, time, own.get("period"))
    when = time_columns[0] if len(time_columns) == 1 else _as_dates(time_columns)
    others = [x for x in table.columns if x not in (*time_columns, *own.values())]
    mark = _mark(table, id, when, others)
    others = [column for column in others if column is not mark and column.name]
    covariates = {column.name: column for column in others}
    if keep is not None:
        covariates = {spell(name): table.column(name, "covariates") for name in names_of(keep)}
        others = [column for column in others if column not in covariates.values()]
    roles = CaptureRoles(mark, when, time_columns, own, covariates, others)
    _doubt_the_time(roles, time is not None)
    return roles
