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
    full,
    load,
    log,
    maximum,
    store,
    where,
)

(
    KIND,
    #: The buffer of `forward.total`, which takes over where a number is out of range here.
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
def _linear(at: int, member: int, coefficients: Array) -> Any:
    terms, bounds, vectors = indices(at, TERMS), indices(at, TERM_BOUNDS), reals(at, VECTORS)
    eta = full(0.0)
    for k in range(bounds[member], bounds[member + 1]):
        eta += load(vectors.ctypes.data, terms[2 * k + 1]) * coefficients[terms[2 * k]]
    return eta


@in_order
def _add(table: int, row: int, value: Any) -> None:
    store(table, row, load(table, row) + value)


@in_order
def _pull_linear(at: int, member: int, d_eta: Any, gradient: int) -> None:
    terms, bounds, vectors = indices(at, TERMS), indices(at, TERM_BOUNDS), reals(at, VECTORS)
    for k in range(bounds[member], bounds[member + 1]):
        _add(gradient, terms[2 * k], load(vectors.ctypes.data, terms[2 * k + 1]) * d_eta)


@kernel
def _other_link(link: Any, rows: Array) -> None:
    """Lane by lane: from a row of linear predictors to rows of p, 1 - p and the slope of log p."""
    for i in range(WIDTH):
        rows[i], rows[WIDTH + i], rows[2 * WIDTH + i], _ = weights.inverse_link(
            np.int32(link), rows[i]
        )


@kernel
def _fill(at: int, group: int, coefficients: Array, memory: Array) -> bool:
    """Compute a group of distributions. False if a number is out of range.

    One with k members fills k + 1 rows. If it is no softmax, a third holds its slope.
    """
    records, bounds = indices(at, DISTRIBUTIONS), indices(at, DISTRIBUTION_BOUNDS)
    values, vectors, widest = memory.ctypes.data, reals(at, VECTORS).ctypes.data, full(0.0)
    for d in range(7 * bounds[group], 7 * bounds[group + 1], 7):
        row, link, size, member = records[d], records[d + 1], records[d + 2], records[d + 3]
        free, scale, powered = records[d + 4], load(vectors, records[d + 5]), records[d + 6]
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
            _other_link(link, memory[row * WIDTH :])
            p, q, log_slope = load(values, row), load(values, row + 1), load(values, row + 2)
            if not all_above(where(free, p * q, full(1.0)), _TINY):
                return False
        if powered:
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
    records, bounds = indices(at, DISTRIBUTIONS), indices(at, DISTRIBUTION_BOUNDS)
    for d in range(7 * bounds[group], 7 * bounds[group + 1], 7):
        row, link, size, member = records[d], records[d + 1], records[d + 2], records[d + 3]
        if link == SOFTMAX:
            mean = full(0.0)
            for m in range(size + 1):
                mean += load(adjoints, row + m) * load(values, row + m)
            mean = mean / load(reals(at, VECTORS).ctypes.data, records[d + 5])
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
    tape, bounds, zero = indices(at, TAPE), indices(at, TAPE_BOUNDS), full(0.0)
    store(values, SEEN, zero)
    store(values, UNSEEN, zero)
    for k in range(4 * bounds[block], 4 * bounds[block + 1], 4):
        row, a, b, mask = tape[k], tape[k + 1], tape[k + 2], tape[k + 3]
        product = where(mask, load(values, a) * load(values, b), zero)
        if not mask & OVERWRITE:
            product += load(values, row)
        store(values, row, product)


@kernel
def _backward(at: int, block: int, values: int, adjoints: int) -> None:
    """From the adjoints of `SEEN` and `UNSEEN` to those of the distributions. Clears the rest."""
    tape, bounds, zero = indices(at, TAPE), indices(at, TAPE_BOUNDS), full(0.0)
    for k in range(4 * np.int64(bounds[block + 1]) - 4, 4 * np.int64(bounds[block]) - 4, -4):
        row, a, b, mask = tape[k], tape[k + 1], tape[k + 2], tape[k + 3]
        adjoint = where(mask, load(adjoints, row), zero)
        if mask & OVERWRITE:
            store(adjoints, row, zero)
        _add(adjoints, a, adjoint * load(values, b))
        _add(adjoints, b, adjoint * load(values, a))


@kernel
def _at_node(at: int, block: int, node: int, coefficients: Array, memory: Array) -> bool:
    """Run a block forwards at one node. The individual effects are the last coefficients."""
    sd, nodes = indices(at, SD_COLUMNS), reals(at, NODES)
    for e in range(sd.size):
        coefficients[coefficients.size - sd.size + e] = (
            coefficients[sd[e]] * nodes[node * sd.size + e]
        )
    in_range = sd.size == 0 or _fill(at, 2 * block + 2, coefficients, memory)
    _forward(at, block, memory.ctypes.data)
    return in_range


@kernel
def _run(at: int, coefficients: Array, memory: Array, n_rows: int) -> bool:
    """`memory` holds the values, the adjoints, the gradient and then the log-likelihood."""
    values, row_bytes = np.int64(memory.ctypes.data), 8 * WIDTH
    adjoints, gradient = values + n_rows * row_bytes, values + 2 * n_rows * row_bytes
    prior, nodes, sd = reals(at, NODE_WEIGHTS), reals(at, NODES), indices(at, SD_COLUMNS)
    store(values, ONE, full(1.0))
    in_range = _fill(at, np.int64(0), coefficients, memory)
    for block in range(indices(at, TAPE_BOUNDS).size - 1):
        in_range &= _fill(at, 2 * block + 1, coefficients, memory)
        seen, ever = full(0.0), full(1.0)
        for node in range(prior.size):
            in_range &= _at_node(at, block, node, coefficients, memory)
            seen += load(values, SEEN) * prior[node]
            ever = ever - load(values, UNSEEN) * prior[node]
        if not (in_range and all_above(seen, _TINY) and all_above(ever, 1e-6)):
            return False
        count = load(reals(at, COUNTS).ctypes.data, block)
        _add(gradient, coefficients.size, count * log(seen / ever))
        for node in range(prior.size):
            if prior.size > 1:
                _at_node(at, block, node, coefficients, memory)
            store(adjoints, SEEN, count * prior[node] / seen)
            store(adjoints, UNSEEN, count * prior[node] / ever)
            _backward(at, block, values, adjoints)
            _pull(at, 2 * block + 2, values, adjoints, gradient)
            for e in range(sd.size):
                effect = coefficients.size - sd.size + e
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
    if not (finite and _run(at, coefficients, memory, n_rows)):
        return np.nan
    sums, result = memory[2 * n_rows * WIDTH :], 0.0
    for k in range(beta.size):
        gradient[k] = 0.0
        for i in range(WIDTH):
            gradient[k] += sums[k * WIDTH + i]
    for i in range(WIDTH):
        result += sums[coefficients.size * WIDTH + i]
    return result
