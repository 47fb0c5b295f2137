"""The words in which a family declares its hidden chain: probabilities and steps."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.design.param import variables_of


@dataclass(frozen=True)
class Multinomial:
    """The outcomes among which a parameter shares a probability out."""

    size: int
    #: From a table of cells to one with `size` rows for each, and two more columns: whether the
    #: outcome is the `_reference`, and the `_offset` of its logit. If the outcomes are not all one
    #: parameter's, each also has its `_parameter`, or else its fixed `_number`.
    expand: Callable[[pd.DataFrame], pd.DataFrame]
    #: The variables that `expand` adds, and those that it needs.
    adds: Sequence[str]
    needs: Sequence[str]
    #: The variables that name an outcome; and what summaries call the reference outcome, if they
    #: show it apart from the others.
    labels: Sequence[str]
    rest: str | None
    #: Further parameters that have outcomes in it. They follow the first in the family's order.
    rivals: Sequence[str] = ()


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

    def known_in(self, inside: Array) -> Array:
        """`known`, in the shape of the layout's (contexts, occasions)."""
        return np.broadcast_to(np.asarray(self.known, float), inside.shape)

    @property
    def origin(self) -> Hashable:
        """What the outcomes of one multinomial have in common."""
        return self.parameter, self.at, str(self.variables)


@dataclass(frozen=True, eq=False, kw_only=True)
class Computed(Probability):
    """A probability that is no product of parameters, as `1 - phi - f` is. It has no complement.

    `function` takes the `inputs` as `arithmetic.Values`, and gives such a one, or one for each
    occasion. The inputs are needed wherever the result is.
    """

    function: Callable[..., Any]
    inputs: Sequence[Probability]
    #: For messages: the difference in it, if any, that other values could make negative.
    difference: str = ""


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

    #: Anything hashable. The assembly makes each a `State`.
    source: Any
    target: Any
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


def rewriter(change: Callable[[Probability], Probability]) -> Callable[[Step], list[Factor]]:
    """A function that gives a step's factors, with `change` made to each of their parameters."""

    @cache  # so that steps which shared a probability still do
    def changed(own: Probability) -> Probability:
        if isinstance(own, Computed):
            return replace(own, inputs=[changed(x) for x in own.inputs])
        return change(own)

    return lambda step: [replace(x, probability=changed(x.probability)) for x in step.terms]


@dataclass(frozen=True)
class State:
    """A family's state, with what is remembered beside it. Class 0 is none, or none yet."""

    name: Hashable
    mixture: int = 0
    seen_last: bool | None = None
    seen_before: bool | None = None


@dataclass(frozen=True)
class Process:
    """A family's hidden Markov chain, for one layout."""

    steps: Sequence[Step]
    #: The state that each of the layout's `start` numbers stands for.
    starts: Sequence[Any]
    multinomials: Mapping[str, Multinomial] = field(default_factory=dict)
    #: The starting states that do not count as just caught, for `seen_last` and `p_missed`.
    unseen_starts: Collection[Hashable] = ()
    #: If each row counts a group of animals: how many, by context. It then has no `seen_last`.
    group_sizes: Array | None = None
    #: Whether the likelihood is apt to have several peaks, as when a sighting leaves a state open.
    several_peaks: bool = False

    @property
    def probabilities(self) -> list[Probability]:
        """Those of the steps in order, and then the inputs of the computed ones."""
        own = [x.probability for step in self.steps for x in step.terms]
        inputs = [x for y in own if isinstance(y, Computed) for x in y.inputs]
        return list(dict.fromkeys(own + inputs))

    @property
    def parameters(self) -> set[str]:
        own = {x.parameter for x in self.probabilities if x.parameter is not None}
        return own | {name for x in self.multinomials.values() for name in x.rivals}

    def users(self, variable: str, formulas: Mapping[str, Any]) -> set[str]:
        """The parameters whose cells must have a variable that the steps do not give them."""
        users = {name for name, own in formulas.items() if variable in variables_of(own)}
        users |= {name for name, x in self.multinomials.items() if users & set(x.rivals)}
        return users - {x.parameter for x in self.probabilities if variable in x.variables}
