"""Recording the arithmetic of a `Computed` probability, for the engine to repeat."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_cmr.arrays import Array, distinct, ratio
from bayes_cmr.engine.chain import ADD, DIVIDE, FIXED, MULTIPLY, RAISE, SUBTRACT, Distributions

_OPERATIONS: dict[int, Any] = {
    ADD: np.add,
    SUBTRACT: np.subtract,
    MULTIPLY: np.multiply,
    DIVIDE: ratio,
}
_OPERATIONS[RAISE] = np.power


class Record:
    """The engine's values that follow the `earlier` ones. What is fixed is worked out at once."""

    def __init__(self, earlier: Sequence[Distributions]) -> None:
        self.distributions: list[Distributions] = []
        self._known = np.concatenate([x.known for x in earlier])

    def _append(self, link: Array, scale: Array, **more: Array) -> Array:
        self.distributions.append(Distributions.plain(link, scale, **more))
        places = len(self._known) + 2 * np.arange(len(link))
        self._known = np.append(self._known, self.distributions[-1].known)
        return places

    def places(self, values: Any) -> Array:
        """The places of `Values`, or of plain numbers."""
        if isinstance(values, Values):
            return values.places
        numbers = np.asarray(values, dtype=float)
        places = self._append(np.full(numbers.size, FIXED), numbers.ravel())
        return places.reshape(numbers.shape)

    def apply(self, operation: int, left: Any, right: Any) -> "Values":
        """Each distinct pair of operands gives one new value."""
        a, b = np.broadcast_arrays(self.places(left), self.places(right))
        number, first = distinct([a.ravel(), b.ravel()], a.size)
        operands = np.column_stack([a.ravel()[first], b.ravel()[first]])
        x, y = self._known[operands.T]
        settled = np.where(np.isnan(x + y), np.nan, _OPERATIONS[operation](x, y))
        settled[np.abs(settled) < 1e-12 * np.abs(x) * (operation == SUBTRACT)] = 0
        if operation in (MULTIPLY, DIVIDE):
            settled[(x == 0) | (y == 0)] = 0
        free = np.isnan(settled)
        link = np.where(free, operation, FIXED)
        places = self._append(link, np.nan_to_num(settled), operands=operands[free])
        return Values(self, places[number].reshape(a.shape))


@dataclass(frozen=True)
class Values:
    """An array of the engine's values, (occasions, contexts), that does arithmetic like numbers."""

    record: Record
    places: Array

    def __getitem__(self, occasion: int) -> "Values":
        return Values(self.record, self.places[occasion])

    def __add__(self, other: Any) -> "Values":
        return self.record.apply(ADD, self, other)

    def __sub__(self, other: Any) -> "Values":
        return self.record.apply(SUBTRACT, self, other)

    def __rsub__(self, other: Any) -> "Values":
        return self.record.apply(SUBTRACT, other, self)

    def __mul__(self, other: Any) -> "Values":
        return self.record.apply(MULTIPLY, self, other)

    def __truediv__(self, other: Any) -> "Values":
        return self.record.apply(DIVIDE, self, other)

    def __rtruediv__(self, other: Any) -> "Values":
        return self.record.apply(DIVIDE, other, self)

    def __pow__(self, exponent: float) -> "Values":
        return self.record.apply(RAISE, self, exponent)

    __radd__, __rmul__ = __add__, __mul__
