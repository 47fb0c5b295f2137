"""Keeping a user's labels as typed, in plots and in files that a spreadsheet will open."""

import os
import re
from typing import Any

import pandas as pd

# Leading apostrophes count too, so that taking one off always gives back the original.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])")
_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?")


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
