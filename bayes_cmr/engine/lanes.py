"""The likelihood of any chain, for blocks of histories side by side in the processor's lanes.

This pays where animals share little, as with a continuous covariate. `tape.py` writes each block's
forward algorithm as a list of multiplications. Running that list backwards gives the gradient.

All numbers are vectors with a lane for each history, and stand in *rows* of two tables: `values`,
and their `adjoints`, which are the derivatives of the log-likelihood with respect to them.
"""

from typing import Any

import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.engine import weights
from bayes_cmr.engine.chain import FIXED, LOGIT, SOFTMAX
from bayes_cmr.engine.elementary import in_order
from bayes_cmr.engine.jit import indices, ints, kernel, reals, require_length
from bayes_cmr.engine.simd import (
    ALL,
    WIDTH,
    all_above,
    exp_and_expm1,
    field,
    full,
    load,
    log,
    maximum,
    number,
    put,
    store,
    where,
    whole,
)

(
    KIND,
    #: The buffer of `forward.evaluate`, which takes over where a number is out of range here.
    GENERAL,
    #: Records of a row, a link, a number of members, the first of those, a mask of the lanes that
    #: are not fixed, the vector of scales, and whether a probability is raised to its scale.
    DISTRIBUTIONS,
    #: Bounds in those: the ones that blocks share; then by block, without and with an effect.
    DISTRIBUTION_BOUNDS,
    #: Records of a coefficient and the vector that it multiplies; and their bounds by member.
    TERMS,
    TERM_BOUNDS,
    VECTORS,
    #: Records of the row to add to, the two rows to multiply, and a mask; and bounds by block.
    TAPE,
    TAPE_BOUNDS,
    COUNTS,
    NODES,
    NODE_WEIGHTS,
    SD_COLUMNS,
) = range(13)
LANES = 2
#: The first rows: the constant 1, the chance of the history, and that of never being seen.
ONE, SEEN, UNSEEN, FIRST_ROW = range(4)
#: In a mask of the tape: this is the first product in its row, so nothing is there to add to.
OVERWRITE = 1 << WIDTH
_WIDEST_LOGIT, _TINY = 300.0, 1e-250


@in_order
def _four(records: int, k: int) -> tuple[int, int, int, int]:
    return whole(records, k), whole(records, k + 1), whole(records, k + 2), whole(records, k + 3)


@in_order
def _linear(at: int, member: int, coefficients: int) -> Any:
    terms, bounds, vectors = field(at, TERMS), field(at, TERM_BOUNDS), field(at, VECTORS)
    eta = full(0.0)
    for k in range(whole(bounds, member), whole(bounds, member + 1)):
        eta += load(vectors, whole(terms, 2 * k + 1)) * number(coefficients, whole(terms, 2 * k))
    return eta


@in_order
def _add(table: int, row: int, value: Any) -> None:
    store(table, row, load(table, row) + value)


@in_order
def _pull_linear(at: int, member: int, d_eta: Any, gradient: int) -> None:
    terms, bounds, vectors = field(at, TERMS), field(at, TERM_BOUNDS), field(at, VECTORS)
    for k in range(whole(bounds, member), whole(bounds, member + 1)):
        _add(gradient, whole(terms, 2 * k), load(vectors, whole(terms, 2 * k + 1)) * d_eta)


@kernel
def _other_link(link: Any, values: int, start: int) -> None:
    """Lane by lane: from a row of linear predictors to rows of p, 1 - p and the slope of log p."""
    for i in range(start, start + WIDTH):
        results = weights.inverse_link(np.int32(link), number(values, i))
        for row in range(3):
            put(values, i + row * WIDTH, results[row])


