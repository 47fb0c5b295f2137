"""The occasions that the names of columns stand for."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.data.occasions import Label, is_season
from bayes_cmr.errors import DataError
from bayes_cmr.readers.tables.columns import Column
from bayes_cmr.readers.tables.dates import is_date, read_dates
from bayes_cmr.text import key

_NUMBERED = re.compile(r"(\D{0,60})(\d{1,9}(?:\.\d{1,9})?)(\D{0,60})")


def number_label(value: float) -> int | float:
    """A number as a label: 1981, not 1981.0."""
    return int(value) if math.isfinite(value) and value == int(value) else float(value)


def split_name(name: str) -> tuple[str, Any] | None:
    """A column name such as ``year_1981`` as its stem and its occasion; None if it has none.

    The stem of a date is ``"/"``, which no other name's can be.
    """
    name = unicodedata.normalize("NFKC", name)
    if len(name) >= 6 and is_date(name):
        return "/", name
    if is_season(name) or re.fullmatch(r"(?:1[89]|20)\d\d[-/_](?:0[1-9]|1[0-2])", name):
        return "", name
    found = _NUMBERED.fullmatch(name)
    return (key(found[1] + found[3]), number_label(float(found[2]))) if found else None


def across_century(years: Array) -> Array:
    """Spell out years such as 98, 99, 00, 01, which would otherwise sort as 0, 1, 98, 99."""
    if (
        years.min() < 0
        or years.max() > 99
        or np.diff(np.sort(years), prepend=years.min()).max() < 50
    ):
        return years
    return years + np.where(years >= 50, 1900, 2000)


def families(columns: Iterable[Column]) -> dict[str, dict[Label, Column]]:
    """The columns whose names are a stem and an occasion, by stem and in order of time."""
    found: dict[str, list[tuple[Any, Column]]] = {}
    for column in columns:
        if parts := split_name(column.name):
            found.setdefault(parts[0], []).append((parts[1], column))
    if len(found.get("/", [])) > 1:
        names, members = zip(*found["/"], strict=True)
        header = Column("header", lambda _: "The header", (np.arange(len(names)), list(names)))
        found["/"] = list(zip(map(str, read_dates(header)), members, strict=True))
    result = {}
    for stem, pairs in found.items():
        labels, members = zip(*pairs, strict=True)
        short = all(re.fullmatch(r"\D*\d\d\D*", column.name) for column in members)
        if short and list(labels) != sorted(labels):
            pairs = list(zip(across_century(np.array(labels)).tolist(), members, strict=True))
        result[stem] = dict(sorted(pairs, key=lambda p: (isinstance(p[0], str), p[0])))
        if len(result[stem]) < len(pairs):
            label, twin = next(p for p in pairs if result[stem][p[0]] is not p[1])
            raise DataError(
                f"Columns {twin.name!r} and {result[stem][label].name!r} name the same occasion. "
                "Rename or delete one."
            )
    return result
