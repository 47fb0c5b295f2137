"""A table with a row for each encounter, sorted by animal and time."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.arrays import Array
from bayes_cmr.data import names
from bayes_cmr.data.occasions import FEWER
from bayes_cmr.errors import DataError, DataWarning, listing, warn
from bayes_cmr.readers.covariates import VARYING_CELLS
from bayes_cmr.readers.roles import contents
from bayes_cmr.readers.roles.request import names_of
from bayes_cmr.readers.tables.columns import Column, warn_of_twins
from bayes_cmr.readers.tables.grid import Score
from bayes_cmr.readers.tables.table import Table
from bayes_cmr.text import NO_LABEL, key

_NEGATION = re.compile(r"un|(no[nt]?|sin|sem|sans|ohne)(\W|_|$)", re.IGNORECASE)


@dataclass(frozen=True)
class Encounters:
    """The rows of a table, sorted by animal and then by time.

    `rows` are their positions in the table, and `repeat` marks those of the same animal and
    occasion as the row before.
    """

    table: Table
    ids: Array
    occasions: tuple[Any, ...]
    rows: Array
    animal: Array
    occasion: Array
    moment: Array
    repeat: Array

    @property
    def shape(self) -> tuple[int, int]:
        """Animals by occasions."""
        return len(self.ids), len(self.occasions)

    def name(self, k: int) -> str:
        """The animal of a sorted row."""
        return repr(self.ids[self.animal[k]])

    def place(self, k: int) -> str:
        """Where a sorted row stands in the source."""
        return self.table.place(int(self.rows[k])).replace("Row ", "row ", 1)


def _check_ids(column: Column) -> None:
    words = pd.Series(column.words, dtype="str")
    column.refuse(words.isin(NO_LABEL), "names no animal. Fill it in, or drop the row.")
    column.refuse(
        words.str.fullmatch(r"[0-9]([.,][0-9]+)?[Ee]\+[0-9]+"),
        "is a mark that was turned into a number, and digits are lost. Go back to the original "
        "file, and keep that column as text (in pandas, dtype=str).",
    )
    warn_of_twins(column.words, f"Column {column.name!r}")


def _marked(table: Table, marks: Column, occasion: Array) -> Array:
    """Which words name one animal. The others stand for all the animals that have no mark."""
    n_rows, marked = np.bincount(marks.codes), np.ones(len(marks.words), dtype=bool)
    odd = contents.placeholders(marks)
    for word in np.flatnonzero(odd).tolist():
        text = marks.words[word]
        # An odd name may be an animal's own, unless it is the commonest and it also says "no" or
        # occurs twice on an occasion.
        commonest = n_rows[word] > np.quantile(n_rows[~odd], 0.99) if not odd.all() else False
        twice = len(np.unique(occasion[marks.codes == word])) < n_rows[word]
        unmarked = commonest and (twice or bool(_NEGATION.match(text)))
        marked[word] = bool(re.search(r"[^\W0]", text)) and not unmarked
        problem = (
            f"{marks.where(word)}: {text!r} in column {marks.name!r} is unlike the other marks"
        )
        if not marked[word]:
            table.skipped.append(f"{n_rows[word]:,} rows of {text!r}")
            warn(
                f"{problem}. It is taken to mean unmarked, and its {n_rows[word]:,} rows are left "
                "out. If it is one animal, give it a mark like the others.",
                DataWarning,
            )
        elif n_rows[word] > 1:
            warn(
                f"{problem}. It is read as one animal: if it means unmarked, drop those rows.",
                DataWarning,
            )
    return marked


def losses(captures: Encounters, removed: Column | None) -> Array:
    lost = np.zeros(len(captures.ids), dtype=bool)
    if removed is None:
        return lost
    marked = np.flatnonzero(removed.flags()[captures.rows])
    lost[captures.animal[marked]] = True
    last = np.searchsorted(captures.animal, captures.animal[marked], side="right") - 1
    after = np.flatnonzero(captures.moment[last] > captures.moment[marked])
    if after.size:
        k = marked[after[0]]
        later = k + int(np.argmax(captures.moment[k:] > captures.moment[k]))
        raise DataError(
            f"Animal {captures.name(k)} was removed in {captures.place(k)}, but caught later in "
            f"{captures.place(later)}. Correct one of the two; a mark that was used again needs "
            "a new id."
        )
    return lost


def covariates_of(captures: Encounters, columns: dict[str, Column]) -> dict[str, Any]:
    """Each column as a constant of the animal, or as a covariate that changes with time."""
    constant, varying, changed = {}, dict[str, Array](), []
    for name, column in columns.items():
        values = column.covariate().take(captures.rows).reset_index(drop=True)
        known = np.flatnonzero(values.notna())
        animal, codes = captures.animal[known], pd.factorize(values)[0][known]
        opens = np.diff(animal, prepend=-1) != 0
        first = values.take(known[opens]).set_axis(animal[opens]).reindex(range(len(captures.ids)))
        changes = known[~opens & (codes != np.roll(codes, 1))]
        if not changes.size:
            constant[name] = first
        elif values.dtype.kind in "iufb":
            limits.check(
                (len(varying) + 1) * np.prod(captures.shape, dtype=float),
                VARYING_CELLS,
                "values of covariates that change with time",
                "List only the columns that you need in covariates=.",
            )
            cell = animal * captures.shape[1] + captures.occasion[known]
            earliest = np.diff(cell, prepend=-1) != 0
            varying[name] = np.full(captures.shape, np.nan)
            varying[name].flat[cell[earliest]] = values.to_numpy(dtype=float)[known[earliest]]
            varying[name].flags.writeable = False  # so that it need not be copied
            if f"first_{name}" not in columns:
                constant[f"first_{name}"] = first
        else:
            constant[name] = first
            k = changes[0]
            changed.append(f"{name!r} (for {captures.name(k)}, in {captures.place(k)})")
    if changed:
        warn(
            f"Labels change within an animal in column {listing(changed, 4)}. Each animal keeps "
            "its first. In read_captures, pass state= for a label that animals move between, or "
            "removed= for deaths on capture. For animals found dead, use read_fates with dead=. Or "
            "drop any rows that are not captures, or leave the column out of covariates=.",
            DataWarning,
        )
    frame = pd.DataFrame(constant, index=range(len(captures.ids)))
    return {"covariates": frame, "varying": varying}


def sort_rows(table: Table, who: Column, occasion: Array, moment: Array, labels: Any) -> Encounters:
    """Sort the rows, each of which has an `occasion` among the `labels`, and a `moment`."""
    _check_ids(who)
    limits.check(len(who.words) * len(labels), limits.CELLS, "animals times occasions", FEWER)
    rows, marked = np.lexsort((moment, who.codes)), _marked(table, who, occasion)
    rows = rows[marked[who.codes[rows]]]
    animal, occasion = (np.cumsum(marked) - 1)[who.codes[rows]], occasion[rows]
    repeat = (np.diff(animal, prepend=-1) == 0) & (occasion == np.roll(occasion, 1))
    ids = np.array(who.words, dtype=object)[marked]
    return Encounters(table, ids, labels, rows, animal, occasion, moment[rows], repeat)


def header_score(id: Any, time: Any, special: dict[str, Any]) -> Score:
    """How much a row looks like the header of such a table."""
    wanted = [
        {key(id)} if isinstance(id, str) else names.MARK,
        {key(name) for name in names_of(time) if isinstance(name, str)} or names.TIME,
        *({key(name)} for name in special.values() if isinstance(name, str)),
    ]

    def score(cells: list[str]) -> int:
        keys = {key(cell) for cell in cells if len(cell) < 200} - {""}
        return 2 * sum(bool(keys & own) for own in wanted)

    return score
