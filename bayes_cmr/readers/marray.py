"""The reader of m-arrays."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.arrays import Array, distinct
from bayes_cmr.data.marray import MArray
from bayes_cmr.data.names import NEVER, RELEASE, RELEASED, TOTAL
from bayes_cmr.data.occasions import as_list, resolve_occasions
from bayes_cmr.errors import DataError, listing
from bayes_cmr.readers.covariates import read_covariate
from bayes_cmr.readers.labels import families, number_label, split_name
from bayes_cmr.readers.tables.columns import Column
from bayes_cmr.readers.tables.table import Table, load
from bayes_cmr.text import key, spell

_LAYOUT = (
    "An m-array has the columns 'release' (the occasion), 'released' (how many), and one for "
    "each later occasion, named by its label, with the numbers next caught then."
)


def _score(cells: list[str]) -> int:
    keys = {key(cell) for cell in cells if len(cell) < 100}
    return 2 * bool(keys & set(RELEASE)) + 3 * bool(keys & {*RELEASED[:-2], *NEVER})


def _first_of(table: Table, names: tuple[str, ...]) -> Column | None:
    by_key = {key(column.name): column for column in reversed(table.columns)}
    return next((by_key[name] for name in names if name in by_key), None)


def _recapture_columns(table: Table, free: list[Column], labels: list[Any]) -> dict[Any, Column]:
    by_name = {column.name: column for column in free}
    if len(labels) > 1 and all(spell(label) in by_name for label in labels[1:]):
        return {label: by_name[spell(label)] for label in labels if spell(label) in by_name}
    found = families(free)
    if not found:
        raise DataError(f"{table.name} has no columns of recaptures. {_LAYOUT}")
    return found.get("") or max(found.values(), key=len)


def _release_occasions(
    release: Column, columns: list[Any], known: list[Any]
) -> tuple[list[Any], Array]:
    """All the occasions, and each row's among them. The first usually has no column."""
    labels = known if len(known) == len(columns) + 1 and known[1:] == columns else columns
    spelt = {spell(label): label for label in labels}
    found = [
        spelt.get(
            word, number_label(value) if np.isfinite(value) else (split_name(word) or ("", word))[1]
        )
        for word, value in zip(release.words, release.values, strict=True)
    ]
    release.refuse(release.blank, "is no occasion. Fill it in.")
    if isinstance(labels[0], int) and labels[0] > 1900:  # 98 in the column, beside 99, 00 above
        century = {year % 100: year for year in range(labels[0] - 50, labels[0] + 50)}
        found = [century.get(label, label) for label in found]
    new = [label for label in found if label not in labels]
    if new and labels is columns:
        numeric = not any(isinstance(label, str) for label in [*new, *labels])
        first = min(new) if numeric else new[0]
        labels = [first, *labels] if not numeric or first < labels[0] else labels
    position = {label: k for k, label in enumerate(labels)}
    index = np.array([position.get(label, -1) for label in found])
    release.refuse(
        index < 0,
        f"is none of the occasions ({listing(labels)}). Every occasion but the first needs its "
        "own column of recaptures.",
    )
    return labels, index[release.codes]


def _recaptures(columns: list[Column], at: Array, first: int) -> tuple[Array, Array]:
    """The counts by row and occasion, and which occasions were surveyed."""
    m = np.zeros((len(at), first + len(columns)))
    surveyed = np.ones(m.shape[1], dtype=bool)
    for t, column in enumerate(columns, first):
        values, later = column.whole("a number of animals", blanks=True), at < t
        missing = np.isnan(values)
        surveyed[t] = not (missing.all() and (later.any() or column.words == ["."]))
        m[:, t] = np.nan_to_num(values)
        checks = {
            "has recaptures no later than their release. Check that the row is not shifted.": ~later
            & (m[:, t] > 0),
            "is empty. Write 0 for no recaptures, or '.' in every row if nobody looked then.": later
            & missing
            & surveyed[t],
            "shows no survey, but this row was released then. Write 0 for no recaptures.": (at == t)
            & ~surveyed[t],
        }
        for problem, rows in checks.items():
            if rows.any():
                raise DataError(
                    f"{column.place(int(rows.argmax()))}: column {column.name!r} {problem}"
                )
    return m, surveyed


