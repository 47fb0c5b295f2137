"""The column that says who died, or which nest failed."""

import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.errors import DataError, listing
from bayes_cmr.readers.tables.columns import Column
from bayes_cmr.readers.tables.table import Table
from bayes_cmr.text import key, spell

_YES, _NO = {"1", "true", "t", "yes", "y", "x"}, {"0", "false", "f", "no", "n"}
_DEAD = {
    "dead",
    "died",
    "death",
    "killed",
    "shot",
    "recovered",
    "recovery",
    "founddead",
    "mortality",
}
_DEAD |= {
    "failed",
    "fail",
    "failure",
    "depredated",
    "predated",
    "abandoned",
    "deserted",
    "destroyed",
}
_ALIVE = {"alive", "live", "ringed", "banded", "marked", "tagged", "released", "recaptured", "seen"}
_ALIVE |= {
    "resighted",
    "censored",
    "survived",
    "active",
    "hatched",
    "fledged",
    "success",
    "successful",
}
#: A yes under one of these names is a survival. Under any other, it is a death.
_SURVIVAL = {"alive", "live", "survived", "success", "successful", "hatched", "fledged"}
_EITHER = {"fate", "status", "outcome", "event", "condition"}


def _meanings(column: Column) -> Array:
    """For each word: 1 for a death, 0 for none, and -1 if it cannot be told."""
    yes_is_death = key(column.name) not in _SURVIVAL
    known = dict.fromkeys(_YES, yes_is_death) | dict.fromkeys(_NO, not yes_is_death)
    known |= dict.fromkeys(_DEAD, True) | dict.fromkeys(_ALIVE, False)
    words = zip(column.words, column.values, strict=True)
    found = np.array(
        [known.get(key(x) if np.isnan(y) else spell(y), -1) for x, y in words], dtype=int
    )
    # Where only deaths are written, an empty cell is no death.
    return np.where(column.blank & yes_is_death & ~(found == 0).any(), 0, found)


def is_outcome(name: str) -> bool:
    """Whether a column's name suggests that it tells the dead from the living."""
    return key(name) in _DEAD | _SURVIVAL | _EITHER


def find_outcome(table: Table, declared: object, argument: str) -> Column:
    """The column that the caller named; or the one whose name or words tell of deaths."""
    if declared is not None:
        return table.column(declared, argument)
    readable = [x for x in table.columns if len(x.words) <= 20 and (_meanings(x) >= 0).all()]
    named = [column for column in table.columns if is_outcome(column.name)]
    worded = [column for column in readable if _DEAD & set(map(key, column.words))]
    found = [column for column in named if column in readable] or worded or named
    if len(found) != 1:
        likely = found or readable
        example = f"as in {argument}={likely[0].name!r}" if likely else f"with {argument}="
        raise DataError(
            f"Say which column of {table.name} tells of deaths or failures, {example}. Its columns "
            f"are {listing(map(repr, table.names))}. For live captures alone, use read_captures."
        )
    return found[0]


def deaths(column: Column) -> Array:
    """Whether each row is a death."""
    meanings = _meanings(column)
    remedy = "Write 1 or 'dead' for a death or a failure, and 0 or 'alive' for any other row."
    column.refuse(meanings < 0, f"is neither dead nor alive. {remedy}")
    return (meanings == 1)[column.codes]
