"""Calling whichever kernel a likelihood's buffer is for.

`total` holds every kernel, and so compiles them all. That suits PyTensor, whose graphs travel
between processes. Everything else calls by address, and so compiles only what its model needs.
"""

import math
from functools import cache
from typing import Any

import numba
import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.engine import forward, lanes, separable
from bayes_cmr.engine.jit import C_LIKELIHOOD, cached, call_likelihood, ints, kernel, longs, reals
from bayes_cmr.engine.weights import KIND


@kernel
def total(at: int, beta: Array, gradient: Array) -> float:
    """The log-likelihood in the buffer at `at`. Its gradient is written into `gradient`."""
    if ints(at, KIND)[0] == separable.SEPARABLE:
        return separable.total(at, beta, gradient)
    if ints(at, KIND)[0] == lanes.LANES:
        value = lanes.total(at, beta, gradient)
        if not math.isnan(value):
            return value
        at = np.int64(longs(at, lanes.GENERAL).ctypes.data)  # type: ignore[assignment]
    counts = reals(at, forward.COUNTS)
    return forward.evaluate(at, beta, counts, np.empty(counts.size), gradient)


def _general(at: int, beta: Any, gradient: Any, n: int) -> float:
    counts = reals(at, forward.COUNTS)
    logp = np.empty(counts.size)
    return forward.evaluate(at, numba.carray(beta, n), counts, logp, numba.carray(gradient, n))


def _separable(at: int, beta: Any, gradient: Any, n: int) -> float:
    return separable.total(at, numba.carray(beta, n), numba.carray(gradient, n))


def _lanes(at: int, beta: Any, gradient: Any, n: int) -> float:
    return lanes.total(at, numba.carray(beta, n), numba.carray(gradient, n))


@cache
def _c_function(kind: int) -> Any:
    functions = {forward.GENERAL: _general, separable.SEPARABLE: _separable, lanes.LANES: _lanes}
    return cached(lambda **options: numba.cfunc(C_LIKELIHOOD, **options), functions[kind])


def routes(buffer: Array) -> Array:
    """The addresses of a function and of its data; and of the pair to fall back on, if any.

    They hold in this process only, and for as long as the buffer lives.
    """
    kind = int(buffer[buffer[2 * KIND] // 8 :].view(np.int32)[0])
    route = [_c_function(kind).address, buffer.ctypes.data]
    if kind == lanes.LANES:
        route += routes(buffer[buffer[2 * lanes.GENERAL] // 8 :]).tolist()
    return np.array(route, dtype=np.int64)


@kernel
def by_address(route: Array, beta: Array, gradient: Array) -> float:
    """`total`, by its `routes`. No error can come back, so the arrays' length must be right."""
    value = math.nan
    for k in range(0, route.size, 2):
        if math.isnan(value):
            arrays = np.int64(beta.ctypes.data), np.int64(gradient.ctypes.data)
            value = call_likelihood(route[k], route[k + 1], arrays[0], arrays[1], beta.size)
    return value


@kernel
def totals(route: Array, betas: Array, values: Array, gradients: Array) -> None:
    """`by_address` for a stack of coefficient vectors."""
    for k in range(values.size):
        values[k] = by_address(route, betas[k], gradients[k])
