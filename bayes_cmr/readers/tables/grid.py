"""Cutting text into rows of cells, whatever separates them."""

import csv
import io
import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.arrays import Array
from bayes_cmr.errors import DataError
from bayes_cmr.text import unshield

COLUMNS = 20_000
#: The number of rows at the top of a file from which its layout is judged.
HEAD = 100
_CHUNK = 200_000
# Decoding refuses control characters, so this one cuts nothing.
_ONE_COLUMN = "\x1f"

#: Rates a row's cells as a header: 0 if it has no name that the reader knows.
type Score = Callable[[list[str]], int]


@dataclass(frozen=True)
class Grid:
    """The rows that hold something. Row ``r`` is ``cells[starts[r]:starts[r + 1]]``.

    Cells are indices into `words`, and 0 is the empty cell.
    """

    cells: Array
    starts: Array
    lines: Array
    words: pd.Index

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, index: int) -> list[str]:
        """The words of a row."""
        return self.words.array[self.cells[self.starts[index] : self.starts[index + 1]]].tolist()

    def head(self) -> list[list[str]]:
        """The first rows."""
        return [self.row(index) for index in range(min(len(self), HEAD))]

    def column(self, position: int, rows: slice) -> tuple[Array, list[str]]:
        """A column's index into its distinct words. Rows that end before it give empty cells."""
        at = self.starts[:-1][rows] + position
        cells = np.where(at < self.starts[1:][rows], self.cells.take(at, mode="clip"), 0)
        codes, found = pd.factorize(cells)
        return codes.astype(np.int32), self.words[found].tolist()


def collect(rows: Iterable[tuple[int, list[str]]]) -> Grid:
    """Store numbered rows, a chunk at a time so that few cells are Python objects at once."""
    chunks: list[Array] = []
    found = [pd.Series([""], dtype="str")]
    pending: list[str] = []
    widths, lines = array("q", [0]), array("q")

    def store() -> None:
        codes, words = pd.factorize(np.array(pending, dtype=object))
        chunks.append((codes + sum(map(len, found))).astype(np.int32))
        found.append(pd.Series(words, dtype="str").str.strip())
        pending.clear()

    for line, row in rows:
        if row and (row[0].strip() or "".join(row).strip()):
            if len(row) > COLUMNS:
                limits.check(len(row), COLUMNS, f"columns in line {line}", "Check its line ends.")
            pending += row
            widths.append(len(row))
            lines.append(line)
            if len(pending) > _CHUNK:
                store()
    store()
    words = pd.concat(found, ignore_index=True)
    found.clear()
    if (shielded := words.str.startswith("'")).any():
        words[shielded] = words[shielded].map(unshield)
    index, distinct = pd.factorize(words)
    cells = index.astype(np.int32)[np.concatenate(chunks)]
    return Grid(cells, np.cumsum(widths), np.asarray(lines), distinct)


def _lines(text: str) -> Iterator[str]:
    """The lines of a text, a block at a time: a StringIO of the whole is four times its size."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _CHUNK) + 1 or len(text)
        yield from io.StringIO(text[start:end])
        start = end


def split(text: str, separator: str, name: str) -> Iterator[tuple[int, list[str]]]:
    """The rows of a text, each with the line on which it starts."""
    lines = _lines(text)
    if separator == " ":
        lines = (" ".join(line.split()) + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if reader.line_num > line or (row and "\n" in row[-1]):
                _check_quotes(row, separator, f"{name}, line {line}")
            yield line, row
            line = reader.line_num + 1
    except csv.Error:
        raise DataError(
            f"{name}, line {line}: a cell is over {csv.field_size_limit():,} characters long, "
            f"far past the limit of {limits.OCCASIONS:,} occasions. Look for a quotation mark "
            "that is never closed, or for lost line ends."
        ) from None


def _check_quotes(row: list[str], separator: str, place: str) -> None:
    """Refuse a quoted cell that runs over what look like further rows."""
    for cell in row:
        if "\n" in cell and cell.count(separator) >= len(row) - 1:
            raise DataError(
                f"{place}: a quotation mark opens a cell that swallows the next line. Close the "
                "quotation on its own line, or remove the mark."
            )


def find_separator(text: str, score: Score) -> str:
    """The separator that cuts the top of a text into the most convincing table."""
    if declared := re.match(r'"?sep=([,;|\t])', text, re.IGNORECASE):
        return declared[1]
    lines = islice(re.finditer(r"[^\n]*", text), 100 * HEAD)
    filled = (line[0][:100_000] for line in lines if re.search(r"[^\s,;]", line[0]))
    top = list(islice(filled, HEAD))
    best, chosen = (0, 0.0), _ONE_COLUMN
    for separator in "\t;,| ":  # a tie goes to the one less likely to stand inside a cell
        sample = [" ".join(line.split()) for line in top] if separator == " " else top
        rows = [next(csv.reader([s], delimiter=separator, skipinitialspace=True)) for s in sample]
        widths = [len(row) for row in rows if len(row) > 1]
        if not widths:
            continue
        width, count = Counter(reversed(widths)).most_common(1)[0]
        below = rows[[len(row) for row in rows].index(width) :]
        cut = sum(len(row) > 1 for row in below)
        if cut < min(len(rows), 2) or cut <= len(below) / 2:
            continue
        named = max(score([cell.strip() for cell in row]) for row in rows if len(row) > 1)
        rating = (named, count / len(below))
        if rating > best:
            best, chosen = rating, separator
    return chosen
