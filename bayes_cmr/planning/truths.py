"""Setting each estimate of a simulated study beside its true value."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.design.values import Quantity
from bayes_cmr.errors import SpecError
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.inference.estimates import Estimates
from bayes_cmr.inference.surface import Surface
from bayes_cmr.planning.simulation import Truth
from bayes_cmr.results.matching import cells_in_use, cells_of, matched

COLUMNS = ["parameter", "cell", "truth", "estimate", "lower", "upper", "note"]


def _true_values(compiled: CompiledModel, quantity: Quantity, truth: Truth) -> pd.Series:
    """For each row, the mean of the true cells that it stands for; NaN if there are none."""
    name, values = quantity.name, pd.Series(np.nan, index=range(len(quantity.rows)))
    real = truth.compiled.quantity(name)
    if real is not None and compiled.meaning(name) == truth.compiled.meaning(name):
        variables = {*cells_of(quantity), *cells_of(real)}
        tables = [
            cells_in_use(compiled, quantity, variables),
            cells_in_use(truth.compiled, real, variables),
        ]
        ours, theirs = matched(tables)[1]
        values.update(pd.Series(truth.values(name)[theirs]).groupby(ours).mean())
    return values


def _true_coefficients(compiled: CompiledModel, truth: Truth) -> dict[tuple[str, str], float]:
    """By parameter and term, where the fitted model has the true one's terms and link."""
    known: dict[tuple[str, str], float] = {}
    for name in compiled.submodels.keys() & truth.compiled.submodels.keys():
        fitted, real = compiled.submodels[name].design, truth.compiled.submodels[name]
        same = (fitted.labels, fitted.link) == (real.design.labels, real.design.link)
        if same and compiled.meaning(name) == truth.compiled.meaning(name):
            values = truth.beta[real.columns]
            known |= {(name, term): x for term, x in zip(fitted.labels, values, strict=True)}
    return known


def against(result: Estimates, truth: Truth) -> list[list[Any]]:
    """Each estimate beside its true value."""
    compiled, summary = result.compiled, result.summary
    values = [
        x for quantity in compiled.quantities for x in _true_values(compiled, quantity, truth)
    ]
    labels = [label for quantity in compiled.quantities for label in quantity.labels]
    estimates = summary.iloc[: len(values)].assign(cell=labels, truth=values)
    known = _true_coefficients(compiled, truth)
    coefficients = result.coefficients()
    keys = zip(coefficients["parameter"], coefficients["term"], strict=True)
    rows = estimates[estimates["note"] != "fixed"][COLUMNS].to_numpy().tolist()
    if len(coefficients):
        coefficients = coefficients.assign(truth=[known.get(key, np.nan) for key in keys])
        coefficients = coefficients.assign(parameter=coefficients["parameter"] + "_coef")
        rows += coefficients.rename(columns={"term": "cell"})[COLUMNS].to_numpy().tolist()
    return rows


def require_rising_classes(truth: Truth) -> None:
    """Estimates have their hidden classes in order, so they can be set only beside such truths."""
    users = [x for x in truth.compiled.submodels.values() if "mixture" in x.variables]
    if truth.compiled.specification.classes and users:
        quantity = users[0].quantities[0]
        cells = cells_of(quantity)
        values = pd.Series(quantity.compute(truth.beta)[cells["_row"]])
        if (values.groupby(cells["mixture"].to_numpy()).mean().diff() < 0).any():
            raise SpecError(f"Number the true classes by {quantity.name}, with the lowest first.")


def require_same_labels(result: Estimates, truth: Truth) -> None:
    """Refuse estimates that would be far nearer the truth if two states swapped their labels."""
    compiled, table = result.compiled, result.estimability.table
    if compiled.specification.classes or not compiled.assembly.process.several_peaks:
        return
    values = np.concatenate([_true_values(compiled, x, truth) for x in compiled.quantities])
    values[result.estimability.confounded[: len(values)]] = np.nan
    twins = table.compute(Surface(compiled).twins())
    estimates = np.vstack([result.summary["estimate"], twins])[:, : len(values)]
    own, *others = np.nansum((estimates - values) ** 2, axis=1)
    if min(others) < own / 10 - 0.01:
        raise SpecError(
            "Two states can swap their labels, and estimates put first the one in which the first "
            "parameter that differs is lower. Give the true values in that order."
        )
