"""From the cells of a history to codes, with the checks for what a spreadsheet did to them."""

import re
import unicodedata
from collections import Counter

import numpy as np

from bayes_cmr import limits
from bayes_cmr.arrays import Array
from bayes_cmr.data.occasions import FEWER
from bayes_cmr.data.records import NOT_SURVEYED
from bayes_cmr.errors import DataError, DataWarning, listing, warn
from bayes_cmr.readers.tables.columns import Column, quote, to_number
from bayes_cmr.text import is_blank

_KEPT_DIGITS = 15
_EXPONENT = re.compile(r"\d(?:[.,]\d+)?[eE]\+\d+|\d[.,]\d+[eE]\d{1,3}")
_AS_TEXT = "Go back to the original file, and keep that column as text (in pandas, dtype=str)."
_ANSWERS = ({"y", "n"}, {"yes", "no"}, {"true", "false"}, {"t", "f"})

#: Indices into a list of symbols, shaped (rows, occasions), and that list.
type Cells = tuple[Array, list[str]]


def _symbol(word: str, broods: bool) -> str | None:
    """One occasion's cell in its plainest spelling; None if it cannot be one."""
    if word not in ("-", "?") and is_blank(word):
        return "."
    value = to_number(word)
    if value == value:
        fits = 0 <= value <= (limits.BROOD_SIZE if broods else 9) and value % 1 == 0
        return str(int(value)) if fits else None
    return word if not broods and any(c.isalpha() for c in word) and word[0] != "#" else None


def _expected(broods: bool) -> str:
    if broods:
        return f"A count is a whole number from 0 to the limit of {limits.BROOD_SIZE}, or '.'."
    return "Each occasion has 0 (not caught), 1 or a state (1 to 9, or a letter), or '.'."


class _Vocabulary:
    """Numbers the symbols as they turn up."""

    def __init__(self, broods: bool) -> None:
        self.broods = broods
        self.index: dict[str, int] = {}

    def number(self, word: str) -> int:
        """The index of a cell's symbol, or -1."""
        symbol = _symbol(word, self.broods)
        if symbol is None:
            return -1
        if not self.broods:
            limits.check(
                len(self.index) - 2,
                limits.STATES,
                "or more states",
                "Check that only the occasions are among the columns of the history.",
            )
        return self.index.setdefault(symbol, len(self.index))


def from_columns(columns: list[Column], broods: bool) -> Cells:
    """Read a history that has a column for each occasion."""
    limits.check(len(columns), limits.OCCASIONS, "occasions", FEWER)
    vocabulary = _Vocabulary(broods)
    cells = np.empty((len(columns[0].codes), len(columns)), dtype=np.int8)
    for k, column in enumerate(columns):
        index = np.array([vocabulary.number(word) for word in column.words], dtype=np.int8)
        column.refuse(
            index < 0,
            f"is not an occasion's entry. {_expected(broods)} If the column is something else, "
            "declare it with frequency= or covariates=.",
        )
        cells[:, k] = index[column.codes]
    symbols = list(vocabulary.index)
    for answers in _ANSWERS:
        lower = {symbol.lower() for symbol in symbols} - {"."}
        if lower == answers or (lower == {"true"}):
            symbols = [s if s == "." else "01"[s[0] in "yYtT"] for s in symbols]
    if not broods and "." in symbols and "0" not in symbols and len(cells) >= 5:
        partly = (cells == symbols.index(".")).mean(axis=0) % 1 > 0
        if partly.sum() > 1:
            warn(
                "The histories have empty cells and no zeros. An empty cell is read as not "
                "surveyed; if it means not caught, write 0.",
                DataWarning,
            )
    return cells, symbols


def _refuse_numbers(column: Column, words: list[str], declared: bool) -> None:
    """Refuse histories that were taken for numbers and lost digits."""
    lost = f"was turned into a number, and digits of the history are lost. {_AS_TEXT}"
    column.refuse([bool(_EXPONENT.fullmatch(word)) for word in words], lost)
    if column.typed is not None and column.typed.dtype.kind == "f":
        column.refuse(["." in word for word in words], lost)
    pointed = all(re.fullmatch(r"[1-9]\d*[.,]0", word) for word in words)
    column.refuse(
        [pointed and len(words) > 2 and not declared],
        f"appears to be a history that was saved as a decimal number. {_AS_TEXT}",
    )
    if len({len(word) for word in words}) > 1:
        refuse_rounded(column)


def refuse_rounded(column: Column) -> None:
    """Refuse long histories that all end in zeros, as a spreadsheet leaves them."""
    if len(column.words) > 1 and all(re.fullmatch(r"[1-9]\d{0,14}0*", x) for x in column.words):
        column.refuse(
            [len(word) > _KEPT_DIGITS for word in column.words],
            f"is longer than the {_KEPT_DIGITS} digits that a spreadsheet keeps, and no history "
            f"has a capture after its first {_KEPT_DIGITS} digits: digits are lost. {_AS_TEXT}",
        )


