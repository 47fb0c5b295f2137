"""Occasions that fall into primary periods, as in the robust design."""

from numbers import Integral
from typing import Any

import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.data.occasions import as_list, resolve_occasions
from bayes_cmr.errors import DataError, listing


def _marks_list(intervals: Any, n: int) -> Array | None:
    """The intervals, if they are as MARK has them: one after each visit, and 0 within a period."""
    try:
        gaps = np.array(intervals if np.ndim(intervals) else [], dtype=float).ravel()
    except (TypeError, ValueError, OverflowError):
        return None
    return gaps if len(gaps) == n - 1 and (gaps == 0).any() else None


def _sizes(periods: Any, n: int) -> list[int]:
    sizes = as_list(periods, "periods")
    if not all(isinstance(x, Integral) and not isinstance(x, bool) and int(x) > 0 for x in sizes):
        raise DataError(f"periods= takes the number of visits in each period, not {sizes!r:.80}.")
    if sum(sizes) != n:
        raise DataError(f"periods= adds up to {sum(sizes)} visits, but the histories have {n}.")
    if len(sizes) < 2:
        raise DataError("One period is a closed population. Leave out periods=, and fit closed.")
    return [int(size) for size in sizes]


def resolve_timing(n: int, occasions: Any, intervals: Any, periods: Any = None) -> dict[str, Any]:
    """The fields of `Histories` that say when its `n` occasions were.

    With periods, `occasions` may label either those or the visits.
    """
    sizes = None if periods is None else _sizes(periods, n)
    if (gaps := _marks_list(intervals, n)) is not None:
        implied = np.diff([-1, *np.flatnonzero(gaps), n - 1]).tolist()
        if sizes not in (None, implied):
            raise DataError(
                f"The zeros in intervals= make periods of {listing(implied, 20)} visits, and "
                f"periods= says {listing(sizes or [], 20)}. Correct one, or give just one."
            )
        if sizes or (min(implied) > 1 and len(implied) > 1):  # a lone 0 may be a slip
            sizes, intervals = implied, gaps[gaps != 0]
    if sizes is None:
        labels, lengths = resolve_occasions(n, occasions, intervals)
        return {"occasions": labels, "intervals": lengths}

    given = None if occasions is None else as_list(occasions, "occasions")
    of_visits = given is not None and len(given) == n > len(sizes)
    try:
        labels, lengths = resolve_occasions(len(sizes), None if of_visits else given, intervals)
    except DataError as error:
        raise DataError(
            f"With periods, occasions= and intervals= describe those. {error}"
        ) from None
    visits = [f"{x}.{k + 1}" for x, size in zip(labels, sizes, strict=True) for k in range(size)]
    between = np.zeros(n - 1)
    between[np.cumsum(sizes)[:-1] - 1] = lengths
    return {
        "occasions": resolve_occasions(n, given if of_visits else visits, np.ones(n - 1))[0],
        "intervals": tuple(between.tolist()),
        "periods": tuple(sizes),
        "period_labels": labels,
    }
