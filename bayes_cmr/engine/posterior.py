"""The log posterior, in coordinates that make it nearly a standard normal distribution.

A point `x` is stretched by a matrix, bent along each ridge of confounded parameters, and has its
random effects scaled by their standard deviations. That gives `u`, the unconstrained values of
the prior's variables; `v` are those variables, and the coefficients are linear in them.
"""

import math
from functools import cache
from typing import Any

import numba
import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.engine import dispatch
from bayes_cmr.engine.jit import (
    address_of,
    cached,
    indices,
    ints,
    kernel,
    longs,
    reals,
    require_length,
    vectorised,
)

(
    LIKELIHOOD,
    KIND,
    ROW,
    COLUMN,
    ENTRY,
    SHIFT,
    CENTRE,
    STRETCH,
    SPACING,
    CURVES,
    EFFECT,
    EFFECT_SD,
    EFFECT_TERMS,
    SPREAD,
) = range(14)
# STRETCH and SPREAD each hold a matrix and then its transpose; STRETCH may be just a diagonal.
NORMAL, LOGISTIC, GUMBEL, EXPONENTIAL, HALF_NORMAL, RANDOM_EFFECT, TAMED_LOGISTIC = range(7)


@vectorised
def _add_rows(matrix: Array, weights: Array, out: Array) -> None:
    """Add to `out` each row of a flattened matrix, times its weight."""
    n, whole = np.uint64(out.size), weights.size // 4 * 4
    for i in range(0, whole, 4):
        a, b, c, d, row = (
            weights[i],
            weights[i + 1],
            weights[i + 2],
            weights[i + 3],
            np.uint64(i) * n,
        )
        for j in range(n):
            k = row + np.uint64(j)
            out[j] += (
                a * matrix[k]
                + b * matrix[k + n]
                + c * matrix[k + n + n]
                + d * matrix[k + n + n + n]
            )
    for i in range(whole, weights.size):
        for j in range(n):
            out[j] += weights[i] * matrix[np.uint64(i) * n + np.uint64(j)]


@kernel
def _bend(at: int, ridge: int, x: float, u: Array, tangent: Array) -> None:
    """Add a ridge's cubic Hermite curve to `u`. It runs straight on past its last knots."""
    spacing, curves, n = reals(at, SPACING), reals(at, CURVES), u.size
    knots = curves.size // (spacing.size * 2 * n)
    place = x / spacing[ridge] + knots // 2
    k = int(min(max(place, 0.0), knots - 2.0))
    t = min(max(place - k, 0.0), 1.0)
    beyond, c = place - k - t, curves[(ridge * knots + k) * 2 * n :]
    for i in range(n):
        left, rise, gap = c[i], c[n + i], c[2 * n + i] - c[i]
        square, cube = 3 * gap - 2 * rise - c[3 * n + i], rise + c[3 * n + i] - 2 * gap
        slope = rise + t * (2 * square + 3 * t * cube)
        u[i] += left + t * (rise + t * (square + t * cube)) + beyond * slope
        tangent[i] = slope / spacing[ridge]


@kernel
def _prior(kind: int, u: float) -> tuple[float, float, float, float]:
    """A variable, its derivative, and the log density of `u` with its derivative."""
    if kind == NORMAL:
        return u, 1.0, -u * u / 2, -u
    if kind == LOGISTIC:
        small = math.exp(-abs(u))
        slope = (1 - small) / (1 + small)
        return u, 1.0, -abs(u) - 2 * math.log(1 + small), -slope if u > 0 else slope
    if kind == TAMED_LOGISTIC:  # v is near the logit of the normal distribution function at u
        square = 2.55 + u * u / 4
        root = math.sqrt(square)
        v, dv = u * root, (square + u * u / 4) / root
        small = math.exp(-abs(v))
        slope = math.copysign((1 - small) / (1 + small), -u) * dv
        bend = u / (square + u * u / 4) - u / (4 * square)
        return v, dv, -abs(v) + math.log(dv / (1 + small) ** 2), slope + bend
    if kind == RANDOM_EFFECT:
        return u, 1.0, 0.0, 0.0
    v = math.exp(-u if kind == GUMBEL else u)
    if kind == GUMBEL:
        return u, 1.0, -u - v, v - 1
    return (v, v, u - v, 1 - v) if kind == EXPONENTIAL else (v, v, u - v * v / 2, 1 - v * v)


