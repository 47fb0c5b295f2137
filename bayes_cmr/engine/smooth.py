"""Drawing hidden paths given the histories.

Paths are drawn as counts, split binomially from the end of each piece back to its start, so the
cost does not depend on how many animals share a history.
"""

import math
from collections.abc import Callable

import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.engine import forward, weights
from bayes_cmr.engine.chain import Chain, Rows
from bayes_cmr.engine.jit import as_ints, indices, ints, kernel, pack, reals, stacked
from bayes_cmr.engine.unroll import Graph, unroll

LABEL = forward.NEXT_FIELD


@kernel
def _share(rng: np.random.Generator, n: int, chance: float) -> int:
    """How many of `n` fall in a part of the whole. A part that has no weight may give NaN."""
    if n == 0 or not chance > 0:
        return 0
    return n if chance >= 1 else rng.binomial(n, chance)


@kernel
def _edge_chances(at: int, weight: Array, alpha: Array, logs: bool, chance: Array) -> None:
    """Fill in each edge's share of the paths that reach its head by it or by an earlier edge."""
    tail, head = indices(at, forward.TAIL), indices(at, forward.HEAD)
    which, so_far = indices(at, forward.WEIGHT), np.full(alpha.size, -math.inf if logs else 0.0)
    for e in range(tail.size):
        if logs:
            own = alpha[tail[e]] + weight[which[e]]
            so_far[head[e]] = forward.log_add(so_far[head[e]], own)
            chance[e] = math.exp(own - so_far[head[e]])
        else:
            own = alpha[tail[e]] * weight[which[e]]
            so_far[head[e]] += own
            chance[e] = own / so_far[head[e]]


@kernel
def _tally(at: int, beta: Array, counts: Array, rng: np.random.Generator, out: Array) -> None:
    tail, head = indices(at, forward.TAIL), indices(at, forward.HEAD)
    owner, piece = indices(at, forward.OWNER), indices(at, forward.PIECE)
    ends, label = indices(at, forward.ENDS), ints(at, LABEL)
    value, slope = np.empty(weights.n_values(at)), np.empty(weights.n_values(at))
    weight, log_weights = np.empty(reals(at, weights.CONSTANT).size), reals(at, weights.LOG_WEIGHTS)
    alpha, logp = np.empty(ints(at, forward.SIZES)[0]), np.empty(counts.size)
    n_nodes = log_weights.size
    always_logs = n_nodes < 0  # a literal False would compile another copy of `forward`
    # whole[q]: the weight of nodes up to q, among which the animals not yet placed are split.
    whole = np.full((n_nodes + 1, counts.size), -math.inf)
    for q in range(n_nodes if n_nodes > 1 else 0):
        weights.fill_values(at, beta, q, value, slope)
        forward.forward(at, value, weight, alpha, logp, always_logs)
        for r in range(counts.size):
            whole[q + 1, r] = forward.log_add(whole[q, r], logp[r] + log_weights[q])
    left, here, chance = counts.copy(), counts.copy(), np.empty(tail.size)
    for q in range(n_nodes - 1, -1, -1):
        weights.fill_values(at, beta, q, value, slope)
        logs = forward.forward(at, value, weight, alpha, logp, always_logs)
        for r in range(counts.size if n_nodes > 1 else 0):
            here[r] = _share(rng, left[r], math.exp(logp[r] + log_weights[q] - whole[q + 1, r]))
            left[r] -= here[r]
        flow = np.zeros(alpha.size, dtype=np.int64)
        for k in range(owner.size):
            flow[ends[piece[k]]] += here[owner[k]]
        _edge_chances(at, weight, alpha, logs, chance)
        for e in range(tail.size - 1, -1, -1):
            n = _share(rng, flow[head[e]], chance[e])
            flow[head[e]] -= n
            flow[tail[e]] += n
            if label[e] >= 0:
                out[label[e]] += n


@kernel
def _tally_each(at: int, betas: Array, counts: Array, rng: np.random.Generator, out: Array) -> None:
    for k in range(len(betas)):
        _tally(at, betas[k], counts[k], rng, out[k])


class Smoother:
    """Counts the steps on hidden paths, by the label that `label` gives each edge (-1: none)."""

    def __init__(
        self, chain: Chain, rows: Rows, tags: Array, label: Callable[[Graph], Array], size: int
    ) -> None:
        graph = unroll(chain, rows, tags)
        self._size, self._chain, self._n_rows = size, chain, len(rows.context)
        self._buffer = pack(
            forward.graph_fields(chain, graph)
            | forward.row_fields(graph, graph.pieces, np.zeros(0), 0)
            | {LABEL: as_ints(label(graph))}
        )

    def draw(self, betas: Array, counts: Array, rng: np.random.Generator) -> Array:
        """(draws, labels): their counts on the paths of rows that occur (draws, rows) times."""
        betas = stacked(betas, self._chain.n_coefficients)
        counts = np.broadcast_to(
            stacked(counts, self._n_rows, "counts"), (len(betas), self._n_rows)
        )
        out = np.zeros((len(betas), self._size), dtype=np.int64)
        _tally_each(self._buffer.ctypes.data, betas, counts.astype(np.int64, order="C"), rng, out)
        return out
