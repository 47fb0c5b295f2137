"""A fast likelihood for the Cormack-Jolly-Seber model with individual covariates.

It applies when logit survival and detection are each a part that changes with time plus a part
that belongs to the animal. Then exp(a + b) = exp(a) exp(b) needs N + T exponentials, not N x T.
Animals with the same first capture and time part form a class, which is worked through in blocks
whose inner loops have no branches, and so vectorise.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from bayes_cmr.arrays import Array, distinct, last_true
from bayes_cmr.engine import elementary
from bayes_cmr.engine.chain import FIXED, LOGIT, Chain, Rows
from bayes_cmr.engine.jit import (
    as_ints,
    as_reals,
    inlined,
    ints,
    octets,
    reals,
    require_length,
    vectorised,
)

KIND, CLASSES, BLOCKS, KNOWN, ROW, COLUMN, ENTRY, OWN, OWN_COLUMNS, ANIMALS, SEEN = range(11)
SEPARABLE = 1
#: Phase, source, target, symbol and constant; then the two factors' slots, complements and powers.
_STEPS = [
    [0, 0, 0, 1, 1, 0, 1, 0, 0, 1, 1],  # alive and seen: phi p
    [0, 0, 0, 0, 1, 0, 1, 0, 1, 1, 1],  # alive and missed: phi (1 - p)
    [0, 0, 1, 0, 1, 0, 0, 1, 0, 1, 0],  # dies: 1 - phi
    [0, 1, 1, 0, 1, 0, 0, 0, 0, 0, 0],  # stays dead
]
_BLOCK = 32
#: Logits are held within this, where a probability is 1e-70, so that products cannot overflow.
_CLAMP = 160.0
# Rows of the scratch space, each a block wide: first by animal, then by interval and animal.
_ODDS_PHI, _ODDS_P, _ETA_PHI, _ETA_P, _D_PHI, _D_P, _ALPHA, _PRODUCT = range(8)
_COUNT, _FIRST_STEP = range(8, 10)
_PHI, _P, _MISS, _CHI, _PER_STEP = range(5)


def _own_columns(design: sparse.csr_array, member: Array, free: Array) -> tuple[Array, Array]:
    """The columns that change between contexts but never within one, and their values."""
    some = free.any(axis=1)
    base = design[member[np.arange(len(member)), free.argmax(axis=1)]]
    changes = np.zeros(design.shape[1], dtype=bool)
    for t in range(member.shape[1]):
        change = design[member[free[:, t], t]] - base[free[:, t]]
        changes[change.indices[change.data != 0]] = True
    own = np.intersect1d(np.flatnonzero(~changes), base[some].indices)
    values = base[:, own].toarray()
    differs = (values[some] != values[some][:1]).any(axis=0)
    return own[differs], values[:, differs] * some[:, None]


def _is_survival_and_detection(chain: Chain) -> bool:
    """Whether the chain has just the steps of `_STEPS`, and starts alive."""
    x = chain.steps
    columns = [x.phase, x.source, x.target, x.symbol, x.constant, x.slot, x.complement, x.power]
    same = np.array_equal(np.column_stack(columns), _STEPS)
    return same and not chain.start.any() and not chain.conditioned


def fields(chain: Chain, rows: Rows, counts: Array) -> dict[int, Array] | None:
    """The fields of the kernel, or None if this path does not apply or does not pay."""
    if not _is_survival_and_detection(chain):
        return None
    distributions, inside = chain.distributions, chain.slices >= 0
    plain = (distributions.link == FIXED) | (
        (distributions.link == LOGIT) & (distributions.scale == 1)
    )
    if not plain.all() or chain.quadrature.columns.size or distributions.offset.any():
        return None
    followed = inside[rows.context, rows.stop]
    rows, counts = rows.take(followed), counts[followed]
    owners = [distributions.owner(chain.slots[:, slot])[chain.slices] for slot in (0, 1)]
    own, keys = [], []
    for cells in owners:
        free = inside & (distributions.link[cells] != FIXED)
        own.append(_own_columns(distributions.design, distributions.bounds[cells], free))
        probe = np.random.default_rng(0).uniform(2, 3, distributions.design.shape[1])
        probe[own[-1][0]] = 0
        signature = (distributions.design @ probe)[distributions.bounds[cells]]
        keys += [
            *np.where(free, signature, np.where(inside, -1 - distributions.scale[cells], -3)).T
        ]
    kind, example = distinct(keys, len(inside))
    if len(inside) < 16 * len(example) or not len(counts):
        return None

    ever = rows.symbols > 0
    order = np.lexsort((-last_true(ever) * ever.any(axis=1), kind[rows.context]))
    groups = np.split(order, np.flatnonzero(np.diff(kind[rows.context[order]])) + 1)
    values = np.hstack([part[1] for part in own])
    blocks, animals, extras, seen, classes, members = [0], [], [], [], [0], []
    for group in groups:
        model = rows.context[group[0]]
        span = np.flatnonzero(inside[model])
        members.append(np.column_stack([cells[model, span] for cells in owners]).ravel())
        classes.append(classes[-1] + len(span))
        padded = np.append(group, np.full(-len(group) % _BLOCK, group[-1])).reshape(-1, _BLOCK)
        blocks.append(blocks[-1] + len(padded))
        count = np.where(np.arange(padded.size) < len(group), counts[padded.ravel()], 0)
        caught = rows.symbols[padded.ravel()][:, span] > 0
        last = np.where(caught.any(axis=1), last_true(caught) + 1, 0)
        released = rows.stop[padded.ravel()] >= span[-1]
        animals.append(np.stack([x.reshape(-1, _BLOCK) for x in (count, last, released)], axis=1))
        extras.append((values[rows.context[padded]] - values[model]).transpose(0, 2, 1))
        status = caught.astype(np.int8) + (np.arange(len(span)) < last[:, None])
        seen.append(status.reshape(*padded.shape, -1).transpose(0, 2, 1).ravel())
    used = np.concatenate(members)
    design = distributions.design[distributions.bounds[used]].tocoo()
    return {
        KIND: as_ints([SEPARABLE, len(own[0][0]), chain.n_coefficients]),
        CLASSES: as_ints(classes),
        BLOCKS: as_ints(blocks),
        KNOWN: as_reals(np.where(distributions.link[used] == FIXED, distributions.scale[used], -1)),
        ROW: as_ints(design.row),
        COLUMN: as_ints(design.col),
        ENTRY: as_reals(design.data),
        OWN: as_reals(np.concatenate(extras)),
        OWN_COLUMNS: as_ints(np.concatenate([part[0] for part in own])),
        ANIMALS: as_reals(np.concatenate(animals)),
        SEEN: np.concatenate(seen).astype(np.int8),
    }


@inlined
def _lanes(own: Array) -> int:
    """The width of a block. A loop of known length would be unrolled, and not vectorised."""
    return min(own.size, _BLOCK)


@inlined
def _step(t: int) -> int:
    return _FIRST_STEP + _PER_STEP * t


@inlined
def _row(step: int, row: int, i: int) -> Any:
    """A place in the scratch space. Unsigned, it spares the test for a negative subscript."""
    return np.uint64((step + row) * _BLOCK + i)


@inlined
def _look_back(own: Array, step: int, odds: Array, t: int, shared_p: bool) -> None:
    """One interval of the recursion for chi, the chance of never being seen again.

    A probability is x / (x + rest), where x = common * own odds + fixed.
    """
    common_phi, fixed_phi, rest_phi = odds[2 * t, 0], odds[2 * t, 1], odds[2 * t, 2]
    common_p, fixed_p, rest_p = odds[2 * t + 1, 0], odds[2 * t + 1, 1], odds[2 * t + 1, 2]
    miss = rest_p / (common_p + fixed_p + rest_p)
    for i in range(_lanes(own)):
        x = common_phi * own[_row(0, _ODDS_PHI, i)] + fixed_phi
        if shared_p:
            per_phi = 1 / (x + rest_phi)
        else:
            z = common_p * own[_row(0, _ODDS_P, i)] + fixed_p
            both = 1 / ((x + rest_phi) * (z + rest_p))
            per_phi, per_p = both * (z + rest_p), both * (x + rest_phi)
            miss = rest_p * per_p
            own[_row(step, _P, i)], own[_row(step, _MISS, i)] = z * per_p, miss
        later = own[_row(step, _PER_STEP + _CHI, i)]
        own[_row(step, _PHI, i)] = x * per_phi
        own[_row(step, _CHI, i)] = (rest_phi + x * miss * later) * per_phi


@inlined
def _look_ahead(
    own: Array, step: int, odds: Array, t: int, seen: Array, shared_p: bool, any_known: bool
) -> tuple[float, float, int]:
    """One interval of the likelihood and of its derivatives by logit survival and detection.

    `seen` is 2 for a capture, 1 for a miss before the last capture, and 0 after that capture.
    Unless `any_known`, every animal of the block is past its last capture.
    """
    free_phi, free_p = 1.0 * (odds[2 * t, 0] > 0), 1.0 * (odds[2 * t + 1, 0] > 0)
    z, rest = odds[2 * t + 1, 0] + odds[2 * t + 1, 1], odds[2 * t + 1, 2]
    p, miss, sum_phi, sum_p, small = z / (z + rest), rest / (z + rest), 0.0, 0.0, 0
    for i in range(_lanes(own)):
        if not shared_p:
            p, miss = own[_row(step, _P, i)], own[_row(step, _MISS, i)]
        phi, alpha = own[_row(step, _PHI, i)], own[_row(0, _ALPHA, i)]
        factor, slope_p = phi * miss, -p
        onward, alive = alpha * factor, alpha * own[_row(step, _CHI, i)]
        stays = onward * own[_row(step, _PER_STEP + _CHI, i)]
        if any_known:
            code, count = seen[np.uint64(t * _BLOCK + i)], own[_row(0, _COUNT, i)]
            known, caught = 1.0 * ((code + 1) >> 1), 1.0 * (code >> 1)
            unknown, missed = 1.0 * (1 - ((code + 1) >> 1)), 1.0 * (1 - (code >> 1))
            factor = phi * (caught * p + missed * miss)
            product = own[_row(0, _PRODUCT, i)] * (known * factor + unknown)
            onward, slope_p = known * alpha + unknown * onward, caught * miss - missed * p
            alive, stays = known * count + unknown * alive, known * count + unknown * stays
            own[_row(0, _PRODUCT, i)] = product
            small += product < 1e-150
        d_phi, d_p = stays - alive * phi, stays * slope_p
        own[_row(0, _ALPHA, i)] = onward
        own[_row(0, _D_PHI, i)] += free_phi * d_phi
        if not shared_p:
            own[_row(0, _D_P, i)] += free_p * d_p
        sum_phi += d_phi
        sum_p += d_p
    return free_phi * sum_phi, free_p * sum_p, small


@vectorised
def _flush(own: Array) -> float:
    """Take the log of the running products, and start them again."""
    total, tiny = 0.0, 0
    for i in range(_lanes(own)):
        total += own[_row(0, _COUNT, i)] * elementary.log(own[_row(0, _PRODUCT, i)])
        tiny += not own[_row(0, _PRODUCT, i)] > 1e-300
    if tiny:
        total = 0.0
        for i in range(_lanes(own)):
            if own[_row(0, _COUNT, i)]:
                total += own[_row(0, _COUNT, i)] * math.log(own[_row(0, _PRODUCT, i)])
    for i in range(_lanes(own)):
        own[_row(0, _PRODUCT, i)] = 1.0
    return total


@inlined
def _block(
    own: Array, eta: Array, odds: Array, animals: Array, seen: Array, d_eta: Array, wide: bool,
    shared_p: bool,
) -> float:  # fmt: skip
    """The log-likelihood of one block. `wide` logits are added before taking exponentials."""
    n_steps = eta.size // 2
    for i in range(_lanes(own)):
        own[_row(_step(n_steps), _CHI, i)] = 1.0
    for t in range(n_steps - 1, -1, -1):
        if wide:
            for j in range(2 * _lanes(own)):
                logit = eta[2 * t + j // _BLOCK] + own[_row(0, _ETA_PHI, j)]
                common = odds[2 * t + j // _BLOCK, 0]
                own[j] = math.exp(min(max(logit, -_CLAMP), _CLAMP)) / common if common else 1.0
        _look_back(own, _step(t), odds, t, shared_p)
    for i in range(_lanes(own)):
        own[_row(0, _PRODUCT, i)] = own[_row(_step(int(animals[_BLOCK + i])), _CHI, i)]
    for i in range(_lanes(own)):
        count, released = animals[i], animals[2 * _BLOCK + i]
        chi = own[_row(0, _PRODUCT, i)] if released else 1.0
        own[_row(0, _COUNT, i)] = count
        own[_row(0, _ALPHA, i)] = count * released / chi if chi > 0 else 0.0
        own[_row(0, _PRODUCT, i)] = chi
        own[_row(0, _D_PHI, i)] = own[_row(0, _D_P, i)] = 0.0
    total = 0.0
    for t in range(n_steps):
        if t < animals[_BLOCK]:  # the block's first animal is the one seen latest
            d_phi, d_p, small = _look_ahead(own, _step(t), odds, t, seen, shared_p, True)
            if small:
                total += _flush(own)
        else:
            d_phi, d_p, small = _look_ahead(own, _step(t), odds, t, seen, shared_p, False)
        d_eta[2 * t] += d_phi
        d_eta[2 * t + 1] += d_p
    return total + _flush(own)


@vectorised
def total(at: int, beta: Array, gradient: Array) -> float:
    """The log-likelihood. Its gradient is written into `gradient`."""
    require_length(beta.size, ints(at, KIND)[2])
    classes, blocks, known = ints(at, CLASSES), ints(at, BLOCKS), reals(at, KNOWN)
    row, column, entry = ints(at, ROW), ints(at, COLUMN), reals(at, ENTRY)
    values, columns, n_phi = reals(at, OWN), ints(at, OWN_COLUMNS), ints(at, KIND)[1]
    animals, seen = reals(at, ANIMALS), octets(at, SEEN)
    eta, d_eta, odds = np.zeros(known.size), np.zeros(known.size), np.empty((known.size, 3))
    for k in range(entry.size):
        eta[row[k]] += entry[k] * beta[column[k]]
    longest, extreme = 0, 0.0
    for k in range(known.size):
        extreme = max(extreme, abs(eta[k]))
        free = known[k] < 0
        odds[k, 0] = math.exp(min(max(eta[k], -_CLAMP), _CLAMP)) if free else 0.0
        odds[k, 1], odds[k, 2] = (0.0, 1.0) if free else (known[k], 1 - known[k])
    for c in range(classes.size - 1):
        longest = max(longest, classes[c + 1] - classes[c])
    scratch = np.empty((_FIRST_STEP + _PER_STEP * (longest + 1)) * _BLOCK)
    gradient.fill(0.0)
    result, position, shared_p = 0.0, 0, n_phi == columns.size
    for c in range(classes.size - 1):
        low, high = 2 * classes[c], 2 * classes[c + 1]
        for b in range(blocks[c], blocks[c + 1]):
            for j in range(2 * _lanes(scratch)):
                scratch[_row(0, _ETA_PHI, j)] = 0.0
            for j in range(columns.size):
                row_of_x, slope = b * columns.size + j, beta[columns[j]]
                for i in range(_lanes(scratch)):
                    scratch[_row(j >= n_phi, _ETA_PHI, i)] += values[_row(0, row_of_x, i)] * slope
            wide = 0
            for j in range(_lanes(scratch) * (2 - shared_p)):
                shift = scratch[_row(0, _ETA_PHI, j)]
                scratch[j] = elementary.exp(shift)
                wide += not abs(shift) + extreme < _CLAMP
            own_eta, own_odds, own_d = eta[low:high], odds[low:high], d_eta[low:high]
            block, caught = animals[3 * b * _BLOCK :], seen[position:]
            if shared_p and not wide:
                result += _block(scratch, own_eta, own_odds, block, caught, own_d, False, True)
            else:
                result += _block(scratch, own_eta, own_odds, block, caught, own_d, wide > 0, False)
            position += (high - low) // 2 * _BLOCK
            for j in range(columns.size):
                row_of_x, dot = b * columns.size + j, 0.0
                for i in range(_lanes(scratch)):
                    dot += values[_row(0, row_of_x, i)] * scratch[_row(j >= n_phi, _D_PHI, i)]
                gradient[columns[j]] += dot
    for k in range(entry.size):
        gradient[column[k]] += entry[k] * d_eta[row[k]]
    return result
