"""Estimates with their intervals, against time, a covariate or a group."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from bayes_cmr.arrays import distinct_rows
from bayes_cmr.design.values import short
from bayes_cmr.errors import SpecError, suggest
from bayes_cmr.inference.result import Result
from bayes_cmr.models.component import Component
from bayes_cmr.models.report import determined
from bayes_cmr.plots.style import canvas, label_ticks, legend, look
from bayes_cmr.text import plain

_STATISTICS = ["estimate", "lower", "upper", "note"]
_MEANINGS = {
    "phi": "Survival",
    "p": "Detection",
    "p_missed": "Detection after a miss",
    "tau": "Share of transients",
    "phi_young": "Survival to first age",
    "phi_young_annual": "Annual survival of young",
    "alpha": "Chance of starting to breed",
    "breeding": "Share that has bred",
    "chi": "Chance of no later capture",
    "psi": "Movement",
    "entry": "Share entering",
    "N": "Abundance",
    "B": "Recruits",
    "N_super": "Superpopulation",
    "fledging": "Survival to fledging",
}
_APART: dict[str, dict[str, Any]] = {
    "confounded": {"marker": "x", "color": "0.55"},
    "fixed": {"marker": "*", "color": "0.55", "markersize": 10},
}
#: A covariate with more values than this is drawn as a curve.
_FEW = 12


def _reported(result: Result, prefix: str, name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The variables and the statistics of each cell."""
    summary = result._summaries[prefix]
    summary = summary[summary["parameter"] == name]
    quantity = next((x for x in result._parts[prefix].quantities if x.name == name), None)
    if quantity is None:
        return summary[["covers"]].rename(columns={"covers": "product"}), summary[_STATISTICS]
    if quantity.cells is None:
        return quantity.rows, summary[_STATISTICS]
    return quantity.cells.drop(columns="_row"), summary[_STATISTICS].iloc[quantity.cells["_row"]]


