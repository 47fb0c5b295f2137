"""The probabilities that the blocks of `tape.py` multiply, and the rows in which they stand.

In a block, a slot holds one of the chain's distributions in each lane. Such a set of `WIDTH` is a
*bundle*. Each distinct bundle is computed once; and once for all blocks, if several have it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from bayes_cmr.arrays import Array, distinct
from bayes_cmr.engine import lanes
from bayes_cmr.engine.chain import FIXED, SOFTMAX, Chain, Distributions, ranges
from bayes_cmr.engine.jit import as_ints, as_reals
from bayes_cmr.engine.simd import WIDTH

_BITS = 1 << np.arange(WIDTH, dtype=np.int32)


def masks(flags: Array) -> Array:
    """From (..., blocks x WIDTH) truth values to (..., blocks) masks."""
    packed = np.packbits(np.ascontiguousarray(flags), axis=-1, bitorder="little")
    return packed.view(f"<u{WIDTH // 8}").astype(np.int32)


def _used_values(
    chain: Chain, contexts: Array, live: Array
) -> tuple[tuple[Array, ...], Array, Array]:
    """Each (occasion, slot, block) in use; and (uses, lanes): its value, and if that matters."""
    table, n_slots = chain.steps, chain.slots.shape[1]
    has = [((table.slot == slot) & (table.power > 0)).any(axis=1) for slot in range(n_slots)]
    used = np.stack([np.bitwise_or.reduce(live[:, steps], axis=1) for steps in has], axis=1)
    t, slot, block = np.nonzero(used)
    slices = chain.slices[contexts.reshape(-1, WIDTH)[block], t[:, None]]
    value = np.where(slices < 0, -1, chain.slots[slices, slot[:, None]])
    return (t, slot, block), value, (used[t, slot, block, None] & _BITS) > 0


def _bundles(own: Distributions, value: Array, matters: Array) -> tuple[Array, Array] | None:
    """(uses, lanes): the distributions; and by use, the value's place in them.

    A lane whose value does not matter copies another's, so that the bundle is as plain as can be.
    None if the lanes need different kinds of distribution, as where a softmax is partly fixed.
    """
    free = (own.link[own.owner(value)] != FIXED) & (value >= 0)
    donor = (2 * free + matters).argmax(axis=1, keepdims=True)
    value = np.where(free | matters, value, np.take_along_axis(value, donor, axis=1))
    owner = own.owner(value)
    place, link = value - own.starts[owner], own.link[owner]
    may_differ = (link == FIXED) & (np.take_along_axis(link, donor, axis=1) != SOFTMAX)
    for feature in (place, link, np.diff(own.bounds)[owner], own.effect[owner]):
        if not (may_differ | (feature == np.take_along_axis(feature, donor, axis=1))).all():
            return None
    return owner, np.take_along_axis(place, donor, axis=1)[:, 0]


def _terms(
    chain: Chain, own: Distributions, bundles: Array, sizes: Array
) -> tuple[Array, Array, Array]:
    """For the members of all bundles: their terms' bounds, coefficients and (terms, lanes) vectors.

    The offset and the individual effects are further coefficients.
    """
    of_member = np.repeat(own.effect, np.diff(own.bounds))
    effects = of_member[:, None] == np.arange(len(chain.quadrature.columns))
    extra = sparse.csr_array(np.column_stack([own.offset, effects]))
    design = sparse.hstack([own.design, extra], format="csr")
    bundle, member = ranges(0 * sizes, sizes)
    entries = design[(own.bounds[bundles[bundle]] + member[:, None]).ravel()].tocoo()
    member, lane = np.divmod(entries.row.astype(np.int64), WIDTH)
    keys, term = np.unique(member * design.shape[1] + entries.col, return_inverse=True)
    vectors = np.zeros((len(keys), WIDTH))
    vectors[term, lane] = entries.data
    member, column = np.divmod(keys, design.shape[1])
    return np.searchsorted(member, np.arange(len(bundle) + 1)), column, vectors


def _with_constants(own: Distributions, constants: Array) -> Distributions:
    fixed = Distributions.plain(np.full(len(constants), FIXED), constants)
    return Distributions.joined([own, fixed])


def _grouped(own: Distributions, owners: Array, block: Array) -> tuple[Array, Array, Array]:
    """The bundles to compute, in order; the group of each; and the bundle of each use.

    Group 0 is shared. Then each block has two, the second for what changes with the node.
    """
    kind, examples = distinct(owners.T, len(owners))
    elsewhere = (block != block[examples][kind]) | (block < 0)
    shared = np.bincount(kind, elsewhere)[kind] > 0
    has_effect = own.effect[owners].max(axis=1) >= 0
    group = np.where(shared & ~has_effect, 0, 2 * block + 1 + has_effect)
    _, uses, number = np.unique(
        group * len(examples) + kind, return_index=True, return_inverse=True
    )
    return owners[uses], group[uses], number


def _fields(chain: Chain, own: Distributions, bundles: Array, rows: Array) -> dict[int, Array]:
    """What `lanes.py` needs to compute each bundle. Equal vectors are stored once."""
    sizes, scales = np.diff(own.bounds)[bundles].max(axis=1), own.scale[bundles]
    free = own.link[bundles] != FIXED
    term_bounds, coefficient, vectors = _terms(chain, own, bundles, sizes)
    vectors = np.vstack([scales, vectors])
    vector, examples = distinct(vectors.T, len(vectors))
    of_scale, of_term = np.split(vector, [len(bundles)])
    link = own.link[bundles].min(axis=1)  # FIXED is the highest, and so only if no lane is free
    first_member, powered = np.cumsum(sizes) - sizes, (free & (scales != 1)).any(axis=1)
    records = [rows, link, sizes, first_member, masks(free)[:, 0], of_scale, powered]
    return {
        lanes.DISTRIBUTIONS: as_ints(np.column_stack(records)),
        lanes.TERMS: as_ints(np.column_stack([coefficient, of_term])),
        lanes.TERM_BOUNDS: as_ints(term_bounds),
        lanes.VECTORS: as_reals(vectors[examples]),
    }


def _first_rows(group: Array, sizes: Array) -> tuple[Array, int]:
    """Each bundle's first row, and how many rows there are. Blocks reuse the same rows."""
    heights, block = np.maximum(sizes + 1, 3), (group + 1) // 2
    before = np.cumsum(heights) - heights
    within = before - before[np.searchsorted(block, block)]
    rows = lanes.FIRST_ROW + within + (group > 0) * heights[group == 0].sum()
    return rows, int((rows + heights).max())


