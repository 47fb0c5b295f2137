"""What a plot of one parameter shows: its reported cells, or curves along a covariate."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_cmr.arrays import distinct_rows
from bayes_cmr.design.param import variables_of
from bayes_cmr.design.values import Quantity
from bayes_cmr.errors import SpecError, suggest
from bayes_cmr.hmm.submodel import Submodel
from bayes_cmr.inference.estimates import Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A covariate with more values than this cannot be told by colours, and takes the axis.
_MOST_GROUPS = 12
_STATISTICS = ["estimate", "lower", "upper", "note"]


def _reported(own: Estimates, name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The variables and the statistics of each cell."""
    summary, quantity = own.summary[own.summary["parameter"] == name], own.compiled.quantity(name)
    if quantity is None:
        return summary[["covers"]].rename(columns={"covers": "product"}), summary[_STATISTICS]
    if quantity.cells is None:
        return quantity.rows, summary[_STATISTICS]
    return quantity.cells.drop(columns="_row"), summary[_STATISTICS].iloc[quantity.cells["_row"]]


def _curves(own: Estimates, submodel: Submodel, x: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Predictions along a covariate, for each group. Other numbers are held central."""
    cells = submodel.cells[submodel.outer + (submodel.grouped if x in submodel.grouped else [])]
    others = cells.drop(columns=x)
    if x in submodel.grouped:  # what it was looked up by matters only if the formula names it
        needs = submodel.multinomial.needs if submodel.multinomial else ()
        others = others[[n for n in others if n in {*variables_of(submodel.design.spec), *needs}]]
    for name in others:
        if (
            others[name].dtype.kind in "iuf"
            and others[name].nunique() > 3
            and not submodel.layout.is_timed(name)
        ):
            others[name] = submodel.averaged.get(name, float(f"{others[name].median():.4g}"))
    if submodel.layout.is_timed(x):
        others = others.drop(columns="time", errors="ignore")
    others = others.iloc[distinct_rows(others)[1]]
    if len(others) > 6 and "time" in others:
        others = others[others["time"] == others["time"].sort_values().iloc[len(others) // 2]]
    grid = np.linspace(cells[x].min(), cells[x].max(), 60)
    frame = others.iloc[np.repeat(np.arange(len(others)), len(grid))].assign(
        **{x: np.tile(grid, len(others))}
    )
    frame = own.predict(submodel.name, frame.reset_index(drop=True)).assign(note="")
    return frame[[name for name in submodel.variables if name in frame]], frame[_STATISTICS]


def _survival_curve(quantity: Quantity, rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each value at the end of its interval, after a start at 1."""
    cells, x = quantity.rows, quantity.rows.columns[-1]
    starts = cells[cells[x] == cells[x].iloc[0]]
    ones = pd.DataFrame(dict(estimate=1.0, lower=1.0, upper=1.0), index=starts.index)
    return pd.concat([starts, cells.assign(**{x: quantity.ends})]), pd.concat([ones, rows]).assign(
        note=""
    )


def _axis_variable(cells: pd.DataFrame, submodel: Submodel | None) -> str | None:
    numbers = [x for x in cells if cells[x].dtype.kind in "iuf"]
    averaged = list(submodel.averaged) if submodel else []
    own = [x for x in numbers if submodel and x in submodel.layout.covariates]
    choices = [x for x in own if cells[x].nunique() > _MOST_GROUPS]
    choices += [x for x in ("time", "age", "cohort", "move") if x in cells] + averaged
    choices += sorted(numbers, key=lambda x: -cells[x].nunique()) + list(cells)
    return choices[0] if choices else None


def plot_parameter(
    own: Estimates, name: str, x: str | None, ax: "Axes | None", title: tuple[str, str]
) -> "Figure":
    """`Result.plot`, for one part."""
    from bayes_cmr.plots.estimates import plot_estimates  # Matplotlib is slow to import

    submodel, labels = own.compiled.submodels.get(name), own.compiled.family.labels
    cells, rows = _reported(own, name)
    if x is not None and x not in cells:
        raise SpecError(f"{name} does not depend on {x!r}. {suggest(x, cells)}")
    x, smooth = x or _axis_variable(cells, submodel) or "", False
    if (quantity := own.compiled.quantity(name)) and quantity.ends is not None:
        (cells, rows), x, smooth = _survival_curve(quantity, rows), cells.columns[-1], True
    elif not x:
        cells = cells.assign(**{x: name})
    elif submodel and x != "age" and x in submodel.design.continuous:
        (cells, rows), smooth = _curves(own, submodel, x), True
    probability = bool(own.estimability.table.probability[own.summary["parameter"] == name].all())
    label = f"{labels[name]} ({name})" if name in labels else name
    return plot_estimates(
        cells, rows, x, ax, smooth=smooth, probability=probability, label=label, title=title
    )