@kernel
def _fill(at: int, group: int, coefficients: int, values: int) -> bool:
    """Compute a group of distributions. False if a number is out of range.

    One with k members fills k + 1 rows. If it is no softmax, a third holds its slope.
    """
    records, bounds = field(at, DISTRIBUTIONS), field(at, DISTRIBUTION_BOUNDS)
    vectors, widest = field(at, VECTORS), full(0.0)
    for d in range(7 * whole(bounds, group), 7 * whole(bounds, group + 1), 7):
        row, link, size, member = _four(records, d)
        free, scale = whole(records, d + 4), load(vectors, whole(records, d + 5))
        if link == SOFTMAX:
            total = full(1.0)
            for m in range(size):
                eta = _linear(at, member + m, coefficients)
                widest, odds = maximum(widest, eta * eta), exp_and_expm1(eta)[0]
                store(values, row + m, odds)
                total += odds
            rest = scale / total
            for m in range(size):
                store(values, row + m, load(values, row + m) * rest)
            store(values, row + size, rest)
            continue
        eta = _linear(at, member, coefficients)
        widest = maximum(widest, eta * eta)
        if link == LOGIT or link == FIXED:  # noqa: SIM109
            against = exp_and_expm1(0.0 - eta)[0]
            p = 1.0 / (1.0 + against)
            q = log_slope = against * p
        else:
            store(values, row, eta)
            _other_link(link, values, row * WIDTH)
            p, q, log_slope = load(values, row), load(values, row + 1), load(values, row + 2)
            if not all_above(where(free, p * q, full(1.0)), _TINY):
                return False
        if whole(records, d + 6):
            # The second term restores what rounding took from a p near 1.
            log_p = log(p) + ((1.0 - p) - q)
            p, less = exp_and_expm1(maximum(scale * log_p, full(-700.0)))
            q, log_slope = 0.0 - less, scale * log_slope
        if free != ALL:
            p, q = where(free, p, scale), where(free, q, 1.0 - scale)
            log_slope = where(free, log_slope, full(0.0))
        store(values, row, p)
        store(values, row + 1, q)
        store(values, row + 2, p * log_slope)
    return all_above(_WIDEST_LOGIT**2 - widest, 0.0)


@kernel
def _pull(at: int, group: int, values: int, adjoints: int, gradient: int) -> None:
    """Pass a group of distributions' adjoints on to the gradient, and clear them."""
    records, bounds = field(at, DISTRIBUTIONS), field(at, DISTRIBUTION_BOUNDS)
    for d in range(7 * whole(bounds, group), 7 * whole(bounds, group + 1), 7):
        row, link, size, member = _four(records, d)
        if link == SOFTMAX:
            mean = full(0.0)
            for m in range(size + 1):
                mean += load(adjoints, row + m) * load(values, row + m)
            mean = mean / load(field(at, VECTORS), whole(records, d + 5))
            for m in range(size):
                d_eta = load(values, row + m) * (load(adjoints, row + m) - mean)
                _pull_linear(at, member + m, d_eta, gradient)
        else:
            d_p = load(adjoints, row) - load(adjoints, row + 1)
            _pull_linear(at, member, d_p * load(values, row + 2), gradient)
        for m in range(size + 1):
            store(adjoints, row + m, full(0.0))


@kernel
def _forward(at: int, block: int, values: int) -> None:
    tape, bounds, zero = field(at, TAPE), field(at, TAPE_BOUNDS), full(0.0)
    store(values, SEEN, zero)
    store(values, UNSEEN, zero)
    for k in range(4 * whole(bounds, block), 4 * whole(bounds, block + 1), 4):
        row, a, b, mask = _four(tape, k)
        product = where(mask, load(values, a) * load(values, b), zero)
        if not mask & OVERWRITE:
            product += load(values, row)
        store(values, row, product)


@kernel
def _backward(at: int, block: int, values: int, adjoints: int) -> None:
    """From the adjoints of `SEEN` and `UNSEEN` to those of the distributions. Clears the rest."""
    tape, bounds, zero = field(at, TAPE), field(at, TAPE_BOUNDS), full(0.0)
    for k in range(4 * whole(bounds, block + 1) - 4, 4 * whole(bounds, block) - 4, -4):
        row, a, b, mask = _four(tape, k)
        adjoint = where(mask, load(adjoints, row), zero)
        if mask & OVERWRITE:
            store(adjoints, row, zero)
        _add(adjoints, a, adjoint * load(values, b))
        _add(adjoints, b, adjoint * load(values, a))


