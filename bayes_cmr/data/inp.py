"""The records of a MARK ``.inp`` file."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from bayes_cmr.data.grid import Grid, collect
from bayes_cmr.errors import DataError

_SAMPLE = 200_000
_RECORD = re.compile(r"\s*[\w.+]+\s+[-+\u2212(]?[\d.]")
# A line that opens with a word, unless it could be a history of letters and its numbers.
_TITLE_LINE = (
    r"(?![^\W\d]+(?:[ \t]+-?[\d.]+)+[ \t]*\n|[A-Z]+[ \t]*\n)(?:#|[^\W\d]{3}[^\s\d]*(?=\s))"
)
_TITLE = re.compile(rf"(?:[ \t]*(?:{_TITLE_LINE}[^;\n]*)?\n){{1,100}}")
_OTHER_DATA = {
    r"nest\s+survival": "nest-survival data",
    r"recovery\s+matrix": "a recovery matrix of dead animals",
    r"known\s+fate": "known-fate data",
}


def _line(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def strip_comments(text: str, name: str) -> tuple[str, dict[int, str]]:
    """Blank the comments, keeping the lines. Also gives those that open a line, by line."""
    kept, opening = [], {}
    position, line = 0, 1
    while (start := text.find("/*", position)) >= 0:
        before = text[position:start]
        line += before.count("\n")
        end = text.find("*/", start + 2)
        comment = text[start + 2 : end]
        # A comment that runs into the next one has swallowed the records between them.
        if end < 0 or "/*" in comment:
            raise DataError(
                f"{name}, line {line}: the comment that opens here is not closed. End it with */."
            )
        breaks = comment.count("\n")
        opens_line = ("\n" in before or not position) and not before.rpartition("\n")[2].strip()
        if opens_line and not breaks:
            opening[line] = comment.strip()
        kept += [before, "\n" * breaks or " "]
        position, line = end + 2, line + breaks
    text = "".join([*kept, text[position:]])
    if (stray := text.find("*/")) >= 0:
        raise DataError(
            f"{name}, line {_line(text, stray)}: */ closes a comment that was never opened. "
            "Start the comment with /*."
        )
    return text, opening


def has_comments(text: str, name: str) -> bool:
    """Whether ``/*`` starts a comment in this text, as it does not in a CSV file's notes."""
    if "/*" not in text and "*/" not in text:
        return False
    return (
        name.lower().endswith(".inp")
        or bool(re.search(r"^[ \t]*(/\*|H:)", text[:_SAMPLE], re.MULTILINE | re.IGNORECASE))
        or is_inp(re.sub(r"/\*.{0,2000}?\*/", " ", text[:20_000], flags=re.DOTALL))
    )


def is_inp(text: str, name: str = "") -> bool:
    """Whether a text without comments is made of records that end at semicolons."""
    title = _TITLE.match(text)
    sample = text[title.end() if title else 0 :][:_SAMPLE]
    pieces = [piece for piece in sample.split(";") if piece.strip()]
    if ";" not in sample or 2 * sum(bool(_RECORD.match(p)) for p in pieces) < max(len(pieces), 1):
        return False
    # In a table separated by semicolons, the last cell of a row and the next row's first also
    # look like a record. But its lines do not end at their semicolons.
    lines = [line.rstrip() for line in sample.split("\n") if line.strip()]
    rows = [x for x in lines if ";" in x and not x.endswith(";") and not _RECORD.match(x)]
    return name.lower().endswith(".inp") or len(rows) <= len(lines) / 2


def refuse_other_data(text: str, name: str) -> None:
    """Refuse the files that MARK's own keywords show to be of another kind."""
    for pattern, kind in _OTHER_DATA.items():
        if found := re.search(pattern + r"\s+group\s*=", text[:_SAMPLE], re.IGNORECASE):
            raise DataError(
                f"{name}, line {_line(text, found.start())}: this file appears to hold {kind}, "
                "not capture histories. This package has no model for such data."
            )
    if found := re.search(r"\bproc\s+(title|chmatrix)\b", text[:_SAMPLE], re.IGNORECASE):
        raise DataError(
            f"{name}, line {_line(text, found.start())}: this appears to be a MARK command file. "
            "Keep only the histories and their frequencies."
        )


def _records(text: str, name: str, expected: int | None) -> Iterator[tuple[int, list[str]]]:
    title = _TITLE.match(text)
    line = _line(text, title.end()) if title else 1
    for piece in re.finditer(r"([^;]*)(;|\Z)", text[title.end() :] if title else text):
        record = piece[1].lstrip()
        line += piece[1].count("\n", 0, len(piece[1]) - len(record))
        fields = record.split()
        if fields and (not piece[2] or ("\n" in record and len(fields) != expected)):
            _check_end(record, bool(piece[2]), name, line)
        yield line, fields
        line += record.count("\n")


def _check_end(record: str, ended: bool, name: str, line: int) -> None:
    """Refuse a record that runs into the next history, or into the end of the file."""
    rows = [(k, fields) for k, row in enumerate(record.split("\n")) if (fields := row.split())]
    length = len(rows[0][1][0])
    for (k, _), (_, following) in zip(rows, [*rows[1:], (0, [])], strict=True):
        starts_history = following and len(following[0]) == length > 1
        if starts_history or not (following or ended):
            raise DataError(
                f"{name}, line {line + k}: the record does not end with a semicolon. Add the "
                "missing ';'."
            )


def _refuse_other_records(rows: list[list[str]], name: str) -> None:
    """Refuse records whose shape shows them to be of another kind."""
    if len({len(row[0]) for row in rows}) == 1 and len(rows[0][0]) > 2:
        return
    if not all(cell.isdecimal() and len(cell) < 8 for row in rows for cell in row[:4]):
        return
    kind = None
    if len(rows) > 2 and len(rows[1]) == len(rows[0]) - 1 == len(rows[2]) + 1:
        kind = "a recovery matrix or an m-array, each row shorter than the last"
    elif len(rows) > 2 and all(
        len(row) > 4 and 0 < int(row[0]) <= int(row[1]) <= int(row[2]) and int(row[3]) < 2
        for row in rows
    ):
        kind = "nest-survival data (three days and a fate)"
    if kind:
        raise DataError(f"{name} appears to hold {kind}, not capture histories.")


def read_records(text: str, name: str, expected: int | None) -> Grid:
    """The fields of each record. `expected` is how many the caller's arguments call for."""
    grid = collect(_records(text, name, expected))
    _refuse_other_records(grid.head(), name)
    widths = np.diff(grid.starts)
    tally = Counter(widths.tolist())
    usual = expected if expected in tally else tally.most_common(1)[0][0]
    odd = np.flatnonzero(widths != usual)
    if odd.size:
        raise DataError(
            f"{name}, line {grid.lines[odd[0]]}: the record has {widths[odd[0]]} fields, where "
            f"the one at line {grid.lines[np.argmax(widths == usual)]} has {usual}. Look for a "
            "missing ';', or a missing or extra value."
        )
    return grid
