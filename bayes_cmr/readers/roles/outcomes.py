"""The column that says who died, or which nest failed."""

import re
from typing import Any

import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.errors import DataError, listing
from bayes_cmr.readers.tables.columns import Column
from bayes_cmr.readers.tables.table import Table
from bayes_cmr.text import key, spell

_YES, _NO = {"1", "true", "yes", "y", "x"}, {"0", "false", "no", "n"}
_DEAD = {"dead", "died", "death", "killed", "shot", "recovered", "recovery", "founddead"}
_DEAD |= {"mortality", "failed", "fail", "failure", "unsuccessful", "depredated", "predated"}
_DEAD |= {"abandoned", "deserted", "destroyed", "flooded", "trampled"}
_ALIVE = {"alive", "live", "ringed", "banded", "marked", "tagged", "released", "recaptured", "seen"}
_ALIVE |= {"resighted", "censored", "survived", "active", "hatched", "fledged"}
_ALIVE |= {"success", "successful"}
#: In a column's name: a yes under it is a survival; or a death, as MARK's fate of 1 is.
_SAYS_ALIVE = re.compile(r"alive|^live$|surviv|(?<!un)success|hatch|fledg")
_SAYS_DEAD = re.compile(r"dead|died|death|mortal|fail|unsuccess|fate")
_EITHER = {"fate", "status", "outcome", "event", "condition", "result"}


def _words(column: Column) -> list[str]:
    pairs = zip(column.words, column.values, strict=True)
    return [key(word) if np.isnan(number) else spell(number) for word, number in pairs]


def _means_death(name: str) -> bool:
    return key(name) in _DEAD or bool(_SAYS_DEAD.search(key(name)))


def _meanings(column: Column) -> Array:
    """For each word: 1 for a death, 0 for none, and -1 if it cannot be told."""
    words, yes_is_death = _words(column), not _SAYS_ALIVE.search(key(column.name))
    known = dict.fromkeys(_YES, yes_is_death) | dict.fromkeys(_NO, not yes_is_death)
    if set(words) == {"t", "f"}:  # beside anything else, F is as likely "failed" or "fledged"
        known |= {"t": yes_is_death, "f": not yes_is_death}
    known |= dict.fromkeys(_DEAD, True) | dict.fromkeys(_ALIVE, False)
    found = np.array([known.get(word, -1) for word in words], dtype=int)
    # Under a name such as "dead", people write only the deaths.
    only_deaths = key(column.name) in _DEAD and not (found == 0).any()
    return np.where(column.blank & only_deaths, 0, found)


def is_outcome(name: str) -> bool:
    """Whether a column's name suggests that it tells the dead from the living."""
    return key(name) in _DEAD | _EITHER | {"alive", "survived", "success", "hatched", "fledged"}


def _could_be_outcome(column: Column) -> bool:
    if len(column.words) > 20 or (column.values % 1 > 0).any():  # such as body condition
        return False
    return is_outcome(column.name) or bool(_DEAD & set(_words(column)))


def find_outcome(table: Table, declared: object, argument: str) -> Column:
    """The column that the caller named; or the one that tells of every death that any does."""
    if declared is not None:
        return table.column(declared, argument)
    found = [column for column in table.columns if _could_be_outcome(column)]
    if len(found) == 1:
        return found[0]
    meanings = [_meanings(column)[column.codes] for column in found]
    for column, own in zip(found, meanings, strict=True):
        covers = all(
            ((x == 0) | (own == 1) | y.blank[y.codes]).all()
            for x, y in zip(meanings, found, strict=True)
        )
        if covers and (own >= 0).all():
            return column
    example = f"as in {argument}={found[0].name!r}" if found else f"with {argument}="
    raise DataError(
        f"Say which column of {table.name} tells of deaths or failures, {example}. Its columns "
        f"are {listing(map(repr, table.names))}. For live captures alone, use read_captures."
    )


def is_guessed(column: Column) -> bool:
    """Whether only custom says that its 1 is the death."""
    tells = _means_death(column.name) or _SAYS_ALIVE.search(key(column.name))
    return not tells and bool(set(_words(column)) & _YES)


def deaths(column: Column, dead_if: Any = None) -> Array:
    """Whether each row is a death. `dead_if` are the values that mean one, if the caller said."""
    if dead_if is None:
        meanings = _meanings(column)
        remedy = "Correct it; or list the values that mean death or failure, in dead_if=."
        column.refuse(meanings < 0, f"is neither dead nor alive. {remedy}")
        return (meanings == 1)[column.codes]
    wanted, words = [spell(x) for x in np.array(dead_if, dtype=object, ndmin=1)], _words(column)
    for value in (x for x in wanted if key(x) not in map(key, [*words, *column.words])):
        raise DataError(
            f"dead_if= has {value!r}, and column {column.name!r} only {listing(column.words, 20)}."
        )
    pairs = zip(words, column.words, strict=True)
    return np.array([bool({x, key(y)} & set(map(key, wanted))) for x, y in pairs])[column.codes]
