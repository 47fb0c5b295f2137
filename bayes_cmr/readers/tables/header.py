"""Telling a table's titles from its header, and its header from its data."""

import re
from collections import Counter
from collections.abc import Callable
from itertools import pairwise, zip_longest

from bayes_cmr.errors import DataError, DataWarning, warn
from bayes_cmr.readers.tables.columns import to_number
from bayes_cmr.readers.tables.grid import Score
from bayes_cmr.text import is_blank


def _filled(row: list[str]) -> list[str]:
    return [cell for cell in row if cell]


def _shape(row: list[str]) -> str:
    """A row with each run of digits or of letters cut to one character."""
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", "\t".join(row))).rstrip("\t")


def _letters(cells: list[str]) -> set[str]:
    return {c for cell in cells if not is_blank(cell) for c in cell[:200] if c.isalpha()}


def _is_comment(row: list[str]) -> bool:
    """Whether a row is a remark, and not data that start with ``#12`` or ``#DIV/0!``."""
    cells = _filled(row)
    marked = re.match(r"(?!#N/A|#[A-Z/0]+[!?])#|(?i:sep=)|//", row[0])
    return bool(marked) and 2 * sum(cell[0].isdigit() for cell in cells) < len(cells)


def named_row(rows: list[list[str]], score: Score) -> int | None:
    """The row that holds the most names known to the reader, if any does."""
    width = Counter(len(row) for row in reversed(rows)).most_common(1)[0][0]
    alone = len(_filled(rows[-1])) == 1
    ratings = []
    for row in rows:
        # A title is often one cell that holds a word such as "history".
        value = score(row) if alone or len(_filled(row)) > 1 or len(rows) == 1 else 0
        ratings.append((value > 0, value + (len(row) == width)))
    if not max(ratings)[0]:
        return None
    at = ratings.index(max(ratings))
    while at + 1 < len(rows) and ratings[at + 1] == ratings[at] and "9" not in _shape(rows[at + 1]):
        at += 1
    return at


def _is_prose(row: list[str], body: list[list[str]]) -> bool:
    """Whether a row is made of words that the rows below could not have held."""
    cells = _filled(row)
    at = [k for k, cell in enumerate(row) if cell]
    if len(cells) == len(_filled(body[-1])) > 1 and len(row) == len(body[-1]):
        pairs = zip(row, body[-1], strict=True)
        if any(a[:1].isdigit() and _shape([a]) == _shape([b]) for a, b in pairs):
            return False
    known = _letters([other[k] for other in body for k in at if k < len(other)])
    leading = [_filled(other)[0] for other in body]
    lengths, alphabet = set(map(len, leading)), set("".join(leading))
    if len(cells) == 1 and cells[0].isalnum() and cells[0].isupper() and len(cells[0]) in lengths:
        return False
    if any(len(w) > 2 and len(w) in lengths and set(w) <= alphabet for w in cells[0].split()):
        return False
    words = [c for c in cells if " " in c or not c[0].isdigit()]
    words = [word for word in words if _letters([word]) - known]
    return len(words) >= len(cells) / 2 and len(_letters(words) - known) >= 3


def _is_rising(row: list[str], body: list[list[str]], place: str) -> bool:
    """Whether a row numbers the occasions, as no history below it could."""
    numbers = [x for x in map(to_number, row) if x == x]
    steps = [b - a for a, b in pairwise(numbers)]
    if len(numbers) < 2 or not (min(steps) > 0 or max(steps) < 0):
        return False
    if all(1800 <= x <= 2200 for x in numbers):
        return True
    if len(numbers) < 3 or steps[0] < 0 or not body:
        return False
    below = [x for other in body for x in map(to_number, other) if x == x]
    before_last = [x for other in body for x in map(to_number, other[:-1]) if x == x]
    counting = set(steps) == {1} and numbers[0] <= 1
    if numbers[-2] > max(before_last, default=0) or (
        counting and numbers[-1] > max(below, default=0)
    ):
        return True
    if not counting or numbers[0] != 1:
        return False
    if len(_letters(row) - _letters([cell for other in body for cell in other])) > 1:
        return True
    header = len(numbers) > 3
    warn(
        f"{place} ({', '.join(row[:8])}) is read as {'the header' if header else 'data'}. If "
        "that is wrong, give the table a header that names the occasions y1, y2 and so on.",
        DataWarning,
    )
    return header


def locate(rows: list[list[str]], score: Score, place: Callable[[int], str]) -> tuple[int, bool]:
    """The first of `rows` that belongs to the table, and whether it is a header."""
    at = named_row(rows, score)
    if at is not None:
        shapes = {_shape(row) for row in rows[at + 1 :]}
        for index, row in enumerate(rows[:at]):
            if "9" in _shape(row) and _shape(row) in shapes and not _is_comment(row):
                raise DataError(
                    f"{place(index)} looks like data, but stands above the header ({place(at)}). "
                    "Move the header to the top, or delete the line."
                )
        return at, True
    at = 0
    while at < len(rows) - 1:
        row, body = rows[at], rows[at + 1 :][-max(1, (len(rows) - at) // 2) :]
        width = len(_filled(body[-1]))
        narrow = len(_filled(row)) < width or len(row) != len(body[-1])
        if not (_is_comment(row) or _is_prose(row, body)):
            break
        if not (_is_comment(row) or narrow or _is_prose(rows[at + 1], body)):
            return at, True
        at += 1
    return at, _is_rising(rows[at], rows[at + 1 :], place(at))


def gives_units(row: list[str], body: list[list[str]]) -> bool:
    """Whether the row below a header holds units, such as g or (mm), and no record."""
    units, gaps = 0, 0
    for cell, *below in zip_longest(row, *body, fillvalue=""):
        filled = [other for other in below if not is_blank(other)]
        numeric = bool(filled) and all(other[0].isdigit() for other in filled)
        if is_blank(cell):
            whole = len(filled) == len(below)
            gaps += whole
            units += whole and numeric and cell == "-"  # a number without a unit
        elif cell[0] in "([" or (numeric and not cell[0].isdigit() and max(map(len, filled)) > 1):
            units += 1
        else:
            return False
    return bool(body) and units > 0 and units + gaps > 1
