"""The probability of each hidden state on each occasion, given a whole history.

A *stage* is one phase of the interval that leads to an occasion. The forward probabilities are
scaled to add up to 1 after each stage, so that long histories do not underflow.
"""

import math

import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.engine import moves, weights
from bayes_cmr.engine.chain import Chain, Rows
from bayes_cmr.engine.jit import ints, kernel, pack, reals, stacked
from bayes_cmr.engine.moves import BOUNDS, SIZES, SLICES, START, SYMBOL, TARGET, WEIGHT


@kernel
def _stage(
    at: int, weight: Array, table: int, phase: int, shown: int, before: Array, after: Array,
    backwards: bool,
) -> None:  # fmt: skip
    """Carry `before` on to `after` by the steps that fit what was `shown`; or the other way."""
    bounds, target, symbol = ints(at, BOUNDS), ints(at, TARGET), ints(at, SYMBOL)
    which, n_states = ints(at, WEIGHT), before.size
    for state in range(n_states):
        for k in range(bounds[phase * n_states + state], bounds[phase * n_states + state + 1]):
            chance = weight[which[table * target.size + k]] if symbol[k] == shown else 0.0
            if backwards:
                before[state] += chance * after[target[k]]
            else:
                after[target[k]] += chance * before[state]


@kernel
def _decode(at: int, weight: Array, context: int, symbols: Array, stop: int, out: Array) -> float:
    """Fill in `out`, (occasions, states), where the history is followed. Gives its log chance."""
    n_states, n_phases, width, _ = ints(at, SIZES)
    slices = ints(at, SLICES)[context * width : (context + 1) * width]
    first, end, logp = (slices >= 0).argmax() * n_phases, (stop + 1) * n_phases, 0.0
    if slices[stop] < 0:
        return logp
    forward, backward = np.zeros((end + 1, n_states)), np.zeros((end + 1, n_states))
    forward[first, ints(at, START)[context]], backward[end] = 1.0, 1.0
    scale = np.ones(end)
    for stage in range(first, end):
        t, phase = divmod(stage, n_phases)
        shown = symbols[t] * (phase == n_phases - 1)
        _stage(at, weight, slices[t], phase, shown, forward[stage], forward[stage + 1], first < 0)
        scale[stage] = forward[stage + 1].sum()
        if not scale[stage] > 0:
            return -math.inf
        logp += math.log(scale[stage])
        for state in range(n_states):
            forward[stage + 1, state] /= scale[stage]
    for stage in range(end - 1, first - 1, -1):
        t, phase = divmod(stage, n_phases)
        shown = symbols[t] * (phase == n_phases - 1)
        _stage(
            at, weight, slices[t], phase, shown, backward[stage], backward[stage + 1], first >= 0
        )
        for state in range(n_states):
            if phase == n_phases - 1:
                out[t, state] = forward[stage + 1, state] * backward[stage + 1, state]
            # A state that no path reaches could otherwise overflow.
            backward[stage, state] *= (forward[stage, state] != 0) / scale[stage]
    return logp


@kernel
def _add_draw(
    at: int, beta: Array, context: Array, symbols: Array, stop: Array, total: Array
) -> None:
    """Add each row's probabilities to `total`, weighing the quadrature nodes by its history."""
    value, slope = np.empty(weights.n_values(at)), np.empty(weights.n_values(at))
    weight, log_weights = np.empty(reals(at, weights.CONSTANT).size), reals(at, weights.LOG_WEIGHTS)
    mean, so_far = np.zeros(total.shape), np.full(len(total), -math.inf)
    own = np.empty(total.shape[1:])
    for q in range(log_weights.size):
        weights.fill_values(at, beta, q, value, slope)
        weights.fill_weights(at, value, weight)
        for r in range(len(total)):
            own.fill(0.0)
            joint = _decode(at, weight, context[r], symbols[r], stop[r], own) + log_weights[q]
            if joint > -math.inf:
                so_far[r] = np.logaddexp(so_far[r], joint)
                share = math.exp(joint - so_far[r])
                for t, state in np.ndindex(own.shape):
                    mean[r, t, state] += share * (own[t, state] - mean[r, t, state])
    total += mean


def decode(chain: Chain, rows: Rows, betas: Array) -> Array:
    """(rows, occasions, states): the mean over `betas`. It is 0 where a row takes no step."""
    buffer, betas = pack(moves.fields(chain)), stacked(betas, chain.n_coefficients)
    total = np.zeros((*rows.symbols.shape, chain.steps.n_states))
    context, stop = rows.context.astype(np.int64), rows.stop.astype(np.int64)
    symbols = np.ascontiguousarray(rows.symbols, dtype=np.int8)
    for beta in betas:
        _add_draw(buffer.ctypes.data, beta, context, symbols, stop, total)
    return total / len(betas)
