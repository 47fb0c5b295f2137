"""The exact chance of what an animal shows next, by a forward recursion over the chain's steps.

The recursion carries a *mass*, (states, nodes): the probability of the observations so far and of
each hidden state, at each quadrature node. The nodes come last so that they run in vector lanes.
"""

from dataclasses import dataclass

import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.engine import moves, weights
from bayes_cmr.engine.chain import Chain
from bayes_cmr.engine.jit import as_ints, as_reals, indices, inlined, ints, kernel, pack, vectorised
from bayes_cmr.engine.moves import BOUNDS, SIZES, SLICES, START, SYMBOL, TARGET, WEIGHT

N_SYMBOLS = moves.NEXT_FIELD
#: Weights of steps times quadrature nodes, held at once.
_CHUNK = 10_000_000


@dataclass(frozen=True)
class Sightings:
    """Sightings to look ahead from, sorted by context and then by occasion."""

    context: Array
    occasion: Array
    symbol: Array
    #: Whether it is the animal's first.
    first: Array
    #: The last occasion to look at.
    until: Array


@kernel
def _fill_weights(at: int, beta: Array, first_node: int, weight: Array) -> bool:
    """Fill in `weight`, (nodes, weights). False if a value is not a probability."""
    value, slope = np.empty(weights.n_values(at)), np.empty(weights.n_values(at))
    for q in range(len(weight)):
        if not weights.fill_values(at, beta, first_node + q, value, slope):
            return False
        weights.fill_weights(at, value, weight[q])
    return True


@inlined
def _advance(at: int, weight: Array, table: int, mass: Array, shown: Array, n_nodes: int) -> None:
    """Take `mass` through one interval, by the slice `table`.

    `shown`, (symbols, states, nodes), gets it by the symbol shown. `mass` keeps what showed none.
    """
    bounds, target, symbol = indices(at, BOUNDS), indices(at, TARGET), indices(at, SYMBOL)
    which, n_phases, n_states = indices(at, WEIGHT), ints(at, SIZES)[1], len(mass)
    for phase in range(n_phases):
        _clear(shown)
        for state in range(n_states):
            if _is_empty(mass, state, n_nodes):
                continue
            run = phase * n_states + state
            for k in range(bounds[run], bounds[run + 1]):
                step, shows, to = which[table * target.size + k], symbol[k], target[k]
                for q in range(n_nodes):
                    shown[shows, to, q] += mass[state, q] * weight[step, q]
        for state in range(n_states):
            for q in range(n_nodes):
                mass[state, q] = shown[0, state, q]


@inlined
def _clear(mass: Array) -> None:
    """Zero the array in one stroke, where `fill` would go row by row."""
    for k in range(mass.size):
        mass.flat[k] = 0.0


@inlined
def _is_empty(mass: Array, state: int, n_nodes: int) -> bool:
    q = 0
    while q < n_nodes and mass[state, q] == 0:
        q += 1
    return q == n_nodes


@inlined
def _add(mass: Array, shown: Array, symbol: int, n_nodes: int) -> None:
    """Add to `mass` what showed `symbol`."""
    for state in range(len(mass)):
        for q in range(n_nodes):
            mass[state, q] += shown[symbol, state, q]


@inlined
def _total(shown: Array, symbol: int, n_nodes: int) -> float:
    total = 0.0
    for state in range(shown.shape[1]):
        for q in range(n_nodes):
            total += shown[symbol, state, q]
    return total


