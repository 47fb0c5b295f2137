"""A fast likelihood for the Cormack-Jolly-Seber model with individual covariates.

It applies when logit survival and detection are each a part that changes with time plus a part
that belongs to the animal. Then exp(a + b) = exp(a) exp(b) needs N + T exponentials, not N x T.
Animals with the same first capture and time part form a class, which is worked through in blocks
whose inner loops have no branches, and so vectorise.
"""

import math

import numpy as np
from scipy import sparse

from bayes_cmr.arrays import Array, distinct, last_true
from bayes_cmr.engine.chain import FIXED, LOGIT, Chain, Rows
from bayes_cmr.engine.jit import as_ints, as_reals, ints, kernel, octets, reals, vectorised

KIND, CLASSES, BLOCKS, KNOWN, ROW, COLUMN, ENTRY, OWN, OWN_COLUMNS, ANIMALS, SEEN = range(11)
SEPARABLE = 1
_BLOCK = 64
#: Logits are held within this, where a probability is 1e-70, so that products cannot overflow.
_CLAMP = 160.0
# Rows of the scratch space, each a block wide: first by animal, then by interval and animal.
_ODDS_PHI, _ODDS_P, _ETA_PHI, _ETA_P, _D_PHI, _D_P, _ALPHA, _PRODUCT = range(8)
_COUNT, _LAST, _FIRST_STEP = range(8, 11)
_PHI, _P, _MISS, _CHI, _PER_STEP = range(5)


def _own_columns(design: sparse.csr_array, member: Array, free: Array) -> tuple[Array, Array]:
    """The columns that never change within a context, and each context's values in them."""
    some = free.any(axis=1)
    base = design[member[np.arange(len(member)), free.argmax(axis=1)]]
    changes = np.zeros(design.shape[1], dtype=bool)
    for t in range(member.shape[1]):
        change = design[member[free[:, t], t]] - base[free[:, t]]
        changes[change.indices[change.data != 0]] = True
    own = np.intersect1d(np.flatnonzero(~changes), base[some].indices)
    return own, base[:, own].toarray() * some[:, None]


def fields(chain: Chain, rows: Rows, counts: Array) -> dict[int, Array] | None:
    """The fields for a two-state chain with slots (phi, p), or None if this path does not pay."""
    units, inside = chain.units, chain.slices >= 0
    plain = (units.link == FIXED) | ((units.link == LOGIT) & (units.scale == 1))
    if not plain.all() or chain.quadrature.columns.size or units.offset.any():
        return None
    followed = inside[rows.context, rows.stop]
    rows, counts = rows.take(followed), counts[followed]
    unit = [units.owner(chain.slots[:, slot])[chain.slices] for slot in (0, 1)]
    own, keys = [], []
    for cells in unit:
        free = inside & (units.link[cells] != FIXED)
        own.append(_own_columns(units.design, units.bounds[cells], free))
        probe = np.random.default_rng(0).uniform(2, 3, units.design.shape[1])
        probe[own[-1][0]] = 0
        signature = (units.design @ probe)[units.bounds[cells]]
        keys += [*np.where(free, signature, np.where(inside, -1 - units.scale[cells], -3)).T]
    kind, example = distinct(keys, len(inside))
    if len(inside) < 16 * len(example) or not len(counts):
        return None

    order = np.argsort(kind[rows.context], kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(kind[rows.context[order]])) + 1)
    values = np.hstack([part[1] for part in own])
    blocks, animals, extras, seen, classes, members = [0], [], [], [], [0], []
    for group in groups:
        model = rows.context[group[0]]
        span = np.flatnonzero(inside[model])
        members.append(np.column_stack([cells[model, span] for cells in unit]).ravel())
        classes.append(classes[-1] + len(span))
        padded = np.append(group, np.full(-len(group) % _BLOCK, group[0])).reshape(-1, _BLOCK)
        blocks.append(blocks[-1] + len(padded))
        count = np.where(np.arange(padded.size) < len(group), counts[padded.ravel()], 0)
        caught = rows.symbols[padded.ravel()][:, span] > 0
        last = np.where(caught.any(axis=1), last_true(caught) + 1, 0)
        released = rows.stop[padded.ravel()] >= span[-1]
        animals.append(np.stack([x.reshape(-1, _BLOCK) for x in (count, last, released)], axis=1))
        extras.append((values[rows.context[padded]] - values[model]).transpose(0, 2, 1))
        seen.append(caught.reshape(*padded.shape, -1).transpose(0, 2, 1).ravel())
    used = np.concatenate(members)
    design = units.design[units.bounds[used]].tocoo()
    return {
        KIND: as_ints([SEPARABLE, len(own[0][0])]),
        CLASSES: as_ints(classes),
        BLOCKS: as_ints(blocks),
        KNOWN: as_reals(np.where(units.link[used] == FIXED, units.scale[used], -1)),
        ROW: as_ints(design.row),
        COLUMN: as_ints(design.col),
        ENTRY: as_reals(design.data),
        OWN: as_reals(np.concatenate(extras)),
        OWN_COLUMNS: as_ints(np.concatenate([part[0] for part in own])),
        ANIMALS: as_reals(np.concatenate(animals)),
        SEEN: np.concatenate(seen).astype(np.int8),
    }


