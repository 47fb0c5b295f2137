"""Assigning each capture's year, date or label to an occasion."""

import datetime as dt
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.arrays import Array
from bayes_cmr.data.occasions import (
    FEWER,
    as_list,
    default_intervals,
    elapsed,
    is_season,
    resolve_occasions,
    to_label,
)
from bayes_cmr.data.periods import resolve_timing
from bayes_cmr.errors import DataError, DataWarning, listing, warn
from bayes_cmr.readers.labels import across_century, number_label, split_name
from bayes_cmr.readers.tables.columns import Column
from bayes_cmr.readers.tables.dates import are_serials, is_date, read_dates
from bayes_cmr.text import key, spell

_UNITS = {"year": "Y", "month": "M", "day": "D"}
_DAY = np.timedelta64(1, "D")


@dataclass(frozen=True)
class Bins:
    """The occasions, and for each word of the time column its occasion and its place in time."""

    labels: list[Any]
    intervals: Any
    occasion: Array
    moment: Array
    #: For occasions that were given as spans of time: the moment at which each begins.
    starts: Array | None = None


@dataclass(frozen=True)
class _Clock:
    """The time column, with what the caller said about it."""

    column: Column
    dayfirst: bool | None
    intervals: Any
    broods: bool

    @property
    def is_numeric(self) -> bool:
        """Whether the times are years or other plain numbers, and not dates."""
        if not np.isfinite(self.column.values).all():
            return False
        return not are_serials(self.column) and not all(map(is_date, self.column.words))

    def bins(self, labels: list[Any], occasion: Array, moment: Array, starts: Any = None) -> Bins:
        """Check that every capture has an occasion. `starts` are the occasions' dates."""
        self.column.refuse(
            occasion < 0,
            f"is in none of the occasions ({listing(labels)}). Add its occasion to occasions=, or "
            "drop the row.",
        )
        intervals = self.intervals
        if intervals is None and starts is not None:
            intervals = elapsed(starts, in_days=self.broods)
        return Bins(labels, intervals, occasion, moment)


def holds_dates(column: Column) -> bool:
    """Whether a column of times has dates, and not years, other numbers or labels."""
    return (
        are_serials(column) or sum(map(is_date, column.words[:50])) > min(len(column.words), 50) / 2
    )


def _from_steps(clock: _Clock, steps: Array, moment: Array, unit: str = "") -> Bins:
    """An occasion for each distinct time that has a capture."""
    found, occasion = np.unique(steps, return_inverse=True)
    limits.check(len(found), limits.OCCASIONS, "occasions", f"{FEWER} See occasions=.")
    dated = unit in ("month", "day")
    labels = list(map(str, found)) if dated else [number_label(x) for x in found.tolist()]
    if clock.intervals is not None:
        return Bins(labels, clock.intervals, occasion, moment)
    gaps = np.diff(found).astype(float) if dated else default_intervals(labels)
    skips = np.flatnonzero(gaps > 1)
    if skips.size and unit != "day" and not clock.broods and not (gaps % 1).any():
        k = skips[0]
        warn(
            f"There are no captures between {labels[k]} and {labels[k + 1]}, so that is one "
            f"interval of {gaps[k]:g}"
            + (f" ({skips.size} intervals are longer than 1)" if skips.size > 1 else "")
            + ". If there were surveys that caught nothing, list every occasion in occasions=.",
            DataWarning,
        )
    return Bins(labels, gaps.tolist(), occasion, moment)


def _by_unit(clock: _Clock, unit: str | None) -> Bins:
    days = read_dates(clock.column, clock.dayfirst)
    if unit is None:
        unit = "year" if not clock.broods and days.max() - days.min() > 300 * _DAY else "day"
        if not clock.broods:
            warn(
                f"Each calendar {unit} with captures is taken as an occasion, so survival is per "
                f'{unit}. Confirm that with occasions="{unit}", or give the occasions\' dates.',
                DataWarning,
            )
    steps = days.astype(f"datetime64[{_UNITS[unit]}]")
    return _from_steps(clock, steps.astype(int) + 1970 if unit == "year" else steps, days, unit)


def _days(clock: _Clock, values: Any) -> Array:
    """The dates in the caller's `occasions`."""
    words = [spell(pd.Timestamp(v) if isinstance(v, np.datetime64) else v) for v in values]
    given = Column("occasions", lambda _: "occasions=", (np.arange(len(words)), words))
    return read_dates(given, clock.dayfirst)


