"""The records of a MARK ``.inp`` file."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.data.note import parse_note
from bayes_cmr.errors import DataError, DataWarning, warn
from bayes_cmr.readers.tables.columns import to_number
from bayes_cmr.readers.tables.grid import COLUMNS, Grid, Score, collect
from bayes_cmr.readers.tables.table import Table, delimited, from_grid

_SAMPLE = 200_000
_RECORD = re.compile(r"\s*[\w.+]+\s+[-+\u2212(]?[\d.]")
# A line that opens with a word, unless it could be a history of letters and its numbers.
_TITLE_LINE = (
    r"(?![^\W\d]+(?:[ \t]+-?[\d.]+)+[ \t]*\n|[A-Z]+[ \t]*\n)(?:#|[^\W\d]{3}[^\s\d]*(?=\s))"
)
_TITLE = re.compile(rf"(?:[ \t]*(?:{_TITLE_LINE}[^;\n]*)?\n){{1,100}}")
_STATEMENT = re.compile(
    r"(?i)\b(?:proc\s+(?:title|chmatrix|stop)\b|glabel\s*\(|time\s+intervals?\s*=?\s*\d)[^;]*;"
)
#: MARK's types of data.
_FATES = "dead|both|known|brownie|recovery|burnham"
_LIVE = "live|popan|multistrata|multistate|lukacsyoung|"
_LIVE += r"prad\w+|robust|rd\w+|(full|hug)?(closed|het|huggins)"
#: The statements that open a group in MARK's other kinds of file.
NESTS, RECOVERIES, KNOWN_FATES = r"nest\s+survival", r"recovery\s+matrix", r"known\s+fate"
_OTHER_DATA = {
    NESTS: ("nest-survival data", "read_nests"),
    RECOVERIES: ("a recovery matrix of dead animals", "read_fates"),
    KNOWN_FATES: ("known-fate data", "read_fates"),
}


def _line(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def _strip_comments(text: str, name: str) -> tuple[str, dict[int, str]]:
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


def _has_comments(text: str, name: str) -> bool:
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


def _refuse_other_data(text: str, name: str) -> None:
    """Refuse the files that MARK's own keywords show to be of another kind."""
    for pattern, (kind, reader) in _OTHER_DATA.items():
        if found := re.search(pattern + r"\s+group\s*=", text[:_SAMPLE], re.IGNORECASE):
            raise DataError(
                f"{name}, line {_line(text, found.start())}: this file appears to hold {kind}, "
                f"not capture histories. Read it with {reader}."
            )
    if found := re.search(r"^\s*(periods\s*=|format\s*=\s*\()", text[:_SAMPLE], re.I | re.M):
        raise DataError(
            f"{name}, line {_line(text, found.end())}: this is a file of program JOLLY, in which 2 "
            "means caught and not released. Delete the lines of settings, write 1 for each 2, and "
            "make the frequencies of those histories negative."
        )


def _take_statements(text: str, name: str, fates: bool) -> tuple[str, dict[str, Any]]:
    """Blank the statements of MARK and RELEASE, and give the reader's arguments that they state."""
    if not _STATEMENT.search(text[:_SAMPLE] + "\n" + text[-_SAMPLE:]):
        return text, {}
    if later := re.search(r"(?i)\bproc\s+(?!title|chmatrix)", text):  # analyses, and not data
        text = text[: later.start()]
    statements = " ".join(found[0] for found in _STATEMENT.finditer(text))
    kind = re.search(r"(?i)etype\s*=\s*(\w+)", statements)
    if kind and not re.fullmatch(_FATES if fates else _LIVE, kind[1].lower()):
        reader = "read_fates" if re.fullmatch(_FATES, kind[1].lower()) else "another reader, if any"
        wanted = "live and dead pairs" if fates else "live capture histories"
        raise DataError(f"{name} holds data of the type {kind[1]}, not {wanted}. Use {reader}.")
    stated: dict[str, Any] = {}
    labels = dict(re.findall(r"(?i)glabel\s*\(\s*(\d+)\s*\)\s*=\s*([^;]*?)\s*;", statements))
    n_groups = max(map(int, [*labels, *re.findall(r"(?i)groups\s*=\s*(\d+)", statements), 1]))
    if 1 < n_groups <= COLUMNS:
        stated["groups"] = [labels.get(str(k), str(k)) for k in range(1, n_groups + 1)]
    if intervals := re.search(r"(?i)time\s+intervals?\s*=?([^;]*)", statements):
        stated["intervals"] = [to_number(word) for word in intervals[1].split()]
    return _STATEMENT.sub(lambda found: "\n" * found[0].count("\n"), text), stated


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
        problem = f"{name}, line {line + k}: the record does not end with a semicolon."
        if following and len(following[0]) == length > 1:  # the next history has begun
            raise DataError(f"{problem} Add the missing ';'.")
        if not (following or ended):
            warn(
                f"{problem} It is read as whole: check that the file is not cut short.", DataWarning
            )


