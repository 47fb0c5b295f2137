"""A parameter with `(1 | time)`, over all the years that could have been."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.design.values import NUMPY, Values

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_WEIGHTS /= _WEIGHTS.sum()


@dataclass(frozen=True, kw_only=True)
class OverYears(Values):
    """The mean of some probabilities over normal effects; or with `spread`, their SD."""

    #: The coefficients that are the effects' SDs, and for each cell whether it takes them.
    sds: Array
    takes: Array
    spread: bool = False

    def __call__(self, beta: Any, xp: Any = NUMPY, shift: Any = 0.0) -> Any:
        sd = (beta[..., self.sds] ** 2).sum(axis=-1) ** 0.5
        effects = sd[..., None, None] * (_NODES[:, None] * self.takes)
        shift = shift[..., None, :] if np.ndim(shift) else shift
        by_node = super().__call__(beta[..., None, :], xp, shift + effects)  # (..., nodes, cells)
        mean = (by_node * _WEIGHTS[:, None]).sum(axis=-2)
        if not self.spread:
            return mean
        return ((by_node - mean[..., None, :]) ** 2 * _WEIGHTS[:, None]).sum(axis=-2) ** 0.5
