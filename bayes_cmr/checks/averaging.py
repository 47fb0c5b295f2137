"""Estimates averaged over models."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_cmr.arrays import Array
from bayes_cmr.checks import matching
from bayes_cmr.checks.comparison import compare
from bayes_cmr.design.values import Quantity
from bayes_cmr.errors import SpecError, suggest
from bayes_cmr.inference.maximum import MLE
from bayes_cmr.inference.posterior import Fit
from bayes_cmr.inference.table import named, stacked
from bayes_cmr.models.part import Part

_TAIL = 0.025
_Z = float(special.ndtri(1 - _TAIL))


@dataclass(frozen=True)
class Contribution:
    """What one model says of one quantity."""

    part: Part
    quantity: Quantity
    weight: float
    #: The quantity's rows of the summary; and for a posterior, (draws, rows).
    summary: pd.DataFrame
    draws: Array | None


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


def _averaged(name: str, models: Sequence[Contribution]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The cells of one quantity, and their statistics."""
    variables = {x for model in models for x in matching.cells_of(model.quantity)}
    tables = [matching.cells_in_use(x.part, x.quantity, variables) for x in models]
    cells, rows = matching.matched(tables, "outer")
    if not (rows >= 0).all(axis=0).any():
        raise SpecError(
            f"These models report {name} at different values of a variable, so it cannot be "
            "averaged. Combine their predict() tables with classical.model_average, or average "
            "something else with parameter=."
        )
    shares = np.array([model.weight for model in models])[:, None] * (rows >= 0)
    # Where only models of no weight have a cell, they count equally.
    weights = np.where(shares.any(axis=0), shares, rows >= 0)
    weights = weights / weights.sum(axis=0)
    summaries = [x.summary.iloc[own] for x, own in zip(models, rows, strict=True)]
    draws = [x.draws[:, own] for x, own in zip(models, rows, strict=True) if x.draws is not None]
    statistics = _mixture(draws, weights) if draws else _unconditional(summaries, weights)
    notes = {"note": _notes(summaries, weights), "model_weight": shares.sum(axis=0)}
    return named(name, cells), pd.DataFrame(statistics | notes)


def _contributions(
    result: Fit | MLE, prefix: str, weight: float, c_hat: float
) -> dict[str, Contribution]:
    part, summary, draws = result._parts[prefix], result._summaries[prefix], None
    if isinstance(result, Fit):
        draws = result._draws(prefix).reshape(-1, len(summary))
    elif c_hat != 1:
        summary = result._estimates(prefix, c_hat)
    found, start = {}, 0
    for quantity in part.quantities:
        own, start = slice(start, start + len(quantity.rows)), start + len(quantity.rows)
        found[quantity.name] = Contribution(
            part, quantity, weight, summary.iloc[own], None if draws is None else draws[:, own]
        )
    return found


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
    prefixes = {key: result._prefix(part, "average") for key, result in results.items()}
    matching.require_same_terms({key: results[key]._parts[x] for key, x in prefixes.items()})
    having: dict[str, dict[Any, Contribution]] = {}
    for key, result in results.items():
        for name, own in _contributions(result, prefixes[key], weight[key], c_hat).items():
            having.setdefault(name, {})[key] = own
    if parameter is not None and parameter not in having:
        raise SpecError(f"No model has a parameter {parameter!r}. {suggest(parameter, having)}")
    frames = []
    for name in having if parameter is None else [parameter]:
        matching.require_same_meaning(name, {key: x.part for key, x in having[name].items()})
        frames.append(_averaged(name, list(having[name].values())))
    cells, statistics = zip(*frames, strict=True)
    return result._labelled(pd.concat([stacked(cells), stacked(statistics)], axis=1))
