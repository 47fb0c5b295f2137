"""The occasion of each live encounter, and the interval of each death.

Animals are met alive in a season, and die all year round. So a death belongs to the interval that
began with the last season before it, whatever the calendar says.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.arrays import Array
from bayes_cmr.data.occasions import FEWER, as_list
from bayes_cmr.errors import DataWarning, warn
from bayes_cmr.readers.binning import Bins, assign, holds_dates
from bayes_cmr.readers.tables.columns import Column
from bayes_cmr.readers.tables.dates import drop_clock, read_dates


def _by_row(time: Column, occasions: Any, intervals: Any, dayfirst: bool | None) -> Bins:
    """Bins whose arrays have an entry for each row, and not for each word."""
    own = assign(time, occasions, intervals, dayfirst, False)
    return Bins(own.labels, own.intervals, own.occasion[time.codes], own.moment[time.codes])


def _every_step(time: Column) -> list[int] | None:
    """For whole numbers: all from first to last, as deaths go on in years without ringing."""
    values = time.values
    if not (values % 1 == 0).all() or len(values) < 2 or np.ptp(values) > 10**6:
        return None
    whole = np.unique(values.astype(np.int64))
    if whole[-1] - whole[0] > 50 and whole[-1] < 100:  # perhaps years of two digits
        return None
    are_years = whole[0] > 1800 and whole[-1] < 2200
    steps = range(
        whole[0], whole[-1] + 1, 1 if are_years else int(np.gcd.reduce(np.diff(whole))) or 1
    )
    limits.check(len(steps), limits.OCCASIONS, "occasions", FEWER)
    return list(steps) if whole[-1] < 10_000 else None


def _season_start(days: Array) -> int:
    """The day of a leap year that the live encounters follow most closely, but for stragglers."""
    distinct, counts = np.unique(days, return_counts=True)
    since = (distinct - distinct[:, None]) % 366 @ counts / counts.sum()
    if since.min() > 120:  # they go on all year
        return 1
    start = distinct[since.argmin()]
    earlier = np.sort((start - distinct) % 366)
    is_near = np.logical_and.accumulate(np.diff(earlier, prepend=0) <= 60) & (earlier <= 120)
    return int((start - 1 - earlier[is_near].max()) % 366 + 1)


def _seasons(time: Column, days: Array, dead: Array, declared: bool) -> Column:
    """Each row's year, where a year begins with the season of live encounters."""
    dates = pd.DatetimeIndex(days)
    in_year = dates.day_of_year.to_numpy() + (~dates.is_leap_year & (dates.month > 2))
    first = _season_start(in_year[~dead])
    early, start = in_year < first, pd.Timestamp("1999-12-31") + pd.Timedelta(days=first)
    if early.any() or not declared:
        warn(
            f"Each year is an occasion, and begins on {start.day} {start:%B}, with the live "
            "encounters. An earlier date counts towards the year before. For other occasions "
            'give their first days in occasions=, or "month" or "day".',
            DataWarning,
        )
    codes, years = pd.factorize(dates.year.to_numpy() - early)
    return Column(time.name, time.place, (codes, list(map(str, years))))


def _in_windows(time: Column, dead: Array, occasions: Any, intervals: Any, dayfirst: Any) -> Bins:
    """Live encounters must fall within a window, and deaths anywhere from the first one on."""
    moment = read_dates(time, dayfirst) if holds_dates(time) else time.values
    words = [str(x) for x in moment] if holds_dates(time) else time.words  # day and month settled
    settled = Column(time.name, time.place, (time.codes, words))
    live = assign(settled.take(np.flatnonzero(~dead)), occasions, intervals, dayfirst, False)
    assert live.starts is not None
    occasion = np.searchsorted(live.starts, moment, side="right") - 1
    beyond = moment > live.starts[-1] + np.diff(live.starts).max()
    time.refuse((occasion < 0) | beyond, "is outside the study. Add its occasion to occasions=.")
    return Bins(live.labels, live.intervals, occasion[time.codes], moment[time.codes])


def assign_fates(time: Column, dead: Array, occasions: Any, intervals: Any, dayfirst: Any) -> Bins:
    """The occasions; and by row, the occasion that it is on or follows, and its place in time."""
    time.refuse(time.blank, "gives no time. Fill it in, or drop the row.")
    if dated := holds_dates(time):
        drop_clock(time)
    given = [] if isinstance(occasions, str | None) else as_list(list(occasions), "occasions")
    if isinstance(occasions, Mapping) or any(
        isinstance(x, list | tuple | pd.Interval) for x in given
    ):
        return _in_windows(time, dead, occasions, intervals, dayfirst)
    if not dated:
        every = given or _every_step(time)
        return _by_row(time, every, intervals, dayfirst)
    days = read_dates(time, dayfirst)[time.codes]
    long = occasions is None and np.ptp(days) > np.timedelta64(300, "D")
    if long or (given and all(map(pd.api.types.is_number, given))) or str(occasions) == "year":
        years = _seasons(time, days, dead, occasions is not None)
        own = _by_row(years, given or _every_step(years), intervals, dayfirst)
        return Bins(own.labels, own.intervals, own.occasion, days)
    return _by_row(time, given or occasions or "day", intervals, dayfirst)
