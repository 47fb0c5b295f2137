"""The data of the kernel in `lanes.py`: histories in blocks, and each block's multiplications.

Arrays are built for all blocks at once. A *stage* is one phase of the interval that leads to an
occasion. A *mask* is a whole number with a bit for each lane of a block.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayes_cmr.arrays import Array, last_true
from bayes_cmr.engine import lanes
from bayes_cmr.engine.chain import Chain, Rows
from bayes_cmr.engine.jit import as_ints, as_reals
from bayes_cmr.engine.lane_values import LaneValues, masks
from bayes_cmr.engine.lanes import ONE, OVERWRITE, SEEN, UNSEEN
from bayes_cmr.engine.simd import ALL, WIDTH
from bayes_cmr.engine.weights import possible

#: A lane takes a step about this many times as fast as the general kernel takes it for a context.
_LEAD = 5
#: The tape spells a power out as products, which for a large brood would be too many.
_MOST_FACTORS = 8


@dataclass(frozen=True)
class _Paths:
    """Masks of the lanes in which something lies on a path that gives the lane's history."""

    #: (occasions, phases, steps, blocks): steps.
    steps: Array
    #: (occasions, states, blocks): the states in which paths begin before, and end at, an occasion.
    begin: Array
    end: Array


def _paths(chain: Chain, rows: Rows) -> _Paths:
    table, allowed = chain.steps, possible(chain)
    slices, width = chain.slices[rows.context], chain.slices.shape[1]
    active = (slices >= 0) & (np.arange(width) <= rows.stop[:, None])
    starts = masks(chain.start[rows.context] == np.arange(table.n_states)[:, None])
    begins = masks(np.diff(active, prepend=False).T & active.T)
    ends = masks(np.diff(active, append=False).T & active.T)
    begin = begins[:, None] & starts
    end = np.zeros_like(begin)
    steps = np.zeros((width, table.n_phases, len(table.source), begin.shape[-1]), dtype=np.int32)

    def union(of_steps: Array, states: Array) -> Array:
        return np.array(
            [np.bitwise_or.reduce(of_steps[states == k]) for k in range(table.n_states)]
        )

    reached = np.zeros_like(starts)
    for t, phase in np.ndindex(steps.shape[:2]):
        symbol = np.maximum(rows.symbols[:, t], 0) * (phase == table.n_phases - 1)
        fits = masks(allowed[slices[:, t]].T & (table.symbol[:, None] == symbol) & active[:, t])
        reached = reached | begin[t] * (phase == 0)
        steps[t, phase] = fits & reached[table.source] * (table.phase == phase)[:, None]
        reached = union(steps[t, phase], table.target)
        end[t] = reached & ends[t]
    needed = np.zeros_like(starts)
    for t, phase in reversed(list(np.ndindex(steps.shape[:2]))):
        needed = needed | end[t] * (phase == table.n_phases - 1)
        steps[t, phase] &= needed[table.target]
        needed = union(steps[t, phase], table.source)
    return _Paths(steps, begin, end)


