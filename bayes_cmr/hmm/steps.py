"""The words in which a family declares its hidden chain: probabilities and steps."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array


@dataclass(frozen=True)
class Multinomial:
    """The outcomes among which a parameter shares a probability out."""

    size: int
    #: From a table of cells to one with `size` rows for each, and two more columns: whether the
    #: outcome is the `_reference`, and the `_offset` of its logit.
    expand: Callable[[pd.DataFrame], pd.DataFrame]
    #: The variables that `expand` adds, and those that it needs.
    adds: Sequence[str]
    needs: Sequence[str]
    #: The variables that name an outcome, and what summaries call the reference outcome.
    labels: Sequence[str]
    rest: str


@dataclass(frozen=True, eq=False)
class Probability:
    """A parameter as a step uses it. Steps that use the same one must share the same object."""

    parameter: str | None = None
    #: The occasion whose variables it sees: the interval's "start" or "end", or the "first".
    at: str = "end"
    #: Whether it is per unit time, and so is raised to the length of the interval.
    per_time: bool = False
    #: Where the structure of the model settles it, else NaN: (contexts, occasions) or less.
    known: Any = np.nan
    #: Further variables that its formula sees, such as {"state": "A"}.
    variables: Mapping[str, Any] = field(default_factory=dict)
    #: For a multinomial: which outcome, for all occasions or for each.
    member: Any = 0

    def __invert__(self) -> "Factor":
        return Factor(self, complement=True)

    def __pow__(self, power: int) -> "Factor":
        return Factor(self, power=power)


@dataclass(frozen=True)
class Factor:
    """A probability or its complement, as in `~p`, to a power."""

    probability: Probability
    complement: bool = False
    power: int = 1

    def __pow__(self, power: int) -> "Factor":
        return replace(self, power=power)


@dataclass(frozen=True)
class Step:
    """A move between states, whose probability is `constant` times the `factors`.

    An interval passes through each `phase`, and the last one's step shows `symbol` (0: nothing).
    """

    source: Hashable
    target: Hashable
    factors: Sequence[Probability | Factor] = ()
    symbol: int = 0
    constant: float = 1.0
    phase: int = 0

    @property
    def terms(self) -> list[Factor]:
        return [x if isinstance(x, Factor) else Factor(x) for x in self.factors]


def sighting(
    source: Hashable,
    target: Hashable,
    factors: Iterable[Probability | Factor],
    p: Probability,
    symbol: int = 1,
) -> list[Step]:
    """A move, followed by detection with probability `p` or by none."""
    factors = list(factors)
    return [Step(source, target, [*factors, p], symbol), Step(source, target, [*factors, ~p])]


@dataclass(frozen=True)
class Process:
    """A family's hidden Markov chain, for one layout."""

    steps: Sequence[Step]
    #: The state that each of the layout's `start` numbers stands for.
    starts: Sequence[Hashable]
    multinomials: Mapping[str, Multinomial] = field(default_factory=dict)
    #: The starting states that do not count as just caught, for `seen_last` and `p_missed`.
    unseen_starts: Collection[Hashable] = ()
    #: If each row counts a group of animals: how many, by context. It then has no `seen_last`.
    group_sizes: Array | None = None
