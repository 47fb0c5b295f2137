"""Turnover and survival from simple counts of territory holders (Gould & Fuller 1995)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.classical.inputs import numbers, require_at_most
from bayes_cmr.errors import DataError, suggest

_TOTALS = ["n", "replaced", "moved", "vacant", "vacant_moved"]
_VACANT = "0"
_UNKNOWN = ["", ".", "?"]


def _mark(cell: Any) -> str:
    """A cell as text. A numeric column with a blank in it holds band 17 as 17.0."""
    if pd.isna(cell):
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip()


def _from_territories(table: pd.DataFrame) -> pd.DataFrame:
    """The totals for each pair of successive years."""
    table = table.drop(columns=[x for x in table if str(x).strip().lower() == "territory"])
    years = pd.to_numeric(table.columns, errors="coerce")
    if years.isna().any() or len(years) < 2 or not years.is_unique:
        raise DataError(
            "Expected totals (n, replaced, moved), or a row per territory and a column for each of "
            f"two or more years, headed by the year alone. The columns are {list(table.columns)}: "
            "make the territory the index, and drop any other column."
        )
    marks = table.set_axis(years, axis=1).map(_mark)
    held = ~marks.isin([_VACANT, *_UNKNOWN])
    for year in years:
        holders = marks.loc[held[year], year]
        for mark in holders[holders.duplicated()][:1]:
            raise DataError(
                f"{mark!r} holds more than one territory in {year}. Keep the one where it bred. "
                "Write 0 for a vacant territory, ? for an unidentified holder, and leave a "
                "territory that was not visited blank."
            )
    rows = []
    for year in years[np.isin(years + 1, years)]:
        before, after = marks[year], marks[year + 1]
        both, vacant = held[year] & held[year + 1], held[year] & (after == _VACANT)
        replaced, alive = both & (before != after), before.isin(after)
        rows.append([x.sum() for x in (both, replaced, replaced & alive, vacant, vacant & alive)])
    return pd.DataFrame(rows, columns=_TOTALS)


def _from_totals(table: pd.DataFrame, vacancies: bool) -> pd.DataFrame:
    for name in ["n", "replaced", *["vacant"] * vacancies]:
        if name not in table:
            raise DataError(f"The totals need {name!r}. {suggest(name, table)}")
    for name in table:
        if name not in [*_TOTALS, "year"]:
            raise DataError(f"{name!r} is not one of the totals. {suggest(name, _TOTALS)}")
    index = pd.Index(table["year"]) if "year" in table else table.index.rename("row")
    table = table.set_axis(index).reindex(columns=_TOTALS, fill_value=0)
    table = pd.DataFrame({x: numbers(table[x], x, low=0, whole=True) for x in _TOTALS}, index=index)
    require_at_most(table, "replaced", "n", "n counts the replaced holders too.")
    require_at_most(table, "moved", "replaced", "The birds that moved are among those replaced.")
    require_at_most(table, "vacant_moved", "vacant", "Those birds are among the ones that left.")
    return table


def simple_counts(
    data: pd.DataFrame | Mapping[str, int], *, vacancies: bool = False
) -> pd.DataFrame:
    """Turnover, maximum mortality and minimum survival, from who holds each territory.

    ::

        turnover = replaced / n     max_mortality = (replaced - moved) / n
        min_survival = 1 - max_mortality

    Despite the names these are no bounds: without `vacancies`, a holder that dies and is not
    replaced is never counted, and survival comes out too high.

    Parameters
    ----------
    data : DataFrame or mapping
        Either totals, which are summed if there are several rows: ``n`` territory-years with an
        identified holder in both that year and the next, ``replaced`` of them by another bird,
        ``moved`` of the replaced birds found on another territory in the second year; and, outside
        ``n``, ``vacant`` in the second year, ``vacant_moved`` of their holders found elsewhere.

        Or a row per territory and a column per year, in which a cell is the holder's mark, ``0``
        for vacant, ``?`` for a holder that was not identified, and blank or ``.`` for not visited.
    vacancies : bool
        Whether a territory that falls vacant counts as a loss of its holder.

    Returns
    -------
    DataFrame
        Indexed by quantity: ``count`` out of ``n``, the ``estimate``, and its binomial ``se``.

    Examples
    --------
    >>> simple_counts({"n": 154, "replaced": 29, "moved": 5}).round(4)
                   count    n  estimate      se
    quantity
    turnover          29  154    0.1883  0.0315
    max_mortality     24  154    0.1558  0.0292
    min_survival     130  154    0.8442  0.0292
    """
    if isinstance(data, Mapping | pd.Series):
        table = _from_totals(pd.DataFrame([dict(data)]), vacancies)
    elif not isinstance(data, pd.DataFrame):
        raise DataError(
            "Expected totals, such as {'n': 154, 'replaced': 29, 'moved': 5}, or a DataFrame of "
            f"territories by year, and got a {type(data).__name__}."
        )
    elif data.columns.isin(_TOTALS).any():
        table = _from_totals(data, vacancies)
    else:
        table = _from_territories(data)
    n, changed, moved, vacant, vacant_moved = (int(table[name].sum()) for name in _TOTALS)
    if vacancies:
        n, changed, moved = n + vacant, changed + vacant, moved + vacant_moved
    if not n:
        raise DataError(
            "No territory has an identified holder in two successive years, so there is nothing "
            "to count. Check the table, or use cjs, which allows for gaps."
        )
    count = np.array([changed, changed - moved, n - changed + moved])
    share = count / n
    return pd.DataFrame(
        {"count": count, "n": n, "estimate": share, "se": np.sqrt(share * (1 - share) / n)},
        index=pd.Index(["turnover", "max_mortality", "min_survival"], name="quantity"),
    )