def _same_length(
    column: Column, words: list[str], step: int, n: int | None, pad: bool
) -> list[str]:
    """Make sure that the histories are equally long, restoring leading zeros if asked to."""
    lengths = np.array([len(word) for word in words])
    longest = int(lengths.max())
    limits.check(longest // step, limits.OCCASIONS, "occasions", FEWER)
    full = max(longest + longest % step, (n or 0) * step)
    numbers = np.array([word.isdigit() and (word[0] != "0" or word == "0") for word in words])
    stripped = numbers[lengths < full].all() and not any(
        word.isdigit() and word.startswith("0") and word != "0" for word in words
    )
    if pad and numbers[lengths < full].all():
        return [word.rjust(full, "0") for word in words]
    if lengths.min() == longest and longest % step == 0:
        return words
    if stripped:
        short = int(np.argmax(lengths < full))
        raise DataError(
            f"{column.where(short)}: the history {quote(words[short])} has {lengths[short]} "
            f"digits, not {full}, and none starts with 0: a spreadsheet appears to have dropped "
            "the leading zeros. Pass pad=True to restore them, with occasions= if the first "
            "occasion may have had no captures."
            + " Brood counts have two digits for each occasion."
            * (step == 2)
        )
    usual = Counter(lengths[column.codes].tolist()).most_common(1)[0][0]
    odd = int(np.argmax((lengths != usual) | (lengths % step > 0)))
    rule = f"others have {usual}" if usual % step == 0 else "each occasion needs two"
    raise DataError(
        f"{column.where(odd)}: the history {quote(words[odd])} has {lengths[odd]} characters, but "
        f"{rule}. Give every history every occasion, with {'.' * step!r} where none was surveyed."
    )


def from_strings(column: Column, broods: bool, n: int | None, pad: bool, in_records: bool) -> Cells:
    """Read a history that is one string. `n` is the number of occasions, if it was declared.

    The histories of a MARK file (`in_records`) are text, and have not been through a spreadsheet.
    """
    column.refuse(
        [(w.strip(".") != "" and is_blank(w)) or not w for w in column.words],
        "is not a history. Fill it in, or drop the row.",
    )
    # A leading apostrophe, or ="...", is how a spreadsheet is told to keep the zeros.
    words = [
        unicodedata.normalize("NFKC", word).removeprefix("=").strip("\"'") for word in column.words
    ]
    column.refuse([not word for word in words], "is not a history. Fill it in, or drop the row.")
    _refuse_numbers(column, words, in_records or n is not None)
    vocabulary = _Vocabulary(broods)
    if all(re.search("[ ,]", word) for word in words):
        rows = [re.split(" *, *| +", word) for word in words]
        limits.check(len(rows[0]), limits.OCCASIONS, "occasions", FEWER)
        column.refuse(
            [len(row) != len(rows[0]) for row in rows],
            f"does not have {len(rows[0])} occasions, as the first history does.",
        )
        found, index = np.unique(np.array(rows, dtype=object), return_inverse=True)
        numbers = np.array([vocabulary.number(word) for word in found], dtype=np.int8)[index]
    else:
        column.refuse(
            [not re.fullmatch(r"[0-9.]+" if broods else r"[0-9A-Za-z.]+", word) for word in words],
            f"is not a history. {_expected(broods)}",
        )
        step = 2 if broods and (pad or n != len(words[0])) else 1
        words = _same_length(column, words, step, n, pad)
        units = np.frombuffer("".join(words).encode(), dtype=f"<u{step}").reshape(len(words), -1)
        present = np.zeros(256**step, dtype=bool)
        present[units] = True
        table = np.zeros(256**step, dtype=np.int8)
        for unit in np.flatnonzero(present).tolist():
            word = unit.to_bytes(step, "little").decode()
            table[unit] = vocabulary.number(word) if word.count(".") in (0, step) else -1
        numbers = table[units]
    column.refuse((numbers < 0).any(axis=1), f"is not a history. {_expected(broods)}")
    return numbers[column.codes], list(vocabulary.index)


def to_counts(cells: Array, symbols: list[str]) -> Array:
    """The codes of brood counts."""
    return np.array([NOT_SURVEYED if s == "." else int(s) for s in symbols], dtype=np.int8)[cells]


def to_states(cells: Array, symbols: list[str], states: list[str]) -> Array:
    """The codes of histories, in which state ``k`` has the symbol ``states[k - 1]``."""
    code = {**{state: k for k, state in enumerate(states, 1)}, "0": 0, ".": NOT_SURVEYED}
    return np.array([code[symbol] for symbol in symbols], dtype=np.int8)[cells]


def find_states(cells: Array, symbols: list[str], columns: list[Column]) -> list[str]:
    """The states among the symbols, after refusing those that are probably slips."""
    states = sorted(set(symbols) - {"0", "."}) or ["1"]
    limits.check(len(states), limits.STATES, "states", "Pool some of them.")
    digits = [state for state in states if state.isdigit()]
    slips = [
        state
        for state in states
        if digits and not state.isdigit() and (len(digits) < 9 or len(state) > 1)
    ]
    if slips:
        row, occasion = np.unravel_index(np.argmax(cells == symbols.index(slips[0])), cells.shape)
        column = columns[min(int(occasion), len(columns) - 1)]
        raise DataError(
            f"{column.place(int(row))}: {quote(slips[0])} in column {column.name!r} stands among "
            f"captures written as digits ({listing(digits)}). Correct it if it is a slip; write "
            "states as all digits or all letters; and name covariates with covariates=."
        )
    return states
