"""The counts by occasion on which the closed-form estimators and tests rest."""

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array, last_true
from bayes_cmr.data import Histories, MArray
from bayes_cmr.data.records import NOT_SURVEYED, Records


def surveyed(data: Histories | MArray) -> Array:
    """The positions of the occasions on which somebody looked."""
    if isinstance(data, Histories):
        return np.flatnonzero(data.surveyed())
    return np.flatnonzero((data.codes != NOT_SURVEYED).all(axis=0))


def occasion_index(data: Records, positions: Array) -> pd.Index:
    """The labels of some occasions."""
    return pd.Index([data.occasions[i] for i in positions], name="occasion")


def tally(caught: Array, counts: Array, lost: Array) -> dict[str, Array]:
    """``n, m, R, r, z`` by occasion, from rows that each have a capture."""
    width = caught.shape[1]
    first, last = caught.argmax(axis=1), last_true(caught)
    n = np.array([counts[column].sum() for column in caught.T], dtype=float)
    new, gone = (np.bincount(at, weights=counts, minlength=width) for at in (first, last))
    removed = np.bincount(last[lost], weights=counts[lost], minlength=width)
    m, r = n - new, n - gone
    return {"n": n, "m": m, "R": n - removed, "r": r, "z": missed(m, r)}


def missed(m: Array, r: Array) -> Array:
    """``z``: the earlier releases that were recaptured, less those recaptured by now."""
    return np.cumsum(r - m) - r


def recaptures(data: MArray, rows: Array) -> Array:
    """Counts of `rows` by surveyed occasion of release and next recapture; last column: never."""
    width, kept = len(data.occasions), surveyed(data)
    return data.pooled(rows)[np.ix_(kept, np.append(kept, width))].astype(float)


def marked_alive(m: Array, R: Array, r: Array, z: Array, adjusted: bool) -> tuple[Array, Array]:
    """The number of marked animals alive, ``M``, and its variance."""
    with np.errstate(all="ignore"):
        unseen = (R + 1) * z / (r + 1) if adjusted else R * z / r
        return m + unseen, unseen * (unseen + R) * (1 / r - 1 / R)


def detection(M: Array, m: Array, R: Array, r: Array, z: Array) -> tuple[Array, Array]:
    """Detection, ``m / M``, and its variance."""
    with np.errstate(all="ignore"):
        p = m / M
        variance = (p * (1 - p)) ** 2 * (1 / r - 1 / R + 1 / m + 1 / z)
    return p, np.where((z == 0) & (r > 0), 0.0, variance)