def _by_window(clock: _Clock, labels: list[Any] | None, starts: Any, ends: Any) -> Bins:
    """Occasions that run from a first to a last day, or number, both included."""
    if all(map(pd.api.types.is_number, [*starts, *ends])) and clock.is_numeric:
        moment, starts, ends = clock.column.values, np.array(starts), np.array(ends)
        labels, dates = labels or starts.tolist(), None
    else:
        moment = read_dates(clock.column, clock.dayfirst)
        starts, ends = np.split(_days(clock, [*starts, *ends]), 2)
        labels = labels or list(map(str, starts))
        dates = starts if any(isinstance(label, str) for label in labels) else None
    wrong = np.flatnonzero((ends < starts) | np.append(ends[:-1] >= starts[1:], False))
    if wrong.size:
        raise DataError(
            f"Occasion {labels[wrong[0]]} runs from {starts[wrong[0]]} to {ends[wrong[0]]}. List "
            "the occasions in order of time, each ending before the next begins."
        )
    occasion = np.searchsorted(starts, moment, side="right") - 1
    bins = clock.bins(labels, np.where(moment <= ends[occasion], occasion, -1), moment, dates)
    return replace(bins, starts=starts)


def _by_start(clock: _Clock, given: list[Any]) -> Bins:
    """Occasions that run until the next starts; the last as long as the longest of the others."""
    starts = _days(clock, given)
    longest = max(np.diff(starts).max(), _DAY)
    longest += _DAY * bool(longest >= 28 * _DAY)  # the last month or year may be a day longer
    bins = _by_window(clock, None, starts, np.append(starts[1:], starts[-1] + longest) - _DAY)
    if bins.occasion.max() < len(starts) - 1:
        warn(
            f"Nothing was caught from {starts[-1]} on. Each date in occasions= starts an "
            "occasion: if that one was meant as the end of the study, leave it out.",
            DataWarning,
        )
    return bins


def _by_label(clock: _Clock, labels: list[Any]) -> Bins:
    column = clock.column
    if all(isinstance(label, str) for label in labels) or not all(map(_is_number, labels)):
        exact = {str(label): k for k, label in enumerate(labels)}
        loose = {key(label): k for k, label in enumerate(labels)}
        loose = loose if len(loose) == len(exact) else {}
        occasion = np.array([exact.get(w, loose.get(key(w), -1)) for w in column.words])
        if occasion.max() >= 0 or not all(str(x).isdecimal() for x in labels):
            return clock.bins(labels, occasion, occasion)
    numbers = pd.Index([float(label) for label in labels])
    resolve_occasions(len(labels), numbers, None)
    if np.isin(column.values, numbers).any() or clock.is_numeric:
        short = numbers.min() > 1800 and np.ptp(numbers) < 100 and column.values.max() < 100
        occasion = (numbers % 100 if short else numbers).get_indexer(pd.Index(column.values))
        return clock.bins(labels, occasion, occasion)
    days = read_dates(column, clock.dayfirst)
    years = days.astype("datetime64[Y]").astype(int) + 1970.0
    return clock.bins(labels, numbers.get_indexer(pd.Index(years)), days)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float)


def _is_day(value: Any) -> bool:
    return isinstance(value, dt.date | np.datetime64) or (isinstance(value, str) and is_date(value))


def _bounds(window: Any) -> tuple[Any, Any]:
    """The first and the last day, or number, of a window."""
    if isinstance(window, pd.Period):
        return window.start_time, window.end_time
    if isinstance(window, pd.Interval):
        left, right = window.left, window.right
        if isinstance(left, pd.Timestamp):
            day = pd.Timedelta(days=1)
            return left + day * int(window.open_left), right - day * int(window.open_right)
        step = 1 if pd.api.types.is_integer(left) else 1e-9
        return left + step * window.open_left, right - step * window.open_right
    if isinstance(window, list | tuple) and len(window) == 2:
        return window[0], window[1]
    raise DataError(
        f"An occasion is given as {window!r:.80}, not as its first and last day, such as "
        '("2001-05-01", "2001-07-31").'
    )


def _without_occasions(clock: _Clock) -> Bins:
    column, typed = clock.column, clock.column.typed
    if clock.is_numeric:
        column.refuse(
            np.abs(column.values) > 1e7,
            "is neither a year, an occasion's number nor a date. Write dates like 2001-05-31.",
        )
        times, years = column.values, across_century(column.values)
        # Years of two digits run on from 99 to 00. Days 1 to 92 of a season do not.
        padded = any(word.startswith("0") and len(word) == 2 for word in column.words)
        gap = 100 + times.min() - times.max()
        yearly = gap <= (10 if padded or key(column.name) == "year" else 1)
        if not clock.broods and yearly and (years != times).any():
            times = years
            if not padded:
                warn(
                    f"Column {column.name!r} is read as the years {years.min():g} to "
                    f"{years.max():g}. If it holds plain numbers, list them in occasions=.",
                    DataWarning,
                )
        return _from_steps(clock, times, times)
    if typed is not None and isinstance(typed.dtype, pd.CategoricalDtype) and typed.cat.ordered:
        return _by_label(clock, [to_label(level) for level in typed.cat.categories])
    if all(is_season(x) or re.fullmatch(r"\d{4}-(0[1-9]|1[0-2])", x) for x in column.words):
        return _by_label(clock, sorted(column.words))
    numeric = np.isfinite(column.values)
    if numeric.sum() >= len(numeric) / 2 and not any(map(is_date, column.words[:20])):
        column.refuse(~numeric, "is not a number, as the other times are. Correct it.")
    return _by_unit(clock, None)


