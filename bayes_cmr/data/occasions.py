"""The labels of occasions and the intervals between them, from a caller or from a header."""

import datetime as dt
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sized
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.data.columns import Column, key, spell
from bayes_cmr.data.dates import elapsed, is_date, read_dates
from bayes_cmr.errors import DataError, listing

FEWER = "Group the captures into fewer occasions."
_NUMBERED = re.compile(r"(\D{0,60})(\d{1,9}(?:\.\d{1,9})?)(\D{0,60})")
_SEASON = re.compile(r"((?:1[89]|20)\d\d)[-/_](?:\d\d)?\d\d")

type Label = int | float | str


def as_list(values: Any, argument: str, most: int = limits.OCCASIONS) -> list[Any]:
    """The items of an argument that should be a sequence, of which no more than `most` are read."""
    if isinstance(values, str | bytes | set | Mapping) or not np.iterable(values):
        raise DataError(f"{argument}= takes a list, in order, and not {values!r:.80}.")
    if isinstance(values, Sized):
        limits.check(len(values), most, argument, FEWER)
    items = list(islice(values, most + 1))
    limits.check(len(items), most, argument, FEWER)
    return items


def to_label(value: Any) -> Label:
    """An occasion's label as a number or a text, which every file format can hold."""
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, dt.date | pd.Period) and value is not pd.NaT:
        value = spell(value)
    if isinstance(value, str) or (type(value) in (int, float) and abs(value) < 1e18):
        return value
    raise DataError(f"An occasion's label must be a number, a text or a date, not {value!r:.80}.")


def _default_intervals(labels: tuple[Label, ...]) -> Any:
    if all(isinstance(label, int | float) for label in labels):
        return np.diff(np.array(labels, dtype=float))
    texts = [str(label) for label in labels]
    if all(re.fullmatch(r"\d{4}-\d\d-\d\d", text) and is_date(text) for text in texts):
        return np.array(elapsed(np.array(texts, dtype="datetime64[D]")))
    if all(re.fullmatch(r"\d{1,9}", text) for text in texts):
        return np.diff([float(text) for text in texts])
    if all(map(is_season, texts)):
        return np.diff([float(text[:4]) for text in texts])
    return np.ones(max(len(labels) - 1, 0))


def is_season(text: str) -> bool:
    """Whether a label spans two years, as 1981/82 does."""
    return bool(_SEASON.fullmatch(text)) and (int(text[:4]) + 1) % 100 == int(text[-2:])


def resolve_occasions(
    n: int, occasions: Iterable[Any] | None, intervals: Any
) -> tuple[tuple[Any, ...], tuple[float, ...]]:
    """Check the labels and intervals of `n` occasions, and fill in their defaults."""
    limits.check(n, limits.OCCASIONS, "occasions", FEWER)
    given = range(1, n + 1) if occasions is None else as_list(occasions, "occasions")
    labels = tuple(map(to_label, given))
    if len(labels) != n:
        raise DataError(f"The data have {n} occasions, but {len(labels)} labels were given.")
    if len(set(labels)) != n or len(set(map(str, labels))) != n:
        raise DataError(f"Occasion labels must differ, and these do not: {listing(labels, 20)}.")
    if intervals is None:
        gaps = _default_intervals(labels)
        if not (gaps > 0).all():
            raise DataError(
                f"Occasions {listing(labels, 20)} are out of order. Put them in order of time."
            )
    else:
        if isinstance(intervals, pd.DataFrame):
            intervals = intervals.to_numpy()
        items = [intervals] if np.isscalar(intervals) else as_list(intervals, "intervals")
        if any(isinstance(item, dt.timedelta | np.timedelta64) for item in items):
            raise DataError("Intervals must be numbers: divide each by the unit of time you want.")
        try:
            gaps = np.array(items, dtype=float).ravel()
        except (TypeError, ValueError, OverflowError):
            raise DataError(f"Intervals must be numbers, not {intervals!r:.80}.") from None
    if len(gaps) != n - 1:
        raise DataError(f"{n} occasions need {n - 1} intervals, but {len(gaps)} were given.")
    bad = np.flatnonzero(~(np.isfinite(gaps) & (gaps > 0)))
    if bad.size:
        raise DataError(
            f"Intervals must be positive, and interval {bad[0] + 1}, after occasion "
            f"{labels[bad[0]]}, is {gaps[bad[0]]:g}."
        )
    return labels, tuple(gaps.tolist())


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
    if is_season(name):
        return "", name
    found = _NUMBERED.fullmatch(name)
    return (key(found[1] + found[3]), number_label(float(found[2]))) if found else None


def _across_century(pairs: list[tuple[Any, Column]]) -> list[tuple[Any, Column]]:
    """Spell out years such as 98, 99, 00, 01, which would otherwise sort as 0, 1, 98, 99."""
    years = [label for label, _ in pairs]
    short = all(re.fullmatch(r"\D*\d\d\D*", column.name) for _, column in pairs)
    if not short or years == sorted(years) or np.diff(sorted(years)).max() < 50:
        return pairs
    return [(year + (1900 if year >= 50 else 2000), column) for year, column in pairs]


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
    for stem, named in found.items():
        pairs = _across_century(named)
        result[stem] = dict(sorted(pairs, key=lambda p: (isinstance(p[0], str), p[0])))
        if len(result[stem]) < len(pairs):
            label, twin = next(p for p in pairs if result[stem][p[0]] is not p[1])
            raise DataError(
                f"Columns {twin.name!r} and {result[stem][label].name!r} name the same occasion. "
                "Rename or delete one."
            )
    return result
