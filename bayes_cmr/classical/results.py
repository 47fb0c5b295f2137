"""What the classical functions return."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array


@dataclass(frozen=True, eq=False, repr=False)
class HypothesisTest:
    """The outcome of one test.

    Attributes
    ----------
    name : str
    statistic : float
    p_value : float
        Small values speak against the null hypothesis.
    df : int or None
        Degrees of freedom, for a chi-square statistic.
    table : DataFrame or None
        The detail behind the statistic, where there is any.
    """

    name: str
    statistic: float
    p_value: float
    df: int | None = None
    table: pd.DataFrame | None = None

    def __repr__(self) -> str:
        df = "" if self.df is None else f" on {self.df} df"
        line = f"{self.name}: {self.statistic:.4g}{df}, P = {self.p_value:.3g}"
        return line if self.table is None else f"{line}\n{self.table.round(2)}"


def finite(values: Array) -> Array:
    """NaN in place of what a division by zero gave."""
    return np.where(np.isfinite(values), values, np.nan)


def with_ses(estimates: dict[str, tuple[Array, Array]]) -> dict[str, Array]:
    """Columns ``x`` and ``x_se`` from estimates and variances. A variance below 0 gives no SE."""
    columns = {}
    for name, (value, variance) in estimates.items():
        # Terms that cancel exactly can leave a rounding error of either sign.
        valid = np.isfinite(value) & np.isfinite(variance) & (variance > -1e-12)
        columns[name] = finite(value)
        columns[f"{name}_se"] = np.sqrt(np.where(valid, np.abs(variance), np.nan))
    return columns


def notes(flags: Sequence[tuple[Array, str]]) -> list[str]:
    """For each row, the texts whose condition holds."""
    rows = range(len(flags[0][0]))
    return ["; ".join(text for holds, text in flags if holds[row]) for row in rows]


def label_simulated(table: pd.DataFrame, data: object) -> pd.DataFrame:
    """Add a column that says so if the data were simulated."""
    return table.assign(simulated=True) if getattr(data, "simulated", False) else table
