"""Estimates averaged over models."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_cmr.arrays import Array
from bayes_cmr.checks.comparison import compare
from bayes_cmr.classical.information import model_average
from bayes_cmr.design.values import Quantity
from bayes_cmr.errors import SpecError
from bayes_cmr.inference.maximum import MLE
from bayes_cmr.inference.posterior import Fit
from bayes_cmr.inference.table import named, stacked
from bayes_cmr.models.report import in_order


def matched(quantities: Sequence[Quantity]) -> tuple[pd.DataFrame, Array]:
    """The cells that any of the quantities tells apart, and each one's row for each of those."""
    joined = pd.DataFrame({"_all": [0]})
    for k, quantity in enumerate(quantities):
        cells = quantity.cells
        if cells is None:
            cells = quantity.rows.assign(_row=range(len(quantity.rows)))
        joined = joined.merge(cells.rename(columns={"_row": f"_row{k}"}).assign(_all=0))
    rows = [f"_row{k}" for k in range(len(quantities))]
    cells = joined.drop(columns=["_all", *rows])
    order = in_order(cells) if all(x.cells is not None for x in quantities) else slice(None)
    cells = cells.astype({x: object for x in cells if cells[x].dtype.kind not in "iuf"})
    return cells.iloc[order].reset_index(drop=True), joined[rows].to_numpy()[order].T


def _mixture(draws: Sequence[Array], weights: Array) -> dict[str, Array]:
    values = np.concatenate(draws)
    share = np.concatenate(
        [np.full(len(x), w / len(x)) for x, w in zip(draws, weights, strict=True)]
    )
    mean = values[0] + share @ (values - values[0])
    ends = np.quantile(values, [0.025, 0.975], axis=0, weights=share, method="inverted_cdf")
    return {
        "estimate": mean,
        "se": np.sqrt(share @ (values - mean) ** 2),
        "lower": ends[0],
        "upper": ends[1],
    }


def _unconditional(
    frames: Sequence[pd.DataFrame], weights: Array, probability: bool
) -> dict[str, Array]:
    estimates, ses = (np.array([frame[name] for frame in frames]) for name in ("estimate", "se"))
    mean, se = model_average(estimates, np.nan_to_num(ses), weights)
    room = mean * (1 - mean) if probability else mean
    reach = np.outer([-1, 1], special.ndtri(0.975) * se / np.where(room > 0, room, 1))
    with np.errstate(divide="ignore", over="ignore"):
        ends = special.expit(special.logit(mean) + reach) if probability else mean * np.exp(reach)
    # Where a model has no SE, only its own profile interval is safe to go by.
    unsure = np.isnan(ses) & (weights[:, None] > 0.025)
    own = [np.where(unsure, [frame[name] for frame in frames], mean) for name in ("lower", "upper")]
    lower, upper = np.minimum(ends[0], own[0].min(axis=0)), np.maximum(ends[1], own[1].max(axis=0))
    return {
        "estimate": mean,
        "se": np.where(unsure.any(axis=0), np.nan, se),
        "lower": lower,
        "upper": upper,
    }


def average(
    results: Mapping[Any, Fit | MLE],
    criterion: str | None = None,
    *,
    c_hat: float = 1.0,
    part: str | None = None,
) -> pd.DataFrame:
    """Average each parameter over models, with the weights of `compare`.

    Fits give the mixture of their posteriors. MLEs give the weighted mean with its unconditional
    standard error, which includes the spread among the models and is inflated by `c_hat`.

    Parameters
    ----------
    results, criterion, c_hat, part
        As for `compare`.

    Returns
    -------
    DataFrame
        Like a summary, with a row for each cell that any model tells apart. A parameter that only
        some models have is averaged over those, and `model_weight` is their share of the whole.
    """
    weight = compare(results, criterion, c_hat=c_hat, part=part)["weight"].to_dict()
    having: dict[str, list[tuple[float, Quantity, pd.DataFrame, Any]]] = {}
    for key, result in results.items():
        prefix, start = result._prefix(part, "average"), 0
        summary = result._summaries[prefix]
        draws = result._draws(prefix).reshape(-1, len(summary)) if isinstance(result, Fit) else None
        summary = summary.assign(se=summary["se"] * np.sqrt(c_hat))
        for quantity in result._parts[prefix].quantities:
            own, start = slice(start, start + len(quantity.rows)), start + len(quantity.rows)
            entry = (
                weight[key],
                quantity,
                summary.iloc[own],
                None if draws is None else draws[:, own],
            )
            having.setdefault(quantity.name, []).append(entry)
    frames = []
    for name, entries in having.items():
        shares, quantities, summaries, draws = zip(*entries, strict=True)
        weights = (
            np.array(shares) / sum(shares) if sum(shares) else np.full(len(shares), 1 / len(shares))
        )
        cells, rows = matched(quantities)
        if not len(cells):
            raise SpecError(
                f"These models report {name} at different values of a covariate, so it cannot be "
                "averaged. Combine their predict() tables with classical.model_average."
            )
        tables = [frame.iloc[own] for frame, own in zip(summaries, rows, strict=True)]
        if draws[0] is None:
            statistics = _unconditional(tables, weights, quantities[0].probability)
        else:
            statistics = _mixture([x[:, own] for x, own in zip(draws, rows, strict=True)], weights)
        notes = np.array([frame["note"] for frame in tables])
        kinds = {"confounded": 0.025, "boundary": 0.025, "fixed": 1 - 1e-9}
        note = np.select(
            [weights @ (notes == x) > least for x, least in kinds.items()], list(kinds), ""
        )
        frames.append(
            (
                named(name, cells),
                pd.DataFrame({**statistics, "note": note, "model_weight": sum(shares)}),
            )
        )
    table = pd.concat([stacked(x) for x in zip(*frames, strict=True)], axis=1)
    return result._labelled(table)