def _never_seen(table: Table, role: dict[str, Column], seen: Array) -> Array:
    """How many of each row were not caught again, after checking the row's sums."""
    given = {name: column.whole("a number of animals") for name, column in role.items()}
    largest = max(values.max() for values in [seen, *given.values()])
    limits.check(largest, limits.ANIMALS, "animals", "Check the numbers in the table.")
    never = given["released"] - seen if "released" in given else given["never"]
    wrong = {
        "are more than the number released": never < 0,
        "and those never seen do not add up to the number released": given.get("never", never)
        != never,
        "do not add up to their total": given.get("total", seen) != seen,
    }
    for problem, rows in wrong.items():
        if rows.any():
            row = int(rows.argmax())
            raise DataError(
                f"{table.place(row)}: the {seen[row]:.0f} recaptures {problem}. An m-array "
                "counts only the next capture after each release; correct the row."
            )
    return never


def _groups(table: Table, columns: list[Column], at: Array) -> pd.DataFrame:
    frame = pd.DataFrame(index=range(len(at)))
    for column in columns:
        if key(column.name) == "marked" and (table.note is None or column.name == "marked"):
            column.refuse(column.blank, "is neither 0 (first release) nor 1 (a later one).")
            frame["marked"] = column.flags().astype(np.int64)
        else:
            frame[column.name] = read_covariate(column, table.note)
    cohort, first = distinct([*(frame[name] for name in frame), at], len(at))
    again = np.flatnonzero(first[cohort] != np.arange(len(at)))
    if again.size:
        raise DataError(
            f"{table.place(int(again[0]))} repeats the release in "
            f"{table.place(int(first[cohort[again[0]]]))}. Add the rows together, or give every "
            "row its group in a column."
        )
    return frame


def read_marray(
    source: Any,
    *,
    occasions: Any = None,
    intervals: Any = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> MArray:
    """Read an m-array: releases, tabulated by the occasion of their next recapture.

    Parameters
    ----------
    source : path, open file or DataFrame
        A row for each release of each group. Column ``release`` is the occasion and ``released``
        the number of animals. A column for each later occasion, named by its label, counts those
        next caught then; it holds ``.`` throughout if there was no survey. Columns ``never`` and
        ``total`` are checked if present. Other columns are groups, among which ``marked`` is 0
        for animals' first releases and 1 for later ones.
    occasions : sequence, optional
        A label for each occasion, the first included. By default those in the table.
    intervals : sequence of float, optional
        The time from each occasion to the next. By default the differences of numeric labels.
    sheet, encoding : str, optional
        As in `read_histories`.

    Returns
    -------
    MArray

    Raises
    ------
    DataError
        If the table is laid out otherwise, or a row does not add up.

    Examples
    --------
    >>> table = {"release": [1, 2], "released": [50, 40], "2": [20, None], "3": [5, 18]}
    >>> read_marray(pd.DataFrame(table)).n_releases
    90
    """
    table = load(source, _score, sheet=sheet, encoding=encoding)
    note, release = table.note, _first_of(table, RELEASE)
    kinds = {"released": RELEASED, "never": NEVER, "total": TOTAL}
    role = {name: found for name, keys in kinds.items() if (found := _first_of(table, keys))}
    role = {name: c for name, c in role.items() if not (note and c.name in note.covariates)}
    if release is None or not {"released", "never"} & set(role):
        missing = "the number released" if release else "the occasion of release"
        raise DataError(f"{table.name} has no column for {missing}. {_LAYOUT}")
    free = [c for c in table.columns if c.name and c not in (release, *role.values())]
    occasions = None if occasions is None else as_list(occasions, "occasions")
    known = note.occasions if note else occasions or []
    columns = _recapture_columns(table, free, known)
    limits.check(len(columns), limits.OCCASIONS, "occasions", "Pool some of them.")
    labels, at = _release_occasions(release, list(columns), known)
    if intervals is None and note and labels == note.occasions:
        intervals = note.intervals or None
    occasions, intervals = resolve_occasions(len(labels), occasions or labels, intervals)
    m, surveyed = _recaptures(list(columns.values()), at, len(labels) - len(columns))
    never = _never_seen(table, role, m.clip(max=1e200).sum(axis=1))
    rest = [column for column in free if column not in columns.values()]
    groups = _groups(table, rest, at)
    roles = {"release": [release], **{name: [column] for name, column in role.items()}}
    # Those released on the last occasion cannot be seen again, and are no part of an m-array.
    m = np.column_stack([m, never * (at < len(labels) - 1)]).astype(np.int64)
    row, recapture = np.nonzero(m)
    if not row.size:
        raise DataError(f"{table.name} has no animal released before the last occasion.")
    return MArray.from_cells(
        at[row],
        recapture,
        m[row, recapture],
        surveyed,
        covariates=groups.iloc[row],
        occasions=occasions,
        intervals=intervals,
        simulated=bool(note and note.simulated),
        roles=table.account(roles | {"recaptures": list(columns.values()), "groups": rest}),
    )
