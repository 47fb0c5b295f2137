"""A user's words: spelling values as text, and keeping labels as typed in plots and files."""

import datetime as dt
import math
import os
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

# Leading apostrophes count too, so that taking one off always gives back the original.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])")
_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?")
#: What stands for a missing label. "None" and "-" can be the names of groups.
NO_LABEL = frozenset({"", ".", "NA", "N/A", "n/a", "NaN", "nan", "#N/A", "<NA>", "NULL", "NaT"})
_NO_NUMBER = {word.lower() for word in NO_LABEL} | {"..", "-", "--", "\u2013", "\u2014", "?"}


def key(name: object) -> str:
    """A column name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", str(name)).casefold())


def is_blank(word: str) -> bool:
    """Whether a cell that should hold a number says that there is none."""
    return word.lower() in _NO_NUMBER


def spell(value: Any) -> str:
    """A value from a workbook or a DataFrame, as a text file would hold it."""
    if isinstance(value, str):
        return value.strip()
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float | np.floating):
        if math.isnan(value):
            return ""
        if math.fabs(value) >= 1e15:  # the digits past the fifteenth are not the ones typed
            return f"{value:.16E}"
        return str(int(value)) if value.is_integer() else str(value)
    if isinstance(value, dt.datetime):
        return value.date().isoformat() if value.time() == dt.time() else value.isoformat()
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    return str(value)


def plain(label: object) -> str:
    r"""Spell a label so that Matplotlib shows it as typed, and not as mathematics.

    Examples
    --------
    >>> print(plain("$a$"))
    \$a\$
    """
    return str(label).replace("$", r"\$")


def _shield(cell: Any) -> Any:
    if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell):
        return "'" + cell
    return cell


def unshield(cell: str) -> str:
    """Take off the apostrophe that `write_csv` put before a cell."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table as CSV, without its index, so that a spreadsheet runs none of its text.

    Text that starts with ``=``, ``+``, ``-`` or ``@`` gets an apostrophe in front, which the
    readers of this package take off again. Numbers are written as they are.

    Parameters
    ----------
    frame : DataFrame
        Any table, such as ``fit.summary()``.
    path : str or path
        The file to write, in UTF-8.
    """
    shielded(frame).to_csv(path, index=False, encoding="utf-8")


def shielded(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy of a table in which no cell or header is a spreadsheet formula."""
    safe = frame.rename(columns=_shield)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            safe.isetitem(position, frame.iloc[:, position].astype(object).map(_shield))
    return safe


def short(value: Any) -> str:
    """Spell a level or the value of a covariate."""
    return f"{value:.10g}" if isinstance(value, float) else str(value)
