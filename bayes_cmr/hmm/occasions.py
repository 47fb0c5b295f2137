"""The occasions of a study, and the variables that depend on the occasion alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.data import Histories
from bayes_cmr.data.records import Records
from bayes_cmr.errors import DataError, SpecError, listing


def typed(column: pd.Series) -> pd.Series:
    """A covariate as numbers, truth values, or a factor."""
    column = column.infer_objects()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if column.dtype.kind in "iufb":
        plain = float if column.hasnans else getattr(column.dtype, "numpy_dtype", column.dtype)
        return column.astype(plain)
    return column.astype(str).where(column.notna()).astype("category")


def tidy(times: Array) -> Array:
    """Times free of rounding error, and whole numbers if they all are."""
    times = np.round(times, 9)
    return times.astype(np.int64) if (times == np.floor(times)).all() else times


def _by_occasion(frame: Any, occasions: Sequence[Any]) -> pd.DataFrame:
    """Line the user's `time_covariates` up with the occasions. Those left out get NaN."""
    if frame is None or (isinstance(frame, pd.DataFrame) and frame.index.nlevels > 1):  # grouped
        return pd.DataFrame(index=range(len(occasions)))
    if not isinstance(frame, pd.DataFrame):
        raise SpecError(
            "time_covariates must be a DataFrame indexed by occasion label, like "
            f"pd.DataFrame({{'rain': [...]}}, index=[{listing(occasions, 3)}])."
        )
    if frame.index.has_duplicates or frame.columns.has_duplicates:
        raise DataError("time_covariates has two rows for an occasion, or two columns of a name.")
    if frame.index.equals(pd.RangeIndex(len(frame))) and occasions[0] != 0:
        raise DataError(
            "time_covariates is indexed from 0, but its index must hold the occasion labels: "
            f"{listing(occasions)}."
        )
    labels = [x.date().isoformat() if isinstance(x, pd.Timestamp) else x for x in frame.index]
    place = {str(x): row for row, x in enumerate(labels)} | {x: k for k, x in enumerate(labels)}
    rows = [place.get(x, place.get(str(x), -1)) for x in occasions]
    frame = frame.reset_index(drop=True).reindex(rows).reset_index(drop=True)
    return pd.DataFrame({str(name): typed(frame[name]) for name in frame}, index=frame.index)


@dataclass(frozen=True)
class Occasions:
    """Tables have a row for each occasion. Those of one primary period share a time."""

    labels: Sequence[Any]
    times: Array
    #: The variables that the package defines, such as `time` and `trend`; and the user's own.
    variables: pd.DataFrame
    covariates: pd.DataFrame

    @classmethod
    def at(cls, labels: Sequence[Any], times: Array, covariates: Any = None) -> Self:
        """Occasions at these times since the first, with the user's `time_covariates`."""
        levels = pd.Index(labels, tupleize_cols=False)
        time = pd.Categorical.from_codes(range(len(labels)), levels, ordered=True)
        variables = pd.DataFrame({"time": time, "trend": tidy(times)})
        return cls(labels, tidy(times), variables, _by_occasion(covariates, labels))

    @classmethod
    def of(cls, data: Records, covariates: Any) -> Self:
        """Those of the data. In a robust design, `time` is the period and `visit` the occasion."""
        if not (isinstance(data, Histories) and data.periods):
            return cls.at(data.occasions, data.times, covariates)
        period, starts = np.repeat(range(len(data.periods)), data.periods), data.first_visits
        visit = pd.Categorical(1 + np.arange(len(period)) - starts[period], ordered=True)
        labels = set(map(str, covariates.index)) if isinstance(covariates, pd.DataFrame) else set()
        by_visit = bool(labels & set(map(str, data.occasions)) - set(map(str, data.period_labels)))
        periods = cls.at(data.period_labels, data.times[starts], None if by_visit else covariates)
        variables, own = (
            x.iloc[period].reset_index(drop=True) for x in (periods.variables, periods.covariates)
        )
        own = _by_occasion(covariates, data.occasions) if by_visit else own
        return cls(data.occasions, tidy(data.times), variables.assign(visit=visit), own)

    @property
    def levels(self) -> list[Any]:
        """Those of the variable `time`."""
        return self.variables["time"].cat.categories.tolist()