@vectorised
def _look_back(own: Array, step: Array, odds: Array, t: int) -> None:
    """One interval of the recursion for chi, the chance of never being seen again.

    A probability is x / (x + rest), where x = common * own odds + fixed.
    """
    common_phi, fixed_phi, rest_phi = odds[2 * t, 0], odds[2 * t, 1], odds[2 * t, 2]
    common_p, fixed_p, rest_p = odds[2 * t + 1, 0], odds[2 * t + 1, 1], odds[2 * t + 1, 2]
    for i in range(_BLOCK):
        x = common_phi * own[_ODDS_PHI * _BLOCK + i] + fixed_phi
        z = common_p * own[_ODDS_P * _BLOCK + i] + fixed_p
        both = 1 / ((x + rest_phi) * (z + rest_p))
        per_phi, per_p = both * (z + rest_p), both * (x + rest_phi)
        phi, miss = x * per_phi, rest_p * per_p
        later = step[(_PER_STEP + _CHI) * _BLOCK + i]
        step[_PHI * _BLOCK + i] = phi
        step[_P * _BLOCK + i] = z * per_p
        step[_MISS * _BLOCK + i] = miss
        step[_CHI * _BLOCK + i] = rest_phi * per_phi + phi * miss * later


@vectorised
def _look_ahead(
    own: Array, step: Array, seen: Array, t: float, free_phi: float, free_p: float
) -> tuple[float, float, int]:
    """One interval of the likelihood and of its derivatives by logit survival and detection."""
    sum_phi, sum_p, small = 0.0, 0.0, 0
    for i in range(_BLOCK):
        phi, p, miss = step[_PHI * _BLOCK + i], step[_P * _BLOCK + i], step[_MISS * _BLOCK + i]
        chi, later = step[_CHI * _BLOCK + i], step[(_PER_STEP + _CHI) * _BLOCK + i]
        alpha, count = own[_ALPHA * _BLOCK + i], own[_COUNT * _BLOCK + i]
        known, caught = t < own[_LAST * _BLOCK + i], seen[i] > 0
        factor = phi * (p if caught else miss)
        alive = 1.0 if known else alpha * chi
        stays = 1.0 if known else alpha * factor * later
        product = own[_PRODUCT * _BLOCK + i] * (factor if known else 1.0)
        d_phi = free_phi * count * (stays - alive * phi)
        d_p = free_p * count * stays * (miss if caught else -p)
        own[_ALPHA * _BLOCK + i] = alpha * (1.0 if known else factor)
        own[_PRODUCT * _BLOCK + i] = product
        own[_D_PHI * _BLOCK + i] += d_phi
        own[_D_P * _BLOCK + i] += d_p
        sum_phi += d_phi
        sum_p += d_p
        small += product < 1e-150
    return sum_phi, sum_p, small


