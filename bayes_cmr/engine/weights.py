"""From coefficients to the weights of steps, and back for the gradient."""

import math

import numpy as np

from bayes_cmr.arrays import Array, distinct
from bayes_cmr.engine.chain import (
    ADD,
    CLOGLOG,
    DIVIDE,
    FIXED,
    LOGIT,
    MULTIPLY,
    PROBIT,
    RAISE,
    RATE,
    SOFTMAX,
    Chain,
    Distributions,
)
from bayes_cmr.engine.jit import (
    as_ints,
    as_reals,
    indices,
    ints,
    kernel,
    pack,
    reals,
    require_length,
    stacked,
)

(
    KIND,
    LINK,
    SCALE,
    EFFECT,
    BOUNDS,
    OFFSET,
    ROW,
    COLUMN,
    ENTRY,
    NODES,
    LOG_WEIGHTS,
    SD_COLUMNS,
    CONSTANT,
    PRODUCT,
    VALUE,
    POWER,
    N_COEFFICIENTS,
    OPERANDS,
    SIGNED,
    NEXT_FIELD,
) = range(20)


def _factors(chain: Chain, slices: Array, steps: Array) -> tuple[Array, list[Array], list[Array]]:
    """The constant, values and powers of each step in its slice, with fixed values folded in."""
    known, table = chain.distributions.known, chain.steps
    constant, values, powers = table.constant[steps], [], []
    for j in range(table.slot.shape[1]):
        value = chain.slots[slices, table.slot[steps, j]] + table.complement[steps, j]
        power, number = table.power[steps, j], known[value]
        free = np.isnan(number)
        constant = constant * np.where(free, 1.0, number) ** power
        powers.append(np.where(free, power, 0).astype(np.int8))
        values.append(np.where(powers[-1] > 0, value, 0).astype(np.int32))
    return constant, values, powers


def possible(chain: Chain) -> Array:
    """(slices, steps): whether no factor of the step is fixed at zero."""
    zero, table = chain.distributions.known == 0, chain.steps
    result = np.ones((len(chain.slots), len(table.source)), dtype=bool)
    for slot, flip, power in zip(table.slot.T, table.complement.T, table.power.T, strict=True):
        result &= ~(zero[chain.slots[:, slot] + flip] & (power > 0))
    return result


def _distribution_fields(distributions: Distributions, chain: Chain) -> dict[int, Array]:
    design, quadrature = distributions.design.tocoo(), chain.quadrature
    return {
        LINK: as_ints(distributions.link),
        SCALE: as_reals(distributions.scale),
        EFFECT: as_ints(distributions.effect),
        BOUNDS: as_ints(distributions.bounds),
        OFFSET: as_reals(distributions.offset),
        ROW: as_ints(design.row),
        COLUMN: as_ints(design.col),
        ENTRY: as_reals(design.data),
        NODES: as_reals(quadrature.nodes),
        LOG_WEIGHTS: as_reals(quadrature.log_weights),
        SD_COLUMNS: as_ints(quadrature.columns),
        N_COEFFICIENTS: as_ints([design.shape[1]]),
        OPERANDS: as_ints(distributions.operands),
        SIGNED: as_ints([chain.signed]),
    }


def products(chain: Chain, slices: Array, steps: Array) -> tuple[Array, dict[int, Array]]:
    """Number the distinct weights of these steps, and give the fields that compute them.

    Weight 0 is the constant 1.
    """
    pair, first = distinct([slices * np.int64(len(chain.steps.source)) + steps], len(steps))
    constant, values, powers = _factors(chain, slices[first], steps[first])
    number, first = distinct([constant, *values, *powers], len(constant))
    value = np.column_stack([column[first] for column in values])
    power = np.column_stack([column[first] for column in powers])
    # Factor by factor, not product by product: consecutive updates are then independent.
    factor, product = np.nonzero(power.T)
    distributions, kept = chain.distributions.keep(value[product, factor])
    fields = _distribution_fields(distributions, chain) | {
        CONSTANT: as_reals(np.append(1.0, constant[first])),
        PRODUCT: as_ints(product + 1),
        VALUE: as_ints(kept),
        POWER: as_ints(power[product, factor]),
    }
    return number[pair] + 1, fields


