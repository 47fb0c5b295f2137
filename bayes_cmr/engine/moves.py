"""A chain's steps in the order in which a walk through it meets them.

The simulator, the forecaster and the decoder all take these fields.
"""

from bayes_cmr.arrays import Array
from bayes_cmr.engine import weights
from bayes_cmr.engine.chain import Chain
from bayes_cmr.engine.jit import as_ints

(
    #: The numbers of states, phases and occasions, and whether the chain is conditioned.
    SIZES,
    #: By phase and source, the bounds of the steps in the next two fields.
    BOUNDS,
    TARGET,
    SYMBOL,
    #: (slices, steps): the number of each one's weight.
    WEIGHT,
    SLICES,
    START,
    NEXT_FIELD,
) = range(weights.NEXT_FIELD, weights.NEXT_FIELD + 8)


def fields(chain: Chain) -> dict[int, Array]:
    steps = chain.steps
    order, bounds = steps.index(steps.source, steps.n_states)
    weight, of_weights = weights.every_product(chain, order)
    own = {
        SIZES: [steps.n_states, steps.n_phases, chain.slices.shape[1], chain.conditioned],
        BOUNDS: bounds,
        TARGET: steps.target[order],
        SYMBOL: steps.symbol[order],
        WEIGHT: weight,
        SLICES: chain.slices,
        START: chain.start,
    }
    return of_weights | {key: as_ints(array) for key, array in own.items()}
