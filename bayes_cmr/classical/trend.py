"""Whether abundance rises or falls: a rank test of estimates, and a posterior probability."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from bayes_cmr.arrays import Array
from bayes_cmr.classical.draws import by_cell, summarise
from bayes_cmr.classical.inputs import numbers
from bayes_cmr.classical.results import HypothesisTest
from bayes_cmr.errors import DataError, SpecError, listing, suggest

_EXACT_UP_TO = 12
_ALTERNATIVES = ("increase", "decrease", "two-sided")


def _orderings(scores: Array) -> Array:
    """How many orderings of whole-number `scores` give each value of ``sum(position * score)``."""
    n = len(scores)
    size = int(np.sort(scores) @ np.arange(1, n + 1)) + 1
    # Keyed by the set of scores placed so far, as bits: 2**n states in place of n! orderings.
    ways = {0: np.eye(1, size)[0]}
    for position in range(1, n + 1):
        longer: dict[int, Array] = {}
        for used, counts in ways.items():
            for i in range(n):
                if not used >> i & 1:
                    step = position * scores[i]
                    longer.setdefault(used | 1 << i, np.zeros(size))[step:] += counts[:-step]
        ways = longer
    return ways[2**n - 1]


def _tails(ranks: Array) -> tuple[float, float]:
    """The chances of an ordering that rises at least as much, and that falls at least as much."""
    n = len(ranks)
    positions = np.arange(1, n + 1)
    if n <= _EXACT_UP_TO:
        scores = np.rint(2 * ranks).astype(np.int64)
        ways, observed = _orderings(scores), scores @ positions
        return ways[observed:].sum() / ways.sum(), ways[: observed + 1].sum() / ways.sum()
    rho = np.corrcoef(ranks, positions)[0, 1]
    with np.errstate(divide="ignore"):
        t = rho * np.sqrt((n - 2) / (1 - rho**2))
    rarest = np.exp(-special.gammaln(n + 1))
    return max(special.stdtr(n - 2, -t), rarest), max(special.stdtr(n - 2, t), rarest)


def lehmann_test(
    values: ArrayLike, *, alternative: Literal["increase", "decrease", "two-sided"] = "increase"
) -> HypothesisTest:
    """Lehmann's rank test for a trend, as Gould & Fuller (1995) apply it to abundance.

    The statistic is ``D = sum((rank - position)**2)``, which is small when the values rise. The P
    value is exact, ties included, for up to 12 values, and from Student's t for more. It treats the
    values as independent, which successive abundances are not: see `trend_probability`.

    Parameters
    ----------
    values : array_like, shape (occasions,)
        Estimates in order of time. NaNs are skipped.
    alternative : {"increase", "decrease", "two-sided"}
        Choose it before looking at the values.

    Returns
    -------
    HypothesisTest

    Examples
    --------
    >>> lehmann_test([22, 25, 21, 30, 27, 33, 31])
    Lehmann's D (increase): 10, P = 0.0171
    """
    if alternative not in _ALTERNATIVES:
        raise SpecError(f"No alternative {alternative!r}. {suggest(alternative, _ALTERNATIVES)}")
    series = numbers(values, "values", missing=True)
    if series.ndim != 1:
        raise DataError(
            f"Expected one estimate for each occasion, and got the shape {series.shape}. For "
            "posterior draws, use trend_probability."
        )
    if isinstance(values, pd.Series) and values.index.dtype.kind in "iuf":
        series = series[np.argsort(values.index, kind="stable")]
    series = series[~np.isnan(series)]
    if len(series) < 3:
        raise DataError(f"A trend test needs at least 3 values, and there are {len(series)}.")
    ranks = pd.Series(series).rank().to_numpy()
    rise, fall = _tails(ranks) if np.ptp(ranks) else (1.0, 1.0)
    p_value = {"increase": rise, "decrease": fall, "two-sided": min(2 * rise, 2 * fall, 1)}
    statistic = ((ranks - np.arange(1, len(ranks) + 1)) ** 2).sum()
    return HypothesisTest(
        f"Lehmann's D ({alternative})", float(statistic), float(p_value[alternative])
    )


def trend_probability(N: Any, *, times: ArrayLike | None = None) -> pd.Series:
    """The posterior of the least-squares slope of abundance on time.

    This asks whether the population grew over the occasions given, not whether it tends to grow.

    Parameters
    ----------
    N : array or DataArray, shape (..., occasions)
        Posterior draws of abundance or density, for one population.
    times : array_like, optional
        The time of each occasion. By default its label if that is a number, else its position.

    Returns
    -------
    Series
        ``p_positive``, the probability of an increase; and the slope's posterior mean
        ``estimate``, SD ``se`` and 95% interval ``lower`` and ``upper``, in animals per unit time.

    Examples
    --------
    >>> draws = [[10, 12, 14], [11, 12, 15], [12, 12, 11], [10, 13, 13]]
    >>> float(trend_probability(draws)["p_positive"])
    0.75
    """
    draws = by_cell(N, "N")
    labels = draws.columns
    if labels.nlevels > 1:
        raise DataError(
            f"N varies by {listing(labels.names)}. Keep only the occasions: choose a group with "
            ".sel, or add up the groups with .sum."
        )
    if len(labels) < 2:
        raise DataError(
            "N must hold draws for at least 2 occasions, with the occasions on the last axis. For "
            "one estimate per occasion, use lehmann_test."
        )
    if times is None:
        numeric = pd.to_numeric(labels, errors="coerce")
        times = np.arange(len(labels)) if numeric.isna().any() else numeric
    when = numbers(times, "times")
    if when.shape != labels.shape or len(np.unique(when)) < len(labels):
        raise DataError(f"times needs {len(labels)} different numbers, one for each occasion of N.")
    when -= when.mean()
    # Measured from the first occasion, a draw that never changes has a slope of exactly 0.
    change = draws.to_numpy() - draws.to_numpy()[:, :1]
    return summarise(pd.DataFrame({"slope": change @ when / (when @ when)})).loc["slope"]