def every_product(chain: Chain, order: Array) -> tuple[Array, dict[int, Array]]:
    """`products` for each slice in turn, with all its steps in this `order`."""
    n_slices = len(chain.slots)
    return products(chain, np.repeat(np.arange(n_slices), len(order)), np.tile(order, n_slices))


@kernel
def inverse_link(link: int, eta: float) -> tuple[float, float, float, float]:
    """A probability, its complement, and the derivative of the log of each."""
    if link == LOGIT:
        small = math.exp(-abs(eta))
        large = 1 / (1 + small)
        p, q = (large, small * large) if eta >= 0 else (small * large, large)
        return p, q, q, -p
    if link == PROBIT:
        p, q = math.erfc(-eta / math.sqrt(2)) / 2, math.erfc(eta / math.sqrt(2)) / 2
        density = math.exp(-eta * eta / 2) / math.sqrt(2 * math.pi)
        return p, q, density / p if p > 0 else 0.0, -density / q if q > 0 else 0.0
    if link == CLOGLOG:
        rate = math.exp(min(eta, 700.0))
        p, q = -math.expm1(-rate), math.exp(-rate)
        return p, q, rate * q / p if p > 0 else 1.0, -rate
    p, q = math.exp(eta), -math.expm1(eta)
    return p, q, 1.0, -p / q if q > 0 else 0.0


@kernel
def _operate(operation: int, a: float, b: float) -> tuple[float, float, float]:
    """A computed value, and the derivative of its log by the log of each operand."""
    if operation == MULTIPLY:
        return a * b, 1.0, 1.0
    if operation == DIVIDE:
        return a / b if b else 0.0, 1.0, -1.0
    if operation == RAISE:  # to a fixed power
        return a**b, b, 0.0
    term = b if operation == ADD else -b
    if abs(a + term) <= 1e-15 * abs(a):  # all that is left is rounding error
        return 0.0, 0.0, 0.0
    return a + term, a / (a + term), term / (a + term)


@kernel
def n_values(at: int) -> int:
    """How many values the distributions have."""
    return reals(at, OFFSET).size + ints(at, LINK).size


@kernel
def fill_values(at: int, beta: Array, node: int, value: Array, slope: Array) -> bool:
    """Compute every value and the derivative of its log. False if one is out of range."""
    require_length(beta.size, ints(at, N_COEFFICIENTS)[0])
    link, scale, bounds = ints(at, LINK), reals(at, SCALE), ints(at, BOUNDS)
    effect, sd = ints(at, EFFECT), ints(at, SD_COLUMNS)
    row, column, entry = indices(at, ROW), indices(at, COLUMN), reals(at, ENTRY)
    nodes, operands, k_operand = reals(at, NODES), ints(at, OPERANDS), 0
    eta = reals(at, OFFSET).copy()
    for k in range(entry.size):
        eta[row[k]] += entry[k] * beta[column[k]]
    for u in range(link.size):
        low, high = bounds[u], bounds[u + 1]
        shift = 0.0
        if link[u] >= FIXED:
            p, by_a, by_b = scale[u], 0.0, 0.0
            if link[u] > FIXED:
                a, b = value[operands[k_operand]], value[operands[k_operand + 1]]
                (p, by_a, by_b), k_operand = _operate(link[u], a, b), k_operand + 2
            if not (p >= 0 or ints(at, SIGNED)[0]):
                return False
            value[low + u], value[low + u + 1] = p, max(1 - p, 0.0)
            slope[low + u], slope[low + u + 1] = by_a, by_b
            continue
        if effect[u] >= 0:
            shift = beta[sd[effect[u]]] * nodes[node * sd.size + effect[u]]
        if link[u] == SOFTMAX:
            top = -shift
            for m in range(low, high):
                top = max(top, eta[m])
            total = 0.0
            for m in range(low, high + 1):
                slope[m + u] = math.exp((eta[m] if m < high else -shift) - top)
                total += slope[m + u]
            for m in range(low + u, high + u + 1):
                slope[m] /= total  # for a softmax, the share
                value[m] = slope[m] * scale[u]
            if not total > 0:
                return False
            continue
        p, q, dp, dq = inverse_link(link[u], eta[low] + shift)
        if not (q >= 0 or link[u] == RATE):
            return False
        if scale[u] != 1:
            log = scale[u] * (math.log1p(-q) if q < 0.5 else math.log(p))
            p, q, dp = math.exp(log), -math.expm1(log), scale[u] * dp
            dq = -dp * p / q if q > 0 else 0.0
        value[low + u], value[low + u + 1] = p, max(q, 0.0)
        slope[low + u], slope[low + u + 1] = dp, dq
    return True


