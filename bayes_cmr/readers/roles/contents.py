"""What a column could be, judged by its cells alone."""

import re

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array, distinct
from bayes_cmr.readers.tables.columns import Column
from bayes_cmr.text import is_blank


def is_symbol(word: str, broods: bool) -> bool:
    """Whether a cell could be the entry of one occasion."""
    if len(word) <= 1 + broods or is_blank(word) or word.lower() in ("true", "false", "yes"):
        return True
    # 1.0 and 1E+00 are one occasion's entry; 01 and 0.1 are histories.
    return bool(re.fullmatch(r"\d{1,2}[.,]0+|\d(\.0*)?[eE]\+0+", word))


def holds_symbols(column: Column, broods: bool) -> bool:
    """Whether a column could be one occasion."""
    return all(is_symbol(word, broods) for word in column.words)


def is_distinct(column: Column) -> bool:
    """Whether no two rows are the same."""
    return len(column.words) == len(column.codes)


def holds_whole_numbers(column: Column, low: float = -np.inf, high: float = np.inf) -> bool:
    """Whether every cell is a whole number in this range."""
    if not column.words[0][-1:].isdigit():  # spares reading a long column of text as numbers
        return False
    values = column.values
    return bool(((values >= low) & (values <= high) & (np.floor(values) == values)).all())


def holds_years(column: Column) -> bool:
    return len(column.words) < 300 and holds_whole_numbers(column, 1850, 2150)


def numbers_the_rows(column: Column) -> bool:
    """Whether a column counts 1, 2, 3 or 0, 1, 2 down the table."""
    counting = is_distinct(column) and holds_whole_numbers(column)
    return counting and column.values[0] in (0, 1) and bool((np.diff(column.values) == 1).all())


def could_be_marks(column: Column, time: Column) -> bool:
    """Whether a column could name animals, of which some were caught again."""
    n_rows, n_values = len(column.codes), len(column.words)
    if not max(3, n_rows / 30) <= n_values < n_rows or column.blank[column.codes].mean() > 0.2:
        return False
    pairs = len(distinct([column.codes, time.codes], n_rows)[1])
    measured = (column.values % 1 > 0).any()
    return pairs > max(n_values, n_rows / 3) and not measured


def placeholders(marks: Column) -> Array:
    """Which words stand out among the marks, as UNBANDED, 0 or - do among K1, K2 and K3."""
    words = pd.Series(marks.words, dtype="str")
    lengths, numbered = words.str.len(), words.str.contains("[1-9]")
    if numbered.mean() > 0.6:
        # A0 may begin a count that goes on to A1; and 9999 is far beyond the rings 101 to 200.
        counted = words[words.isin(words[~numbered].str.replace("0$", "1", regex=True))]
        odd = ~numbered & ~words.isin(counted[numbered].str.replace("1$", "0", regex=True))
        nines = words.str.fullmatch("9{3,}")
        odd |= nines & (lengths > lengths[~nines].max())
    else:
        usual = lengths == lengths.mode()[0]
        odd = ~words.str.contains(r"\w") | (~usual & (usual.mean() > 0.7))
    return odd.to_numpy() & (odd.sum() <= 3)
