"""Probabilities as functions of coefficients, written once for NumPy and for PyTensor."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_cmr.arrays import Array
from bayes_cmr.text import short

#: The functions that a `Quantity` may use, beside arithmetic and the methods of arrays.
NUMPY = SimpleNamespace(exp=np.exp, expm1=np.expm1, expit=special.expit, erfc=special.erfc)


@dataclass(frozen=True)
class Values:
    """The probabilities of some cells, of which those in `pick` are given out.

    For a multinomial, each run of `members` cells shares out what its fixed ones leave.
    """

    link: str
    columns: slice
    design: Array
    offset: Array
    #: NaN where the cell is estimated.
    fixed: Array
    members: int
    pick: Array
    #: For each cell, or for all: whether it lies where the design has no data to determine it.
    arbitrary: Array | bool = False

    def __call__(self, beta: Any, xp: Any = NUMPY, shift: Any = 0.0) -> Any:
        """Coefficients along the last axis give probabilities along the last axis."""
        eta = beta[..., self.columns] @ self.design.T + self.offset + shift
        free, known = 1.0 * np.isnan(self.fixed), np.nan_to_num(self.fixed)
        if self.link == "multinomial":
            odds = xp.exp(eta) * free
            runs = np.arange(len(free)).reshape(-1, self.members)[self.pick // self.members]
            mass = np.maximum(1 - known[runs].sum(axis=1), 0)
            return odds[..., self.pick] / odds[..., runs].sum(axis=-1) * mass + known[self.pick]
        return (inverse_link(self.link, eta, xp) * free + known)[..., self.pick]

    def take(self, which: Array) -> "Values":
        return replace(self, pick=self.pick[which])

    def settled(self, values: Array) -> "Values":
        """With these values fixed, one for each that is given out. NaN changes nothing."""
        fixed, known = self.fixed.copy(), ~np.isnan(values)
        fixed[self.pick[known]] = values[known]
        return replace(self, fixed=fixed)

    @property
    def undetermined(self) -> Array:
        """Whether each probability rests on an arbitrary cell: its own, or one that shares."""
        runs = np.broadcast_to(self.arbitrary, self.fixed.shape).reshape(-1, self.members)
        return runs.any(axis=1)[self.pick // self.members] & ~self.constant

    @property
    def constant(self) -> Array:
        """Whether each probability is the same whatever the coefficients."""
        moves = np.isnan(self.fixed).reshape(-1, self.members)
        if self.link == "multinomial":
            left = 1 - np.nansum(self.fixed.reshape(moves.shape), axis=1) > 1e-12
            moves = moves & (left & (moves.sum(axis=1) > 1))[:, None]
        return ~moves.ravel()[self.pick]


def link(name: str, p: float) -> float:
    """From a probability to the link scale."""
    if name == "cloglog":
        return np.log(-np.log1p(-p))
    return {"probit": special.ndtri, "log": np.log, "rate": np.log}.get(name, special.logit)(p)


def inverse_link(name: str, eta: Any, xp: Any = NUMPY) -> Any:
    """From the link scale to a probability."""
    if name == "probit":
        return xp.erfc(-eta / np.sqrt(2)) / 2
    if name == "cloglog":
        return -xp.expm1(-xp.exp(eta))
    return xp.exp(eta) if name in ("log", "rate") else xp.expit(eta)


@dataclass(frozen=True)
class Quantity:
    """Something that summaries report: a parameter, or a function of parameters."""

    name: str
    #: The variables that tell its values apart.
    rows: pd.DataFrame
    #: `compute(beta, xp)`: coefficients along the last axis give values along the last axis.
    compute: Callable[..., Any]
    fixed: Array
    #: A probability, or else a number that cannot be below `floor`.
    probability: bool = True
    floor: Array | float = 0.0
    #: The cells behind the rows, unmerged and with each one's `_row`.
    cells: pd.DataFrame | None = None
    #: For an abundance, the animals known to be alive. An expectation can fall short of them.
    known: Array | float = 0.0
    #: Whether it counts animals. A posterior then draws it, and `compute` gives its expectation.
    counted: bool = False
    #: Rows that lie where the design has no data, so that their values are arbitrary.
    arbitrary: Array | bool = False
    #: For a survival curve, whose last column is where a row's interval starts: where it ends.
    ends: Sequence[Any] | None = None

    @property
    def labels(self) -> list[str]:
        """Each row in words."""
        return [
            ", ".join(
                str(value) if name == "covers" else f"{name}={short(value)}"
                for name, value in row.items()
                if not pd.isna(value) and value != ""
            )
            for row in self.rows.to_dict("index").values()
        ]

    @property
    def names(self) -> list[str]:
        """Each row in words, with the name in front."""
        return [f"{self.name}[{label}]" if label else self.name for label in self.labels]
