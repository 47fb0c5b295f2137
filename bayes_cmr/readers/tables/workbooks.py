"""The sheets of an xlsx, xls or ods workbook, read by python-calamine."""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any

from python_calamine import CalamineWorkbook

from bayes_cmr import limits
from bayes_cmr.errors import DataError, suggest
from bayes_cmr.readers.tables.files import visible
from bayes_cmr.readers.tables.grid import Grid, collect
from bayes_cmr.text import spell

_BYTES, _CELLS = 1_000_000_000, 100_000_000
_AS_CSV = "Delete any stray cells far from the table, or save it as CSV."
#: calamine gives an error, or a formula with no stored result, as an empty cell. That would read
#: as "not surveyed", so such cells of an xlsx are turned into their text first.
_NO_VALUE = {
    rb'<c (r="\w+")[^>]*t="e"[^>]*>(?:<f[^>]*/>|<f[^>]*>[^<]*</f>)?<v>([^<]*)</v></c>': b"",
    rb'<c (r="\w+")(?![^>]*t="str")[^>]*><f>([^<]*)</f>(?:<v ?/>|<v></v>)?</c>': b"=",
}


def is_workbook(content: bytes | str) -> bool:
    """Whether the content starts as a zip archive or a compound file does."""
    return isinstance(content, bytes) and content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def _require_compact(sheet: bytes) -> None:
    """calamine holds the whole rectangle out to the furthest cell that has a value."""
    far = re.findall(rb'<c r="([A-Z]{2,3})\d+"[^>/]*>', sheet)
    last_row = re.findall(
        rb'<c r="[A-Z]+(\d+)"[^>/]*>', sheet[max(sheet.rfind(b"</c>") - 9999, 0) :]
    )
    if far and last_row:
        letters = max(far, key=lambda name: (len(name), name))
        width = sum((code - 64) * 26**k for k, code in enumerate(reversed(letters)))
        limits.check(width * int(last_row[-1]), _CELLS, "cells in a sheet", _AS_CSV)


def _checked(content: bytes) -> bytes:
    """A zipped workbook of a size that can be read, in which no cell hides a missing value."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
        limits.check(size, _BYTES, "bytes in a workbook", _AS_CSV)
        parts = {name: archive.read(name) for name in archive.namelist()}
    changes = 0
    for name in (name for name in parts if name.startswith("xl/worksheets/")):
        _require_compact(parts[name])
        for pattern, sign in _NO_VALUE.items() if re.search(rb'<f|t="e"', parts[name]) else ():
            text = rb'<c \1 t="inlineStr"><is><t>' + sign + rb"\2</t></is></c>"
            parts[name], found = re.subn(pattern, text, parts[name])
            changes += found
    if not changes:
        return content
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return copy.getvalue()


def _rows(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    for number, row in enumerate(sheet.iter_rows() if sheet.start else (), 1):
        # A workbook holds every number as a float, however many digits it prints.
        cells = [visible(spell(float(x) if type(x) is int else x)) for x in row]
        while cells and not cells[-1]:
            cells.pop()
        yield number, cells


def read_sheets(content: bytes, name: str, sheet: str | None) -> dict[str, Grid]:
    """The cells of the named sheet, or of every sheet."""
    try:
        zipped = content.startswith(b"PK")
        book = CalamineWorkbook.from_filelike(io.BytesIO(_checked(content) if zipped else content))
        titles = book.sheet_names
        if sheet is not None and sheet not in titles:
            raise DataError(f"The workbook has no sheet {sheet!r}. {suggest(sheet, titles)}")
        chosen = titles if sheet is None else [sheet]
        return {title: collect(_rows(book.get_sheet_by_name(title))) for title in chosen}
    except (DataError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        raise DataError(
            f"{name} is not an xlsx, .xls or .ods workbook that can be read "
            f"({type(error).__name__}). Remove any password, and save it again as xlsx or CSV."
        ) from None
