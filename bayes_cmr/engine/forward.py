"""The forward-backward pass over an unrolled graph: log probabilities and exact gradients."""

import math

import numpy as np
from scipy import sparse

from bayes_cmr.arrays import Array
from bayes_cmr.engine import elementary, weights
from bayes_cmr.engine.chain import Chain
from bayes_cmr.engine.jit import as_ints, as_reals, indices, ints, kernel, reals
from bayes_cmr.engine.unroll import SUM, Graph
from bayes_cmr.engine.weights import CONSTANT, LOG_WEIGHTS

TAIL, HEAD, WEIGHT, ENDS, SIZES, OWNER, PIECE, COUNTS, NEXT_FIELD = range(
    weights.NEXT_FIELD, weights.NEXT_FIELD + 9
)
GENERAL = 0

#: Below this a piece's probability may have lost digits, and the pass is redone in logs.
_TINY = 1e-250


def graph_fields(chain: Chain, graph: Graph) -> dict[int, Array]:
    """The fields that compute the probability of every piece."""
    real = graph.step != SUM
    weight = np.zeros(len(real), dtype=np.int32)
    weight[real], fields = weights.products(chain, graph.slice[real], graph.step[real])
    return fields | {
        weights.KIND: as_ints([GENERAL]),
        TAIL: graph.tail,
        HEAD: graph.head,
        WEIGHT: weight,
        ENDS: as_ints(graph.ends),
    }


def row_fields(
    graph: Graph, pieces: sparse.csr_array, counts: Array, n_unseen: int
) -> dict[int, Array]:
    """The fields that add pieces up into rows. The last `n_unseen` rows are all zeros."""
    entries = pieces.tocoo()
    return {
        SIZES: as_ints([graph.n_vertices, n_unseen]),
        OWNER: as_ints(entries.row),
        PIECE: as_ints(entries.col),
        COUNTS: as_reals(counts),
    }


@kernel
def log_add(a: float, b: float) -> float:
    high = max(a, b)
    return high if min(a, b) == -math.inf else high + math.log1p(math.exp(-abs(a - b)))


@kernel
def forward(at: int, value: Array, weight: Array, alpha: Array, logp: Array, logs: bool) -> bool:
    """Fill in `weight`, `alpha` and each row's `logp`. True if the first two are in logs."""
    tail, head, which = indices(at, TAIL), indices(at, HEAD), indices(at, WEIGHT)
    ends, owner, piece = indices(at, ENDS), indices(at, OWNER), indices(at, PIECE)
    if not logs:
        weights.fill_weights(at, value, weight)
        alpha.fill(0.0)
        alpha[0] = 1.0
        for e in range(tail.size):
            alpha[head[e]] += alpha[tail[e]] * weight[which[e]]
        for k in range(ends.size):
            logs |= alpha[ends[k]] < _TINY
    for k in range(value.size if logs else 0):
        if value[k] < 0:  # a signed chain has no logs, so this point is out of its range
            logp.fill(-math.inf)
            return logs
    if logs:
        weights.fill_log_weights(at, value, weight)
        alpha.fill(-math.inf)
        alpha[0] = 0.0
        for e in range(tail.size):
            alpha[head[e]] = log_add(alpha[head[e]], alpha[tail[e]] + weight[which[e]])
    piece_logp = np.empty(ends.size)
    for k in range(ends.size):
        piece_logp[k] = alpha[ends[k]]
    for k in range(0 if logs else ends.size):
        piece_logp[k] = elementary.log(piece_logp[k])
    logp.fill(0.0)
    for k in range(owner.size):
        logp[owner[k]] += piece_logp[piece[k]]
    return logs


@kernel
def _backward(at: int, weight: Array, alpha: Array, counts: Array, logs: bool) -> Array:
    """The expected number of uses of each weight, by rows that occur `counts` times."""
    tail, head, which = indices(at, TAIL), indices(at, HEAD), indices(at, WEIGHT)
    ends, owner, piece = indices(at, ENDS), indices(at, OWNER), indices(at, PIECE)
    flow, uses = np.zeros(alpha.size), np.zeros(weight.size)
    for k in range(owner.size):
        flow[ends[piece[k]]] += counts[owner[k]]
    if logs:  # flow: expected visits to a vertex
        for e in range(tail.size - 1, -1, -1):
            if alpha[head[e]] > -math.inf:
                use = flow[head[e]] * math.exp(alpha[tail[e]] + weight[which[e]] - alpha[head[e]])
                flow[tail[e]] += use
                uses[which[e]] += use
        return uses
    for k in range(ends.size):  # flow: visits divided by alpha
        flow[ends[k]] /= alpha[ends[k]]
    for k in range(tail.size):
        e = np.uint64(tail.size - 1 - k)  # type: ignore[assignment]
        use = flow[head[e]] * weight[which[e]]
        if tail[e]:  # nothing needs the flow into vertex 0, and every piece would queue for it
            flow[tail[e]] += use
        uses[which[e]] += use * alpha[tail[e]]
    return uses


@kernel
def evaluate(at: int, beta: Array, counts: Array, logp: Array, gradient: Array) -> float:
    """Fill in each row's `logp`, and return the total weighted by `counts`.

    The total's gradient is written too, unless `gradient` is empty. An all-zero row, of
    probability P, adds -log(1 - P) instead of log P, which conditions on being seen.
    """
    log_weights, sizes = reals(at, LOG_WEIGHTS), ints(at, SIZES)
    n_nodes, n_rows = log_weights.size, logp.size
    value, slope = np.empty(weights.n_values(at)), np.empty(weights.n_values(at))
    weight, alpha = np.empty(reals(at, CONSTANT).size), np.empty(sizes[0])
    joint = np.empty((n_nodes, n_rows))
    gradient.fill(0.0)
    logp.fill(-math.inf)
    logs = always_logs = n_nodes < 0
    for q in range(n_nodes):
        if not weights.fill_values(at, beta, q, value, slope):
            logp.fill(-math.inf)
            return -math.inf
        logs = forward(at, value, weight, alpha, joint[q], always_logs)
        for r in range(n_rows):
            logp[r] = log_add(logp[r], joint[q, r] + log_weights[q])

    total, pull = 0.0, counts.copy()
    for r in range(n_rows):
        if counts[r] == 0:
            continue
        if r < n_rows - sizes[1]:
            total += counts[r] * logp[r]
        elif logp[r] < 0:
            total -= counts[r] * math.log(-math.expm1(logp[r]))
            pull[r] /= math.expm1(-logp[r])
        else:
            return -math.inf
    if gradient.size == 0:
        return total

    share = pull if n_nodes == 1 else np.empty(n_rows)
    for q in range(n_nodes):
        if n_nodes > 1:
            weights.fill_values(at, beta, q, value, slope)
            logs = forward(at, value, weight, alpha, joint[q], always_logs)
            for r in range(n_rows):
                odds = joint[q, r] + log_weights[q] - logp[r]
                share[r] = pull[r] * math.exp(odds) if logp[r] > -math.inf else 0.0
        weights.add_gradient(at, _backward(at, weight, alpha, share, logs), slope, q, gradient)
    return total