@kernel
def fill_weights(at: int, value: Array, weight: Array) -> None:
    """Multiply values into the weights of steps."""
    product, which, power = indices(at, PRODUCT), indices(at, VALUE), ints(at, POWER)
    constant = reals(at, CONSTANT)
    for k in range(constant.size):
        weight[k] = constant[k]
    for k in range(product.size):
        # A branch inside the assignment would make Numba count references on every turn.
        factor = value[which[k]] if power[k] == 1 else value[which[k]] ** power[k]
        weight[product[k]] *= factor


@kernel
def fill_log_weights(at: int, value: Array, weight: Array) -> None:
    """The logs of the weights, without underflow."""
    product, which, power = indices(at, PRODUCT), indices(at, VALUE), ints(at, POWER)
    constant = reals(at, CONSTANT)
    for k in range(constant.size):
        weight[k] = math.log(constant[k])
    for k in range(product.size):
        weight[product[k]] += power[k] * math.log(value[which[k]])


@kernel
def add_gradient(at: int, uses: Array, slope: Array, node: int, gradient: Array) -> None:
    """Add the gradient, which follows from the expected number of `uses` of each weight."""
    product, which, power = indices(at, PRODUCT), indices(at, VALUE), ints(at, POWER)
    link, bounds = ints(at, LINK), ints(at, BOUNDS)
    effect, sd = ints(at, EFFECT), ints(at, SD_COLUMNS)
    row, column, entry = indices(at, ROW), indices(at, COLUMN), reals(at, ENTRY)
    nodes = reals(at, NODES)
    count = np.zeros(slope.size)
    for k in range(product.size):
        count[which[k]] += power[k] * uses[product[k]]
    d_eta, operands = np.empty(slope.size - link.size), ints(at, OPERANDS)
    k_operand = operands.size
    for u in range(link.size - 1, -1, -1):
        low, high = bounds[u], bounds[u + 1]
        if link[u] > FIXED:  # it hands its uses back to its operands, which stand before it
            k_operand -= 2
            count[operands[k_operand]] += count[low + u] * slope[low + u]
            count[operands[k_operand + 1]] += count[low + u] * slope[high + u]
        elif link[u] == SOFTMAX:
            total = 0.0
            for m in range(low + u, high + u + 1):
                total += count[m]
            for m in range(low, high):
                d_eta[m] = count[m + u] - total * slope[m + u]
        else:
            d_eta[low] = count[low + u] * slope[low + u] + count[high + u] * slope[high + u]
        if effect[u] >= 0:
            for m in range(low, high):
                gradient[sd[effect[u]]] += d_eta[m] * nodes[node * sd.size + effect[u]]
    for k in range(entry.size):
        gradient[column[k]] += entry[k] * d_eta[row[k]]


@kernel
def _fill_each(at: int, betas: Array, node: int, values: Array) -> None:
    slope = np.empty(values.shape[1])
    for k in range(len(betas)):
        if not fill_values(at, betas[k], node, values[k], slope):
            values[k].fill(math.nan)


class Evaluator:
    """Computes all the values of a chain."""

    def __init__(self, chain: Chain) -> None:
        self._buffer = pack(_distribution_fields(chain.distributions, chain))
        self._chain, self._n_values = chain, chain.distributions.starts[-1]

    def at(self, betas: Array, node: int) -> Array:
        """(draws, values), at one quadrature node. NaN for a draw in which one is out of range."""
        betas = stacked(betas, self._chain.n_coefficients)
        values = np.empty((len(betas), self._n_values))
        _fill_each(self._buffer.ctypes.data, betas, node, values)
        return values
