"""Statistics that are each aimed at one fault, and hardly depend on the model's parameters.

Each takes a `Sample`, and gives 0 if the data cannot support it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from bayes_cmr.arrays import Array, distinct, last_true, ratio
from bayes_cmr.checks import closure, deaths
from bayes_cmr.checks.samples import NEW, OLD, YOUNG, Sample
from bayes_cmr.hmm.advice import USUAL_CHECKS


def _association(a: Array, b: Array, c: Array, d: Array) -> float:
    """The z of Mantel and Haenszel for tables [[a, b], [c, d]]: positive if a is in excess."""
    n = a + b + c + d
    variance = ratio((a + b) * (c + d) * (a + c) * (b + d), n * n * (n - 1)).sum()
    return float(ratio(ratio(a * d - b * c, n).sum(), np.sqrt(variance)))


def _binomial_residuals(sample: Sample, successes: Array, trials: Array) -> tuple[Array, Array]:
    """Residuals and variances, (histories, columns), about each group's rate in each column."""
    width, counts = trials.shape[1], sample.counts[:, None]
    key = (sample.group[:, None] * width + np.arange(width)).ravel()
    totals = (np.bincount(key, (x * counts).ravel()) for x in (successes, trials))
    rate = ratio(*totals).reshape(-1, width)[sample.group]
    expected = trials * rate
    return successes - expected, expected * (1 - rate)


def _persistence(sample: Sample, successes: Array, trials: Array) -> float:
    """The z of the covariance of an individual's residuals, leaving out neighbouring occasions."""

    def over_pairs(x: Array) -> float:
        return np.einsum("i,ij,ij", sample.counts, x[:, 2:], np.cumsum(x, axis=1)[:, :-2])

    residual, variance = _binomial_residuals(sample, successes, trials)
    return float(ratio(over_pairs(residual), np.sqrt(over_pairs(variance))))


def _dispersion(sample: Sample, successes: Array, trials: Array) -> float:
    """The variance of the successes over the binomial one, where there are several trials."""
    residual, variance = _binomial_residuals(sample, successes, trials)
    weight = sample.counts[:, None] * (trials > 1)
    return float(ratio((weight * residual**2).sum(), (weight * variance).sum()))


def transience(sample: Sample) -> float:
    """Test 3.SR as one z: positive if new animals are seen again less often than marked ones."""
    marray = sample.marray
    table, examples = distinct([marray.group, marray.occasion, marray.state], len(marray.kind))
    never, again = marray.observed[:, -1], marray.observed[:, :-1].sum(axis=1)
    return _association(
        *(
            np.bincount(table, fate * (marray.kind == kind), len(examples))
            for kind in (NEW, OLD)
            for fate in (never, again)
        )
    )


def trap_dependence(sample: Sample) -> float:
    """Test 2.CT as one z: positive if adults just caught are the likelier to be caught next."""
    marray, strata = sample.marray, sample.strata
    adult = marray.kind != YOUNG
    by_lag = marray.observed[adult, :-1].reshape(-1, strata.n_lags, strata.n_symbols).sum(axis=2)
    # (groups, occasions, lags): those caught, and those missed, by the wait for their next capture.
    caught, missed = np.zeros((2, len(strata.names), sample.codes.shape[1] - 1, strata.n_lags))
    np.add.at(caught, (marray.group[adult], marray.occasion[adult]), by_lag)
    for t in range(1, caught.shape[1]):
        missed[:, t, :-1] = missed[:, t - 1, 1:] + caught[:, t - 1, 1:]
    return _association(
        caught[..., 0], caught[..., 1:].sum(axis=-1), missed[..., 0], missed[..., 1:].sum(axis=-1)
    )


def catchability(sample: Sample) -> float:
    """Whether an animal's captures go together, between its first and last as an adult."""
    seen = sample.codes > 0
    rows = np.flatnonzero(last_true(seen) - seen.argmax(axis=1) > 1)  # the others say nothing
    if not rows.size:
        return 0.0
    sample = Sample(sample.strata, sample.context[rows], sample.codes[rows], sample.counts[rows])
    seen = seen[rows]
    so_far = np.cumsum(seen, axis=1, dtype=np.int16)
    marked_young = sample.strata.kind[sample.context] == YOUNG
    adult = so_far - seen > marked_young[:, None]
    known_alive = adult & (so_far < so_far[:, -1:]) & (sample.codes >= 0)
    return _persistence(sample, seen & known_alive, known_alive)


def first_year(sample: Sample) -> float:
    """Positive if, of the dead in one interval or later, the newly marked die in that one more."""
    return trap_dependence(sample.dying)