@kernel
def _at_node(at: int, block: int, node: int, coefficients: int, values: int) -> bool:
    """Run a block forwards at one quadrature node."""
    sd, nodes, effects = ints(at, SD_COLUMNS), reals(at, NODES), ints(at, KIND)[1] + 1
    for e in range(sd.size):
        put(coefficients, effects + e, number(coefficients, sd[e]) * nodes[node * sd.size + e])
    in_range = sd.size == 0 or _fill(at, 2 * block + 2, coefficients, values)
    _forward(at, block, values)
    return in_range


@kernel
def _run(at: int, coefficients: int, values: int) -> bool:
    """After the rows of values come their adjoints, the gradient, and the log-likelihood."""
    effects, table_bytes = ints(at, KIND)[1] + 1, ints(at, KIND)[2] * 8 * WIDTH
    adjoints, gradient = values + table_bytes, values + 2 * table_bytes
    prior, nodes, sd = reals(at, NODE_WEIGHTS), reals(at, NODES), indices(at, SD_COLUMNS)
    store(values, ONE, full(1.0))
    in_range = _fill(at, np.int64(0), coefficients, values)
    for block in range(ints(at, TAPE_BOUNDS).size - 1):
        in_range &= _fill(at, 2 * block + 1, coefficients, values)
        seen, ever = full(0.0), full(1.0)
        for node in range(prior.size):
            in_range &= _at_node(at, block, node, coefficients, values)
            seen += load(values, SEEN) * prior[node]
            ever = ever - load(values, UNSEEN) * prior[node]
        if not (in_range and all_above(seen, _TINY) and all_above(ever, 1e-6)):
            return False
        count = load(field(at, COUNTS), block)
        _add(gradient, effects + sd.size, count * log(seen / ever))
        for node in range(prior.size):
            if prior.size > 1:
                _at_node(at, block, node, coefficients, values)
            store(adjoints, SEEN, count * prior[node] / seen)
            store(adjoints, UNSEEN, count * prior[node] / ever)
            _backward(at, block, values, adjoints)
            _pull(at, 2 * block + 2, values, adjoints, gradient)
            for e in range(sd.size):
                effect = effects + e
                _add(gradient, sd[e], load(gradient, effect) * nodes[node * sd.size + e])
                store(gradient, effect, full(0.0))
        _pull(at, 2 * block + 1, values, adjoints, gradient)
    _pull(at, np.int64(0), values, adjoints, gradient)
    return True


@kernel
def total(at: int, beta: Array, gradient: Array) -> float:
    """The log-likelihood, or NaN if out of range. Its gradient is written into `gradient`."""
    require_length(beta.size, ints(at, KIND)[1])
    n_rows = np.int64(ints(at, KIND)[2])
    # After beta come a 1, which carries the offsets, and the individual effects.
    coefficients, finite = np.ones(beta.size + 1 + ints(at, SD_COLUMNS).size), True
    for k in range(beta.size):
        coefficients[k] = beta[k]
        finite &= abs(beta[k]) < 1e100
    memory = np.zeros((2 * n_rows + coefficients.size + 2) * WIDTH)
    memory = memory[-np.int64(memory.ctypes.data) % 64 // 8 :]  # start on a cache line
    # Both arrays are used again below, which keeps Numba from freeing them before this call.
    if not (finite and _run(at, np.int64(coefficients.ctypes.data), np.int64(memory.ctypes.data))):
        return np.nan
    sums, result = memory[2 * n_rows * WIDTH :], 0.0
    for k in range(beta.size):
        gradient[k] = 0.0
        for i in range(WIDTH):
            gradient[k] += sums[k * WIDTH + i]
    for i in range(WIDTH):
        result += sums[coefficients.size * WIDTH + i]
    return result
