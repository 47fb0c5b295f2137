"""The labels of occasions and the intervals between them."""

import datetime as dt
import re
from collections.abc import Iterable, Mapping, Sequence, Sized
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.arrays import Array
from bayes_cmr.errors import DataError, DataWarning, listing, warn
from bayes_cmr.text import spell

FEWER = "Group the captures into fewer occasions."
_YEAR = r"((?:1[89]|20)\d\d)"
_SEASON = re.compile(rf"{_YEAR}[-/_](?:\d\d)?\d\d")
_CALENDAR = {rf"{_YEAR}-?(\d\d)-?(\d\d)": "D", rf"{_YEAR}[-/_]?(\d\d)": "M"}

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


def elapsed(days: Array, *, in_days: bool = False) -> list[float]:
    """The intervals between dates: in years if none is under half a year, else in days."""
    gaps = np.diff(days).astype(float)
    if in_days or not gaps.size or gaps.min() <= 0:
        return gaps.tolist()
    years = gaps / 365.25
    if (np.abs(gaps - years.round() * 365.25) < 1).all():
        return years.round().tolist()
    unit, values = ("years", years) if gaps.min() >= 180 else ("days", gaps)
    warn(
        f"The intervals between the dates are counted in {unit} (the first is {values[0]:.4g}), so "
        f"survival is per {unit[:-1]}. Pass intervals= for another unit.",
        DataWarning,
    )
    return values.tolist()


def _calendar(texts: list[str]) -> Array | None:
    """The days or the months that labels such as 2001-05-31, 20010531 or 200105 stand for."""
    for pattern, unit in _CALENDAR.items():
        found = [re.fullmatch(pattern, text) for text in texts]
        with suppress(ValueError):
            if all(found):
                return np.array(["-".join(x.groups()) for x in found if x], f"datetime64[{unit}]")
    return None


def default_intervals(labels: Sequence[Label]) -> Array:
    """The intervals that labels imply: their differences if they are times, or else 1."""
    texts = [str(label) for label in labels]
    if all(is_season(text) or is_season(f"{text[:4]}/{text[4:]}") for text in texts):
        return np.diff([float(text[:4]) for text in texts])
    if (dates := _calendar(texts)) is not None:
        in_months = dates.dtype == "datetime64[M]"
        return np.diff(dates).astype(float) if in_months else np.array(elapsed(dates))
    if not all(isinstance(x, int | float) or re.fullmatch(r"\d{1,9}", x) for x in labels):
        return np.ones(max(len(labels) - 1, 0))
    gaps = np.diff(np.array(labels, dtype=float))
    dated = all(re.fullmatch(rf"{_YEAR}\d{{1,3}}", text) for text in texts)
    coded = max(map(len, texts)) > 3 and gaps.max(initial=0) > 80  # as 9812 and 9901 are
    if coded or (dated and len({text[:4] for text in texts}) > 1):
        warn(
            f"The occasions {listing(labels, 4)} may stand for dates, but are taken as plain "
            f"numbers, in that order, which gives an interval of {gaps.max():g}. Write dates like "
            "2001-05-31; or if the order is right, pass intervals=.",
            DataWarning,
        )
    return gaps


def is_season(text: str) -> bool:
    """Whether a label spans two years, as 1981/82 does."""
    return bool(_SEASON.fullmatch(text)) and (int(text[:4]) + 1) % 100 == int(text[-2:])


def resolve_occasions(
    n: int, occasions: Iterable[Any] | None, intervals: Any, zeros: bool = False
) -> tuple[tuple[Any, ...], tuple[float, ...]]:
    """Check the labels and intervals of `n` occasions, and fill in their defaults.

    With `zeros`, an interval may be 0, as between the visits of one period.
    """
    limits.check(n, limits.OCCASIONS, "occasions", FEWER)
    given = range(1, n + 1) if occasions is None else as_list(occasions, "occasions")
    labels = tuple(map(to_label, given))
    if len(labels) != n:
        raise DataError(f"The data have {n} occasions, but {len(labels)} labels were given.")
    if len(set(labels)) != n or len(set(map(str, labels))) != n:
        raise DataError(f"Occasion labels must differ, and these do not: {listing(labels, 20)}.")
    if intervals is None:
        gaps = default_intervals(labels)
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
    bad = np.flatnonzero(~(np.isfinite(gaps) & ((gaps > 0) | (zeros & (gaps == 0)))))
    if bad.size:
        raise DataError(
            f"Intervals must be positive, and interval {bad[0] + 1}, after occasion "
            f"{labels[bad[0]]}, is {gaps[bad[0]]:g}."
            + " For the visits of a robust design, give periods=."
            * bool(gaps[bad[0]] == 0)
        )
    return labels, tuple(gaps.tolist())
