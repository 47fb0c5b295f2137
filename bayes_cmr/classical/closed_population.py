"""Closed forms for the size of a closed population."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_cmr.classical.inputs import number, numbers
from bayes_cmr.data import Histories
from bayes_cmr.data.histories import refuse_periods
from bayes_cmr.errors import DataError


def _size(caught: float, uncaught: float, variance: float, data: Any) -> pd.Series:
    """The interval is log-normal in the number never caught, so it stays above those that were."""
    spread = np.sqrt(np.log1p(variance / uncaught**2)) if uncaught else 0.0
    lower, upper = caught + uncaught * np.exp(special.ndtri([0.025, 0.975]) * spread)
    values = {
        "estimate": caught + uncaught,
        "se": np.sqrt(variance),
        "lower": lower,
        "upper": upper,
    }
    return pd.Series(values, name="N (simulated)" if getattr(data, "simulated", False) else "N")


def _captures(data: Histories, method: str) -> Any:
    refuse_periods(data, method)
    surveyed = data.surveyed()
    if (data.lost & (data.last_capture < np.flatnonzero(surveyed)[-1])).any():
        raise DataError(
            f"{method} needs every animal released. Fit closed; or drop those that were not, and "
            "add their number to the estimate."
        )
    return data.codes[:, surveyed] > 0


def chapman(n1: Any, n2: float | None = None, m: float | None = None) -> pd.Series:
    """Chapman's (1951) nearly unbiased form of the Lincoln-Petersen estimate, from two samples.

    It is ``(n1 + 1)(n2 + 1) / (m + 1) - 1``, with Seber's variance.

    Parameters
    ----------
    n1 : int or Histories
        The number caught in the first sample; or histories of two occasions, which give all three.
    n2, m : int
        The number caught in the second sample, and in both.

    Returns
    -------
    Series
        The `estimate`, its `se`, and the 95% interval `lower` to `upper`.

    Examples
    --------
    >>> round(float(chapman(87, 14, 7)["estimate"]))
    164
    """
    data = n1
    if isinstance(data, Histories):
        seen = _captures(data, "chapman")
        if seen.shape[1] != 2 or n2 is not None or m is not None:
            raise DataError(
                f"chapman takes histories of two occasions alone, and these have {seen.shape[1]}. "
                'Give n1, n2 and m; or fit closed with p="~ time".'
            )
        (n1, n2), m = data.counts @ seen, data.counts @ seen.all(axis=1)
    first, second = (number(x, name, low=1, whole=True) for name, x in [("n1", n1), ("n2", n2)])
    both = number(m, "m", low=0, high=min(first, second), whole=True)
    uncaught = (first - both) * (second - both) / (both + 1)
    variance = (first + 1) * (second + 1) * uncaught / ((both + 1) * (both + 2))
    return _size(first + second - both, uncaught, variance, data)


def chao(data: Any) -> pd.Series:
    """Chao's (1987) lower bound for a population whose animals differ in catchability.

    With ``f1`` animals caught once and ``f2`` twice, ``f1 ** 2 / (2 f2)`` were never caught; or
    ``f1 (f1 - 1) / 2``, if none was caught twice.

    Parameters
    ----------
    data : Histories or list of int
        Or how many animals were caught once, twice, and so on.

    Returns
    -------
    Series
        The `estimate`, its `se`, and the 95% interval `lower` to `upper`.

    Examples
    --------
    >>> round(float(chao([142, 81, 49, 7, 3, 1])["estimate"]))
    407
    """
    if isinstance(data, Histories):
        frequencies = np.bincount(_captures(data, "chao").sum(axis=1), data.counts)[1:]
    else:
        frequencies = numbers(data, "The frequencies", low=0, whole=True)
    if frequencies.ndim != 1 or not frequencies.any():
        raise DataError("chao takes histories, or a list of how many were caught once, twice, ...")
    caught, (once, twice) = frequencies.sum(), np.append(frequencies, 0)[:2]
    if twice:
        uncaught, odds = once**2 / (2 * twice), once / twice
        return _size(caught, uncaught, twice * (odds**4 / 4 + odds**3 + odds**2 / 2), data)
    uncaught = once * (once - 1) / 2
    variance = uncaught + once * (2 * once - 1) ** 2 / 4 - once**4 / (4 * (caught + uncaught))
    return _size(caught, uncaught, max(variance, 0), data)