@dataclass(frozen=True)
class LaneValues:
    fields: dict[int, Array]
    n_rows: int
    #: (occasions, slots, 2, blocks): the row of a slot's value and of its complement.
    slots: Array
    #: The row of each constant that a step has.
    constants: dict[float, int]

    def row(self, t: int, constant: float, slot: int, complement: int) -> Array | int:
        return self.constants[constant] if slot < 0 else self.slots[t, slot, complement]

    @classmethod
    def of(cls, chain: Chain, contexts: Array, live: Array) -> Self | None:
        """`live` is (occasions, steps, blocks): the mask of the lanes that take each step."""
        (t, slot, block), value, matters = _used_values(chain, contexts, live)
        constants, n_blocks = np.unique(chain.steps.constant), live.shape[2]
        own = _with_constants(chain.distributions, constants)
        if not len(t) or (found := _bundles(own, value, matters)) is None:
            return None
        owners, place = found
        # The steps' constants are further uses, which belong to no block.
        of_constants = np.arange(len(own.link))[-len(constants) :, None]
        owners = np.vstack([owners, np.repeat(of_constants, WIDTH, axis=1)])
        bundles, group, number = _grouped(own, owners, np.append(block, [-1] * len(constants)))
        rows, n_rows = _first_rows(group, np.diff(own.bounds)[bundles].max(axis=1))
        fields = _fields(chain, own, bundles, rows)
        fields[lanes.DISTRIBUTION_BOUNDS] = as_ints(np.searchsorted(group, range(2 * n_blocks + 2)))

        of_use, of_constant = np.split(number, [len(t)])
        slots = np.zeros((len(live), chain.slots.shape[1], 2, n_blocks), dtype=np.int32)
        for complement in (0, 1):
            # A factor that is 1 in every lane gets the row `ONE`, which the tape may skip.
            is_one = ((own.link == FIXED) & (own.scale == 1 - complement))[bundles].all(axis=1)
            row = np.where(is_one[of_use], lanes.ONE, rows[of_use] + place + complement)
            slots[t, slot, complement, block] = row
        by_constant = dict(zip(constants.tolist(), rows[of_constant].tolist(), strict=True))
        return cls(fields, n_rows, slots, by_constant | {1.0: lanes.ONE})
