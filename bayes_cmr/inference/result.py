"""What a posterior and a maximum-likelihood fit have in common."""

import hashlib
import html
import os
import pickle
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array, distinct
from bayes_cmr.design.block import Effect
from bayes_cmr.design.param import External, Param
from bayes_cmr.design.values import Values
from bayes_cmr.errors import SpecError, kept_warnings, listing, suggest
from bayes_cmr.inference.estimability import Estimability
from bayes_cmr.inference.prediction import prepare
from bayes_cmr.inference.table import RESERVED, stacked
from bayes_cmr.models.bridge import is_as_made
from bayes_cmr.models.component import Component
from bayes_cmr.models.part import Part

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A prediction's cells, their probabilities, and the levels of random effects that are new.
type Prediction = tuple[Component, Values, list[tuple[Effect, Array]]]


#: In place of a model that is just its one part, and is built when first asked for.
DEFERRED: Any = Ellipsis


def fingerprint(part: Part) -> str:
    """A digest of the observations, whatever the order of their rows and their covariates."""
    data, coded = part.records, part.layout.coded
    keys = np.column_stack([coded, data.lost]).astype(np.int8)
    number, first = distinct(keys.T, len(keys))
    order = np.lexsort(keys[first].T)
    counts = np.bincount(number, data.counts).astype(np.int64)[order]
    return hashlib.sha256(keys[first][order].tobytes() + counts.tobytes()).hexdigest()


def conditioning(part: Part) -> str:
    """In words, what a part's likelihood is the probability of."""
    if part.conditioned:
        return "whole histories, given that the animal was caught at all"
    if part.family == "prebreeding":
        return "the four fates of young"
    if hasattr(part.records, "n_releases"):
        return "the releases of an m-array"
    if part.unit == "brood":
        return "brood counts, given the number hatched"
    states = "and states " if part.layout.coded.max() > 1 else ""
    return f"histories {states}given their first capture"


