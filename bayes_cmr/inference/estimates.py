"""What a posterior and a maximum of one compiled model have in common."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.design.values import Values
from bayes_cmr.errors import SpecError
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.hmm.submodel import Submodel, Unseen
from bayes_cmr.hmm.years import OverYears
from bayes_cmr.inference.estimability import Estimability
from bayes_cmr.inference.options import LEVEL
from bayes_cmr.inference.prediction import prepare
from bayes_cmr.inference.reported import stacked


class Estimates:
    """The base of `Posterior` and `Maximum`, which give tables of *statistics*.

    Those have the columns `estimate`, `se`, `lower`, `upper` and `note`.
    """

    def __init__(self, compiled: CompiledModel) -> None:
        self.compiled = compiled

    def __getstate__(self) -> dict[str, Any]:
        """All but the caches."""
        cached = {x for x in vars(self) if isinstance(getattr(type(self), x, 0), cached_property)}
        return {name: value for name, value in vars(self).items() if name not in cached}

    def statistics(self, level: float = LEVEL) -> pd.DataFrame:
        """Those of each reported value."""
        raise NotImplementedError

    def _coefficient_statistics(self, level: float) -> pd.DataFrame:
        raise NotImplementedError

    def _predicted(
        self, submodel: Submodel, values: Values, unseen: Unseen, level: float
    ) -> pd.DataFrame:
        raise NotImplementedError

    @cached_property
    def cautions(self) -> list[str]:
        """What the estimates rest on, beside the data."""
        raise NotImplementedError

    def typical(self, most: int) -> Array:
        """(draws, coefficients): at most so many draws, or the one estimate."""
        raise NotImplementedError

    @cached_property
    def estimability(self) -> Estimability:
        return Estimability(self.compiled)

    @cached_property
    def summary(self) -> pd.DataFrame:
        return self.estimability.table.frame.join(self.statistics())

    def summary_at(self, level: float) -> pd.DataFrame:
        """The `summary`, with intervals that hold this share."""
        if level == LEVEL:
            return self.summary
        return self.estimability.table.frame.join(self.statistics(level))

    def coefficients(self, level: float = LEVEL) -> pd.DataFrame:
        statistics, frames = self._coefficient_statistics(level), []
        for name, submodel in self.compiled.submodels.items():
            terms = pd.DataFrame({"parameter": name, "term": submodel.design.labels})
            frames.append(terms.join(statistics.iloc[submodel.columns].reset_index(drop=True)))
            if aliased := submodel.design.aliased:
                frames.append(pd.DataFrame({"parameter": name, "term": aliased, "note": "aliased"}))
        return stacked(frames).astype({"parameter": str})

    def cells_at(self, name: str, newdata: Any) -> tuple[pd.DataFrame, Values, Unseen]:
        """The rows that `predict` reports, their values, and any new levels of random effects."""
        frame, values, unseen = prepare(self.compiled.submodels[name], newdata)
        return frame, values.settled(self.compiled.implied(name, frame)), unseen

    def predict(self, name: str, newdata: Any, level: float = LEVEL) -> pd.DataFrame:
        submodel, (frame, values, unseen) = (
            self.compiled.submodels[name],
            self.cells_at(name, newdata),
        )
        statistics = self._predicted(submodel, values, unseen, level).set_axis(frame.index)
        if isinstance(values, OverYears):
            statistics["note"] = statistics["note"].replace("", "average year")
        statistics.loc[values.undetermined, ["estimate", "se", "lower", "upper"]] = np.nan
        statistics.loc[values.undetermined, "note"] = "no data"
        if submodel.link == "log" and (statistics["estimate"] > 1).any():
            raise SpecError(
                f"There the log link takes {name} above 1. Stay within the data's range."
            )
        frame = frame.rename(columns={x: f"{x}_" for x in statistics})
        return pd.concat([frame, statistics], axis=1)
