"""Drawing histories from a chain."""

import math

import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.engine import moves, weights
from bayes_cmr.engine.chain import Chain
from bayes_cmr.engine.jit import as_ints, ints, kernel, pack, reals, stacked
from bayes_cmr.engine.moves import BOUNDS, SIZES, SLICES, START, SYMBOL, TARGET, WEIGHT

SILENT = moves.NEXT_FIELD
#: In place of the occasion at which a capture ends a history: at none, or at any.
NEVER, ANY = -1, -2


@kernel
def _messages(at: int, weight: Array, context: int, mass: Array) -> float:
    """Fill in the weight of all paths on from each state (0), and of those with a sighting (1)."""
    n_states, n_phases, width, _ = ints(at, SIZES)
    bounds, target, symbol = ints(at, BOUNDS), ints(at, TARGET), ints(at, SYMBOL)
    which, slices = ints(at, WEIGHT), ints(at, SLICES)
    mass.fill(0.0)
    for state in range(n_states):
        mass[-1, state, 0] = 1.0
    for stage in range(width * n_phases - 1, -1, -1):
        row = slices[context * width + stage // n_phases] * target.size
        for state in range(n_states):
            if row < 0:  # the chain has not begun
                mass[stage, state, 0] = mass[stage + 1, state, 0]
                mass[stage, state, 1] = mass[stage + 1, state, 1]
                continue
            run = stage % n_phases * n_states + state
            for k in range(bounds[run], bounds[run + 1]):
                w = weight[which[row + k]]
                mass[stage, state, 0] += w * mass[stage + 1, target[k], 0]
                mass[stage, state, 1] += w * mass[stage + 1, target[k], 0 if symbol[k] else 1]
    return mass[0, ints(at, START)[context], 1]


@kernel
def _walk(
    at: int, weight: Array, context: int, mass: Array, removal: int, rng: np.random.Generator,
    out: Array,
) -> None:  # fmt: skip
    """Draw one history into `out`, whose negative entries are occasions not surveyed."""
    n_states, n_phases, width, conditioned = ints(at, SIZES)
    bounds, target, symbol = ints(at, BOUNDS), ints(at, TARGET), ints(at, SYMBOL)
    which, slices, silent = ints(at, WEIGHT), ints(at, SLICES), ints(at, SILENT)
    state, unseen = ints(at, START)[context], 1
    for t in range(width):
        row = slices[context * width + t] * target.size
        if row < 0:
            continue
        for phase in range(n_phases):
            stage, run, chosen = t * n_phases + phase, phase * n_states + state, 0
            left = rng.random() * (mass[stage, state, unseen] if conditioned else 1.0)
            for k in range(bounds[run], bounds[run + 1]):
                w = weight[which[row + k]]
                if conditioned:
                    w *= mass[stage + 1, target[k], 0 if symbol[k] else unseen]
                if w > 0:
                    chosen, left = k, left - w
                    if left < 0:
                        break
            state = target[chosen]
            if symbol[chosen]:
                out[t], unseen = symbol[chosen], 0
                if removal == t or removal < NEVER:
                    out[t + 1 :].fill(-1)
                    return
        if silent[state]:
            return


@kernel
def _simulate(
    at: int, beta: Array, contexts: Array, removal: Array, rng: np.random.Generator, out: Array
) -> bool:
    n_states, n_phases, width, conditioned = ints(at, SIZES)
    log_weights = reals(at, weights.LOG_WEIGHTS)
    value, slope = np.empty(weights.n_values(at)), np.empty(weights.n_values(at))
    weight = np.empty(reals(at, weights.CONSTANT).size)
    mass = np.empty((width * n_phases + 1, n_states, 2))
    # Each animal takes the latest quadrature node with its share of the weight so far, and is
    # then walked under that node.
    node, so_far = np.zeros(contexts.size, dtype=np.int64), np.zeros(contexts.size)
    for walking in range(0 if log_weights.size > 1 else 1, 2):
        for q in range(log_weights.size):
            if not weights.fill_values(at, beta, q, value, slope):
                return False
            weights.fill_weights(at, value, weight)
            ready, seen, prior = -1, 1.0, math.exp(log_weights[q])
            for i in range(contexts.size):
                if walking and node[i] != q:
                    continue
                if conditioned and contexts[i] != ready:
                    ready, seen = contexts[i], _messages(at, weight, contexts[i], mass)
                if not walking:
                    so_far[i] += prior * seen
                    if rng.random() * so_far[i] < prior * seen:
                        node[i] = q
                elif seen > 0:
                    _walk(at, weight, contexts[i], mass, removal[i], rng, out[i])
                else:
                    return False
    return True


class Simulator:
    """Draws histories. A conditioned chain gives only histories with a sighting."""

    def __init__(self, chain: Chain) -> None:
        steps = chain.steps
        silent = np.ones(steps.n_states, dtype=bool)
        silent[steps.source[(steps.target != steps.source) | (steps.symbol > 0)]] = False
        self._chain, self._buffer = chain, pack(moves.fields(chain) | {SILENT: as_ints(silent)})

    def draw(
        self, beta: Array, contexts: Array, removal: Array, rng: np.random.Generator, out: Array
    ) -> bool:
        """Write a history for each of `contexts` into `out`. False if `beta` allows none.

        An animal caught at its occasion of `removal` is followed no further.
        """
        (beta,) = stacked(beta, self._chain.n_coefficients)
        return _simulate(self._buffer.ctypes.data, beta, contexts, removal, rng, out)