class Result:
    """The base of `Fit` and `MLE`."""

    _title: str

    def __init__(self, model: Any, parts: Mapping[str, Part]) -> None:
        self._model, self._parts = model, dict(parts)

    def __getstate__(self) -> bytes:
        """What `pickle` keeps: no cache, and no PyMC model that can be built again."""
        import cloudpickle  # PyMC's models hold functions that the standard pickle cannot name

        state = {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }
        if self._model not in (None, DEFERRED) and is_as_made(self._model):
            state["_model"] = DEFERRED
        return cloudpickle.dumps(state)

    def __setstate__(self, state: bytes) -> None:
        with kept_warnings():  # they were given when the model was made
            vars(self).update(pickle.loads(state))

    @property
    def model(self) -> Any:
        """The PyMC model. After `load`, None for a model that had variables of your own."""
        if self._model is DEFERRED:
            from bayes_cmr.models.graph import to_pymc

            ((prefix, part),) = self._parts.items()
            self._model = to_pymc(part, prefix.removesuffix("::") or None)
        return self._model

    @cached_property
    def _estimability(self) -> dict[str, Estimability]:
        return {prefix: Estimability(part) for prefix, part in self._parts.items()}

    @property
    def _simulated(self) -> bool:
        return any(part.records.simulated for part in self._parts.values())

    def _prefix(self, part: str | None, purpose: str) -> str:
        """The prefix of the part that the user means."""
        names = [prefix.removesuffix("::") for prefix in self._parts]
        if part is None and len(names) == 1:
            return next(iter(self._parts))
        if part not in names:
            raise SpecError(f"{purpose} needs part= to be one of: {listing(names)}.")
        return list(self._parts)[names.index(part)]

    def _shown(self, prefix: str) -> str:
        return prefix if len(self._parts) > 1 else ""

    def _find(self, parameter: str, known: Mapping[str, list[str]]) -> tuple[str, str]:
        """The prefix and bare name of a parameter, from the names `known` in each part."""
        for prefix, names in known.items():
            for name in names:
                if parameter in (prefix + name, self._shown(prefix) + name):
                    return prefix, name
        shown = [self._shown(prefix) + name for prefix in known for name in known[prefix]]
        raise SpecError(f"This model has no parameter {parameter!r}. {suggest(parameter, shown)}")

    def _labelled(self, frame: pd.DataFrame) -> pd.DataFrame:
        return frame.assign(data="simulated") if self._simulated else frame

    def _joined(self, frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
        """Stack the parts' tables, with the variables first."""
        frame = stacked(
            [
                x.assign(parameter=self._shown(prefix) + x["parameter"])
                for prefix, x in frames.items()
            ]
        )
        own = next(iter(frames.values())).columns
        last = own[[name in (*RESERVED[1:], "posterior") for name in own].index(True) :]
        return self._labelled(frame[[*frame.columns.drop(last), *last]])

    def _estimates(self, prefix: str) -> pd.DataFrame:
        """The statistics of each entry of a part's table."""
        raise NotImplementedError

    def _coefficients(self, prefix: str) -> pd.DataFrame:
        """The statistics of each coefficient of a part."""
        raise NotImplementedError

    def _predicted(self, prefix: str, prediction: Prediction) -> pd.DataFrame:
        """The statistics of predicted probabilities."""
        raise NotImplementedError

    def _headline(self) -> str:
        raise NotImplementedError

    @cached_property
    def _summaries(self) -> dict[str, pd.DataFrame]:
        return {x: self._estimability[x].table.frame.join(self._estimates(x)) for x in self._parts}

    def summary(self) -> pd.DataFrame:
        """A row for each distinct value of each parameter, and of what derives from them.

        Returns
        -------
        DataFrame
            `parameter`; the variables that it depends on; `estimate` (posterior mean or MLE),
            `se`, and the 95% interval `lower` to `upper`; and `note`: ``fixed``, ``boundary``,
            ``near boundary``, ``confounded``, ``known alive`` or empty. A `Fit` adds `r_hat` and
            `ess` (bulk). Where a row stands for several cells, `covers` lists them. An individual
            covariate that would give more than 1,000 rows is shown at its mean: use `predict`
            for other values.
        """
        return self._joined(self._summaries)

    def coef(self) -> pd.DataFrame:
        """The coefficients, on the link scale and in the covariates' own units.

        A column of a design that repeats the others has no estimate, and the note ``aliased``.
        """
        frames = {}
        for prefix, part in self._parts.items():
            statistics, own = self._coefficients(prefix), []
            for name, component in part.components.items():
                terms = pd.DataFrame({"parameter": name, "term": component.block.labels})
                own.append(terms.join(statistics.iloc[component.columns].reset_index(drop=True)))
                if aliased := component.block.aliased:
                    own.append(
                        pd.DataFrame({"parameter": name, "term": aliased, "note": "aliased"})
                    )
            frames[prefix] = stacked(own).astype({"parameter": str})
        return self._joined(frames)

    def predict(self, parameter: str, newdata: Any = None) -> pd.DataFrame:
        """A parameter's probabilities at given values of its variables.

        Parameters
        ----------
        parameter : str
        newdata : DataFrame or dict
            A column for each variable of the formula. Time covariates and `trend` are looked up
            from `time` where they are left out. A new level of a random effect, such as an
            unseen year, is drawn from the effect's distribution.

        Returns
        -------
        DataFrame
            `newdata`, with `estimate`, `se`, `lower`, `upper` and `note`. A cell that the data
            do not reach under this formula has no estimate, and the note ``no data``.
        """
        known = {prefix: list(part.components) for prefix, part in self._parts.items()}
        prefix, name = self._find(parameter, known)
        component = self._parts[prefix].components[name]
        frame, values, unseen = prepare(component, newdata)
        values = values.settled(self._parts[prefix].implied(name, frame))
        statistics = self._predicted(prefix, (component, values, unseen)).set_axis(frame.index)
        statistics.loc[values.undetermined, ["estimate", "se", "lower", "upper"]] = np.nan
        statistics.loc[values.undetermined, "note"] = "no data"
        if (statistics["estimate"] > 1).any():
            raise SpecError(
                f"There the log link takes {name} above 1. Stay within the data's range."
            )
        frame = frame.rename(columns={x: f"{x}_" for x in statistics})
        return self._labelled(pd.concat([frame, statistics], axis=1))

    def plot(
        self, parameter: str = "phi", *, x: str | None = None, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw a parameter's estimates and 95% intervals.

        Parameters
        ----------
        parameter : str
            Any `parameter` of the summary.
        x : str, optional
            The variable for the horizontal axis. By default time, or else a covariate.
        ax : matplotlib.axes.Axes, optional
        """
        from bayes_cmr.plots.estimates import plot_parameter

        return plot_parameter(self, parameter, x, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, its data and its specification to one NetCDF file, for `load`."""
        from bayes_cmr.inference.storage import save

        save(self, path)

    def _require_comparable(self, other: "Result") -> None:
        """Refuse a result whose likelihood is of something else."""
        if not isinstance(other, Result) or len(self._parts) != len(other._parts):
            raise SpecError("Only results of fit or mle with the same parts can be compared.")
        for a, b in zip(self._parts.values(), other._parts.values(), strict=True):
            if conditioning(a) != conditioning(b):
                raise SpecError(
                    f"These likelihoods cannot be compared: one is of {conditioning(a)}, and the "
                    f"other of {conditioning(b)}. Fit models of one kind to one data set."
                )
            if fingerprint(a) != fingerprint(b):
                raise SpecError(
                    "These results are for different data, so their likelihoods cannot be "
                    "compared. Fit every model to the same animals and occasions."
                )

    def _heading(self) -> list[str]:
        lines = []
        for prefix, part in self._parts.items():
            terms = []
            for name in part.components:
                spec = part.specs[name]
                text = spec.formula if isinstance(spec, Param) else f"= {spec}"
                terms.append(f"{name} {'from your model' if isinstance(spec, External) else text}")
            data = "simulated data" if part.records.simulated else None
            title = " of ".join(filter(None, [f"{self._title}: {prefix}{part.family}", data]))
            lines.append(f"{title} ({', '.join(terms)})")
        return [*lines, self._headline()]

    def _display(self) -> pd.DataFrame:
        frame = self.summary().drop(columns="data", errors="ignore")
        own = [name for name in frame if name not in RESERVED]
        frame[own] = frame[own].astype(object).map(lambda x: "" if pd.isna(x) else x)
        frame[own] = frame[own].map(lambda x: f"{x:g}" if isinstance(x, float) else x)
        return (
            frame.assign(ess=frame["ess"].round().astype("Int64").astype(object).fillna(""))
            if "ess" in frame
            else frame
        )

    def __repr__(self) -> str:
        table = self._display().to_string(
            index=False, max_rows=80, na_rep="", float_format="{:.3f}".format
        )
        return "\n".join([*self._heading(), table])

    def _repr_html_(self) -> str:
        heading = "<br>".join(map(html.escape, self._heading()))
        table = self._display().to_html(
            index=False, max_rows=80, na_rep="", float_format="{:.3f}".format
        )
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{heading}</p>{table}</div>'
