"""Statistics for captures within a closed population, or within each period of a robust design.

Each asks whether capture on an occasion depends on something about the animal's other captures.
It compares animals of one group on one occasion, so detection may vary with time.
"""

from collections.abc import Callable

import numpy as np

from bayes_cmr.arrays import Array, distinct, ratio
from bayes_cmr.checks.samples import Sample

#: From (animals, visits) of captures to three such arrays: a score, its stratum, and where to look.
type Scoring = Callable[[Array], tuple[Array, Array, Array]]


def mantel(stratum: Array, score: Array, caught: Array, counts: Array) -> tuple[float, float]:
    """The sum of the scores of the caught, less its expectation; and its variance (Mantel 1963)."""
    n, n_caught = np.bincount(stratum, counts), np.bincount(stratum, counts * caught)
    score = score - ratio(np.bincount(stratum, counts * score), n)[stratum]
    squares = np.bincount(stratum, counts * score**2)
    return counts * caught @ score, ratio(n_caught * (n - n_caught) * squares, n * (n - 1)).sum()


def _trend(sample: Sample, scoring: Scoring) -> float:
    """The z, over all periods, of captures that go with high scores."""
    totals = np.zeros(2)
    starts = sample.strata.compiled.specification.data.first_visits
    for codes in np.split(sample.codes, starts[1:], axis=1):
        rows = np.flatnonzero((codes > 0).any(axis=1))
        seen = codes[rows] > 0
        score, like, wanted = scoring(seen)
        row, visit = np.nonzero(wanted & (codes[rows] >= 0))
        stratum = distinct([sample.group[rows[row]], visit, like[row, visit]], len(row))[0]
        totals += mantel(stratum, score[row, visit], seen[row, visit], sample.counts[rows[row]])
    return float(totals[0] / np.sqrt(totals[1])) if totals[1] > 1e-9 else 0.0


def _others(seen: Array) -> Array:
    """The number of captures on the other visits. Given that, catchability does not matter."""
    return seen.sum(axis=1, keepdims=True) - seen


def _marked(seen: Array) -> Array:
    return np.cumsum(seen, axis=1) > seen


def _nearness(seen: Array) -> tuple[Array, Array, Array]:
    visits, others = np.arange(seen.shape[1]), _others(seen)
    return -ratio(seen @ np.abs(visits - visits[:, None]), others), others, others > 0


def _having_been_caught(seen: Array) -> tuple[Array, Array, Array]:
    return 1.0 * _marked(seen), _others(seen), _others(seen) > 0


def _recaptures(seen: Array) -> tuple[Array, Array, Array]:
    first = np.broadcast_to(seen.argmax(axis=1, keepdims=True), seen.shape)
    return 1.0 * _others(seen), first, _marked(seen)


def closure(sample: Sample) -> float:
    """Positive if animals are likelier to be caught near the times of their other captures."""
    return _trend(sample, _nearness)


def response(sample: Sample) -> float:
    """Positive if animals are likelier to be caught once they have been."""
    return _trend(sample, _having_been_caught)


def catchability(sample: Sample) -> float:
    """Positive if marked animals that are often caught are likelier to be caught."""
    return _trend(sample, _recaptures)