def assign(
    column: Column, occasions: Any, intervals: Any, dayfirst: bool | None, broods: bool
) -> Bins:
    """Find the occasion of each of a time column's words."""
    column.refuse(column.blank, "gives no time. Fill it in, or drop the row.")
    clock = _Clock(column, dayfirst, intervals, broods)
    if occasions is None:
        return _without_occasions(clock)
    if isinstance(occasions, str) and occasions in _UNITS:
        return _without_occasions(clock) if clock.is_numeric else _by_unit(clock, occasions)
    labels = None
    if isinstance(occasions, Mapping):
        labels, occasions = [to_label(label) for label in occasions], occasions.values()
    if isinstance(occasions, str):
        raise DataError(f'occasions= takes "year", "month", "day" or a list, not {occasions!r}.')
    given = as_list(occasions, "occasions")
    if len(given) < 2:
        raise DataError(f"Survival needs at least two occasions, and occasions= has {len(given)}.")
    if all(isinstance(item, pd.Period) for item in given):
        yearly = given[0].freqstr.startswith("Y")
        labels = labels or [item.year if yearly else str(item) for item in given]
        if intervals is None:
            clock = _Clock(column, dayfirst, np.diff([item.ordinal for item in given]), broods)
    if labels or any(isinstance(item, list | tuple | pd.Interval) for item in given):
        return _by_window(clock, labels, *zip(*map(_bounds, given), strict=True))
    if all(map(_is_day, given)):
        return _by_start(clock, given)
    return _by_label(clock, [to_label(item) for item in given])


def _visit_moments(column: Column, dayfirst: bool | None) -> Array:
    """Each word's place in time, which need hold only within a period."""
    column.refuse(column.blank, "gives no time. Fill it in, or drop the row.")
    if _Clock(column, dayfirst, None, False).is_numeric:
        return column.values
    typed = column.typed
    if typed is not None and isinstance(typed.dtype, pd.CategoricalDtype) and typed.cat.ordered:
        return pd.Index(list(map(spell, typed.cat.categories))).get_indexer(pd.Index(column.words))
    numbered = [split_name(word) or ("/", 0) for word in column.words]  # as in "night 2"
    if len({stem for stem, _ in numbered}) == 1 and numbered[0][0] not in ("/", ""):
        return np.array([number for _, number in numbered])
    return read_dates(column, dayfirst).astype(np.int64)


def assign_visits(
    period: Column, time: Column, occasions: Any, intervals: Any, dayfirst: bool | None
) -> tuple[Array, dict[str, Any]]:
    """Each row's visit, and the timing of a robust design. A visit is a time that has a capture."""
    bins = assign(period, occasions, intervals, dayfirst, False)
    pairs = [bins.occasion[period.codes], _visit_moments(time, dayfirst)[time.codes]]
    visits, visit = np.unique(np.column_stack(pairs), axis=0, return_inverse=True)
    sizes = np.bincount(visits[:, 0].astype(int), minlength=len(bins.labels))
    if not sizes.all():
        raise DataError(
            f"Period {bins.labels[sizes.argmin()]} has no captures, so its visits are unknown. "
            "Leave it out of occasions=; or use read_histories, with a column for each visit."
        )
    if holds_dates(time) and (overlap := np.diff(visits[:, 1]) < 0).any():
        row = int((visit == overlap.argmax()).argmax())
        raise DataError(
            f"{time.place(row)}: {time.texts()[row]} is in period {period.texts()[row]}, but is "
            "later than a date of the next one. Correct it; or list the periods in order, in "
            "occasions=."
        )
    skips = (np.diff(visits[:, 0]) == 0) & (np.diff(visits[:, 1]) > 1)
    if skips.any() and visits[:, 1].max() < 100:  # visits that are numbered, and not dated
        warn(
            f"In period {bins.labels[int(visits[skips.argmax(), 0])]}, {time.name!r} skips a "
            "number, which is taken as no visit. If a visit caught nothing, use read_histories.",
            DataWarning,
        )
    return visit, resolve_timing(len(visits), bins.labels, bins.intervals, sizes.tolist())