@inlined
def _recurse(
    at: int, weight: Array, prior: Array, sightings: Array, chances: Array, n_nodes: int
) -> None:
    """Add to `chances` those at some nodes, whose probabilities are `prior`."""
    (n_states, _, width, conditioned), n_symbols = ints(at, SIZES), ints(at, N_SYMBOLS)[0]
    slices, start = ints(at, SLICES), ints(at, START)
    n_lags = (chances.shape[1] - 1) // n_symbols
    # The animals that have not been seen yet, those that have, and those of one sighting;
    # and what each of the three showed at the latest occasion.
    shape = (np.int64(n_states), prior.size)
    unmarked, marked, followed = np.empty(shape), np.empty(shape), np.empty(shape)
    by_symbol = (n_symbols + 1, *shape)
    new, old, shown = np.empty(by_symbol), np.empty(by_symbol), np.empty(by_symbol)
    now = -1
    for i in range(len(sightings)):
        context, occasion, symbol = sightings[i, 0], sightings[i, 1], sightings[i, 2]
        first, until = sightings[i, 3], sightings[i, 4]
        if i == 0 or context != sightings[i - 1, 0]:
            now = -1
            _clear(unmarked)
            _clear(marked)
            for q in range(n_nodes):
                unmarked[start[context], q] = prior[q]
                marked[start[context], q] = 0.0 if conditioned else prior[q]

        while now < occasion:  # whatever was seen on the way, so the past is summed out
            now += 1
            table = slices[context * width + now]
            if table < 0:
                continue
            _advance(at, weight, table, marked, old, n_nodes)
            if conditioned:
                _advance(at, weight, table, unmarked, new, n_nodes)
            for seen in range(1, n_symbols + 1):
                _add(marked, old, seen, n_nodes)
                if conditioned:
                    _add(marked, new, seen, n_nodes)

        _clear(followed)
        if slices[context * width + occasion] < 0:  # the sighting with which the chain starts
            for q in range(n_nodes):
                followed[start[context], q] = prior[q]
        elif first and conditioned:
            _add(followed, new, symbol, n_nodes)
        else:
            _add(followed, old, symbol, n_nodes)

        for t in range(occasion + 1, until + 1):
            _advance(at, weight, slices[context * width + t], followed, shown, n_nodes)
            lag = min(t - occasion, n_lags)
            for seen in range(1, n_symbols + 1):
                chances[i, (lag - 1) * n_symbols + seen - 1] += _total(shown, seen, n_nodes)
        for state in range(n_states):
            for q in range(n_nodes):
                chances[i, -1] += followed[state, q]


@vectorised
def _add_chances(at: int, weight: Array, prior: Array, sightings: Array, chances: Array) -> None:
    if prior.size == 1:  # as a constant, it removes the innermost loops
        _recurse(at, weight, prior, sightings, chances, np.int64(1))
    else:
        _recurse(at, weight, prior, sightings, chances, prior.size)


class Forecaster:
    """Gives the chances of next sightings, under any chain."""

    def __init__(self, chain: Chain) -> None:
        fields, self._n_symbols = moves.fields(chain), int(chain.steps.symbol.max())
        self._buffer = pack(fields | {N_SYMBOLS: as_ints([self._n_symbols])})
        self._n_weights = len(fields[weights.CONSTANT])
        self._prior = np.exp(chain.quadrature.log_weights)

    def chances(self, beta: Array, sightings: Sightings, n_lags: int) -> Array:
        """The joint chance of each sighting and of the next one, given only the context.

        Returns (sightings, lags * symbols + 1), for the symbols from 1 up. The last lag holds all
        longer ones too, and the last column is for no further sighting. So a row sums to the
        chance of the sighting itself, which is not conditional on being seen at all. No animal is
        removed on the way: removal decides which sightings are releases, not what follows them.
        """
        at, beta = self._buffer.ctypes.data, as_reals(beta).copy()
        columns = (sightings.context, sightings.occasion, sightings.symbol, sightings.first)
        table = np.stack([*columns, sightings.until], axis=1, dtype=np.int64)
        chances = np.zeros((len(table), n_lags * self._n_symbols + 1))
        n_nodes = max(_CHUNK // self._n_weights, 1)
        for node in range(0, len(self._prior), n_nodes):
            prior = self._prior[node : node + n_nodes]
            weight = np.empty((len(prior), self._n_weights))
            if not _fill_weights(at, beta, node, weight):
                raise ValueError("These coefficients give a probability above 1.")
            _add_chances(at, np.ascontiguousarray(weight.T), prior, table, chances)
        return chances