def _curves(
    result: Result, prefix: str, component: Component, x: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Predictions along a covariate, for each group. Other numbers are held central."""
    cells = component.cells[component.outer]
    others = cells.drop(columns=x)
    for name in others:
        if (
            others[name].dtype.kind in "iuf"
            and others[name].nunique() > 3
            and not component.layout.is_timed(name)
        ):
            others[name] = component.averaged.get(name, float(f"{others[name].median():.4g}"))
    if component.layout.is_timed(x):
        others = others.drop(columns="time", errors="ignore")
    others = others.iloc[distinct_rows(others)[1]]
    if len(others) > 6 and "time" in others:
        others = others[others["time"] == others["time"].sort_values().iloc[len(others) // 2]]
    grid = np.linspace(cells[x].min(), cells[x].max(), 60)
    frame = others.iloc[np.repeat(np.arange(len(others)), len(grid))].assign(
        **{x: np.tile(grid, len(others))}
    )
    frame = result.predict(prefix + component.name, frame.reset_index(drop=True)).assign(note="")
    return frame[[name for name in component.variables if name in frame]], frame[_STATISTICS]


def _axis_variable(cells: pd.DataFrame, component: Component | None) -> str | None:
    numbers = [x for x in cells if cells[x].dtype.kind in "iuf"]
    averaged = list(component.averaged) if component else []
    choices = [x for x in ("time", "age", "cohort", "move") if x in cells] + averaged
    choices += sorted(numbers, key=lambda x: -cells[x].nunique()) + list(cells)
    return choices[0] if choices else None


def _points(ax: Axes, where: Any, rows: pd.DataFrame, style: dict[str, Any], joined: bool) -> None:
    usual = ~rows["note"].isin(list(_APART)).to_numpy()
    if joined:
        line: dict[str, Any] = {**style, "marker": "", "linewidth": 0.8}
        ax.plot(where, rows["estimate"].where(usual), **line)
    for note in rows["note"].unique():
        own = (rows["note"] == note).to_numpy()
        mark: dict[str, Any] = style | {"linestyle": ""} | _APART.get(note, {})
        mark["markerfacecolor"] = "white" if note == "boundary" else mark["color"]
        dashes: Any = ":" if note == "confounded" else "-"
        ax.vlines(
            where[own], rows["lower"][own], rows["upper"][own], mark["color"], dashes, linewidth=1.2
        )
        ax.plot(where[own], rows["estimate"][own], **mark, clip_on=False, zorder=3)


def plot_parameter(result: Result, parameter: str, x: str | None, ax: Axes | None) -> Figure:
    """`Result.plot`."""
    known = {
        prefix: frame["parameter"].unique().tolist() for prefix, frame in result._summaries.items()
    }
    prefix, name = result._find(parameter, known)
    component = result._parts[prefix].components.get(name)
    cells, rows = _reported(result, prefix, name)
    if x is not None and x not in cells:
        raise SpecError(f"{name} does not depend on {x!r}. {suggest(x, cells)}")
    x = x or _axis_variable(cells, component)
    smooth = bool(component and x != "age" and x in component.block.continuous)
    if smooth:
        assert component is not None and x is not None
        cells, rows = _curves(result, prefix, component, x)
    cells, rows = cells.reset_index(drop=True), rows.reset_index(drop=True)
    figure, ax = canvas(ax)
    values = cells[x].astype(object).infer_objects() if x else pd.Series([name] * len(rows))
    numeric = values.dtype.kind in "iuf"
    levels = list(
        dict.fromkeys(cells[x].sort_values() if x and cells[x].dtype == "category" else values)
    )
    where = (
        values.to_numpy(float) if numeric else pd.Index(levels).get_indexer(values).astype(float)
    )
    by = [other for other in cells if other != x and (smooth or not determined(cells, other, [x]))]
    held = [other for other in cells if other != x and cells[other].nunique() == 1]
    by = [other for other in by if other not in held]
    group, first = distinct_rows(cells[by])
    gap = np.diff(np.unique(where)).min(initial=np.inf) if len(levels) > 1 else 1.0
    entries = []
    for k, example in enumerate(first):
        own = np.flatnonzero(group == k)
        own, style = own[np.argsort(where[own], kind="stable")], look(k)
        joined = smooth or x in ("time", "age", "cohort", "trend")
        if smooth:
            style["marker"] = ""
            ax.plot(where[own], rows["estimate"][own], **style)
            ax.fill_between(
                where[own],
                rows["lower"][own],
                rows["upper"][own],
                color=style["color"],
                alpha=0.15,
                linewidth=0,
            )
        else:
            dodge = gap * min(0.15, 0.6 / len(first)) * (k - (len(first) - 1) / 2)
            _points(ax, where[own] + dodge, rows.iloc[own], style, joined)
        style["linestyle"] *= joined
        label = ", ".join(f"{other} {short(cells[other].iloc[example])}" for other in by)
        entries += [(Line2D([], [], **style), label)] * bool(by)
    marks: dict[str, Any] = _APART | {
        "boundary": {"marker": "o", "color": "black", "markerfacecolor": "white"}
    }
    notes = [
        (Line2D([], [], linestyle="", **marks[note]), note)
        for note in marks
        if note in set(rows["note"])
    ]
    legend(ax, entries[:_FEW] + notes)
    if not numeric:
        label_ticks(ax.xaxis, levels)
        ax.set_xlim(-0.6, len(levels) - 0.4)
    elif not smooth and len(levels) <= _FEW:
        ax.set_xticks(np.unique(where), [short(value) for value in sorted(levels)])
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=not smooth, steps=[1, 2, 5, 10]))
        ax.ticklabel_format(axis="x", useOffset=False)
    probability = result._estimability[prefix].table.probability[
        result._summaries[prefix]["parameter"] == name
    ]
    top = rows[["estimate", "upper"]].replace(np.inf, np.nan).max(axis=None)
    bottom = rows["lower"].min() if probability.all() and rows["lower"].min() > 0.6 else 0
    ax.set_ylim(
        np.floor(bottom * 20) / 20, min(1.15 * top or 1, 1 if probability.all() else np.inf)
    )
    ax.set_xlabel(plain(x or ""))
    ax.set_ylabel(f"{_MEANINGS[name]} ({name})" if name in _MEANINGS else name)
    at = ", ".join(f"{other} {short(cells[other].iloc[0])}" for other in held)
    title = f"{result._title}, with 95% intervals{f', at {at}' * bool(at)}"
    ax.set_title(plain(title + " (simulated data)" * result._simulated), fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    return figure
