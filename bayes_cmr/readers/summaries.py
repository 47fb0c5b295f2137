"""Tables that count fates: recovery matrices, and the numbers at risk and dying by interval.

Each becomes the LDLD histories that it stands for, with their frequencies.
"""

import re
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.arrays import Array
from bayes_cmr.data.names import HISTORY, MARK, NEVER, RELEASE, RELEASED, TOTAL
from bayes_cmr.data.occasions import FEWER
from bayes_cmr.errors import DataError, listing
from bayes_cmr.readers import mark
from bayes_cmr.readers.labels import families, number_label
from bayes_cmr.readers.tables.columns import Column
from bayes_cmr.readers.tables.grid import Grid, Score
from bayes_cmr.readers.tables.table import Table, load
from bayes_cmr.text import key, spell

RINGED = (
    *RELEASED,
    *(f"{x}{y}" for x in ("", "n", "number") for y in ("ringed", "banded", "marked")),
)
_COHORT = (*RELEASE, "ringingyear", "bandingyear", "yearringed", "yearbanded")
#: The occasion of marking, that after which it died or None, and how many.
type Fate = tuple[int, int | None, int]
#: Where a record stands, and its numbers.
type Record = tuple[str, list[int]]


def _history(marked: int, died: int | None, n_occasions: int) -> str:
    digits = ["0"] * (2 * n_occasions)
    digits[2 * marked] = "1"
    if died is not None:
        digits[2 * died + 1] = "1"
    return "".join(digits)


def _cohort(place: str, marked: int, released: int, deaths: list[int]) -> Iterator[Fate]:
    if sum(deaths) > released:
        raise DataError(
            f"{place}: {sum(deaths)} are dead, out of only {released}. Correct the row."
        )
    yield from ((marked, marked + lag, n) for lag, n in enumerate(deaths) if n)
    yield marked, None, released - sum(deaths)


def _recoveries(records: list[Record]) -> tuple[int, list[Fate]]:
    """A row for each year of ringing, from that year on; and last, the numbers ringed."""
    *rows, (last, ringed) = records
    if len(ringed) != len(rows) or not rows:
        raise DataError(
            f"{last}: the last row of a recovery matrix has the numbers ringed, one for each of "
            f"the {len(rows)} rows above it, and this has {len(ringed)}."
        )
    width, fates = len(rows[0][1]), list[Fate]()
    for year, (place, row) in enumerate(rows):
        row = row[year:] if len(row) == width and not any(row[:year]) else row  # padded with zeros
        if len(row) != width - year or not row:
            raise DataError(
                f"{place}: the row has {len(row)} numbers, and needs {width - year}: one for each "
                "year from its own to the last."
            )
        fates += _cohort(place, year, ringed[year], row)
    return width, fates


def _known_fates(records: list[Record]) -> tuple[int, list[Fate]]:
    """A row for each interval: the number at risk, and the number that died."""
    fates = list[Fate]()
    for interval, (place, row) in enumerate(records):
        if len(row) != 2:
            raise DataError(
                f"{place}: the row needs two numbers, those at risk and those that died."
            )
        fates += _cohort(place, interval, row[0], row[1:])
    return len(records), fates


def _numbers(grid: Grid, row: int, name: str) -> Record:
    place, cells = f"{name}, line {grid.lines[row]}", grid.row(row)
    for cell in (x for x in cells if not (x.isascii() and x.isdigit() and len(x) < 12)):
        raise DataError(f"{place}: {cell!r} is not a number of animals. Correct it.")
    return place, list(map(int, cells))


def _is_triangle(text: str) -> bool:
    rows = [piece.split() for piece in text.split(";", 3)[:3]]
    shorter = len(rows) == 3 and len(rows[0]) - 2 == len(rows[1]) - 1 == len(rows[2]) > 0
    return shorter and all(cell.isdigit() for row in rows for cell in row)