def memory(sample: Sample) -> float:
    """Whether the next state seen depends on the last one, given the present one.

    These are the tables of test WBWA (where before, where after), one for each group, occasion
    and present state. Their observed and expected counts are summed over groups and occasions,
    which keeps them from being sparse. The statistic is the root of the G of those sums.
    """
    history, occasion = np.nonzero(sample.codes > 0)
    state, n = sample.codes[history, occasion].astype(np.int64) - 1, sample.strata.n_symbols
    middle = 1 + np.flatnonzero(history[2:] == history[:-2])  # has a sighting on either side
    before, now, after = state[middle - 1], state[middle], state[middle + 1]
    history, occasion = history[middle], occasion[middle]
    counts = sample.counts[history]

    table, examples = distinct([sample.group[history], occasion, now], len(middle))
    came_from, went_to = (
        np.bincount(table * n + x, counts, len(examples) * n).reshape(-1, n)
        for x in (before, after)
    )
    shares = ratio(went_to, went_to.sum(axis=1, keepdims=True))
    observed, expected = np.zeros((2, n, n, n))  # now, before, after
    np.add.at(observed, (now, before, after), counts)
    np.add.at(expected, now[examples], came_from[:, :, None] * shares[:, None, :])
    g = 2 * special.rel_entr(observed, expected).sum()
    return float(np.sqrt(g)) if g > 1e-9 else 0.0


def _known_alive(sample: Sample) -> Array:
    """(histories, ages after hatching): the largest count at that age or later."""
    counts = np.maximum(sample.by_age[:, 1:], 0)
    return np.maximum.accumulate(counts[:, ::-1], axis=1)[:, ::-1]


def _resightings(sample: Sample) -> tuple[Array, Array]:
    """Of the young known from later counts to be alive: how many each count can be, and all."""
    counts = sample.by_age[:, 1:]
    later = np.zeros_like(counts)
    later[:, :-1] = _known_alive(sample)[:, 1:]
    later[counts < 0] = 0
    return np.clip(counts, 0, later), later


def brood_mates(sample: Sample) -> float:
    """The spread among broods of the number known to be alive."""
    hatched, visited = sample.by_age[:, :1], sample.by_age[:, 1:] >= 0
    return _dispersion(sample, _known_alive(sample) * visited, hatched * visited)


def seen_together(sample: Sample) -> float:
    """The spread of counts among the young known to be alive."""
    return _dispersion(sample, *_resightings(sample))


def brood_catchability(sample: Sample) -> float:
    """Whether a brood's counts go together, among the young known to be alive."""
    return _persistence(sample, *_resightings(sample))


@dataclass(frozen=True)
class Check:
    """A statistic, and the fault that a high value shows. One with a `low` fault is two-sided."""

    #: Its row in the table of results.
    label: str
    statistic: Callable[[Any], float]
    high: str
    low: str | None = None
    #: What its z is multiplied by, when faults are ranked.
    weight: float = 1.0


def _of_the_living(check: Check) -> Check:
    """The same check, of the live encounters among fates."""
    return replace(check, statistic=lambda sample: check.statistic(sample.living))


#: Unequal catchability trips the other checks as hard as its own, whereas their faults hardly trip
#: its check. So it counts double.
CHECKS = {
    "transience": Check("transience", transience, "few_return", low="many_return"),
    "trap_dependence": Check("trap_dependence", trap_dependence, "trap_happy", low="trap_shy"),
    "catchability": Check("catchability", catchability, "animals_differ", weight=2),
    "memory": Check("memory", memory, "memory"),
    "brood_mates": Check("brood_mates", brood_mates, "shared_fate"),
    "seen_together": Check("seen_together", seen_together, "seen_together"),
    "brood_catchability": Check("catchability", brood_catchability, "broods_differ", weight=2),
}
#: These use only the captures within a period, and so explain little of the overall misfit that
#: their faults cause. Time and emigration do not trip them, so they lead.
CHECKS |= {
    "closure": Check("closure", closure.closure, "not_closed", weight=4),
    "response": Check("response", closure.response, "recaptured_more", "recaptured_less", weight=4),
    "closed_catchability": Check("catchability", closure.catchability, "animals_differ", weight=4),
}
CHECKS |= {
    "first_year": Check("first_year", first_year, "recovered_early", low="recovered_late"),
    "deaths_by_age": Check("age", deaths.by_age, "old_die_more", low="old_die_less"),
    "deaths_by_time": Check("trend", deaths.by_time, "later_die_more", low="later_die_less"),
}
CHECKS |= {f"live_{name}": _of_the_living(CHECKS[name]) for name in USUAL_CHECKS}