@kernel
def log_density(at: int, x: Array, gradient: Array, v: Array) -> float:
    """Fill in `v`; and unless `gradient` is empty, fill that in and return the log density."""
    require_length(x.size, reals(at, CENTRE).size)
    n, n_ridges = x.size, reals(at, SPACING).size
    kind, stretch, spread = ints(at, KIND), reals(at, STRETCH), reals(at, SPREAD)
    row, column, entry = indices(at, ROW), indices(at, COLUMN), reals(at, ENTRY)
    effect, sd, terms = ints(at, EFFECT), ints(at, EFFECT_SD), reals(at, EFFECT_TERMS)
    work, by_effect = np.zeros((3 + n_ridges, n)), np.zeros((5, effect.size))
    u, d_u, dv = work[0], work[1], work[2]
    centre = reals(at, CENTRE)
    for i in range(n):
        u[i] = centre[i] + (stretch[i] * x[i] if stretch.size == n else 0.0)
    if stretch.size > n:
        _add_rows(stretch[n * n :], x, u)
    for r in range(n_ridges):
        _bend(at, r, x[r], u, work[3 + r])

    # Given its sd, an effect on which the data have `information` and `pull` is near normal.
    value, precision, standard = by_effect[0], by_effect[1], by_effect[2]
    width, d_value, total = by_effect[3], by_effect[4], 0.0
    for j in range(effect.size):
        scale, information, pull = terms[3 * j], terms[3 * j + 1], terms[3 * j + 2]
        precision[j] = math.exp(-2 * u[sd[j]]) / (scale * scale)
        width[j], standard[j] = 1 / math.sqrt(information + precision[j]), u[effect[j]]
        value[j], u[effect[j]] = width[j] * (width[j] * pull + standard[j]), 0.0
        total += math.log(width[j]) - u[sd[j]] - value[j] * value[j] * precision[j] / 2
    if effect.size:
        _add_rows(spread[n * effect.size :], value, u)
    for i in range(n):
        v[i], dv[i], density, d_u[i] = _prior(kind[i], u[i])
        total += density
    if not gradient.size:
        return 0.0

    beta, d_beta = reals(at, SHIFT).copy(), np.empty(reals(at, SHIFT).size)
    for k in range(entry.size):
        beta[row[k]] += entry[k] * v[column[k]]
    total += dispatch.by_address(longs(at, LIKELIHOOD), beta, d_beta)
    for k in range(entry.size):
        d_u[column[k]] += entry[k] * d_beta[row[k]] * dv[column[k]]
    if effect.size:
        _add_rows(spread, d_u, d_value)
    for j in range(effect.size):
        pressure = d_value[j] - value[j] * precision[j]
        shrink = width[j] * width[j] * precision[j]  # d log(width) / d log(sd)
        moved = shrink * (2 * value[j] - width[j] * standard[j])
        d_u[sd[j]] += pressure * moved + shrink - 1 + value[j] * value[j] * precision[j]
        d_u[effect[j]] = pressure * width[j]
    for i in range(n):
        gradient[i] = stretch[i] * d_u[i] if stretch.size == n else 0.0
    if stretch.size > n:
        _add_rows(stretch, d_u, gradient)
    for r in range(n_ridges):
        for i in range(n):
            gradient[r] += work[3 + r, i] * d_u[i]
    return total


@kernel
def log_densities(at: int, xs: Array, values: Array, gradients: Array, vs: Array) -> None:
    """`log_density` for a stack of points."""
    for k in range(values.size):
        values[k] = log_density(at, xs[k], gradients[k], vs[k])


def _for_sampler(n: Any, x: Any, gradient: Any, out: Any, data: Any) -> int:
    if n != reals(address_of(data), CENTRE).size:
        return -1  # an exception cannot cross into C; a negative code stops the sampler
    slopes = numba.carray(gradient, n)
    out[0] = log_density(address_of(data), numba.carray(x, n), slopes, np.empty(slopes.size))
    check = out[0]
    for slope in slopes:
        check += slope
    return 0 if math.isfinite(check) else 4  # a positive code counts as a divergence


def _record(n: Any, _size: Any, x: Any, out: Any, _data: Any) -> int:
    for i in range(n):
        out[i] = x[i]
    return 0


@cache
def callbacks() -> tuple[Any, Any]:
    """The C functions through which nutpie evaluates a point and records a draw."""
    size, real, data = numba.uint64, numba.types.CPointer(numba.double), numba.types.voidptr
    return tuple(
        cached(lambda signature=signature, **options: numba.cfunc(signature, **options), function)
        for function, signature in (
            (_for_sampler, numba.int64(size, real, real, real, data)),
            (_record, numba.int64(size, size, real, real, data)),
        )
    )