@kernel
def _flush(own: Array) -> float:
    """Take the log of the running products, and start them again."""
    total = 0.0
    for i in range(_BLOCK):
        if own[_COUNT * _BLOCK + i]:
            total += own[_COUNT * _BLOCK + i] * math.log(own[_PRODUCT * _BLOCK + i])
        own[_PRODUCT * _BLOCK + i] = 1.0
    return total


@vectorised
def _block(
    scratch: Array, eta: Array, odds: Array, animals: Array, seen: Array, d_eta: Array, wide: bool
) -> float:
    """The log-likelihood of one block. `wide` logits are added before taking exponentials."""
    n_steps = eta.size // 2
    own, steps = scratch[: _FIRST_STEP * _BLOCK], scratch[_FIRST_STEP * _BLOCK :]
    stride = _PER_STEP * _BLOCK
    steps[n_steps * stride + _CHI * _BLOCK : (n_steps + 1) * stride] = 1.0
    for t in range(n_steps - 1, -1, -1):
        if wide:
            for j in range(2 * _BLOCK):
                logit = eta[2 * t + j // _BLOCK] + own[_ETA_PHI * _BLOCK + j]
                common = odds[2 * t + j // _BLOCK, 0]
                own[j] = math.exp(min(max(logit, -_CLAMP), _CLAMP)) / common if common else 1.0
        _look_back(own, steps[t * stride :], odds, t)
    for i in range(_BLOCK):
        last, released = animals[_BLOCK + i], animals[2 * _BLOCK + i]
        chi = steps[int(last) * stride + _CHI * _BLOCK + i] if released else 1.0
        own[_COUNT * _BLOCK + i], own[_LAST * _BLOCK + i] = animals[i], last
        own[_ALPHA * _BLOCK + i] = released / chi if chi > 0 else 0.0
        own[_PRODUCT * _BLOCK + i] = chi
        own[_D_PHI * _BLOCK + i] = own[_D_P * _BLOCK + i] = 0.0
    total = 0.0
    for t in range(n_steps):
        free_phi, free_p = 1.0 * (odds[2 * t, 0] > 0), 1.0 * (odds[2 * t + 1, 0] > 0)
        d_phi, d_p, small = _look_ahead(
            own, steps[t * stride :], seen[t * _BLOCK :], 1.0 * t, free_phi, free_p
        )
        d_eta[2 * t] += d_phi
        d_eta[2 * t + 1] += d_p
        if small or t == n_steps - 1:
            total += _flush(own)
    return total


@vectorised
def total(at: int, beta: Array, gradient: Array) -> float:
    """The log-likelihood. Its gradient is written into `gradient`."""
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
    gradient[:] = 0.0
    result, position = 0.0, 0
    for c in range(classes.size - 1):
        low, high = 2 * classes[c], 2 * classes[c + 1]
        for b in range(blocks[c], blocks[c + 1]):
            scratch[_ETA_PHI * _BLOCK : _D_PHI * _BLOCK] = 0.0
            for j in range(columns.size):
                x = values[(b * columns.size + j) * _BLOCK :]
                logit, slope = scratch[(_ETA_PHI + (j >= n_phi)) * _BLOCK :], beta[columns[j]]
                for i in range(_BLOCK):
                    logit[i] += x[i] * slope
            wide = False
            for j in range(2 * _BLOCK):
                shift = scratch[_ETA_PHI * _BLOCK + j]
                scratch[j] = math.exp(shift) if shift else 1.0
                wide |= abs(shift) + extreme > _CLAMP
            result += _block(
                scratch,
                eta[low:high],
                odds[low:high],
                animals[3 * b * _BLOCK :],
                seen[position:],
                d_eta[low:high],
                wide,
            )
            position += (high - low) // 2 * _BLOCK
            for j in range(columns.size):
                x = values[(b * columns.size + j) * _BLOCK :]
                pull, dot = scratch[(_D_PHI + (j >= n_phi)) * _BLOCK :], 0.0
                for i in range(_BLOCK):
                    dot += x[i] * pull[i]
                gradient[columns[j]] += dot
    for k in range(entry.size):
        gradient[column[k]] += entry[k] * d_eta[row[k]]
    return result
