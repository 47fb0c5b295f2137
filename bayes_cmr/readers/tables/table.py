"""Any source as named columns whose rows know where they came from."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sized
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.arrays import Array
from bayes_cmr.data.display import counted
from bayes_cmr.data.note import TAG, Note, parse_note
from bayes_cmr.errors import DataError, DataWarning, listing, suggest, warn
from bayes_cmr.readers.tables import files, workbooks
from bayes_cmr.readers.tables.columns import Column
from bayes_cmr.readers.tables.grid import COLUMNS, Grid, Score, collect, find_separator, split
from bayes_cmr.readers.tables.header import gives_units, locate, named_row
from bayes_cmr.text import key, spell

_LIST = "The list"
_TOTALS = {"total", "totals", "sum", "grandtotal"}
_FEWER_ROWS = "Split the study, or give equal histories one row and a frequency."


@dataclass
class Table:
    """Columns of equal length.

    Attributes
    ----------
    kind : {"file", "inp", "list", "frame"}
        Where the table came from.
    headed : bool
        Whether the source named its columns. If not, they are ``column_1``, ``column_2``, ...
    ids : ndarray or None
        The comment before each record of a MARK file.
    skipped : list of str
        The rows that are left out, each with the reason.
    stated : dict
        The reader's arguments that the file itself gives.
    """

    name: str
    kind: str
    columns: list[Column]
    headed: bool
    place: Callable[[int], str]
    note: Note | None = None
    ids: Array | None = None
    skipped: list[str] = field(default_factory=list)
    stated: dict[str, Any] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """The name of each column."""
        return [column.name for column in self.columns]

    def rename(self, names: list[str]) -> None:
        """Give the columns other names."""
        for column, name in zip(self.columns, names, strict=True):
            column.name = name

    def account(self, roles: Mapping[str, list[Column]]) -> dict[str, tuple[str, ...]]:
        """The names of the columns in each role, and of whatever is left out."""
        used = {column for columns in roles.values() for column in columns}
        unused = [column.name or "(unnamed)" for column in self.columns if column not in used]
        # The fields of a record have no names, and no roles but those that the caller gave.
        named = roles if self.headed or self.kind == "file" else {}
        account = {role: [x.name or "(unnamed)" for x in own] for role, own in named.items()}
        account["left out"] = unused + self.skipped
        return {role: tuple(names) for role, names in account.items() if names}

    def find(self, names: Iterable[str], argument: str) -> Column | None:
        """The one column whose `key` is among `names`, if there is any."""
        found = [column for column in self.columns if key(column.name) in names]
        if len(found) > 1:
            raise DataError(
                f"{self.name} has the columns {listing(repr(c.name) for c in found)}. Say which "
                f"is meant, as in {argument}={found[0].name!r}."
            )
        return found[0] if found else None

    def column(self, name: Any, argument: str) -> Column:
        """The column that the caller named, or numbered from 1 in a table without a header."""
        if spell(name) in self.names:
            return self.columns[self.names.index(spell(name))]
        if isinstance(name, int | np.integer) and 0 < abs(int(name)) <= len(self.columns):
            return self.columns[name - 1 if name > 0 else name]
        found = self.find({key(name)} - {""}, argument)
        if found is None:
            raise DataError(
                f"{self.name} has no column {name!r}, which {argument}= asks for. "
                + (suggest(name, self.names) if self.headed else "No header row was found.")
            )
        return found


#: From a text, its name, its kind and a score for headers, to a table.
type Parser = Callable[[str, str, str, Score], Table]


def _check_names(names: list[str], place: str) -> None:
    repeated = [name for name, n in Counter(names).items() if n > 1 and not name.endswith(":")]
    if repeated:
        raise DataError(f"{place}: two columns are called {repeated[0]!r}. Rename or delete one.")


def _from_frame(frame: pd.DataFrame, name: str) -> Table:
    limits.check(len(frame), limits.ANIMALS, "rows", _FEWER_ROWS)
    limits.check(frame.shape[1], COLUMNS, "columns", "Put animals in rows, occasions in columns.")
    note = parse_note(frame.attrs.get(TAG), name)
    index, headed = frame.index, not frame.columns.equals(pd.RangeIndex(frame.shape[1]))
    names = [spell(c[-1] if isinstance(c, tuple) else c) for c in frame.columns]
    if not headed:
        names = [f"column_{k + 1}" for k in range(len(names))]
    rows = np.arange(len(frame))
    if headed and frame.shape[1] > 1 and frame.iloc[:, 0].hasnans:
        rows = np.flatnonzero(frame.notna().any(axis=1))  # as in a file, empty rows are no data
        frame = frame.iloc[rows]
    if frame.empty:
        raise DataError(f"{name} holds no data: it is empty.")
    series = [frame.iloc[:, k].reset_index(drop=True) for k in range(frame.shape[1])]
    for level, title in enumerate(index.names):
        labels = frame.index.get_level_values(level)
        if headed and spell(title) not in names and (title is not None or labels.dtype == "str"):
            names.insert(0, spell(title))
            series.insert(0, pd.Series(labels))
    names = ["" if re.fullmatch(r"Unnamed: \d+", title) else title for title in names]
    _check_names([title for title in names if title], name)

    def place(row: int) -> str:
        row = int(rows[row])
        return f"Row {row + 1}" + (
            f" (index {spell(index[row])})" if name == "The DataFrame" else ""
        )

    columns = [Column(title, place, values) for title, values in zip(names, series, strict=True)]
    if note is None and all(values.dtype == "str" for values in series):
        # A table read with dtype=str has no types of its own, just as a file has none.
        columns = [Column(c.name, place, (c.codes, c.words)) for c in columns]
    columns = [column for column in columns if column.name or column.words != [""]]
    if not columns:
        raise DataError(f"{name} holds no data: its columns are empty.")
    return Table(name, "frame", columns, headed, place, note)


def _check_widths(grid: Grid, header: int | None, rows: slice, where: Callable[[int], str]) -> None:
    """Refuse rows that are longer or shorter than the rest, but for empty cells at their end."""
    widths = np.diff(grid.starts)[rows]
    if header is None:
        model = rows.start + int(np.argmax(widths == np.bincount(widths).argmax()))
    else:
        model = header
    cells = grid.row(model)
    needed = max(k for k, cell in enumerate(cells) if cell) + 1
    if header is None and any(grid.column(len(cells) - 1, rows)[1]):
        needed = len(cells)
    for row in np.flatnonzero((widths < needed) | (widths > len(cells))) + rows.start:
        found = grid.row(row)
        if len(found) < needed or any(found[len(cells) :]):
            raise DataError(
                f"{where(row)} has {counted(len(found), 'cell')}, where "
                f"{'the header' if header is not None else where(model)} has {len(cells)}. Add the "
                "missing cell or remove the extra one; a cell that holds the separator needs "
                "quotation marks."
            )


def _records_only(
    grid: Grid, rows: slice, headed: bool, where: Callable[[int], str]
) -> tuple[slice, list[str]]:
    """The rows without a first one of units or a last one of totals, and which were dropped."""
    body, dropped = grid.head()[rows], {}
    if headed and body and gives_units(body[0], body[1:]):
        dropped[rows.start], rows = "units", slice(rows.start + 1, rows.stop)
    last = next(cell for cell in grid.row(rows.stop - 1) if cell)
    if key(last) in _TOTALS and rows.stop - rows.start > 1:
        if any(key(cell) == key(last) for row in body[:-1] for cell in row):
            raise DataError(
                f"{where(rows.stop - 1)} is one of several rows of totals. Delete them."
            )
        dropped[rows.stop - 1], rows = "totals", slice(rows.start, rows.stop - 1)
    for row, content in dropped.items():
        warn(f"{where(row)} holds {content}, and is left out.", DataWarning)
    return rows, [f"a row of {content}" for content in dropped.values()]


def from_grid(grid: Grid, name: str, kind: str, score: Score, separator: str = "") -> Table:
    lines = grid.lines  # the places outlive the grid, and must not keep its cells in memory

    def where(row: int) -> str:
        unit = "line" if separator else "row"
        return f"Row {lines[row]}" if name == _LIST else f"{name}, {unit} {lines[row]}"

    if not len(grid):
        raise DataError(f"{name} holds no data: it is empty.")
    head = grid.head()
    if kind == "file":
        top, headed = locate(head, score, where)
    else:
        top, headed = 0, kind == "list" and score(head[0]) > 0
    note = next(filter(None, (parse_note(row[0], name) for row in head[:top])), None)
    rows = slice(top + headed, len(grid))
    if rows.start == rows.stop:
        raise DataError(f"{where(top)} is a header with no data below it.")
    skipped = [f"{counted(top, 'row')} above the table"] if top > bool(note) else []
    if note is None:
        rows, reasons = _records_only(grid, rows, headed, where)
        skipped += reasons
    widths = np.diff(grid.starts)[rows]
    titles = [" ".join(cell.split()) for cell in head[top]] if headed else []
    if separator and headed and (widths == len(titles) + 1).all() and _counts_rows(grid, rows):
        titles.insert(0, "")  # R leaves its row names out of the header
    elif separator and titles[:1] == ["#"] and (widths == len(titles) - 1).all():
        del titles[0]  # the header is written as a comment
    elif separator:
        _check_widths(grid, top if headed else None, rows, where)
    _check_names([title for title in titles if title], where(top))
    width = max(int(widths.max()), len(titles))
    limits.check(width * len(widths), 10 * len(grid.cells) + 10**7, "cells", "Delete stray cells.")

    def place(row: int) -> str:
        return where(rows.start + row)

    titles += [""] * (width - len(titles))
    columns = [Column(t, place, grid.column(k, rows), separator) for k, t in enumerate(titles)]
    used = [k for k, column in enumerate(columns) if column.name or column.words != [""]]
    if headed:
        columns = [columns[k] for k in used]
        for column in columns[1:]:
            if not column.name:
                column.refuse([bool(w) for w in column.words], "has no header. Name or delete it.")
    else:
        columns = columns[used[0] : used[-1] + 1]
        for k, column in enumerate(columns):
            column.name = f"column_{k + 1}"
    return Table(name, kind, columns, headed, place, note, skipped=skipped)


def _counts_rows(grid: Grid, rows: slice) -> bool:
    words = grid.column(0, rows)[1]
    return len(words) == rows.stop - rows.start and words[:3] == ["1", "2", "3"][: len(words)]


def delimited(text: str, name: str, kind: str, score: Score) -> Table:
    """A text whose cells stand between separators."""
    limits.check(text.count("\n"), 2 * limits.ANIMALS, f"lines in {name}", _FEWER_ROWS)
    separator = find_separator(text, score)
    return from_grid(collect(split(text, separator, name)), name, kind, score, separator)


def _from_workbook(content: bytes, name: str, sheet: str | None, score: Score) -> Table:
    sheets = workbooks.read_sheets(content, name, sheet)
    grids = {title: grid for title, grid in sheets.items() if len(grid)}
    if not grids:
        raise DataError(f"{name} holds no data: its sheets are empty.")
    titles = list(grids)
    if len(titles) > 1:
        heads = {title: grid.head() for title, grid in grids.items()}
        # A sheet of notes has neither a known header nor rows that are mostly numbers.
        numeric = [t for t, head in heads.items() if sum(map(_has_number, head)) > len(head) / 2]
        named = [t for t in numeric if named_row(heads[t], score) is not None]
        titles = named or numeric or titles
    if len(titles) > 1:
        raise DataError(
            f"{name} has tables on several sheets: {listing(map(repr, titles))}. Choose one, as "
            f"in sheet={titles[0]!r}."
        )
    table = from_grid(grids[titles[0]], f"{name}, sheet {titles[0]!r}", "file", score)
    table.skipped += [f"sheet {title!r}" for title in grids if title != titles[0]]
    return table


def _has_number(row: list[str]) -> bool:
    return any(cell[:1].isdigit() for cell in row)


def _from_items(items: Any, score: Score, parse: Parser) -> Table:
    if isinstance(items, Sized):
        limits.check(len(items), limits.ANIMALS, "rows", _FEWER_ROWS)
    items = list(items)
    if not items:
        raise DataError("The list holds no data: it is empty.")
    if all(isinstance(item, Mapping) for item in items):
        return _from_frame(pd.DataFrame(items), _LIST)
    if all(isinstance(item, list | tuple | np.ndarray) and np.iterable(item) for item in items):
        for row, item in enumerate(items):
            if len(item) != len(items[0]):
                raise DataError(
                    f"Row {row + 1} has {len(item)} cells, where row 1 has {len(items[0])}. Give "
                    "every row a cell for each occasion."
                )
        return _from_frame(pd.DataFrame([list(item) for item in items]), _LIST)
    lines = [spell(item) for item in items]
    if "" in lines and not any(";" in line for line in lines):
        raise DataError(f"Row {lines.index('') + 1} is empty. Drop it from the list.")
    text = files.to_text("\n".join(lines), _LIST)
    return parse(text, _LIST, "list", score)


def load(
    source: Any,
    score: Score,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    parse: Parser = delimited,
) -> Table:
    """Read a source as a table.

    `score` recognises the header, and `parse` reads a text.
    """
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, "The DataFrame")
    if isinstance(source, str | os.PathLike) or hasattr(source, "read"):
        name, content = files.read_file(source)
        if isinstance(content, bytes) and workbooks.is_workbook(content):
            return _from_workbook(content, name, sheet, score)
        content = files.to_text(content, name, encoding)
        return parse(content, name, "file", score)
    if isinstance(source, np.ndarray) and source.ndim == 2:
        limits.check(len(source), limits.ANIMALS, "rows", _FEWER_ROWS)
        limits.check(source.shape[1], limits.OCCASIONS, "occasions", "Put animals in rows.")
        limits.check(source.size, limits.CELLS, "animals times occasions", "Split the study.")
        return _from_frame(pd.DataFrame(source, copy=False), "The array")
    if isinstance(source, Mapping) or getattr(getattr(source, "dtype", None), "names", None):
        try:
            frame = pd.DataFrame(source)
        except (ValueError, TypeError) as error:
            raise DataError(f"The columns given do not make a table: {error}.") from None
        return _from_frame(frame, "The table")
    flat = getattr(source, "ndim", 1) == 1 and not isinstance(source, bytes | set)
    if flat and isinstance(source, Iterable):
        return _from_items(source, score, parse)
    raise DataError(
        f"Cannot read data from this {type(source).__name__}. Pass a path, a DataFrame, a 2-D "
        "array or a list of strings."
    )
