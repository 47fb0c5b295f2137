"""The forward algorithm for a set of histories, unrolled once into a flat list of edges.

Histories are cut wherever a sighting leaves one possible state, and pieces that begin alike
share their beginning. Without individual covariates the pieces are the cells of an m-array, so
the list is as long for a million animals as for a thousand. Edges that no path can use are left
out.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayes_cmr.arrays import Array, distinct
from bayes_cmr.engine.chain import Chain, Rows, ranges
from bayes_cmr.engine.weights import possible

#: The slice and step of an edge that only adds up the states at the end of a piece.
SUM = -1


@dataclass(frozen=True)
class Graph:
    """Edges in an order fit for the forward pass. Vertex 0, of value 1, starts every piece."""

    tail: Array
    head: Array
    slice: Array
    step: Array
    occasion: Array
    tag: Array
    n_vertices: int
    #: The vertex that holds each piece's probability.
    ends: Array
    #: (rows, pieces): which pieces each history is made of.
    pieces: sparse.csr_array


def unroll(chain: Chain, rows: Rows, tags: Array | None = None) -> Graph:
    """Unroll the histories. Rows with different `tags` share no edge."""
    steps = chain.steps
    n_states, n_rows = steps.n_states, len(rows.context)
    n_symbols = max(int(steps.symbol.max()), int(rows.symbols.max(initial=0))) + 1
    order, bounds = steps.index(steps.symbol, n_symbols)
    allowed = possible(chain)
    tags = np.zeros(n_rows, dtype=np.int64) if tags is None else tags
    roots = np.where(np.eye(n_states, dtype=bool), 0, -1)
    # vertices[node, state] holds the forward probability; the first nodes are the roots.
    vertices, current = roots, chain.start[rows.context].astype(np.int64)
    layers: list[list[Array]] = []
    ends, owners, pieces = [], [], []
    n_vertices, n_pieces = 1, 0

    def add_layer(*columns: Array | int) -> None:
        layers.append([np.array(x, dtype=np.int32) for x in np.broadcast_arrays(*columns)])

    n_occasions = chain.slices.shape[1]
    for t, phase in np.ndindex(n_occasions, steps.n_phases):
        at = chain.slices[rows.context, t]
        active = np.flatnonzero((at >= 0) & (rows.stop >= t))
        observes = phase == steps.n_phases - 1
        symbol = np.maximum(rows.symbols[active, t], 0).astype(np.int64) * observes
        key = (current[active] * len(chain.slots) + at[active]) * n_symbols + symbol
        node, first = distinct([key, tags[active]], len(active))
        parent, where, tag = current[active[first]], at[active[first]], tags[active[first]]
        run = phase * n_symbols + symbol[first]
        owner, step = ranges(bounds[run], bounds[run + 1])
        step = order[step]
        tail = vertices[parent[owner], steps.source[step]]
        live = (tail >= 0) & allowed[where[owner], step]
        owner, step, tail = owner[live], step[live], tail[live]
        reached = np.zeros((len(first), n_states), dtype=bool)
        reached[owner, steps.target[step]] = True
        fresh = np.where(reached, np.cumsum(reached).reshape(reached.shape) + n_vertices - 1, -1)
        n_vertices += int(reached.sum())
        add_layer(tail, fresh[owner, steps.target[step]], where[owner], step, t, tag[owner])
        vertices, current[active] = np.vstack([roots, fresh]), node + n_states
        if not observes:
            continue

        single = reached.sum(axis=1) == 1
        cut = single[node] & (symbol > 0)
        done = cut | (rows.stop[active] == t) | (t == n_occasions - 1)
        if t < n_occasions - 1:
            done |= chain.slices[rows.context[active], t + 1] < 0
        closed, piece = np.unique(node[done], return_inverse=True)
        end, several = fresh[closed].max(axis=1), ~single[closed]
        end[several] = n_vertices + np.arange(several.sum())
        n_vertices += int(several.sum())
        which, state = np.nonzero(reached[closed] & several[:, None])
        add_layer(fresh[closed[which], state], end[which], SUM, SUM, t, tag[closed[which]])
        ends.append(end)
        owners.append(active[done])
        pieces.append(piece + n_pieces)
        n_pieces += len(closed)
        current[active[cut]] = reached.argmax(axis=1)[node[cut]]

    end = np.concatenate(ends)
    needed = np.zeros(n_vertices, dtype=bool)
    needed[0] = needed[end] = True
    for layer in reversed(layers):
        keep = needed[layer[1]]
        layer[:] = [column[keep] for column in layer]
        needed[layer[0]] = True
    number = (np.cumsum(needed) - 1).astype(np.int32)
    tail, head, where, step, when, tag = (np.concatenate(x) for x in zip(*layers, strict=True))
    owner = np.concatenate(owners)
    membership = sparse.csr_array(
        (np.ones(len(owner)), (owner, np.concatenate(pieces))), shape=(n_rows, n_pieces)
    )
    size = int(number[-1]) + 1
    return Graph(number[tail], number[head], where, step, when, tag, size, number[end], membership)
