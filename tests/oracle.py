"""Probabilities of histories by enumeration of hidden paths, sharing nothing with the engine."""

import itertools
import math
import warnings

import numpy as np
from scipy import stats

from bayes_cmr.backend.models import part_of
from bayes_cmr.errors import FitWarning
from bayes_cmr.inference.maximum import Maximum
from bayes_cmr.results.states import states

INVERSE = {
    "logit": lambda eta: 1 / (1 + math.exp(-eta)),
    "probit": stats.norm.cdf,
    "cloglog": lambda eta: 1 - math.exp(-math.exp(eta)),
}


class Point:
    """Random coefficients for a model, and its linear predictors worked out from their names."""

    def __init__(self, model, seed):
        self.part = part_of(model)
        self.beta = np.random.default_rng(seed).normal(0, 0.7, self.part.size)
        self.terms = {
            name: dict(zip(x.design.labels, self.beta[x.columns], strict=True))
            for name, x in self.part.submodels.items()
        }

    def eta(self, name, **variables):
        terms = self.terms.get(name, {})
        total = terms.get("Intercept", 0)
        for key, value in variables.items():
            total += terms.get(f"{key}[{value}]", 0) + terms.get(f"C({key})[{value}]", 0)
            total += terms[key] * value if key in terms else 0
        return total

    def __call__(self, name, link="logit", **variables):
        return INVERSE[link](self.eta(name, **variables))

    def states(self):
        """The engine's decoded states."""
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            return states(Maximum(self.part, self.beta))

    def by_row(self):
        """The engine's probability of each row of the data."""
        return np.exp(self.part.likelihood.by_row(self.beta)[0][self.part.layout.row])


def shown(symbol, p):
    return {"1": p, "0": 1 - p, ".": 1}[symbol]


def span(history, lost):
    """The first capture, and the last occasion at which the animal is followed."""
    caught = [t for t, x in enumerate(history) if x not in "0."]
    return caught[0], caught[-1] if lost else len(history) - 1


def cjs(history, phi, p, tau=0, lost=False):
    """Sum over the last occasion alive. phi(t) and p(t) are for the interval that ends at t."""
    first, end = span(history, lost)
    total = 0
    for last in range(first, end + 1):
        if "1" not in history[last + 1 :]:
            path = math.prod(phi(t) * shown(history[t], p(t)) for t in range(first + 1, last + 1))
            total += path * (1 - phi(last + 1) if last < end else 1)
    return (1 - tau) * total + tau * (history.count("1") == 1) if end > first else 1


def young(history, first_age, phi_young, alpha, phi, p):
    """Sum over the age of first breeding and the last occasion alive. alpha(t) may be 1."""
    hatch, end = span(history, False)
    due = hatch + first_age
    if due > end:
        return 1
    total = (1 - phi_young) * (history.count("1") == 1)
    for start, last in itertools.product(range(due, end + 2), range(due, end + 1)):
        if start > last + 1 or "1" in history[hatch + 1 : start] + history[last + 1 :]:
            continue
        path = phi_young * math.prod(phi(t) for t in range(due + 1, last + 1))
        path *= math.prod(1 - alpha(t) for t in range(due, start))
        path *= alpha(start) if start <= last else 1
        path *= math.prod(shown(history[t], p(t)) for t in range(start, last + 1))
        total += path * (1 - phi(last + 1) if last < end else 1)
    return total


def jolly_seber(history, entry, phi, p, lost=False):
    """Sum over the first and last occasions alive. Not conditional on capture."""
    end, total = span(history, True)[1] if lost else len(history) - 1, 0
    for start, last in itertools.combinations_with_replacement(range(end + 1), 2):
        if "1" not in history[:start] + history[last + 1 :]:
            path = entry[start] * math.prod(phi(t) for t in range(start + 1, last + 1))
            path *= math.prod(shown(history[t], p(t)) for t in range(start, last + 1))
            total += path * (1 - phi(last + 1) if last < end else 1)
    return total


def brood(counts, phi, p):
    """Sum over the day to which each young lives. None is a day that was not sampled."""
    first = next(t for t, x in enumerate(counts) if x is not None)
    end, total = len(counts) - 1, 0
    for lasts in itertools.product(range(first, end + 1), repeat=counts[first]):
        path = 1
        for last in lasts:
            path *= math.prod(phi(t) for t in range(first + 1, last + 1))
            path *= 1 - phi(last + 1) if last < end else 1
        for t in range(first + 1, end + 1):
            n, k = sum(last >= t for last in lasts), counts[t]
            if k is not None:
                path *= math.comb(n, k) * p(t) ** k * (1 - p(t)) ** (n - k) if k <= n else 0
        total += path
    return total


def multistate(history, states, phi, psi, p):
    """Sum over every sequence of states, None being dead."""
    first, total = span(history, False)[0], 0
    for later in itertools.product([*states, None], repeat=len(history) - first - 1):
        path, before = 1, history[first]
        for t, now in enumerate(later, first + 1):
            if before is None or now is None:
                path *= (now is None) if before is None else 1 - phi(t, before)
                path *= history[t] in "0."
            else:
                path *= phi(t, before) * psi(t, before, now)
                path *= {".": 1, "0": 1 - p(t, now), now: p(t, now)}.get(history[t], 0)
            before = now
        total += path
    return total