def _as_records(
    text: str, name: str, groups: dict[int, int], read: Callable[..., tuple[int, list[Fate]]]
) -> Table:
    """MARK's histories, with a frequency column for each group."""
    grid = mark.records_of(text, name)
    if not len(grid):
        raise DataError(f"{name} holds no data: it has no rows of numbers.")
    group = mark.groups_of(grid, groups)
    labels, lines, widths = sorted(set(group.tolist())), [], set[int]()
    for label in labels:
        width, fates = read(
            [_numbers(grid, int(row), name) for row in np.flatnonzero(group == label)]
        )
        limits.check(width, limits.OCCASIONS // 2, "occasions", FEWER)
        widths.add(width)
        for marked, died, n in (fate for fate in fates if fate[2]):
            counts = " ".join(str(n * (other == label)) for other in labels)
            lines.append(f"{_history(marked, died, width)} {counts};")
    if len(widths) > 1:
        raise DataError(
            f"The groups in {name} have {listing(sorted(widths))} years. Give all the same."
        )
    table = mark.as_table(mark.records_of("\n".join(lines), name), name, {})
    table.stated = {"groups": list(map(str, labels))} if len(labels) > 1 else {}
    return table


def parse(fields: int, text: str, name: str, kind: str, score: Score) -> Table:
    """A text with MARK's counts of fates as their histories; and any other text as it is."""
    bare = mark.uncommented(text, name)[0]
    for keyword, read in [(mark.KNOWN_FATES, _known_fates), (mark.RECOVERIES, _recoveries)]:
        rest, groups = mark.take_groups(bare, keyword)
        if groups or (read is _recoveries and _is_triangle(bare)):
            return _as_records(rest, name, groups, read)
    return mark.parse(fields, text, name, kind, score, fates=True)


def _named(table: Table, names: tuple[str, ...]) -> Column | None:
    by_key = {key(column.name): column for column in table.columns}
    return next((by_key[name] for name in names if name in by_key), None)


def is_matrix(table: Table) -> bool:
    """Whether a table has columns for the year of ringing, the number ringed, and the years."""
    return bool(_named(table, _COHORT) and _named(table, RINGED) and families(table.columns))


def refuse_matrix(table: Table) -> None:
    """In another reader, its small counts could pass for states."""
    ringed = _named(table, tuple(x for x in RINGED if x not in RELEASED))
    is_bare = not {key(name) for name in table.names} & (MARK | HISTORY)
    if ringed and is_bare and is_matrix(table) and (ringed.values >= 10).any():
        raise DataError(f"{table.name} appears to hold a recovery matrix. Read it with read_fates.")


def refuse_unnamed_matrix(table: Table) -> None:
    """Several columns of years are no table of encounters, whatever the others are called."""
    years = families(table.columns).get("", {})
    if len(years) > 2:
        raise DataError(
            f"{table.name} has a column for each of {listing(years)}. If it is a recovery matrix, "
            "head the year of ringing 'year' and the number ringed 'ringed'. If each row is an "
            "encounter, name its columns in id=, time= and dead=. For live captures alone, use "
            "read_histories."
        )


def _counts(columns: list[Column], cohort: Array) -> Array:
    """(rows, years) of recoveries."""
    counts = np.column_stack([x.whole("a number of animals", blanks=True) for x in columns])
    due = np.arange(len(columns)) >= cohort[:, None]
    for row, year in np.argwhere(np.where(due, np.isnan(counts), counts > 0)):
        problem = (
            "is empty. Write 0 for none" if due[row, year] else "has recoveries before the ringing"
        )
        raise DataError(f"{columns[year].place(row)}: column {columns[year].name!r} {problem}.")
    return np.nan_to_num(counts).clip(max=1e15).astype(np.int64)


def from_matrix(table: Table) -> tuple[Table, list[object], dict[str, tuple[str, ...]]]:
    """A table's recovery matrix as a table of histories; its years; and its columns' roles."""
    release, ringed = _named(table, _COHORT), _named(table, RINGED)
    assert release and ringed
    years = max(families(table.columns).values(), key=len)
    place = {spell(label): k for k, label in enumerate(years)}
    numbers = zip(release.words, release.values, strict=True)
    found = np.array([place.get(x, place.get(spell(number_label(y)), -1)) for x, y in numbers])
    release.refuse(found < 0, f"is none of the years that have a column ({listing(years)}).")
    grouped = [bool(re.fullmatch(r"\d+[.,]\d{3}", word)) for word in ringed.words]
    ringed.refuse(
        grouped & (ringed.values < 1000), "could be thousands. Write it without a separator."
    )
    cohort, released = found[release.codes], ringed.whole("a number of animals").clip(max=1e15)
    counts, rows = _counts(list(years.values()), cohort), []
    for row, year in enumerate(cohort.tolist()):
        fates = _cohort(table.place(row), year, int(released[row]), counts[row, year:].tolist())
        rows += [(row, _history(year, died, len(years)), n) for _, died, n in fates]
    used = {"release": [release], "released": [ringed], "recoveries": list(years.values())}
    others = [x for x in table.columns if x.name and not any(x in own for own in used.values())]
    used["groups"] = [
        x
        for x in others
        if key(x.name) not in (*TOTAL, *NEVER, "recovered", "notrecovered", "neverrecovered")
    ]
    source, histories, frequencies = zip(*rows, strict=True)
    frame = pd.DataFrame({x.name: x.covariate().take(list(source)).array for x in used["groups"]})
    frame = frame.reindex(range(len(rows))).assign(ch=histories, freq=frequencies)
    return load(frame, lambda _: 0), list(years), table.account(used)
