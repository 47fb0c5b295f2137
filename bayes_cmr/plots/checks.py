"""Figures of goodness of fit, model comparison and simulation studies."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array, distinct_rows
from bayes_cmr.errors import SpecError, suggest
from bayes_cmr.plots.style import canvas, folded, label_ticks, legend, look, pyplot
from bayes_cmr.text import plain, short

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MEASURES = {
    "width": "Mean width of the 95% interval",
    "bias": "Bias",
    "rmse": "Root mean squared error",
    "coverage": "Coverage of the 95% interval",
    "power": "Power",
}
_TARGETS = {"bias": 0.0, "coverage": 0.95, "power": 0.8}


def _discrepancy(check: str, draws: Array, p_value: float, ax: "Axes") -> None:
    observed, replicated = draws.T
    if check == "overall" and np.ptp(observed):
        ax.scatter(observed, replicated, s=7, color="black", alpha=0.4, linewidths=0)
        ends = [draws.min(), draws.max()]
        ax.plot(ends, ends, color="0.4", linewidth=0.8)
        ax.set(xlabel="Observed Freeman-Tukey discrepancy", ylabel="Replicated")
    else:
        ax.hist(replicated, bins=25, color="0.75", label="replicated")
        ax.axvline(observed.mean(), color="black", label="observed")
        ax.set(xlabel="Statistic", ylabel="Replicates")
        ax.legend(fontsize="small")
    ax.set_title(f"{check.replace('_', ' ').capitalize()}: p = {p_value:.3f}", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)


def _residual_map(residuals: pd.DataFrame, ax: "Axes") -> None:
    values = residuals.to_numpy()
    reach = max(3.0, np.nanmax(np.abs(values)))
    image = ax.imshow(values, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
    ax.set_facecolor("0.85")
    for row, column in np.argwhere(np.abs(values) > 2) if max(values.shape) <= 40 else ():
        value = values[row, column]
        colour = "white" if abs(value) > 0.6 * reach else "black"
        ax.text(
            column,
            row,
            "+" if value > 0 else "\N{MINUS SIGN}",
            ha="center",
            va="center",
            color=colour,
        )
    label_ticks(ax.xaxis, list(residuals.columns), keep_last=True)
    label_ticks(ax.yaxis, list(residuals.index))
    ax.set(
        xlabel=str(residuals.columns.name).capitalize(),
        ylabel=str(residuals.index.name).capitalize(),
    )
    ax.set_title("Residuals (signed where beyond 2)", fontsize="medium")
    ax.figure.colorbar(image, ax=ax)


def plot_gof(
    draws: dict[str, Array],
    p_values: pd.Series,
    residuals: pd.DataFrame,
    simulated: bool,
    check: str | None,
    ax: "Axes | None",
) -> "Figure":
    """`draws` are by check, (draws, 2): the observed and the replicated statistic."""
    panels = ["overall", "residuals", *list(draws)[1:]]
    if check is not None and check not in panels:
        raise SpecError(f"There is no check {check!r}. {suggest(check, panels)}")
    if check is None and ax is None:
        aimed = panels[2:]
        figure = pyplot().figure(figsize=(10, 7 if aimed else 4.2), layout="constrained")
        bands = figure.subfigures(
            1 + bool(aimed), 1, height_ratios=[3, 2][: 1 + bool(aimed)], squeeze=False
        )
        axes = list(bands[0, 0].subplots(1, 2, width_ratios=[4, 5]))
        axes += list(bands[1, 0].subplots(1, len(aimed), squeeze=False)[0]) if aimed else []
    else:
        figure, ax = canvas(ax, (5.5, 4.2))
        panels, axes = [check or "overall"], [ax]
    for panel, own in zip(panels, axes, strict=True):
        if panel == "residuals":
            _residual_map(residuals, own)
        else:
            _discrepancy(panel, draws[panel], p_values[panel], own)
    if simulated:
        axes[0].set_title(f"{axes[0].get_title()} (simulated data)", fontsize="medium")
    return figure


def plot_comparison(table: pd.DataFrame, *, ax: "Axes | None" = None) -> "Figure":
    """Draw how far each model is behind the best, with its weight.

    Parameters
    ----------
    table : DataFrame
        From `compare`. For fits, bars show two standard errors of each difference.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(table, pd.DataFrame) or not {"delta", "weight"} <= set(table):
        raise SpecError("plot_comparison takes the table that compare returns.")
    figure, ax = canvas(ax, (7, 1.4 + 0.35 * len(table)))
    place = np.arange(len(table))
    spread = 2 * table["delta_se"] if "delta_se" in table else None
    ax.errorbar(table["delta"], place, xerr=spread, fmt="o", color="black", linewidth=1.2)
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_yticks(place, [folded(name, 45) for name in table.index])
    ax.set_ylim(len(table) - 0.5, -0.5)
    weights = ax.secondary_yaxis("right")
    weights.set_yticks(place, [f"{weight:.2f}" for weight in table["weight"]])
    weights.set_ylabel("Stacking weight" if "elpd" in table else "Akaike weight")
    unit = (
        "elpd, \N{PLUS-MINUS SIGN} 2 SE"
        if "elpd" in table
        else "QAICc"
        if "qaicc" in table
        else "AICc"
    )
    ax.set_xlabel(f"Behind the best model ({unit})")
    ax.set_title("Simulated data" if "data" in table else "", fontsize="medium")
    return figure


def plot_study(
    table: pd.DataFrame,
    varied: list[str],
    parameter: str,
    measure: str,
    x: str | None,
    ax: "Axes | None",
) -> "Figure":
    """Draw a study's table, in which the columns `varied` hold its grid."""
    names = table["parameter"] + "[" + table["cell"] + "]"
    rows = table[(table["parameter"] == parameter) | (names == parameter)]
    if rows.empty:
        raise SpecError(
            f"The study has no {parameter!r}. {suggest(parameter, table['parameter'].unique())}"
        )
    if measure not in _MEASURES:
        raise SpecError(f"There is no measure {measure!r}. {suggest(measure, _MEASURES)}")
    if rows[measure].isna().all():
        raise SpecError(
            f"{parameter} has no {measure}. Power is for coefficients: 'phi_coef[trend]'."
        )
    if x is not None and x not in varied:
        raise SpecError(f"The grid does not vary {x!r}. {suggest(x, varied)}")
    x = x or next(iter(varied), "cell")
    by = [name for name in varied if name != x]
    figure, ax = canvas(ax)
    group, first = distinct_rows(rows[by])
    levels, entries = list(rows[x].unique()), []
    numeric = rows[x].dtype.kind in "iuf"
    for k, example in enumerate(first):
        means = rows[group == k].groupby(x, sort=numeric)[measure].mean()
        (line,) = ax.plot(
            means.index if numeric else list(map(levels.index, means.index)), means, **look(k)
        )
        entries += [
            (line, ", ".join(f"{name} {short(rows[name].iloc[example])}" for name in by))
        ] * bool(by)
    legend(ax, entries)
    if numeric:
        ax.set_xticks(levels, [short(level) for level in levels])
    else:
        label_ticks(ax.xaxis, levels)
    if measure in _TARGETS:
        ax.axhline(_TARGETS[measure], color="0.6", linewidth=0.8, zorder=0)
    if measure != "bias":
        ax.set_ylim(0, 1.02 if measure in _TARGETS else None)
    ax.set(xlabel=plain(x), ylabel=_MEASURES[measure])
    ax.set_title(plain(f"{parameter}, in simulated studies"), fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    return figure
