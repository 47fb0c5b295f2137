"""Priors, as independent variables that a matrix carries to the coefficients.

The defaults depend only on the space that a design spans, so they are the same whichever level
of a factor is the reference, and whatever the units and origin of a covariate.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from bayes_cmr.arrays import Array, distinct
from bayes_cmr.design.formula import Term

#: By link: the distribution, and its sign, that make a probability uniform; then the mean and
#: standard deviation of the normal distribution that comes nearest.
_UNIFORM = {
    "logit": ("Logistic", 1, 0.0, 1.7),
    "probit": ("Normal", 1, 0.0, 1.0),
    "cloglog": ("Gumbel", -1, -0.5, 1.2),
    "log": ("Exponential", -1, -1.0, 0.6),
    "rate": ("Gumbel", -1, -0.5, 1.2),  # exponential with a mean of 1
    "multinomial": ("Gumbel", -1, 0.0, 1.7),
}
_SLOPE_SD = {"probit": 0.6, "cloglog": 0.7, "log": 0.3, "rate": 0.7}
_MIDDLE = {
    "Logistic": (0.0, 1.7),
    "Normal": (0.0, 1.0),
    "Gumbel": (0.37, 1.2),
    "Exponential": (0.7, 0.3),
}


@dataclass(frozen=True)
class PriorTerm:
    """Independent variables, each of which adds its column of `matrix` to the coefficients."""

    name: str
    #: The PyMC name of a standard distribution, or the user's own distribution.
    dist: Any
    matrix: Array
    #: The term that is the standard deviation of these random effects, if they are such.
    sd: str | None = None
    #: For the user's own distribution, the term of the formula that it was given for.
    given: str | None = None
    #: For a default, what it amounts to, in words.
    words: str = ""

    @property
    def size(self) -> int:
        return self.matrix.shape[1]


def triangular(values: Array) -> Array:
    """A small matrix whose columns have the same mean products as those of a tall one."""
    r = np.zeros((0, values.shape[1]))
    for start in range(0, len(values), 20_000):
        r = np.linalg.qr(np.vstack([r, values[start : start + 20_000]]), mode="r")
    return r / np.sqrt(len(values))


def independent_columns(r: Array, order: Sequence[int]) -> Array:
    """Which columns are not combinations of those before them in `order`."""
    basis, keep = np.zeros((len(r), 0)), np.zeros(r.shape[1], dtype=bool)
    for j in order:
        rest = r[:, j]
        for _ in range(2):
            rest = rest - basis @ (basis.T @ rest)
        if np.linalg.norm(rest) > 1e-10 * np.linalg.norm(r[:, j]):
            basis, keep[j] = np.column_stack([basis, rest / np.linalg.norm(rest)]), True
    return keep


def _corners(values: Array) -> Array | None:
    """As many rows as there are columns, of which all others are non-negative sums, if any."""
    rows = values[values.any(axis=1)]
    height = rows @ np.linalg.lstsq(rows, np.ones(len(rows)))[0]
    if not (height > 0).all():
        return None
    order = np.argsort(height, kind="stable")
    tilt = 1 - 1e-9 * np.linspace(0, 1, len(rows))  # of rows in proportion, take the smallest
    pivots = linalg.qr((rows[order].T / height[order]) * tilt, mode="r", pivoting=True)[1]
    corners = rows[order[pivots[: values.shape[1]]]]
    return corners if (np.linalg.solve(corners.T, rows.T) > -1e-9).all() else None


def _cells(values: Array, terms: Sequence[Term], link: str) -> tuple[str, Array, Array]:
    """The prior of the factors' columns: a distribution, a matrix, and a shift."""
    dist, sign, mean, sd = _UNIFORM[link]
    first = distinct(values.T, len(values))[1]
    first = first[values[first].any(axis=1)]
    rows, shift = values[first], np.zeros(values.shape[1])
    if len(rows) == rows.shape[1] and link != "multinomial":
        return dist, sign * np.linalg.inv(rows), shift
    if len(rows) == rows.shape[1]:  # log ratios of exponentials make the shares Dirichlet(1)
        inverse = np.linalg.inv(rows)
        return dist, np.column_stack([-inverse, inverse.sum(axis=1)]), shift
    top = [t for t in terms if not any(t.components < other.components for other in terms)]
    inverse, roots = np.linalg.pinv(rows), []
    for term in top:
        assert term.levels is not None
        level = np.unique(term.levels[first], return_inverse=True)[1]
        roots.append(np.zeros((level.max() + 1, values.shape[1])))
        np.add.at(roots[-1], level, inverse.T)
    root = np.linalg.qr(np.vstack(roots), mode="r").T * sd / np.sqrt(len(top))
    return "Normal", root, inverse.sum(axis=1) * mean


