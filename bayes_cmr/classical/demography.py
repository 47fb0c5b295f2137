"""Quantities derived from survival and abundance, from point estimates or posterior draws."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.classical.draws import aligned, by_cell, summarise
from bayes_cmr.classical.inputs import number
from bayes_cmr.errors import DataWarning, SpecError, warn

_SURVIVAL = {"low": 0, "high": 1, "remedy": "Give survival as a probability, from a fitted model."}
_COUNT = {"low": 0}
_POSITIVE = {"positive": True}


def life_expectancy(phi: Any) -> Any:
    """The further time that an animal can expect to live, ``(2 - D) / (2 D)`` for ``D = 1 - phi``.

    Mortality is taken to be the same at every age, and deaths to be spread evenly within a unit of
    time. Equation 7 of Sulzbach & Cooke (1978) omits the second 2; their 3.5 years includes it.

    Parameters
    ----------
    phi : float, array, Series or DataArray
        Survival per unit time: an estimate, or posterior draws.

    Returns
    -------
    float, array, Series or DataArray
        As `phi`, in its units of time. Infinite where `phi` is 1. Summarise draws by quantiles:
        their mean is unstable when `phi` can be near 1.

    Examples
    --------
    >>> life_expectancy(0.75)
    3.5
    """
    (survival,), label = aligned(phi=(phi, _SURVIVAL))
    with np.errstate(divide="ignore"):
        return label((1 + survival) / (2 * (1 - survival)))


def potential_longevity(phi: Any, *, fraction: float = 0.01) -> Any:
    """The time after which only `fraction` of the animals live, ``log(fraction) / log(phi)``.

    Equation 8 of Sulzbach & Cooke (1978). Mortality is taken to be the same at every age.

    Parameters
    ----------
    phi : float, array, Series or DataArray
        Survival per unit time: an estimate, or posterior draws.
    fraction : float
        Between 0 and 1.

    Returns
    -------
    float, array, Series or DataArray
        As `phi`, in its units of time. Infinite where `phi` is 1.

    Examples
    --------
    >>> round(potential_longevity(0.75))
    16
    """
    fraction = number(fraction, "fraction")
    if not 0 < fraction < 1:
        raise SpecError(f"fraction must lie between 0 and 1, as 0.01 does, and is {fraction:g}.")
    (survival,), label = aligned(phi=(phi, _SURVIVAL))
    with np.errstate(divide="ignore"):
        return label(np.abs(np.log(fraction) / np.log(survival)))


def squared_return_contrast(male: Any, female: Any) -> pd.DataFrame:
    """The posterior of ``male - female**2``, which is 0 if males leave when their mates die.

    A male then returns only if both he and his mate survive (Sulzbach & Cooke 1978, Table 3).

    Parameters
    ----------
    male, female : array or DataArray
        Draws of the return rates, paired draw by draw. Plain arrays have the shape (draws,) for a
        constant rate and otherwise (..., intervals); flatten the chains of a constant rate.

    Returns
    -------
    DataFrame
        A row per interval: the posterior mean ``estimate``, its SD ``se``, the 95% interval
        ``lower`` and ``upper``, and ``p_positive``, the probability that the contrast is above 0.

    Examples
    --------
    >>> squared_return_contrast([0.62, 0.66, 0.70], [0.8, 0.8, 0.8])["estimate"].round(2).tolist()
    [0.02]
    """
    (his, hers), label = aligned(male=(male, _SURVIVAL), female=(female, _SURVIVAL))
    return summarise(by_cell(label(his - hers**2), "male and female"))


def add_unmarked(N: Any, seen: Any, p: Any, *, seed: int | None = None) -> Any:
    """Add to an abundance the animals that were seen but never marked: ``N + seen / p``.

    Such animals have no capture history, so `N` leaves them out (Gould & Fuller 1995). They are
    taken to be as easy to see as the marked ones.

    Parameters
    ----------
    N : float, array, Series or DataArray
        Abundance: estimates or posterior draws, with the occasions on the last axis.
    seen : float, array or Series
        The number of such animals seen on each occasion.
    p : float, array, Series or DataArray
        Detection: estimates, or draws from the same fit as `N`.
    seed : int, optional
        For draws. With a seed, the number missed is drawn from its negative binomial distribution
        instead of being set to its mean, so that intervals include the luck of the count too.

    Returns
    -------
    float, array, Series or DataArray

    Examples
    --------
    >>> add_unmarked([40, 44], seen=[6, 9], p=0.75)
    array([48., 56.])
    """
    (marked, count, chance), label = aligned(
        N=(N, _COUNT), seen=(seen, {**_COUNT, "whole": True}), p=(p, {**_POSITIVE, "high": 1})
    )
    extra = np.array(count / chance)
    if seed is not None:
        some = extra > 0
        missed = np.random.default_rng(seed).negative_binomial(count[some], chance[some])
        extra[some] = count[some] + missed
    return label(marked + extra)


def density(N: Any, area: Any) -> Any:
    """Animals per unit area, which can be compared over time when the area surveyed changes.

    Parameters
    ----------
    N : float, array, Series or DataArray
        Abundance: estimates or posterior draws, with the occasions on the last axis. Its SEs give
        those of the density.
    area : float, array or Series
        The area surveyed on each occasion. Labels must be those of `N`.

    Returns
    -------
    float, array, Series or DataArray

    Examples
    --------
    >>> density([20, 30, 45], area=[1000, 1500, 2250])
    array([0.02, 0.02, 0.02])
    """
    (animals, surveyed), label = aligned(N=(N, _COUNT), area=(area, _POSITIVE))
    return label(animals / surveyed)


def nesting_share(visual: Any, N: Any) -> Any:
    """The share of the adults that nest: a visual count of nesting birds over the abundance.

    Capture-recapture estimates all adults, whether or not they nest in a given year (Sulzbach &
    Cooke 1978, Table 4). The count is taken as exact.

    Parameters
    ----------
    visual : float, array or Series
        Nesting birds, not pairs, on each occasion.
    N : float, array, Series or DataArray
        Adults of the same sexes: estimates or posterior draws, with the occasions on the last axis.

    Returns
    -------
    float, array, Series or DataArray
        Values above 1 are left as they are.

    Warns
    -----
    DataWarning
        If most of the values are above 1.

    Examples
    --------
    >>> nesting_share([5000, 3200], [6606, 6801]).round(2)
    array([0.76, 0.47])
    """
    (nesting, adults), label = aligned(visual=(visual, _COUNT), N=(N, _POSITIVE))
    share = nesting / adults
    if (share > 1).sum() > np.isfinite(share).sum() / 2:
        warn(
            "The visual counts mostly exceed N. Check that both cover the same sexes and area, "
            "and that the arguments are in the order visual, N.",
            DataWarning,
        )
    return label(share)
