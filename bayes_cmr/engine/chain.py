"""A model as the engine sees it: a hidden Markov chain, in arrays.

Coefficients give *values* (probabilities and their complements), values multiply into the
weights of *steps*, and steps join into paths. Animals with the same probabilities share a
*context*. A *slice* is one table of steps with a value in each of its slots.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from bayes_cmr.arrays import Array

#: Links. `RATE` is the log link of a number that may be above 1.
LOGIT, PROBIT, CLOGLOG, LOG, RATE, SOFTMAX, FIXED = range(7)
#: In place of a link: a value that is computed from two earlier ones, and has no complement.
ADD, SUBTRACT, MULTIPLY, DIVIDE, RAISE = range(FIXED + 1, FIXED + 6)


def ranges(starts: Array, stops: Array) -> tuple[Array, Array]:
    """Chain integer ranges: which range each element comes from, and the element."""
    sizes = stops - starts
    owner = np.repeat(np.arange(len(sizes)), sizes)
    return owner, np.arange(len(owner)) + (starts - np.cumsum(sizes) + sizes)[owner]


@dataclass(frozen=True)
class Distributions:
    """Small distributions. One with k members has k + 1 values, the last being what is left."""

    link: Array
    #: The power of a probability, the mass that a softmax shares out, or a fixed probability.
    scale: Array
    #: The individual random effect that each takes, or -1.
    effect: Array
    #: Number d has members `bounds[d]` to `bounds[d + 1]`: rows of `design` and `offset`.
    bounds: Array
    design: sparse.csr_array
    offset: Array
    #: (computed values, 2): the operands of each, in order.
    operands: Array = field(default_factory=lambda: np.zeros((0, 2), dtype=int))

    @classmethod
    def plain(cls, link: Array, scale: Array, **more: Array) -> "Distributions":
        """Fixed or computed values, which have no coefficients."""
        n = len(link)
        no_design = sparse.csr_array((n, 0))
        return cls(link, scale, np.full(n, -1), np.arange(n + 1), no_design, np.zeros(n), **more)

    @property
    def starts(self) -> Array:
        """The index of each distribution's first value, and then the number of values."""
        return self.bounds + np.arange(len(self.bounds))

    @classmethod
    def joined(cls, several: Sequence["Distributions"]) -> "Distributions":
        """One after another, each with coefficients of its own."""
        link, scale, effect, offset, operands = (
            np.concatenate([getattr(x, name) for x in several])
            for name in ("link", "scale", "effect", "offset", "operands")
        )
        bounds = np.append(0, np.cumsum(np.concatenate([np.diff(x.bounds) for x in several])))
        design = sparse.block_diag([x.design for x in several], format="csr")
        return cls(link, scale, effect, bounds, design, offset, operands)

    @property
    def known(self) -> Array:
        """Each value if it is fixed, else NaN."""
        known = np.full(self.starts[-1], np.nan)
        fixed = np.flatnonzero(self.link == FIXED)
        known[self.starts[fixed]] = self.scale[fixed]
        known[self.starts[fixed] + 1] = 1 - self.scale[fixed]
        return known

    def owner(self, values: Array) -> Array:
        """The distribution to which each value belongs."""
        return np.repeat(np.arange(len(self.link)), np.diff(self.starts))[values]

    def keep(self, values: Array) -> tuple["Distributions", Array]:
        """Only the distributions that hold `values`, and where those values then are.

        Computed values all stay, with their operands, since any may prove to be negative.
        """
        wanted = np.append(values, self.operands)
        owner, used = self.owner(wanted), self.link > FIXED
        used[owner] = True
        kept = np.flatnonzero(used)
        members = ranges(self.bounds[kept], self.bounds[kept + 1])[1]
        bounds = np.append(0, np.cumsum(np.diff(self.bounds)[kept]))
        new_starts = (bounds + np.arange(len(bounds)))[(np.cumsum(used) - 1)[owner]]
        places, operands = np.split(wanted - self.starts[owner] + new_starts, [len(values)])
        distributions = Distributions(
            self.link[kept],
            self.scale[kept],
            self.effect[kept],
            bounds,
            self.design[members],
            self.offset[members],
            operands.reshape(-1, 2),
        )
        return distributions, places


@dataclass(frozen=True)
class Steps:
    """Moves between hidden states. A step's weight is `constant` times its factors.

    A factor is the value in a slot, or the one after it (its complement), to a power. The last
    three arrays have shape (steps, factors), padded with power 0.
    """

    phase: Array
    source: Array
    target: Array
    symbol: Array
    constant: Array
    slot: Array
    complement: Array
    power: Array

    @property
    def n_states(self) -> int:
        return int(max(self.source.max(), self.target.max())) + 1

    @property
    def n_phases(self) -> int:
        """An interval passes through each phase in turn. The last one emits the observation."""
        return int(self.phase.max()) + 1

    def index(self, by: Array, size: int) -> tuple[Array, Array]:
        """Order the steps by phase and then `by`, and give the bounds of each such run."""
        key = self.phase * size + by
        order = np.argsort(key, kind="stable")
        return order, np.searchsorted(key[order], np.arange(self.n_phases * size + 1))


@dataclass(frozen=True)
class Quadrature:
    """Nodes (points, effects) and log weights for standard normal individual effects."""

    nodes: Array
    log_weights: Array
    #: The coefficient that is each effect's standard deviation.
    columns: Array


@dataclass(frozen=True)
class Chain:
    """Everything that the likelihood of a history depends on, but for the coefficients."""

    distributions: Distributions
    steps: Steps
    quadrature: Quadrature
    #: (slices, slots): the value in each slot.
    slots: Array
    #: (contexts, occasions): the slice that leads to each occasion, or -1 outside the chain.
    slices: Array
    #: The state in which each context starts.
    start: Array
    #: Whether a history is conditional on being seen at least once.
    conditioned: bool
    #: Whether a difference of values may be negative. If not, the likelihood is then 0.
    signed: bool = False

    @property
    def n_coefficients(self) -> int:
        return self.distributions.design.shape[1]


@dataclass(frozen=True)
class Rows:
    """Histories to evaluate: each one's context, symbols, and last occasion followed."""

    context: Array
    symbols: Array
    stop: Array

    def take(self, which: Array | slice) -> "Rows":
        return Rows(self.context[which], self.symbols[which], self.stop[which])