class _Tape:
    """Collects products in the order in which they are to be computed. Operands are by block."""

    def __init__(self, chain: Chain, values: LaneValues, n_blocks: int) -> None:
        self._table, self._values, self._n_blocks = chain.steps, values, n_blocks
        self.n_rows = values.n_rows
        self._records: list[Array] = []
        #: For each row of the tape's own: the blocks in which something has been put there.
        self._written = {row: np.ones(n_blocks, dtype=bool) for row in (SEEN, UNSEEN)}

    def _new_rows(self, n: int) -> range:
        self.n_rows += n
        return range(self.n_rows - n, self.n_rows)

    def _add(self, row: int, a: Array | int, b: Array | int, mask: Array) -> None:
        """Add a times b to a row, in the lanes of the mask."""
        blocks = np.flatnonzero(mask)
        if not blocks.size:
            return
        written = self._written.setdefault(row, np.zeros(self._n_blocks, dtype=bool))
        record = np.empty((5, len(blocks)), dtype=np.int32)
        record[0], record[1], record[4] = blocks, row, mask[blocks] | OVERWRITE * ~written[blocks]
        record[2], record[3] = (np.take(x, blocks) if np.ndim(x) else x for x in (a, b))
        written[blocks] = True
        self._records.append(record)

    def _factors(self, step: int) -> Iterator[tuple[float, int, int]]:
        """Each factor of a step in turn: a constant, or else a slot and whether its complement."""
        table = self._table
        if table.constant[step] != 1 or not table.power[step].any():
            yield table.constant[step], -1, 0
        for k in np.repeat(range(table.power.shape[1]), table.power[step]):
            yield 1.0, table.slot[step, k], table.complement[step, k]

    def _stage(self, t: int, live: Array, before: range, after: range) -> None:
        """Steps that leave one state and begin with the same factors share those products."""
        table, needed = self._table, dict[tuple, Array]()
        products = {
            k: (table.source[k], *self._factors(k))
            for k in np.flatnonzero(live.any(axis=1)).tolist()
        }
        for step, product in products.items():
            for length in range(2, len(product)):
                needed[product[:length]] = needed.get(product[:length], 0) | live[step]
        rows: dict[tuple, Array | int] = {(state,): row for state, row in enumerate(before)}
        for product, mask in needed.items():
            start, factor = rows[product[:-1]], self._values.row(t, *product[-1])
            (row,) = self._new_rows(1)
            self._add(row, start, factor, ALL * ((mask > 0) & (factor != ONE)))
            rows[product] = np.where(factor == ONE, start, row)
        for step, product in products.items():
            factor = self._values.row(t, *product[-1])
            self._add(after[table.target[step]], rows[product[:-1]], factor, live[step])

    def write(self, paths: _Paths, result: int) -> None:
        """The forward algorithm, which leaves each history's probability in the row `result`."""
        states = self._new_rows(self._table.n_states)
        for t, by_phase in enumerate(paths.steps):
            for row, mask in zip(states, paths.begin[t], strict=True):
                self._add(row, ONE, ONE, mask)
            for live in by_phase:
                before, states = states, self._new_rows(len(states))
                self._stage(t, live, before, states)
            for row, mask in zip(states, paths.end[t], strict=True):
                self._add(result, row, ONE, mask)

    def fields(self) -> dict[int, Array]:
        records = np.concatenate(self._records, axis=1)
        records = records[:, np.argsort(records[0], kind="stable")]
        bounds = np.searchsorted(records[0], np.arange(self._n_blocks + 1))
        return {lanes.TAPE: as_ints(records[1:].T), lanes.TAPE_BOUNDS: as_ints(bounds)}


def _in_blocks(chain: Chain, rows: Rows, counts: Array) -> tuple[Rows, Array]:
    """The rows that take any step, with like ones together, and padded by rows that count 0."""
    inside, seen = chain.slices[rows.context] >= 0, rows.symbols > 0
    first_seen = seen.argmax(axis=1) * chain.conditioned
    order = np.lexsort((last_true(seen) * seen.any(axis=1), first_seen, inside.argmax(axis=1)))
    order = order[inside[order, rows.stop[order]]]
    padding = -len(order) % WIDTH
    return rows.take(np.pad(order, (0, padding), "edge")), np.pad(counts[order], (0, padding))


def pays(chain: Chain, rows: Rows) -> bool:
    """Whether so few histories share a context that lanes beat sharing their pieces."""
    if chain.steps.power.sum(axis=1).max() > _MOST_FACTORS or chain.distributions.operands.size:
        return False
    lengths = (chain.slices >= 0).sum(axis=1)
    padding = 2 * WIDTH * chain.slices.shape[1]
    return bool(
        lengths[rows.context].sum() + padding < _LEAD * lengths[np.unique(rows.context)].sum()
    )


def fields(chain: Chain, rows: Rows, counts: Array, general: Array) -> dict[int, Array] | None:
    """The fields of `lanes.total`; or None, if the lanes of a block cannot be made to agree."""
    rows, counts = _in_blocks(chain, rows, counts)
    paths = {SEEN: _paths(chain, rows)}
    if chain.conditioned:
        last = np.full(len(counts), chain.slices.shape[1] - 1)
        paths[UNSEEN] = _paths(chain, Rows(rows.context, 0 * rows.symbols, last))
    live = np.bitwise_or.reduce(np.concatenate([x.steps for x in paths.values()], axis=1), axis=1)
    values = LaneValues.of(chain, rows.context, live)
    if values is None:
        return None
    tape, quadrature = _Tape(chain, values, len(counts) // WIDTH), chain.quadrature
    for result, own in paths.items():
        tape.write(own, result)
    return (
        values.fields
        | tape.fields()
        | {
            lanes.KIND: as_ints([lanes.LANES, chain.n_coefficients, tape.n_rows]),
            lanes.GENERAL: general,
            lanes.COUNTS: as_reals(counts),
            lanes.NODES: as_reals(quadrature.nodes),
            lanes.NODE_WEIGHTS: np.exp(quadrature.log_weights),
            lanes.SD_COLUMNS: as_ints(quadrature.columns),
        }
    )
