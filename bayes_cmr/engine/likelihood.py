"""The compiled likelihood of a set of histories: coefficients in, value and gradient out."""

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from bayes_cmr.arrays import Array
from bayes_cmr.engine import dispatch, forward, separable, tape
from bayes_cmr.engine.chain import Chain, Rows
from bayes_cmr.engine.jit import as_reals, kernel, pack, reals, require_length, stacked
from bayes_cmr.engine.unroll import Graph, unroll


@kernel
def _weighted(at: int, betas: Array, counts: Array, logp: Array, gradients: Array) -> None:
    for k in range(len(betas)):
        forward.evaluate(at, betas[k], counts[k % len(counts)], logp[k], gradients[k])


@kernel
def value_and_gradient(beta: Array, buffer: Array) -> tuple[Array, Array]:
    """`total`, with arrays in and out."""
    gradient = np.empty(beta.size)
    return np.asarray(dispatch.total(np.int64(buffer.ctypes.data), beta.copy(), gradient)), gradient


@kernel
def individual_logp(beta: Array, buffer: Array, rows: Array, unseen: Array, _: Array) -> Array:
    """The log probability of each of `rows`, given a sighting if they have `unseen` rows."""
    at = np.int64(buffer.ctypes.data)
    logp = np.empty(reals(at, forward.COUNTS).size)
    forward.evaluate(at, beta.copy(), np.zeros(logp.size), logp, np.empty(0))
    # An animal first caught on the last occasion has probability 1 in every draw, and ArviZ's
    # LOO refuses a constant. This changes from draw to draw, and is too small to alter any sum.
    result, certain = np.empty(rows.size), -1e-200 * min(np.abs(beta).sum(), 1e9)
    for i in range(rows.size):
        result[i] = logp[rows[i]]
        if unseen.size and result[i] > -math.inf:
            result[i] -= math.log(-math.expm1(logp[unseen[i]]))
        result[i] += certain
    return result


@kernel
def individual_gradient(
    beta: Array, buffer: Array, rows: Array, unseen: Array, weights: Array
) -> Array:
    """The gradient of the weighted sum of `individual_logp`."""
    require_length(weights.size, rows.size)
    at = np.int64(buffer.ctypes.data)
    counts, gradient = np.zeros(reals(at, forward.COUNTS).size), np.empty(beta.size)
    for i in range(rows.size):
        counts[rows[i]] += weights[i]
        if unseen.size:
            counts[unseen[i]] += weights[i]
    forward.evaluate(at, beta.copy(), counts, np.empty(counts.size), gradient)
    return gradient


def with_unseen(chain: Chain, rows: Rows) -> tuple[Rows, Array, Array]:
    """Append an all-zero history for each context in use, if the chain is conditioned.

    Also gives those contexts, and the place among them of each row's own.
    """
    if not chain.conditioned:
        return rows, np.zeros(0, dtype=int), np.zeros(0, dtype=int)
    contexts, place = np.unique(rows.context, return_inverse=True)
    width = rows.symbols.shape[1]
    extended = Rows(
        np.append(rows.context, contexts),
        np.vstack([rows.symbols, np.zeros((len(contexts), width), dtype=np.int8)]),
        np.append(rows.stop, np.full(len(contexts), width - 1)),
    )
    return extended, contexts, place


class Likelihood:
    """The likelihood of `rows`, which occur `counts` times.

    If `tuned`, `total` takes a faster path where the chain and the design make one pay.
    Methods take one vector of coefficients, or a stack of them where they say so.
    """

    def __init__(self, chain: Chain, rows: Rows, counts: Array, tuned: bool = False) -> None:
        self.chain, self.rows, self.counts = chain, rows, as_reals(counts)
        self._tuned = tuned
        self._extended, self.contexts, self.place = with_unseen(chain, rows)

    @cached_property
    def _graph(self) -> tuple[Graph, dict[int, Array]]:
        graph = unroll(self.chain, self._extended)
        return graph, forward.graph_fields(self.chain, graph)

    def _extend(self, counts: Array) -> Array:
        """Append the total of each context, which is the count of its all-zero row."""
        if not self.chain.conditioned:
            return counts
        return np.append(counts, np.bincount(self.place, counts, len(self.contexts)))

    def _pack(self, pieces: sparse.csr_array, counts: Array, n_unseen: int) -> Array:
        graph, fields = self._graph
        return pack(fields | forward.row_fields(graph, pieces, counts, n_unseen))

    @cached_property
    def row_buffer(self) -> Array:
        """The data of the kernel `forward.evaluate`."""
        return self._pack(self._graph[0].pieces, self._extend(self.counts), len(self.contexts))

    @cached_property
    def buffer(self) -> Array:
        """The data of the kernel `total`."""
        if self._tuned and (fast := separable.fields(self.chain, self.rows, self.counts)):
            return pack(fast)
        general = self._general_buffer()
        if self._tuned and tape.pays(self.chain, self.rows):
            fast = tape.fields(self.chain, self.rows, self.counts, general)
            return pack(fast) if fast else general
        return general

    def _general_buffer(self) -> Array:
        if self.chain.quadrature.columns.size:
            return self.row_buffer  # an animal's pieces are tied together by its random effect
        pieces, n = self._graph[0].pieces, len(self.counts)
        uses = pieces[:n].T @ self.counts
        used = np.flatnonzero(uses)
        singles = sparse.eye_array(len(uses), format="csr")[used]
        counts = np.append(uses[used], self._extend(self.counts)[n:])
        return self._pack(sparse.vstack([singles, pieces[n:]]), counts, len(self.contexts))

    def total(self, beta: Array) -> tuple[float, Array]:
        """The log-likelihood and its gradient."""
        values, gradients = self.totals(beta)
        return float(values[0]), gradients[0]

    def totals(self, betas: Array) -> tuple[Array, Array]:
        """`total` for a stack of coefficient vectors."""
        betas = stacked(betas, self.chain.n_coefficients)
        values, gradients = np.empty(len(betas)), np.empty(betas.shape)
        dispatch.totals(dispatch.routes(self.buffer), betas, values, gradients)
        return values, gradients

    def _run(self, betas: Array, counts: Array, width: int) -> tuple[Array, Array]:
        betas = stacked(betas, self.chain.n_coefficients)
        logp, gradients = np.empty((len(betas), counts.shape[1])), np.empty((len(betas), width))
        _weighted(self.row_buffer.ctypes.data, betas, counts, logp, gradients)
        return logp, gradients

    def unconditional(self, betas: Array) -> Array:
        """(draws, rows + contexts): log probabilities, the all-zero histories' at the end."""
        return self._run(betas, np.zeros((1, len(self._extended.context))), 0)[0]

    def by_row(self, betas: Array) -> Array:
        """(draws, rows): the log probability of each row."""
        logp, n = self.unconditional(betas), len(self.counts)
        if not self.chain.conditioned:
            return logp
        with np.errstate(divide="ignore", invalid="ignore"):
            result = logp[:, :n] - np.log(-np.expm1(logp[:, n:]))[:, self.place]
        return np.where(logp[:, :n] == -np.inf, -np.inf, result)

    def weighted(self, betas: Array, counts: Array) -> tuple[Array, Array]:
        """Each row's log probability, and the gradient of their sum, for stacks of both inputs."""
        counts = stacked(counts, len(self._extended.context), "counts")
        return self._run(betas, counts, self.chain.n_coefficients)

    def gradient(self, beta: Array, counts: Array) -> Array:
        """The gradient of the rows' log probabilities, weighted by other `counts`."""
        return self.weighted(beta, self._extend(counts))[1][0]
