"""The statistics of several models, blended by their weights into one table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from bayes_cmr.arrays import Array

_TAIL = 0.025
_Z = float(special.ndtri(1 - _TAIL))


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
    least |= dict.fromkeys(["fixed", "known alive", "average year", "new level"], 1 - 1e-9)
    return np.select(
        [(weights * (notes == note)).sum(axis=0) > x for note, x in least.items()], list(least), ""
    )


def blend(found: Sequence[tuple[pd.DataFrame, Array | None]], model_weights: Array) -> pd.DataFrame:
    """From each model's statistics and any draws. An `estimate` of NaN is a cell it lacks."""
    says = np.array([summary["estimate"].notna() for summary, _ in found])
    shares, orphans = model_weights[:, None] * says, ~says.any(axis=0)
    # Where only models of no weight have a cell, they count equally.
    weights = np.where(shares.any(axis=0), shares, says | orphans)
    weights = weights / weights.sum(axis=0)
    summaries = [summary.fillna({"estimate": 0.0}) for summary, _ in found]
    draws = [own for _, own in found if own is not None]
    table = pd.DataFrame(_mixture(draws, weights) if draws else _unconditional(summaries, weights))
    table[orphans] = np.nan
    notes = np.where(orphans, "no data", _notes(summaries, weights))
    return table.assign(note=notes, model_weight=shares.sum(axis=0))
