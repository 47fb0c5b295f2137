"""Estimates averaged over models."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.classical.information import shared_c_hat
from bayes_cmr.errors import SpecError, suggest
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.inference.estimates import Estimates
from bayes_cmr.inference.maximum import Maximum
from bayes_cmr.inference.posterior import Posterior
from bayes_cmr.inference.reported import named, stacked
from bayes_cmr.results import matching
from bayes_cmr.results.blending import blend
from bayes_cmr.results.comparison import compare
from bayes_cmr.results.fit import Fit
from bayes_cmr.results.mle import MLE
from bayes_cmr.results.parts import chosen, labelled


@dataclass(frozen=True)
class Candidate:
    """One of the models, with its weight and its estimates."""

    compiled: CompiledModel
    weight: float
    summary: pd.DataFrame
    #: For a posterior, (draws, rows of the summary).
    draws: Array | None

    def at(self, name: str, cells: pd.DataFrame, rows: Array) -> tuple[pd.DataFrame, Array | None]:
        """The statistics and draws of cells that are these `rows` of a quantity.

        Where the row is -1 they are those of the value that the model implies, or else NaN.
        """
        own, implied = rows >= 0, self.compiled.implied(name, cells)
        places = np.flatnonzero(self.summary["parameter"] == name)[rows[own]]
        summary = pd.DataFrame(dict.fromkeys(["estimate", "lower", "upper"], implied))
        summary = summary.assign(se=0.0, note="fixed")
        summary.loc[own] = self.summary.iloc[places][summary.columns].set_axis(summary.index[own])
        if self.draws is None:
            return summary, None
        draws = np.tile(np.nan_to_num(implied), (len(self.draws), 1))
        draws[:, own] = self.draws[:, places]
        return summary, draws


def _averaged(name: str, models: Mapping[Any, Candidate]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The cells of one quantity, and their statistics."""
    having = {key: own for key, model in models.items() if (own := model.compiled.quantity(name))}
    matching.require_same_meaning(name, {key: models[key].compiled for key in having})
    variables = {x for quantity in having.values() for x in matching.cells_of(quantity)}
    tables = [
        matching.cells_in_use(models[key].compiled, x, variables) for key, x in having.items()
    ]
    cells, rows = matching.matched(tables, "outer")
    rows_of, none = dict(zip(having, rows, strict=True)), np.full(len(cells), -1)
    found = {key: x.at(name, cells, rows_of.get(key, none)) for key, x in models.items()}
    says = {key: summary["estimate"].notna().to_numpy() for key, (summary, _) in found.items()}
    if not np.all([says[key] for key in having], axis=0).any():
        raise SpecError(
            f"These models report {name} at different values of a variable, so it cannot be "
            "averaged as it is. Give the values to average at in newdata=, with parameter=."
        )
    weights = np.array([model.weight for model in models.values()])
    return named(name, cells), blend(list(found.values()), weights)


def _predicted(
    name: str, newdata: Any, parts: Mapping[Any, Estimates], weight: Mapping[Any, float]
) -> pd.DataFrame:
    having = {key: own for key, own in parts.items() if name in own.compiled.submodels}
    if not having:
        known = [x for own in parts.values() for x in own.compiled.submodels]
        raise SpecError(
            "With newdata, parameter= must name one that takes a formula. "
            + suggest(name, dict.fromkeys(known))
        )
    matching.require_same_meaning(name, {key: own.compiled for key, own in having.items()})
    found = []
    for own in having.values():
        draws = (
            own.draws_at(*own.cells_at(name, newdata)[1:]) if isinstance(own, Posterior) else None
        )
        found.append((own.predict(name, newdata), draws))
    first = found[0][0]
    if any(len(table) != len(first) for table, _ in found):
        raise SpecError(f"These models give {name} different outcomes. Name each one in newdata.")
    statistics = blend(found, np.array([weight[key] for key in having]))
    return first.assign(**statistics.set_axis(first.index))


def _candidate(own: Estimates, weight: float) -> Candidate:
    draws = own.draws().reshape(-1, len(own.summary)) if isinstance(own, Posterior) else None
    return Candidate(own.compiled, weight, own.summary, draws)


def average(
    results: Mapping[Any, Fit | MLE],
    criterion: str | None = None,
    *,
    parameter: str | None = None,
    newdata: Any = None,
    weights: str = "akaike",
    c_hat: float = 1.0,
    part: str | None = None,
) -> pd.DataFrame:
    """Average each parameter over models.

    Fits give the mixture of their posteriors. MLEs give the weighted mean with its unconditional
    standard error, which includes the spread among the models; the interval is the one that
    leaves 2.5% of the models' weighted tail areas on each side. `c_hat` inflates both.

    Parameters
    ----------
    results, criterion, c_hat, part
        As for `compare`.
    parameter : str, optional
        Average only this one.
    newdata : DataFrame or dict, optional
        With `parameter`: average each model's `predict` at these values of the variables.
    weights : {"akaike", "stacking"}
        Akaike's weights come from AICc, or for fits from LOO (pseudo-BMA). Stacking is for fits.
        It suits prediction, but gives a good model no weight if another resembles it.

    Returns
    -------
    DataFrame
        Like a summary, with a row for each cell that any model tells apart. A cell that only
        some models have is averaged over those, and `model_weight` is their share of the whole.

    Raises
    ------
    SpecError
        If a name does not mean the same in every model, as when their units of time differ.
    """
    ranking = compare(results, criterion, c_hat=c_hat, part=part)
    bayesian = "akaike_weight" in ranking
    if weights != "akaike" and not (bayesian and weights == "stacking"):
        raise SpecError(f'weights must be "akaike" or, for fits, "stacking", not {weights!r}.')
    weight = ranking["akaike_weight" if bayesian and weights == "akaike" else "weight"].to_dict()
    parts = {key: x.parts[chosen(x.parts, part, "average")] for key, x in results.items()}
    matching.require_same_terms({key: own.compiled for key, own in parts.items()})
    c_hat, first = shared_c_hat(results.values(), c_hat), next(iter(results.values()))
    parts = {key: x.inflated(c_hat) if isinstance(x, Maximum) else x for key, x in parts.items()}
    if newdata is not None:
        return labelled(first.parts, _predicted(str(parameter), newdata, parts, weight))
    models = {key: _candidate(own, weight[key]) for key, own in parts.items()}
    names = list(
        dict.fromkeys(x.name for model in models.values() for x in model.compiled.quantities)
    )
    if parameter is not None and parameter not in names:
        raise SpecError(f"No model has a parameter {parameter!r}. {suggest(parameter, names)}")
    frames = [_averaged(name, models) for name in names if parameter in (None, name)]
    cells, statistics = zip(*frames, strict=True)
    return labelled(first.parts, pd.concat([stacked(cells), stacked(statistics)], axis=1))
