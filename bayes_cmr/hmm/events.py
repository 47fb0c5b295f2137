"""What can be observed on an occasion. An event need not reveal the hidden state."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.data import Histories
from bayes_cmr.data.records import Records


@dataclass(frozen=True)
class Events:
    """For each code of the data, from 0 up: how it is written, and which `Step.symbol` it is."""

    labels: Sequence[str]
    symbols: Sequence[int]
    separator: str = ""

    @classmethod
    def captures(cls, data: Records) -> Self:
        """Caught or not, in whatever state."""
        states = getattr(data, "states", "1")
        return cls(["0", *states], [0] + [1] * len(states))

    @classmethod
    def states(cls, data: Histories) -> Self:
        """Not caught, or caught in each state."""
        return cls(["0", *data.states], range(len(data.states) + 1))

    @classmethod
    def fates(cls) -> Self:
        """Not seen, alive, or found dead."""
        return cls(["0", "1", "D"], range(3))

    @classmethod
    def counts(cls, most: int) -> Self:
        """The number seen."""
        return cls([str(count) for count in range(most + 1)], range(most + 1), " ")

    def coded(self, codes: Array) -> Array:
        """The symbol of each code. Where nobody looked, it stays -1."""
        return np.array([*self.symbols, -1], dtype=np.int8)[codes]

    def spelled(self, codes: Array) -> str:
        """One history, as the user wrote it."""
        return self.separator.join([*self.labels, "."][code] for code in codes)
