"""One column of a table, and its reading as numbers, flags or labels.

A column is held as its distinct words and an index into them, so each spelling is interpreted
once however many rows have it.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.errors import DataError, DataWarning, listing, warn
from bayes_cmr.text import NO_LABEL, is_blank, spell

YES = {"1", "-1", "true", "t", "yes", "y", "x", "removed", "lost", "dead", "died"}
NO = {"0", "false", "f", "no", "n", "released", "alive"}

_PLAIN = re.compile(
    r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?|[+-]?inf(?:inity)?", re.I | re.A
)
_COMMA_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?")
_POINT_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?")
_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}(?:[ '\u2019]\d{3})+(?:[.,]\d*)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_WITH_UNIT = re.compile(r"[\d.,]+ ?(?:[kmc]?[gm]|ml|%)")
_INTEGER = re.compile(r"[+-]?\d{1,15}")
_CODE = re.compile(r"0\d+|\d{16,}")


def quote(word: str) -> str:
    """A cell as a message shows it."""
    return repr(word if len(word) <= 70 else word[:67] + "...") if word else "an empty cell"


def to_number(word: str, decimal_comma: bool = True) -> float:
    """A number in any usual spelling; NaN for anything else."""
    if _PLAIN.fullmatch(word):
        return float(word)
    if word[:1].isalpha():
        return math.nan
    word = unicodedata.normalize("NFKC", word).replace("\u2212", "-").replace("\u2013", "-")
    if negative := re.fullmatch(r"\(([\d.,]+)\)|([\d.,]+)-", word):
        word = "-" + (negative[1] or negative[2])
    if _SPACED_THOUSANDS.fullmatch(word):
        word = re.sub("[ '\u2019]", "", word)
    if not decimal_comma and _COMMA_THOUSANDS.fullmatch(word):
        word = word.replace(",", "")
    elif _POINT_THOUSANDS.fullmatch(word) and not _PLAIN.fullmatch(word):
        word = word.replace(".", "")
    word = word.replace(",", ".")
    return float(word) if _PLAIN.fullmatch(word) else math.nan


def warn_of_twins(words: Sequence[str], what: str) -> None:
    """Warn of labels that differ only in case, spacing or leading zeros."""
    labels = pd.Series(words, dtype="str")
    folded = labels if all(map(str.isascii, words)) else labels.str.normalize("NFKC")
    folded = folded.str.lower().str.replace(" ", "").str.removesuffix(".0").str.rstrip(".")
    folded = folded.where(~folded.str.isdigit(), folded.str.lstrip("0"))
    twins = labels[folded.duplicated(keep=False)]
    if len(twins):
        ordered = twins[folded[twins.index].sort_values(kind="stable").index]
        warn(
            f"{what} has values that differ only in how they are typed: "
            f"{listing(map(repr, ordered))}. They are kept apart; if they mean the same, spell "
            "them alike.",
            DataWarning,
        )


@dataclass(eq=False)
class Column:
    """A named column.

    Attributes
    ----------
    place : callable
        Gives the words for where a row is, such as ``"dipper.csv, line 12"``.
    content : Series, or tuple of ndarray and list of str
        The values of a DataFrame; for a file, each row's index into the distinct words.
    separator : str
        What separates the file's columns, which tells what a comma in a number is.
    """

    name: str
    place: Callable[[int], str]
    content: pd.Series | tuple[Array, list[str]]
    separator: str = ""

    @cached_property
    def _text(self) -> tuple[Array, list[str]]:
        if isinstance(self.content, tuple):
            return self.content
        values = self.content
        if values.dtype == object:  # spelt first, as True equals 1 and lists cannot be hashed
            values = values.map(spell)
        codes, found = pd.factorize(values, use_na_sentinel=False)
        merged, words = pd.factorize(np.array([spell(v) for v in found.tolist()], dtype=object))
        return merged.astype(np.int32)[codes], words.tolist()

    @property
    def codes(self) -> Array:
        """Each row's index into `words`."""
        return self._text[0]

    @property
    def words(self) -> list[str]:
        """The distinct cells, in order of first appearance."""
        return self._text[1]

    @property
    def typed(self) -> pd.Series | None:
        """The values as the caller's DataFrame held them."""
        return None if isinstance(self.content, tuple) else self.content

    @property
    def is_text(self) -> bool:
        """Whether the first cell is no number."""
        return math.isnan(to_number(self.words[0]))

    def reword(self, index: Array, words: list[str]) -> None:
        """Replace word ``k`` by ``words[index[k]]`` in every row."""
        self.content = (index.astype(np.int32)[self.codes], words)
        for cached in ("_text", "values", "blank"):
            self.__dict__.pop(cached, None)

    def take(self, rows: Array) -> "Column":
        """The column at some rows, with only their words."""
        codes, kept = pd.factorize(self.codes[rows])
        content = codes, [self.words[k] for k in kept]
        return Column(self.name, lambda row: self.place(int(rows[row])), content, self.separator)

    def texts(self) -> Array:
        """Every row's cell."""
        return np.array(self.words, dtype=object)[self.codes]

    def where(self, word: int) -> str:
        """The first place at which a word stands."""
        return self.place(int(np.argmax(self.codes == word)))

    def refuse(self, bad: Any, problem: str) -> None:
        """Raise at the first of the words marked `bad`, if there is one."""
        if np.any(bad):
            word = int(np.argmax(bad))
            raise DataError(
                f"{self.where(word)}: {quote(self.words[word])} in column {self.name!r} {problem}"
            )

    def _decimal_comma(self) -> bool:
        commas = [word for word in self.words if "," in word]
        if not all(_COMMA_THOUSANDS.fullmatch(word) for word in commas):
            return True
        return self.separator != "," and all(_EITHER.fullmatch(word) for word in commas)

    @cached_property
    def values(self) -> Array:
        """Each word as a number, or NaN."""
        words = self.words
        if all(map(_PLAIN.fullmatch, words)):
            return np.array(words, dtype=float)
        comma = self._decimal_comma()
        pointed = [word for word in words if "." in word[1:] and not is_blank(word)]
        # Beside 1.234,5 the point in 2.500 separates thousands too.
        if any("," in word for word in pointed) and all(map(_POINT_THOUSANDS.fullmatch, pointed)):
            words = [word.replace(".", "") for word in words]
        return np.array([to_number(word, comma) for word in words], dtype=float)

    @cached_property
    def blank(self) -> Array:
        """Which words stand for a missing number."""
        return np.array([is_blank(word) for word in self.words], dtype=bool)

    def whole(self, what: str, *, signed: bool = False, blanks: bool = False) -> Array:
        """Every row as a whole number, held as a float. `what` names one such number."""
        values = self.values
        if not blanks:
            self.refuse(self.blank, f"is not {what}. Fill it in.")
        self.refuse(~np.isfinite(values) & ~self.blank, f"is not {what}. Write it in digits.")
        unclear = [
            bool(_EITHER.fullmatch(word)) and abs(value) < 1000
            for word, value in zip(self.words, values, strict=True)
        ]
        if any(word.isdigit() for word in self.words):
            self.refuse(
                unclear,
                "is either fractional or has a thousands separator. Write "
                f"{what} as a whole number, in digits only.",
            )
        self.refuse(
            values % 1 > 0,
            f"is fractional, and {what} must be a whole number. These appear to be expected "
            "values, weights or measurements, not counts of animals.",
        )
        if not signed:
            self.refuse(values < 0, f"is negative, which {what} cannot be.")
        return values[self.codes]

    def flags(self) -> Array:
        """Every row as yes or no. A blank is no."""
        words = [
            word.lower() if np.isnan(value) else spell(value)
            for word, value in zip(self.words, self.values, strict=True)
        ]
        yes = np.array([word in YES for word in words])
        no = np.array([word in NO for word in words]) | self.blank
        self.refuse(~yes & ~no, "is neither yes nor no. Write 1 or 0, or true or false.")
        return yes[self.codes]

    def labels(self) -> pd.Series:
        """Every row as text, whatever it looks like."""
        words = [None if word in NO_LABEL else word for word in self.words]
        warn_of_twins([word for word in words if word], f"Column {self.name!r}")
        return pd.Series(pd.array(words, dtype="str").take(self.codes))

    def covariate(self) -> pd.Series:
        """Every row as a number, a boolean or a label, whichever the column holds."""
        typed = self.typed
        if typed is None:
            return self._interpret()
        typed = typed.infer_objects()
        if isinstance(typed.dtype, pd.CategoricalDtype):
            levels = typed.cat.categories
            warn_of_twins([str(level) for level in levels], f"Column {self.name!r}")
            if levels.dtype.kind in "iufb" or levels.dtype == "str":
                return typed
            names = [spell(level) for level in levels]
            return (
                typed.cat.rename_categories(names)
                if len(set(names)) == len(names)
                else self.labels()
            )
        if typed.dtype.kind in "iufb":
            whole = typed.dtype.kind != "f" and not typed.hasnans
            plain = float if not whole else bool if typed.dtype.kind == "b" else np.int64
            numbers = typed.to_numpy(dtype=plain, **({} if whole else {"na_value": np.nan}))
            if np.isinf(numbers).any():
                self.refuse(np.isinf(self.values), "is infinite. Correct it or leave it empty.")
            return pd.Series(numbers)
        return self.labels() if typed.dtype == "str" else self._interpret()

    def _interpret(self) -> pd.Series:
        lower = [word.lower() for word in self.words]
        if set(lower) <= {"true", "false"}:
            return pd.Series((np.array(lower) == "true")[self.codes])
        values, blank = self.values, self.blank
        numeric = ~np.isnan(values)
        if any(map(_CODE.fullmatch, self.words)):
            return self.labels()
        if not (numeric | blank).all():
            measured = numeric | [bool(_WITH_UNIT.fullmatch(word)) for word in self.words]
            other = int(np.argmax(~numeric & ~blank))
            if measured[self.codes].sum() >= (~measured & ~blank)[self.codes].sum():
                warn(
                    f"{self.where(other)}: {quote(self.words[other])} is not a number, so column "
                    f"{self.name!r} is read as the names of groups. If it holds measurements, "
                    "correct or empty such cells.",
                    DataWarning,
                )
            return self.labels()
        self.refuse(np.isinf(values), "is infinite. Correct it or leave it empty.")
        self._warn_of_unclear_marks()
        if all(map(_INTEGER.fullmatch, self.words)):
            values = values.astype(np.int64)
        return pd.Series(values[self.codes])

    def _warn_of_unclear_marks(self) -> None:
        """Warn where 1,234 or 1.234 may be a thousand times what it is read as."""
        mark = {";": ".", ",": None}.get(self.separator, ",")
        marked = [k for k, word in enumerate(self.words) if mark and mark in word]
        if (
            marked
            and abs(self.values[marked[0]]) < 1000
            and all(_EITHER.fullmatch(self.words[k]) for k in marked)
        ):
            first = marked[0]
            warn(
                f"{self.where(first)}: {self.words[first]!r} in column {self.name!r} is read as "
                f"{self.values[first]:g}. If {mark!r} separates thousands there, remove it.",
                DataWarning,
            )