def _in_words(dist: str, link: str) -> str:
    """What `_cells` gives each cell."""
    if dist == "Normal":
        mean, sd = _UNIFORM[link][2:]
        return f"normal on the link scale in each cell, with a mean of {mean:g} and an SD of {sd:g}"
    others = {
        "multinomial": "uniform over the shares (Dirichlet)",
        "rate": "exponential with a mean of 1",
    }
    return others.get(link, "uniform between 0 and 1")


def fixed_terms(
    values: Array, r: Array, terms: Sequence[Term], link: str, custom: Mapping[str, Any]
) -> tuple[list[PriorTerm], Array]:
    """The prior of a design's coefficients, and their shift. `custom` is by term.

    A saturated design of factors is uniform in each cell; an additive one is normal and close
    to that. Each covariate is centred on the terms below it, and adds a variance of about 1.
    """
    k = values.shape[1]
    identity, shift, priors = np.eye(k), np.zeros(k), []
    if link == "log" and not custom and k and (corners := _corners(values)) is not None:
        words = "uniform between 0 and 1 at the extremes of its design"
        return [PriorTerm("raw", "Exponential", -np.linalg.inv(corners), words=words)], shift

    def columns(chosen: Sequence[Term]) -> Array:
        return np.concatenate([np.zeros(0, dtype=int), *(term.columns for term in chosen)])

    def centred(own: Array, lower: Sequence[Term]) -> Array:
        below = columns(lower)
        return identity[:, own] - identity[:, below] @ np.linalg.lstsq(r[:, below], r[:, own])[0]

    default = [term for term in terms if term.name not in custom]
    factors = [term for term in default if not term.numeric]
    if factors:
        own = columns(factors)
        dist, matrix, shift[own] = _cells(values[:, own], factors, link)
        words = _in_words(dist, link)
        if any(term.name in custom and not term.numeric for term in terms):
            names = ", ".join(term.name for term in factors)
            words = f"the default for {names}, which without the other terms would be {words}"
        priors.append(PriorTerm("raw", dist, identity[:, own] @ matrix, words=words))
    slopes = []
    for group in dict.fromkeys(term.numeric for term in default if term.numeric):
        own = columns([term for term in default if term.numeric == group])
        spread = np.linalg.qr(r @ centred(own, [t for t in terms if t.numeric < group]), mode="r")
        direction = centred(own, [term for term in default if term.numeric < group])
        spread *= np.sign(np.diag(spread))[:, None] * np.sqrt(len(own)) / _SLOPE_SD.get(link, 1.0)
        slopes.append(direction @ np.linalg.inv(spread))
    if slopes:
        words = (
            f"for each slope, normal with a mean of 0 and an SD of {_SLOPE_SD.get(link, 1.0):g} on "
            "the link scale per SD of its covariate"
        )
        priors.append(PriorTerm("slope_raw", "Normal", np.hstack(slopes), words=words))
    for number, term in enumerate(terms):
        if term.name in custom:
            lower = [other for other in default if other.numeric < term.numeric]
            matrix = centred(term.columns, lower)
            priors.append(
                PriorTerm(f"term{number}_raw", custom[term.name], matrix, given=term.name)
            )
    return priors, shift


def standardised(priors: Sequence[PriorTerm], shift: Array) -> tuple[Array, Array]:
    """The middle of a default prior, and a square matrix that spans about its spread."""
    centre, roots = shift.copy(), [np.zeros((0, len(shift)))]
    for prior in priors:
        middle, spread = _MIDDLE[prior.dist]
        centre += prior.matrix.sum(axis=1) * middle
        roots.append(prior.matrix.T * spread)
    root = np.vstack(roots)
    if len(root) > len(shift):
        root = np.linalg.qr(root, mode="r")
    return centre, root.T
