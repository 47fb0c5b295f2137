"""Estimates averaged over models."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_cmr.arrays import Array
from bayes_cmr.errors import SpecError, suggest
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.inference.estimates import Estimates
from bayes_cmr.inference.maximum import Maximum
from bayes_cmr.inference.posterior import Posterior
from bayes_cmr.inference.reported import named, stacked
from bayes_cmr.results import matching
from bayes_cmr.results.comparison import compare
from bayes_cmr.results.fit import Fit
from bayes_cmr.results.mle import MLE
from bayes_cmr.results.parts import chosen, labelled

_TAIL = 0.025
_Z = float(special.ndtri(1 - _TAIL))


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


def _mixture(draws: Sequence[Array], weights: Array) -> dict[str, Array]:
    """The statistics of a mixture of posteriors. `weights` is (models, cells)."""
    values = np.concatenate(draws)
    sizes = np.array([len(x) for x in draws])
    share = np.repeat(weights / sizes[:, None], sizes, axis=0)
    # Measured from one of the draws, a value that never changes stays exact.
    origin = values[share.argmax(axis=0), np.arange(values.shape[1])]
    mean = origin + (share * (values - origin)).sum(axis=0)
    lower, upper = np.quantile(
        values, [_TAIL, 1 - _TAIL], axis=0, weights=share, method="inverted_cdf"
    )
    se = np.sqrt((share * (values - mean) ** 2).sum(axis=0))
    return {"estimate": mean, "se": se, "lower": lower, "upper": upper}


def _upper_limit(estimate: Array, lower: Array, upper: Array, weights: Array) -> Array:
    """The value above which the models' weighted tail areas add up to `_TAIL`.

    Each model's tail area is normal on either side of its estimate, and passes through its own
    limits. So the result lies between the models' limits. All arrays are (models, cells).
    """

    def area_above(x: Array) -> Array:
        reach = np.where(x >= estimate, upper - estimate, estimate - lower)
        z = _Z * (x - estimate) / np.maximum(reach, 1e-300)
        return (weights * special.ndtr(-z)).sum(axis=0)

    used = weights > 0
    low = np.where(used, upper, np.inf).min(axis=0)
    high = np.where(used, upper, -np.inf).max(axis=0)
    with np.errstate(all="ignore"):
        # Bisection on a scale that is logarithmic far out, where an open interval ends.
        inner, outer = (np.arcsinh(np.clip(x, -1e300, 1e300)) for x in (low, high))
        for _ in range(64):
            middle = (inner + outer) / 2
            short = area_above(np.sinh(middle)) > _TAIL
            inner, outer = np.where(short, middle, inner), np.where(short, outer, middle)
        return np.where(outer > 690, np.inf, np.clip(np.sinh(outer), low, high))


def _unconditional(summaries: Sequence[pd.DataFrame], weights: Array) -> dict[str, Array]:
    """The statistics of a weighted mean of MLEs. `weights` is (models, cells)."""
    estimate, se, lower, upper = (
        np.array([frame[name] for frame in summaries], dtype=float)
        for name in ("estimate", "se", "lower", "upper")
    )
    # The value of a confounded size is arbitrary, and may be vast: give a rare one no say.
    arbitrary = np.isnan(lower)
    limitless = (weights * arbitrary).sum(axis=0) > _TAIL
    weights = np.where(arbitrary & ~limitless, 0, weights)
    weights = weights / weights.sum(axis=0)
    mean = (weights * estimate).sum(axis=0)
    variance = (weights * (np.nan_to_num(se) ** 2 + (estimate - mean) ** 2)).sum(axis=0)
    lacks_se = (weights * np.isnan(se)).sum(axis=0) > _TAIL
    lower, upper = (np.where(arbitrary, estimate, x) for x in (lower, upper))
    low = np.minimum(-_upper_limit(-estimate, -upper, -lower, weights), mean)
    high = np.maximum(_upper_limit(estimate, lower, upper, weights), mean)
    return {
        "estimate": mean,
        "se": np.where(lacks_se, np.nan, np.sqrt(variance)),
        "lower": np.where(limitless, np.nan, low),
        "upper": np.where(limitless, np.nan, high),
    }


def _notes(summaries: Sequence[pd.DataFrame], weights: Array) -> Array:
    """A doubt that models of some weight have; or what all the models say."""
    notes = np.array([frame["note"] for frame in summaries])
    least = dict.fromkeys(["confounded", "boundary", "near boundary"], _TAIL)
    least |= dict.fromkeys(["fixed", "known alive"], 1 - 1e-9)
    return np.select(
        [(weights * (notes == note)).sum(axis=0) > x for note, x in least.items()], list(least), ""
    )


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
            "averaged. Combine their predict() tables with classical.model_average, or average "
            "something else with parameter=."
        )
    shares = np.array([model.weight * says[key] for key, model in models.items()])
    # Where only models of no weight have a cell, they count equally.
    weights = np.where(shares.any(axis=0), shares, list(says.values()))
    weights = weights / weights.sum(axis=0)
    summaries = [summary.fillna({"estimate": 0.0}) for summary, _ in found.values()]
    draws = [own for _, own in found.values() if own is not None]
    statistics = _mixture(draws, weights) if draws else _unconditional(summaries, weights)
    notes = {"note": _notes(summaries, weights), "model_weight": shares.sum(axis=0)}
    return named(name, cells), pd.DataFrame(statistics | notes)


def _candidate(own: Estimates, weight: float, c_hat: float) -> Candidate:
    summary, draws = own.summary, None
    if isinstance(own, Posterior):
        draws = own.draws().reshape(-1, len(summary))
    elif isinstance(own, Maximum) and c_hat != 1:
        summary = summary.assign(**own.statistics(c_hat))
    return Candidate(own.compiled, weight, summary, draws)


def average(
    results: Mapping[Any, Fit | MLE],
    criterion: str | None = None,
    *,
    parameter: str | None = None,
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
    models = {key: _candidate(own, weight[key], c_hat) for key, own in parts.items()}
    names = list(
        dict.fromkeys(x.name for model in models.values() for x in model.compiled.quantities)
    )
    if parameter is not None and parameter not in names:
        raise SpecError(f"No model has a parameter {parameter!r}. {suggest(parameter, names)}")
    frames = [_averaged(name, models) for name in names if parameter in (None, name)]
    cells, statistics = zip(*frames, strict=True)
    return labelled(
        next(iter(results.values())).parts, pd.concat([stacked(cells), stacked(statistics)], axis=1)
    )
