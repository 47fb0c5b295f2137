"""Time covariates that differ among groups, states or moves, as rainfall does by colony."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.errors import DataError, SpecError, listing
from bayes_cmr.hmm.occasions import typed
from bayes_cmr.text import spell

_OF_STEPS = ("state", "to", "move")


def _spelled(frame: pd.DataFrame) -> pd.MultiIndex:
    """As text, so that the year 2001 is also 2001.0 and "2001"."""
    return pd.MultiIndex.from_frame(frame.astype(object).map(spell))


class Grouped:
    """`time_covariates` whose index has the occasion and further `keys`."""

    def __init__(self, frame: pd.DataFrame, covariates: Collection[str]) -> None:
        levels, known = list(frame.index.names), [*covariates, *_OF_STEPS]
        self.keys = [name for name in levels if name in known and name != "time"]
        if len(self.keys) != len(levels) - 1 or len(set(levels)) < len(levels):
            raise SpecError(
                f"The index of time_covariates has the levels {listing(map(repr, levels))}. Call "
                f"that of occasions 'time', and each other one after its variable: "
                f"{listing(known, 20)}."
            )
        index = frame.index.to_frame(index=False)
        index.columns = [name if name in self.keys else "time" for name in levels]
        self._index = _spelled(index[["time", *self.keys]])
        if self._index.has_duplicates or frame.columns.has_duplicates:
            raise DataError(
                "time_covariates has two rows with one index, or two columns of a name."
            )
        self._values = pd.DataFrame({str(x): typed(frame[x].reset_index(drop=True)) for x in frame})
        self.names = list(self._values)

    def added(self, cells: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
        """The cells with those of these covariates that they lack; NaN where there is no value."""
        if not (lacking := [name for name in names if name not in cells]):
            return cells
        if not {"time", *self.keys} <= set(cells):
            raise SpecError(f"Give {lacking[0]}; or time and {listing(self.keys)}, to look it up.")
        rows = self._index.get_indexer(_spelled(cells[["time", *self.keys]]))
        return cells.join(self._values[lacking].reindex(rows).set_axis(cells.index))

    def require(self, cells: pd.DataFrame, names: Sequence[str], needed: Array) -> None:
        """Refuse a value that is missing where it is `needed`."""
        for name in names:
            if (bad := needed & (cells[name].isna() | cells[name].isin([np.inf, -np.inf]))).any():
                where = cells[bad].iloc[0].reindex(["time", *self.keys]).dropna()
                raise DataError(
                    f"time_covariates has no value of {name} for "
                    f"{', '.join(f'{x} {spell(y)}' for x, y in where.items())}. Add that row."
                )


def grouped_covariates(time_covariates: Any, data: Any) -> Grouped | None:
    if not isinstance(time_covariates, pd.DataFrame) or time_covariates.index.nlevels == 1:
        return None
    own = list(data) if isinstance(data, pd.DataFrame) else [*data.covariates, *data.varying]
    return Grouped(time_covariates, [name for name in own if name != "cohort"])