def _refuse_other_records(rows: list[list[str]], name: str) -> None:
    """Refuse records whose shape shows them to be of another kind."""
    if len({len(row[0]) for row in rows}) == 1 and len(rows[0][0]) > 2:
        return
    if not all(cell.isdecimal() and len(cell) < 8 for row in rows for cell in row[:4]):
        return
    kind = None
    if len(rows) > 2 and len(rows[1]) == len(rows[0]) - 1 == len(rows[2]) + 1:
        kind = "a recovery matrix or an m-array, each row shorter than the last (see read_fates)"
    elif len(rows) > 2 and all(
        len(row) > 4 and 0 < int(row[0]) <= int(row[1]) <= int(row[2]) and int(row[3]) < 2
        for row in rows
    ):
        kind = "nest-survival data (three days and a fate; see read_nests)"
    if kind:
        raise DataError(f"{name} appears to hold {kind}, not capture histories.")


def records_of(text: str, name: str, expected: int | None = None) -> Grid:
    """The fields of each record. `expected` is how many the caller's arguments call for."""
    return collect(_records(text, name, expected))


def _require_one_width(grid: Grid, name: str, expected: int | None) -> None:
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


def uncommented(text: str, name: str) -> tuple[str, dict[int, str]]:
    """A text without MARK's comments, and those that open a line, by line."""
    return _strip_comments(text, name) if _has_comments(text, name) else (text, {})


def take_groups(text: str, keyword: str) -> tuple[str, dict[int, int]]:
    """Blank statements such as ``nest survival group=1;``, and give each one's group, by line."""
    statement = re.compile(keyword + r"\s+group\s*=\s*(\d{1,4})\s*;", re.IGNORECASE)
    groups = {_line(text, found.start()): int(found[1]) for found in statement.finditer(text)}
    return statement.sub(lambda found: "\n" * found[0].count("\n"), text), groups


def groups_of(grid: Grid, groups: dict[int, int]) -> Array:
    """The group of each record: that of the last statement before it, or else 1."""
    return np.array([1, *groups.values()])[np.searchsorted(list(groups), grid.lines, "right")]


def as_table(grid: Grid, name: str, comments: dict[int, str], expected: int | None = None) -> Table:
    """Records as a table. Comments name its rows, if each has one."""
    _require_one_width(grid, name, expected)
    table = from_grid(grid, name, "inp", lambda _: 0, " ")
    if all(comments.get(line) for line in grid.lines.tolist()):
        table.ids = np.array([comments[line] for line in grid.lines.tolist()], dtype=object)
    return table


def parse(fields: int, text: str, name: str, kind: str, score: Score, fates: bool = False) -> Table:
    """A text as MARK's records, of about `fields` fields each, or else as a delimited table."""
    text, comments = uncommented(text, name)
    note = next(filter(None, (parse_note(comment, name) for comment in comments.values())), None)
    _refuse_other_data(text, name)
    text, stated = _take_statements(text, name, fates)
    if re.match(r"\s*H:", text, re.IGNORECASE):
        text = re.sub(r";[ \t]*$", "", text, flags=re.MULTILINE)
    if not is_inp(text, name):
        table = delimited(text, name, kind, score)
        spaced = table.columns[0].separator in " \t"
        if table.headed or not (name.lower().endswith(".inp") and spaced):
            return table
    expected = None if note or stated else fields
    grid = records_of(text, name, expected)
    _refuse_other_records(grid.head(), name)
    table = as_table(grid, name, comments, expected)
    table.note, table.stated = note, stated
    return table
